//! What a queue takes in, and what happens when it is full.

use std::time::Duration;

use caddis_codec::QoS;

use super::link::MAX_LINK_BYTES;
use super::{Presence, Queue, Verdict};
use crate::config::WhenFull;
use crate::events::{DropCause, Refusal};
use crate::message::{Delivery, DeliveryOptions, Incoming, MessageRef, Time};
use crate::transaction::{Context, Hold, Transaction};

/// Whether a QoS 1 or 2 message may be offered.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Room {
    Yes,
    /// The queue is full, and its consumer is connected.
    Wait,
    Refuse(Refusal),
    /// The queue has room, but too much is waiting to be saved.
    WaitForCommit,
    /// The queue is full, and a read is under way that will drop some of it.
    WaitForRead,
}

/// What would become of a message.
#[derive(Clone)]
pub(crate) enum Forecast {
    Sent,
    Queued {
        is_connected: bool,
        behind: usize,
    },
    /// Queued, at the cost of older messages.
    Evicts(DropCause),
    PublisherWaits,
    PublishRefused,
    Dropped(DropCause),
}

impl Queue {
    /// Applies `queue.when_full` before any subscriber has the message, so that it waits or is
    /// refused whole.
    #[inline]
    pub(crate) fn room_for(&mut self, size: usize, tx: &mut Transaction<'_>) -> Room {
        if self.is_durable()
            && let Err(refusal) = tx.cx.check_storable(size)
        {
            return Room::Refuse(refusal);
        }
        let when_full = if self.is_link { WhenFull::Wait } else { tx.cx.config.queue.when_full };
        let is_full = self.is_full(size + Delivery::OVERHEAD, tx);
        if is_full && self.is_connected() && when_full != WhenFull::DropOldest {
            Room::Wait
        } else if is_full && self.is_making_room(tx) {
            Room::WaitForRead
        } else if is_full && when_full == WhenFull::Refuse && self.presence == Presence::Offline {
            let is_store_full = self.full_cause(tx.cx) == DropCause::StoreFull;
            Room::Refuse(if is_store_full { Refusal::StoreFull } else { Refusal::QueueFull })
        } else if !self.is_durable() {
            Room::Yes
        } else if tx.is_backed_up() {
            Room::WaitForCommit
        } else if tx.cx.store_space().is_some_and(|space| size > space.free()) {
            Room::Refuse(Refusal::StoreFull)
        } else {
            Room::Yes
        }
    }

    /// Whether it has twice its limit. Up to that it takes messages that can neither wait nor be refused.
    pub(crate) fn is_overrun(&self, size: usize, cx: &Context) -> bool {
        self.held() / 2 >= self.limit(cx)
            || if self.is_durable() {
                !cx.store_has_room(size) || cx.check_storable(size).is_err()
            } else {
                self.backlog.growth() > cx.budget.free()
            }
    }

    /// Reports the drop of a message that finds no room, if the queue is overrun.
    pub(crate) fn drop_if_overrun(
        &mut self,
        message: &MessageRef<'_>,
        tx: &mut Transaction<'_>,
    ) -> bool {
        let size = message.size();
        let is_dropped =
            !self.is_link && self.is_overrun(size, tx.cx) && self.room_for(size, tx) != Room::Yes;
        if is_dropped {
            self.report_drop(message.topic, self.full_cause(tx.cx), tx);
        }
        is_dropped
    }

    /// Puts a message at the end of the backlog, or reports why not.
    pub(crate) fn push(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        tx: &mut Transaction<'_>,
    ) {
        let size = incoming.message.size() + options.size();
        let dropped = self.obstacle(size, options.qos, tx).or_else(|| {
            let may_evict = options.qos != QoS::AtMostOnce && self.evicts(tx.cx);
            may_evict.then(|| self.evict_for(size, tx).err())?
        });
        if let Some(cause) = dropped {
            self.note_missed(incoming.message.retain, options.qos);
            return self.report_drop(incoming.message.topic, cause, tx);
        }

        let delivery =
            Delivery { message: incoming.stored(&tx.cx.budget), options: options.clone() };
        let number = self.backlog.take_number();
        if self.is_durable() {
            self.push_durable(number, delivery, tx);
        } else {
            self.backlog.push(number, delivery);
        }
    }

