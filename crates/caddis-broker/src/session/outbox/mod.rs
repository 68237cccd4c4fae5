//! Everything on its way to one subscriber. This half takes messages in; `send` lets them out.

mod send;

use std::collections::VecDeque;
use std::sync::Arc;

use caddis_codec::QoS;

use super::inflight::Inflight;
use super::queue::Queue;
use super::{Context, Delivery, Hold, Link, Replay, Terms, Waiters};
use crate::config::WhenFull;
use crate::events::DropCause;
use crate::message::{Budget, Incoming, Time};

/// Whether a QoS 1 or 2 message may be offered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Room {
    Yes,
    Wait,
    Refuse,
}

pub(crate) struct Outbox {
    /// The client id, or the filter of a shared group.
    name: Arc<str>,
    queue: Queue,
    inflight: Inflight,
    /// Each with its place in the queue.
    replays: VecDeque<(u64, Replay)>,
    link: Option<Box<Link>>,
    presence: Presence,
    /// Publishers that wait for room.
    waiters: Waiters,
    /// When the client last took something, or when the wait began if that is later.
    progress_at: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// Also in the gap between the two connections of a takeover, when there is no link.
    Connected,
    Offline,
    Closed,
}

impl Outbox {
    pub(crate) fn new(name: Arc<str>, budget: &Budget) -> Self {
        Self {
            name,
            queue: Queue::new(budget),
            inflight: Inflight::default(),
            replays: VecDeque::new(),
            link: None,
            presence: Presence::Offline,
            waiters: Waiters::default(),
            progress_at: Time::START,
        }
    }

    /// Applies `queue.when_full` before any subscriber has the message, so that it waits or is
    /// refused whole.
    #[inline]
    pub(crate) fn room_for(&mut self, size: usize, cx: &Context, now: Time) -> Room {
        let when_full = cx.config.queue.when_full;
        if when_full == WhenFull::DropOldest || !self.is_full(size + size_of::<Delivery>(), cx, now)
        {
            Room::Yes
        } else if self.is_connected() {
            Room::Wait
        } else if when_full == WhenFull::Refuse && self.presence == Presence::Offline {
            Room::Refuse
        } else {
            Room::Yes
        }
    }

    /// Keeps a publisher waiting until there is room, or the subscriber has gone.
    pub(crate) fn keep_waiting(&mut self, hold: Hold, now: Time) {
        if !self.is_connected() {
            return;
        }
        if !self.waiters.any() {
            self.progress_at = now;
            self.wake(); // The connection has a stall timer to set.
        }
        self.waiters.push(hold);
    }

    fn is_connected(&self) -> bool {
        self.presence == Presence::Connected
    }

    /// From here the rules for an offline subscriber apply, so waiting publishers go on.
    pub(crate) fn go_offline(&mut self) {
        self.presence = Presence::Offline;
        self.waiters.release();
    }

    /// For a will, which can neither wait nor be refused. It may take the queue to twice its limit.
    /// Past that it is the will that goes, since it was never acknowledged, unlike the others.
    pub(crate) fn offer_unless_overrun(
        &mut self,
        incoming: &mut Incoming<'_>,
        terms: Terms,
        cx: &Context,
        now: Time,
    ) {
        let is_blocked = self.room_for(incoming.message.size(), cx, now) != Room::Yes;
        if is_blocked && self.held() / 2 >= allowance(cx) {
            cx.report_drop(&self.name, incoming.message.topic, full_cause(cx));
        } else {
            self.offer(incoming, terms, cx, now);
        }
    }

    /// Sends the message at once if it can, and queues it otherwise.
    #[inline]
    pub(crate) fn offer(
        &mut self,
        incoming: &mut Incoming<'_>,
        terms: Terms,
        cx: &Context,
        now: Time,
    ) {
        if self.can_send_now(terms.qos, cx) {
            self.send(incoming, terms, cx, now);
        } else {
            self.enqueue(incoming, terms, cx, now);
        }
        if let Some(link) = &mut self.link {
            link.wake_if_idle();
        }
    }

