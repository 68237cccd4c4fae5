//! The messages for one other partition, and which of them may be sent.

use std::collections::VecDeque;
use std::task::Waker;

use caddis_codec::QoS;

use crate::message::{
    Delivery, DeliveryOptions, GroupId, Identifiers, Incoming, MessageRef, each_partition,
};
use crate::queue::Queue;
use crate::store::{Loaded, QueueRow, Wanted};
use crate::transaction::{CommitToken, Context, Transaction};

/// Of the queue for a partition. No session will reach these.
pub(crate) fn link_key(to: u16) -> u64 {
    u64::MAX - u64::from(to)
}

/// An entry above QoS 0 is saved. So is a retained message, since all partitions must agree on those.
pub(in crate::router) fn for_subscribers(message: &MessageRef<'_>) -> DeliveryOptions {
    let least = if message.retain { QoS::AtLeastOnce } else { QoS::AtMostOnce };
    DeliveryOptions { qos: message.qos.max(least), ..DeliveryOptions::default() }
}

pub(in crate::router) fn for_retained_only() -> DeliveryOptions {
    DeliveryOptions { qos: QoS::AtLeastOnce, retain: true, ..DeliveryOptions::default() }
}

/// In place of identifiers, it has the partitions where no member may read it.
pub(in crate::router) fn for_group(qos: QoS, group: GroupId, denied_at: u64) -> DeliveryOptions {
    let mut identifiers = Identifiers::None;
    each_partition(denied_at).for_each(|partition| identifiers.push(partition.into()));
    DeliveryOptions { qos, retain: false, identifiers, group: Some(group) }
}

pub(crate) struct Outbox {
    pub(crate) queue: Queue,
    /// Each commit that is awaited, with the end of the entries that it makes safe to send.
    commits: VecDeque<(CommitToken, u64)>,
    committed_end: u64,
    /// QoS 0 entries leave the store as they are read back. None is sent until that is committed.
    read_back: CommitToken,
    /// The entries before this have been on some link, so those at QoS 0 are not sent again.
    sent_end: u64,
    /// With the end of the entries that must go before it.
    watermark: (u64, u64),
    waker: Option<Waker>,
}

/// What a link may send now.
#[derive(Default)]
pub(crate) struct Sendable {
    pub(crate) entries: Vec<(u64, Delivery)>,
    /// Where it goes on.
    pub(crate) end: u64,
    pub(crate) watermark: u64,
    pub(crate) waits_for: CommitToken,
}

impl Outbox {
    pub(super) fn new(to: u16, cx: &Context) -> Self {
        let name = format!("$partition/{to}").into();
        Self {
            queue: Queue::for_link(name, link_key(to), cx),
            commits: VecDeque::new(),
            committed_end: 0,
            read_back: CommitToken::NONE,
            sent_end: 0,
            watermark: (0, 0),
            waker: None,
        }
    }

    pub(in crate::router) fn restore(&mut self, row: &QueueRow) {
        self.queue.restore(row);
        self.committed_end = self.queue.end();
    }

    pub(super) fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    #[inline(never)]
    pub(in crate::router) fn push(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        tx: &mut Transaction<'_>,
    ) {
        self.queue.push(incoming, options, tx);
        let (end, is_saved) = (self.queue.end(), options.qos != QoS::AtMostOnce);
        let token = if is_saved { tx.own_commit() } else { CommitToken::NONE };
        match self.commits.back_mut() {
            // The sender waits for that commit already, or has been woken.
            Some((last, last_end)) if *last >= token => return *last_end = end,
            _ => self.commits.push_back((token, end)),
        }
        self.note_commits(tx.cx);
        self.wake();
    }

    fn note_commits(&mut self, cx: &Context) {
        while let Some(&(token, end)) = self.commits.front()
            && cx.is_committed(token)
        {
            self.committed_end = end;
            self.commits.pop_front();
        }
    }

    pub(in crate::router) fn accept_loaded(
        &mut self,
        wanted: &Wanted,
        loaded: Loaded,
        tx: &mut Transaction<'_>,
    ) {
        let has_unsaved = loaded.entries.iter().any(|(_, it)| it.options.qos == QoS::AtMostOnce);
        self.queue.accept_loaded(wanted, loaded, tx);
        if has_unsaved || self.queue.last_commit() == tx.own_commit() {
            self.read_back = tx.own_commit();
        }
        self.wake();
    }

    pub(super) fn add_watermark(&mut self, id: u64) {
        self.watermark = (id, self.queue.end());
        self.wake();
    }

    /// From the number `from` on, up to about `room` bytes. `waker` is woken when there may be more.
    pub(crate) fn take(
        &mut self,
        (from, mut room): (u64, usize),
        waker: &Waker,
        tx: &mut Transaction<'_>,
    ) -> Sendable {
        self.waker.get_or_insert_with(|| waker.clone()).clone_from(waker);
        self.queue.read_ahead(tx);
        if !tx.cx.is_committed(self.read_back) {
            return Sendable { end: from, waits_for: self.read_back, ..Sendable::default() };
        }
        self.note_commits(tx.cx);
        let waits_for = self.commits.front().map_or(CommitToken::NONE, |(token, _)| *token);
        let mut sendable = Sendable { end: from, waits_for, ..Sendable::default() };
        for (number, delivery) in self.queue.entries_from(from) {
            if *number >= self.committed_end || room == 0 {
                break;
            } else if delivery.options.qos != QoS::AtMostOnce || *number >= self.sent_end {
                room = room.saturating_sub(delivery.size());
                sendable.entries.push((*number, delivery.clone()));
            }
            sendable.end = number + 1;
        }
        self.sent_end = self.sent_end.max(sendable.end);
        if self.queue.has_none_within(sendable.end, self.watermark.1) {
            sendable.watermark = self.watermark.0;
        }
        sendable
    }
}
