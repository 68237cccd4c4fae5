//! A partition's dealings with the others. docs/architecture.md says how they fit together.

mod filter_log;
mod filters;
mod inbox;
mod interests;
mod outbox;
mod publish;
mod spread;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Waker;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::Router;
use crate::message::{Partition, Time, each_partition};
use crate::transaction::{CommitToken, Context, Ticket, Transaction};
pub(super) use filters::RemoteFilters;
pub(crate) use inbox::{Audience, Inbox};
use interests::Interests;
pub(crate) use interests::{Announcement, Interest};
pub(crate) use outbox::{Outbox, link_key};
pub(super) use outbox::{for_group, for_subscribers};
pub(super) use spread::Spread;

const WATERMARK_INTERVAL: Duration = Duration::from_secs(5);
const REVIEW_INTERVAL: Duration = Duration::from_millis(900);

pub(crate) struct Peers {
    pub(crate) own: Partition,
    /// By partition. The own one is never used.
    outboxes: Box<[Mutex<Outbox>]>,
    inboxes: Box<[Mutex<Inbox>]>,
    interests: Interests,
    /// The partitions whose queues have twice their limit.
    overrun: AtomicU64,
    pub(super) has_new_retained: AtomicBool,
    chores: Mutex<Chores>,
    /// This partition's counts for the broker's reports, and how often they have been given.
    pub(crate) figures: Mutex<(u64, Vec<u64>)>,
}

#[derive(Default)]
struct Chores {
    review_at: Time,
    watermark_at: Time,
    /// It holds once this commit is done.
    watermark: Option<(u64, CommitToken)>,
}

impl Peers {
    pub(super) fn new(cx: &Context) -> Self {
        let own = cx.partition;
        Self {
            own,
            outboxes: (0..own.count).map(|to| Outbox::new(to, cx).into()).collect(),
            inboxes: (0..own.count).map(|_| Mutex::default()).collect(),
            interests: Interests::new(cx),
            overrun: AtomicU64::new(0),
            has_new_retained: AtomicBool::new(true),
            chores: Mutex::default(),
            figures: Mutex::default(),
        }
    }

    pub(crate) fn others(&self) -> impl Iterator<Item = u16> + use<> {
        each_partition(self.own.others())
    }

    pub(crate) fn outbox(&self, to: u16) -> MutexGuard<'_, Outbox> {
        self.outboxes[usize::from(to)].lock()
    }

    /// It comes straight after the transaction in the order of locks.
    pub(crate) fn inbox(&self, from: u16) -> MutexGuard<'_, Inbox> {
        self.inboxes[usize::from(from)].lock()
    }

    /// The partition whose queue has this key.
    pub(super) fn with_key(&self, key: u64) -> Option<u16> {
        u16::try_from(u64::MAX - key).ok().filter(|to| *to < self.own.count)
    }

    /// Sends these to the others, and adds the last of theirs. Gives how many of those are older than `since`.
    pub(crate) fn add_up(&self, figures: &mut [u64], since: Time) -> usize {
        let mut own = self.figures.lock();
        *own = (own.0 + 1, figures.to_vec());
        drop(own);
        self.wake_senders();
        let is_silent = |from: &u16| {
            let Some((at, theirs)) = &self.inbox(*from).figures else { return true };
            figures.iter_mut().zip(theirs).for_each(|(sum, it)| *sum = sum.saturating_add(*it));
            *at < since
        };
        self.others().filter(is_silent).count()
    }

    fn wake_senders(&self) {
        self.others().for_each(|to| self.outbox(to).wake());
    }

    /// Wills can neither wait in a publisher nor be dropped from a link, so they stay with their sessions.
    pub(super) fn is_overrun(&self) -> bool {
        self.overrun.load(Relaxed) != 0
    }

    pub(super) fn ticket_if_overrun(&self, waker: &Waker, tx: &Transaction<'_>) -> Option<Ticket> {
        let mut outbox = self.outbox(each_partition(self.overrun.load(Relaxed)).next()?);
        let ticket = outbox.queue.is_overrun(0, tx.cx).then(|| Ticket::new(waker))?;
        outbox.queue.keep_waiting(ticket.hold(), None, tx);
        Some(ticket)
    }

    /// A watermark says that no retained message with a lower id will follow it on a link.
    fn raise_watermark(&self, chores: &mut Chores, tx: &Transaction<'_>) {
        if let Some((id, _)) = chores.watermark.take_if(|(_, token)| tx.cx.is_committed(*token)) {
            self.others().for_each(|to| self.outbox(to).add_watermark(id));
        }
        if chores.watermark.is_none()
            && tx.now >= chores.watermark_at
            && self.has_new_retained.swap(false, Relaxed)
        {
            let id = tx.cx.envelopes.last_id();
            tx.cx.envelopes.continue_after(id);
            // By then, every transaction that had taken a lower id has ended.
            chores.watermark = Some((id, tx.own_commit()));
            chores.watermark_at = tx.now + WATERMARK_INTERVAL;
        }
    }
}

impl Router {
    pub(super) fn review_peers(&self, tx: &mut Transaction<'_>) {
        let Some(peers) = &self.peers else { return };
        let chores = &mut *peers.chores.lock();
        if tx.now < chores.review_at {
            return;
        }
        chores.review_at = tx.now + REVIEW_INTERVAL;
        peers.raise_watermark(chores, tx);
        let passed = peers.others().map(|from| peers.inbox(from).watermark).min();
        self.retained.forget_deletions(passed.unwrap_or(0), tx);
        self.subscriptions.groups().iter().for_each(|group| group.review(tx));
        peers.withdraw_unused(tx);
        let is_overrun = |to: &u16| peers.outbox(*to).queue.is_overrun(0, tx.cx);
        peers.overrun.store(peers.others().filter(is_overrun).map(|to| 1 << to).sum(), Relaxed);
    }
}