    fn enqueue(&mut self, incoming: &mut Incoming<'_>, terms: Terms, cx: &Context, now: Time) {
        let size = incoming.message.size() + terms.size();
        let (at_most_once, connected) = (terms.qos == QoS::AtMostOnce, self.is_connected());
        let evicts = match cx.config.queue.when_full {
            WhenFull::Wait => !connected,
            WhenFull::Refuse => false,
            WhenFull::DropOldest => true,
        };
        let dropped = if self.presence == Presence::Closed {
            Some(DropCause::SessionEnded)
        } else if at_most_once && !connected {
            Some(DropCause::Offline)
        } else if at_most_once {
            self.is_full(size, cx, now).then(|| full_cause(cx))
        } else if evicts {
            self.evict_for(size, cx, now).err()
        } else {
            None
        };
        match dropped {
            Some(cause) => cx.report_drop(&self.name, incoming.message.topic, cause),
            None => self.queue.push(Delivery { message: incoming.stored(&cx.budget), terms }),
        }
    }

    /// Drops the oldest unsent messages until `size` fits. With none left, the new one is kept if
    /// the broker has the memory.
    fn evict_for(&mut self, size: usize, cx: &Context, now: Time) -> Result<(), DropCause> {
        while self.is_full(size, cx, now) {
            let cause = full_cause(cx);
            match self.queue.pop() {
                Some(oldest) => cx.report_drop(&self.name, oldest.message.topic(), cause),
                None if size <= cx.budget.free() => break,
                None => return Err(DropCause::MemoryBudget),
            }
        }
        Ok(())
    }

    fn held(&self) -> usize {
        self.queue.bytes() + self.inflight.bytes()
    }

    #[inline]
    fn is_full(&mut self, size: usize, cx: &Context, now: Time) -> bool {
        // Nothing overtakes a publisher that waits.
        if self.waiters.any() {
            return true;
        }
        if self.fits(size, cx) {
            return false;
        }
        self.drop_expired(cx, now);
        !self.fits(size, cx)
    }

    /// An empty outbox takes a message of any size, or that message could never be delivered.
    #[inline]
    fn fits(&self, size: usize, cx: &Context) -> bool {
        match self.held() {
            0 => self.is_connected() || size <= cx.budget.free(),
            held => held + size <= allowance(cx),
        }
    }

    fn drop_expired(&mut self, cx: &Context, now: Time) {
        for expired in self.queue.extract_expired(now) {
            cx.report_drop(&self.name, expired.message.topic(), DropCause::Expired);
        }
    }

    /// Each publisher that is let go adds one message whatever the room, so that none starves.
    fn release_waiters(&mut self, cx: &Context) {
        if self.waiters.any() && self.fits(0, cx) {
            self.waiters.release();
        }
    }

    /// Zero if a message would go out at once, and otherwise more the further behind the client is.
    pub(crate) fn lag(&self, cx: &Context) -> usize {
        if self.can_send_now(QoS::AtLeastOnce, cx) { 0 } else { 1 + self.held() }
    }

    pub(crate) fn pending_replays(&self) -> usize {
        self.replays.len()
    }

    pub(crate) fn add_replay(&mut self, replay: Replay) {
        self.replays.push_back((self.queue.end(), replay));
    }

    pub(super) fn retain_replays(&mut self, mut is_subscribed: impl FnMut(&str) -> bool) {
        self.replays.retain(|(_, replay)| is_subscribed(&replay.cursor.filter));
    }

    pub(crate) fn take_unsent(&mut self, wanted: impl FnMut(&Delivery) -> bool) -> Vec<Delivery> {
        self.queue.extract(wanted)
    }

    /// Takes nothing more, and gives what was sent but not acknowledged, and what was never sent.
    pub(crate) fn close(&mut self) -> (Vec<Delivery>, Vec<Delivery>) {
        self.go_offline();
        self.presence = Presence::Closed;
        self.replays.clear();
        (self.inflight.drain(), self.take_unsent(|_| true))
    }

    /// Gives the bytes that the window's slots still take.
    pub(super) fn trim(&mut self) -> usize {
        self.queue.fit(0);
        self.inflight.trim()
    }
}

#[inline]
fn allowance(cx: &Context) -> usize {
    cx.config.queue.max_memory.min(cx.budget.allowance())
}

fn full_cause(cx: &Context) -> DropCause {
    if cx.budget.allowance() < cx.config.queue.max_memory {
        DropCause::MemoryBudget
    } else {
        DropCause::QueueFull
    }
}