    /// Asks all that `push` would, and stops short of taking the message.
    pub(crate) fn forecast(&mut self, size: usize, qos: QoS, tx: &mut Transaction<'_>) -> Forecast {
        if let Some(cause) = self.obstacle(size, qos, tx) {
            Forecast::Dropped(cause)
        } else if qos != QoS::AtMostOnce && self.evicts(tx.cx) && self.is_full(size, tx) {
            Forecast::Evicts(self.full_cause(tx.cx))
        } else {
            Forecast::Queued { is_connected: self.is_connected(), behind: self.backlog.len() }
        }
    }

    /// Why a message is not queued.
    fn obstacle(&mut self, size: usize, qos: QoS, tx: &mut Transaction<'_>) -> Option<DropCause> {
        if self.presence == Presence::Closed {
            Some(DropCause::SessionEnded)
        } else if qos != QoS::AtMostOnce || self.is_link {
            None
        } else if !self.is_connected() {
            Some(DropCause::Offline)
        } else if self.is_full(size, tx) {
            Some(self.full_cause(tx.cx))
        } else if self.backlog.spilled_from().is_some() {
            let too_large = tx.cx.check_storable(size).err().map(|_| DropCause::StoreFull);
            too_large.or(tx.is_backed_up().then_some(DropCause::DiskBehind))
        } else {
            let is_over = self.held() + size > allowance(tx.cx);
            (self.held() > 0 && is_over).then(|| memory_cause(tx.cx))
        }
    }

    pub(super) fn evicts(&self, cx: &Context) -> bool {
        match cx.config.queue.when_full {
            _ if self.is_link => false,
            WhenFull::Wait => !self.is_connected(),
            WhenFull::Refuse => false,
            WhenFull::DropOldest => true,
        }
    }

    /// Drops the oldest unsent messages until `size` fits. With none left, the new one is kept if
    /// the broker has the memory.
    fn evict_for(&mut self, size: usize, tx: &mut Transaction<'_>) -> Result<(), DropCause> {
        if !self.is_full(size, tx) {
            return Ok(());
        }
        // When the whole broker is short, a queue gives way by twice what it takes, and not all at once.
        let shrunk = (self.held() - self.owed()).saturating_sub(size);
        let target = self.limit(tx.cx).max(shrunk).min(self.own_limit(tx.cx));
        let cause = self.full_cause(tx.cx);
        while self.held() + size > target || !self.has_slot_for_entry(tx.cx) {
            match self.pop(tx) {
                Some((_, oldest)) => self.drop_unsent(&oldest, cause.clone(), tx),
                None if self.is_durable() || size <= tx.cx.budget.free() => break,
                None => return Err(DropCause::MemoryBudget),
            }
        }
        // What is spilled is dropped when it has been read.
        self.owe((self.held() + size).saturating_sub(target), tx);
        Ok(())
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.backlog.bytes() + self.inflight.bytes()
    }

    #[inline]
    fn is_full(&mut self, size: usize, tx: &mut Transaction<'_>) -> bool {
        // Nothing overtakes a publisher that waits.
        if self.backpressure.as_mut().is_some_and(|waiting| waiting.waiters.any()) {
            return true;
        }
        if self.fits(size, tx.cx) {
            return false;
        } else if self.is_link {
            // A retained message that has expired still replaces an older one.
            return true;
        }
        self.drop_expired(tx);
        !self.fits(size, tx.cx)
    }

    /// An empty queue takes a message of any size, or that message could never be delivered.
    #[inline]
    fn fits(&self, size: usize, cx: &Context) -> bool {
        match self.held() {
            0 => self.is_connected() || self.is_durable() || size <= cx.budget.free(),
            held => held + size <= self.limit(cx) && self.has_slot_for_entry(cx),
        }
    }

