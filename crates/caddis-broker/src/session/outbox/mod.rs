//! Everything on its way to one subscriber. This half takes messages in; `send` lets them out.

mod inspect;
mod log;
mod send;

use std::collections::VecDeque;
use std::sync::Arc;

use caddis_codec::QoS;

use super::inflight::Inflight;
use super::queue::Queue;
use super::{Context, Delivery, Hold, Link, Replay, Terms, Waiters};
use crate::auth::Rights;
use crate::config::WhenFull;
use crate::events::{Denial, DropCause};
use crate::message::{Budget, Incoming, Stored, Time};

pub(crate) use inspect::{Holdings, Prospect};

/// Whether a QoS 1 or 2 message may be offered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Room {
    Yes,
    Wait,
    Refuse,
    /// The queue has room, but too much is waiting to be saved.
    WaitForDisk,
}

struct Owner {
    /// The client id, or the filter of a shared group.
    name: Arc<str>,
    dropped: u64,
}

impl Owner {
    fn lose(&mut self, cx: &Context, topic: &str, cause: DropCause) {
        self.dropped += u64::from(!matches!(cause, DropCause::Denied(_)));
        cx.report_drop(&self.name, topic, cause);
    }
}

pub(crate) struct Outbox {
    owner: Owner,
    /// There while rules apply to its client.
    pub(crate) rights: Option<Arc<Rights>>,
    queue: Queue,
    inflight: Inflight,
    /// Each with its place in the queue.
    replays: VecDeque<(u64, Replay)>,
    link: Option<Box<Link>>,
    presence: Presence,
    /// Publishers that wait for room.
    waiters: Waiters,
    /// Groups that have messages for it as soon as it can be sent one.
    waiting_groups: Waiters,
    /// When the client last took something, or when the wait began if that is later.
    progress_at: Time,
    /// There if the outbox is saved.
    log: Option<Box<log::Log>>,
    /// The batch of changes that must be synced before more of its output leaves.
    depends_on: u64,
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
            owner: Owner { name, dropped: 0 },
            rights: None,
            queue: Queue::new(budget),
            inflight: Inflight::default(),
            replays: VecDeque::new(),
            link: None,
            presence: Presence::Offline,
            waiters: Waiters::default(),
            waiting_groups: Waiters::default(),
            progress_at: Time::START,
            log: None,
            depends_on: 0,
        }
    }

    pub(crate) fn lose(&mut self, cx: &Context, topic: &str, cause: DropCause) {
        self.owner.lose(cx, topic, cause);
    }

    /// Whoever offers a message asks this first. What has waited is asked about again when its turn comes.
    #[inline]
    pub(crate) fn check_read(&self, topic: &str) -> Result<(), Denial> {
        self.rights.as_ref().map_or(Ok(()), |rights| rights.check_read(topic))
    }

    /// Applies `queue.when_full` before any subscriber has the message, so that it waits or is
    /// refused whole.
    #[inline]
    pub(crate) fn room_for(&mut self, size: usize, cx: &Context, now: Time) -> Room {
        match self.room_in_queue(size, cx, now) {
            Room::Yes if self.is_behind_on_disk(cx) => Room::WaitForDisk,
            room => room,
        }
    }

    #[inline]
    fn room_in_queue(&mut self, size: usize, cx: &Context, now: Time) -> Room {
        let when_full = cx.config.queue.when_full;
        if when_full == WhenFull::DropOldest || !self.is_full(size + Delivery::OVERHEAD, cx, now) {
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

    #[inline]
    fn is_behind_on_disk(&self, cx: &Context) -> bool {
        self.is_durable() && cx.journal.as_ref().is_some_and(|journal| journal.is_backed_up())
    }

    /// For a group's backlog, which has no link of its own.
    pub(crate) fn count_as_connected(&mut self) {
        self.presence = Presence::Connected;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    fn is_connected(&self) -> bool {
        self.presence == Presence::Connected
    }

    /// From here the rules for an offline subscriber apply, so waiting publishers go on.
    pub(crate) fn go_offline(&mut self) {
        self.presence = Presence::Offline;
        self.waiters.release();
        self.waiting_groups.release();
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
        if is_blocked && self.held() / 2 >= self.limit(cx) {
            let cause = self.full_cause(cx);
            self.owner.lose(cx, incoming.message.topic, cause);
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
            self.send(incoming, terms, None, cx, now);
        } else {
            self.enqueue(incoming, terms, cx, now);
        }
        if let Some(link) = &mut self.link {
            link.wake_if_idle();
        }
    }

    fn enqueue(&mut self, incoming: &mut Incoming<'_>, terms: Terms, cx: &Context, now: Time) {
        let size = incoming.message.size() + terms.size();
        let dropped = self.obstacle(size, terms.qos, cx, now).or_else(|| {
            let may_evict = terms.qos != QoS::AtMostOnce && self.evicts(cx);
            may_evict.then(|| self.evict_for(size, cx, now).err())?
        });
        match dropped {
            Some(cause) => self.owner.lose(cx, incoming.message.topic, cause),
            None => self.push(Delivery { message: incoming.stored(&cx.budget), terms }, cx),
        }
    }

    /// Why a message that cannot be sent at once is not queued either.
    fn obstacle(&mut self, size: usize, qos: QoS, cx: &Context, now: Time) -> Option<DropCause> {
        if self.presence == Presence::Closed {
            Some(DropCause::SessionEnded)
        } else if qos != QoS::AtMostOnce {
            None
        } else if !self.is_connected() {
            Some(DropCause::Offline)
        } else if self.is_full(size, cx, now) {
            Some(self.full_cause(cx))
        } else if self.queue.is_spilled() {
            self.is_behind_on_disk(cx).then_some(DropCause::DiskBehind)
        } else {
            (self.held() > 0 && self.held() + size > allowance(cx)).then(|| memory_cause(cx))
        }
    }

    fn evicts(&self, cx: &Context) -> bool {
        match cx.config.queue.when_full {
            WhenFull::Wait => !self.is_connected(),
            WhenFull::Refuse => false,
            WhenFull::DropOldest => true,
        }
    }

    /// Drops the oldest unsent messages until `size` fits. With none left, the new one is kept if
    /// the broker has the memory.
    fn evict_for(&mut self, size: usize, cx: &Context, now: Time) -> Result<(), DropCause> {
        while self.is_full(size, cx, now) {
            let cause = self.full_cause(cx);
            match self.pop(cx) {
                Some((_, oldest)) => self.owner.lose(cx, oldest.message.topic(), cause),
                // What is spilled is dropped when it has been read, which `is_full` has asked for.
                None if self.is_durable() || size <= cx.budget.free() => break,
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
        if self.first().is_none() {
            self.request_load(cx);
        }
        !self.fits(size, cx)
    }

    /// An empty outbox takes a message of any size, or that message could never be delivered.
    #[inline]
    fn fits(&self, size: usize, cx: &Context) -> bool {
        match self.held() {
            0 => self.is_connected() || self.is_durable() || size <= cx.budget.free(),
            held => held + size <= self.limit(cx),
        }
    }

    #[inline]
    fn limit(&self, cx: &Context) -> usize {
        if self.is_durable() { cx.config.queue.max_disk } else { allowance(cx) }
    }

    fn full_cause(&self, cx: &Context) -> DropCause {
        if self.is_durable() { DropCause::DiskQuota } else { memory_cause(cx) }
    }

    fn drop_expired(&mut self, cx: &Context, now: Time) {
        for expired in self.queue.extract_expired(now) {
            self.touch(cx);
            self.owner.lose(cx, expired.message.topic(), DropCause::Expired);
        }
    }

    /// Each publisher that is let go adds one message whatever the room, so that none starves.
    pub(crate) fn release_waiters(&mut self, cx: &Context) {
        if self.waiting_groups.any() {
            // Publishers may be waiting for those groups, so a client that is behind counts as full.
            if self.lag(cx) > 0 {
                return;
            }
            self.waiting_groups.release();
        }
        if self.waiters.any() && self.fits(0, cx) {
            self.waiters.release();
        }
    }

    pub(crate) fn wake_when_caught_up(&mut self, hold: Hold, cx: &Context) {
        if self.lag(cx) > 0 {
            self.waiting_groups.push(hold);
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

    /// For shared messages. The few that a durable outbox queues stay in its log, until its session ends.
    pub(crate) fn take_unsent(&mut self, wanted: impl FnMut(&Delivery) -> bool) -> Vec<Delivery> {
        if self.is_durable() { Vec::new() } else { self.queue.extract(wanted) }
    }

    /// The first queued message, if it is in memory.
    pub(crate) fn first(&self) -> Option<&Stored> {
        self.queue.front().map(|delivery| &delivery.message)
    }

    pub(crate) fn take_first(&mut self, cx: &Context) -> Option<Delivery> {
        self.pop(cx).map(|(_, delivery)| delivery)
    }

    /// Takes nothing more, and gives what was sent but not acknowledged, and what was never sent.
    /// What is spilled follows through `accept_loaded`.
    pub(crate) fn close(&mut self, cx: &Context) -> (Vec<Delivery>, Vec<Delivery>) {
        self.go_offline();
        self.presence = Presence::Closed;
        self.replays.clear();
        let left = (self.inflight.drain(), self.queue.extract(|_| true));
        self.touch(cx);
        self.request_load(cx);
        left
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

fn memory_cause(cx: &Context) -> DropCause {
    if cx.budget.allowance() < cx.config.queue.max_memory {
        DropCause::MemoryBudget
    } else {
        DropCause::QueueFull
    }
}