    #[inline]
    fn has_slot_for_entry(&self, cx: &Context) -> bool {
        self.backlog.is_empty() || self.is_durable() || self.backlog.growth() <= cx.budget.free()
    }

    pub(super) fn own_limit(&self, cx: &Context) -> usize {
        if self.is_durable() { cx.config.queue.max_disk } else { cx.config.queue.max_memory }
    }

    /// Its own limit, or its share of the memory or the store if that is less.
    #[inline]
    pub(super) fn limit(&self, cx: &Context) -> usize {
        if !self.is_durable() {
            return allowance(cx);
        }
        let max_disk = if self.is_link { MAX_LINK_BYTES } else { cx.config.queue.max_disk };
        cx.store_space().map_or(max_disk, |space| space.allowance().min(max_disk))
    }

    pub(crate) fn full_cause(&self, cx: &Context) -> DropCause {
        match self.is_durable() {
            true if self.limit(cx) < cx.config.queue.max_disk => DropCause::StoreFull,
            true => DropCause::DiskQuota,
            false if !self.has_slot_for_entry(cx) => DropCause::MemoryBudget,
            false => memory_cause(cx),
        }
    }

    #[cold]
    fn drop_expired(&mut self, tx: &mut Transaction<'_>) {
        let expired = self.backlog.extract_expired(tx.now);
        self.record_removal(&expired, tx);
        for (_, delivery) in expired {
            self.report_drop(delivery.message.topic(), DropCause::Expired, tx);
        }
    }
}

/// Backpressure.
impl Queue {
    /// Keeps a publisher waiting until there is room, or the consumer has gone. With `group_pace`,
    /// it is a shared group that has no room, and asks this pace of the consumer. True if nobody was waiting.
    pub(crate) fn keep_waiting(
        &mut self,
        hold: Hold,
        group_pace: Option<usize>,
        tx: &Transaction<'_>,
    ) -> bool {
        let timeout = tx.cx.config.queue.stall_timeout;
        self.is_connected()
            && self.backpressure.get_or_insert_default().add(hold, group_pace, timeout, tx.now)
    }

    /// Each publisher that is let go adds one message whatever the room, so that none starves.
    #[inline]
    pub(crate) fn release_waiters(&mut self, cx: &Context) {
        if self.backpressure.as_mut().is_some_and(|waiting| waiting.waiters.any())
            && self.fits(0, cx)
            && let Some(waiting) = &mut self.backpressure
        {
            waiting.waiters.release();
        }
    }

    pub(crate) fn is_awaited(&mut self) -> bool {
        self.backpressure.as_mut().is_some_and(|waiting| waiting.has_waiters())
    }

    /// The consumer has got on, by this many whole messages.
    #[inline]
    pub(crate) fn note_progress(&mut self, messages: u32, now: Time) {
        if let Some(waiting) = &mut self.backpressure {
            waiting.note_progress(messages, now);
        }
    }

    pub(crate) fn skip(&mut self, span: Duration, now: Time) {
        if let Some(waiting) = &mut self.backpressure {
            waiting.skip(span, now);
        }
    }

    /// Whether the consumer does enough for the publishers that wait, and when to ask again.
    #[inline]
    pub(crate) fn judge(&mut self, cx: &Context, now: Time) -> (Verdict, Option<Time>) {
        let Some(waiting) = &mut self.backpressure else { return (Verdict::Fine, None) };
        waiting.has_link = cx.partition.count > 1;
        waiting.judge(self.backlog.len() + self.inflight.len(), cx.config.queue.stall_timeout, now)
    }
}

#[inline]
pub(super) fn allowance(cx: &Context) -> usize {
    cx.config.queue.max_memory.min(cx.budget.allowance())
}

fn memory_cause(cx: &Context) -> DropCause {
    if cx.budget.allowance() < cx.config.queue.max_memory {
        DropCause::MemoryBudget
    } else {
        DropCause::QueueFull
    }
}
