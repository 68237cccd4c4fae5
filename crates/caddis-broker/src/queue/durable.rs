//! The saved side of a queue.
//!
//! Every QoS 1 and 2 message of a durable queue is in the store. The first of them are in memory too,
//! while there is a consumer and buffer memory. The rest are spilled, and read back as their turn nears.

use std::sync::atomic::Ordering::Relaxed;

use caddis_codec::QoS;

use super::admission::allowance;
use super::backlog::SWEEP_INTERVAL;
use super::{Leftovers, Presence, Queue};
use crate::events::DropCause;
use crate::message::{Delivery, Time};
use crate::store::{Change, Loaded, Position, QueueChange, QueueRow, Read, Wanted};
use crate::transaction::{CommitToken, Context, Hold, Transaction, Version, Waiters};

/// The most of a durable queue's backlog that is in memory.
const MAX_IN_MEMORY: usize = 4 * 1024 * 1024;
const READ_SIZE: usize = 1024 * 1024;
const FLIGHTS_PER_READ: usize = 1024;
/// Read beyond what has to be dropped from a full offline queue, so that not every drop is a read.
const EVICTION_READ_AHEAD: usize = 32 * 1024;
/// Past this, publishers wait until the oldest messages have been read and dropped.
const MAX_OWED: usize = 4 * 1024 * 1024;
/// Enough of an ended queue is read to name a topic in the log.
const SAMPLE_SIZE: usize = 1024;

#[derive(Default)]
pub(super) struct Durable {
    key: u64,
    version: Version,
    has_shared: bool,
    is_reading: bool,
    /// The entries that have been spilled since the read began, if it may reach them. Without
    /// these, a steady stream would stay spilled for good.
    tail: Option<(Vec<(u64, Delivery)>, usize)>,
    /// How many bytes of the oldest spilled entries are to be dropped.
    owed: usize,
    /// No spilled entry expires before this.
    expires_at: Option<Time>,
    /// Where the search for expired entries goes on, and the first expiry that it has passed.
    sweep: (u64, Option<Time>),
    /// Publishers that wait for the read.
    waiters: Waiters,
}

impl Durable {
    pub(super) fn new(key: u64) -> Self {
        Self { key, ..Self::default() }
    }
}

impl Queue {
    #[inline]
    pub(crate) fn is_durable(&self) -> bool {
        self.durable.is_some()
    }

    /// From here on it is saved under `key`, with what it has queued. It must have no flights.
    pub(crate) fn make_durable(&mut self, key: u64, tx: &mut Transaction<'_>) {
        if self.durable.is_none() {
            debug_assert_eq!(self.inflight.len(), 0);
            let queued = self.backlog.extract(|_| true);
            self.durable = Some(Box::new(Durable::new(key)));
            self.backlog.skip_to(tx.cx.first_number.load(Relaxed));
            for (_, delivery) in queued {
                let number = self.backlog.take_number();
                self.push_durable(number, delivery, tx);
            }
        }
    }

    /// Takes up where its saved row left off.
    pub(crate) fn restore(&mut self, row: &QueueRow) {
        if let Some(durable) = &mut self.durable {
            (durable.has_shared, durable.expires_at) = (row.has_shared, Some(Time::START));
        }
        self.backlog.restore(row.position);
        self.inflight.restore(&row.flights);
        self.account();
    }

    /// The commit that holds its last change.
    #[inline]
    pub(crate) fn last_commit(&self) -> CommitToken {
        self.durable.as_ref().map_or(CommitToken::NONE, |durable| durable.version.commit)
    }

    #[inline]
    pub(crate) fn record(&mut self, change: QueueChange, tx: &mut Transaction<'_>) {
        let Some(durable) = &mut self.durable else { return };
        if let QueueChange::Queued(_, delivery) | QueueChange::Sent(_, Some(delivery)) = &change {
            durable.has_shared |= delivery.options.group.is_some();
        }
        tx.record(&mut durable.version, Change::Queue(durable.key, change));
    }

    /// Takes back the start of a flight whose message was never queued, so that neither end of it is saved.
    #[inline]
    pub(super) fn retract(&self, (number, index): (u64, u32), tx: &mut Transaction<'_>) -> bool {
        let Some(durable) = &self.durable else { return false };
        tx.retract(index, |change| {
            matches!(change, Change::Queue(key, QueueChange::Sent(flight, Some(_)))
                if *key == durable.key && flight.number == number)
        })
    }

    /// For entries that have been taken from anywhere in the backlog's memory.
    pub(super) fn record_removal(&mut self, removed: &[(u64, Delivery)], tx: &mut Transaction<'_>) {
        if self.is_durable() {
            let saved = removed.iter().filter(|(_, entry)| entry.options.qos != QoS::AtMostOnce);
            self.record_gaps(saved.map(|(number, _)| *number).collect(), tx);
            self.account();
        }
    }

    fn record_gaps(&mut self, mut numbers: Vec<u64>, tx: &mut Transaction<'_>) {
        if numbers.is_empty() {
            return;
        }
        let position = self.backlog.position();
        numbers.retain(|number| *number >= position.head);
        if !numbers.is_empty() {
            self.record(QueueChange::Removed(numbers), tx);
        }
        self.record(QueueChange::Moved(position), tx);
    }

    /// A message at QoS 0 is saved only when it would otherwise overtake spilled ones.
    pub(super) fn push_durable(
        &mut self,
        number: u64,
        delivery: Delivery,
        tx: &mut Transaction<'_>,
    ) {
        let (size, is_spilled) = (delivery.size(), self.backlog.spilled_from().is_some());
        let has_memory = self.is_connected() && self.may_cache(size, tx.cx);
        if !is_spilled && delivery.options.qos == QoS::AtMostOnce {
            self.backlog.push(number, delivery);
        } else if !is_spilled && has_memory {
            self.backlog.push(number, delivery.clone());
            self.record(QueueChange::Queued(number, delivery), tx);
        } else if let Some(durable) = &mut self.durable {
            self.backlog.spill(number, size);
            let expires_at = delivery.message.expires_at();
            durable.expires_at = Time::earliest(durable.expires_at, expires_at);
            durable.sweep.1 = Time::earliest(durable.sweep.1, expires_at);
            let most = read_size(tx.cx).min(tx.cx.buffer_allowance());
            match &mut durable.tail {
                Some((tail, bytes)) if has_memory && *bytes + size <= most => {
                    tail.push((number, delivery.clone()));
                    *bytes += size;
                }
                tail => *tail = None,
            }
            self.record(QueueChange::Queued(number, delivery), tx);
        }
        self.account();
    }

    fn may_cache(&self, size: usize, cx: &Context) -> bool {
        self.backlog.bytes_in_memory() + size <= MAX_IN_MEMORY.min(allowance(cx) / 2)
            && self.may_buffer(size, cx)
    }

    /// Leaves an offline queue on disk alone.
    pub(super) fn unload(&mut self, tx: &mut Transaction<'_>) {
        let Some(durable) = &mut self.durable else { return };
        (durable.tail, durable.sweep) = (None, (0, None));
        if self.backlog.front().is_some() {
            durable.expires_at = Some(Time::START);
        }
        self.inflight.unload();
        for (_, delivery) in self.backlog.unload() {
            self.drop_unsent(&delivery, DropCause::Offline, tx);
        }
    }

    pub(super) fn owed(&self) -> usize {
        self.durable.as_ref().map_or(0, |durable| durable.owed.min(self.held()))
    }

    pub(super) fn owe(&mut self, bytes: usize, tx: &mut Transaction<'_>) {
        if let Some(durable) = &mut self.durable {
            durable.owed = if self.backlog.spilled_from().is_some() { bytes } else { 0 };
            self.read_ahead(tx);
        }
    }

    /// For a full queue: whether a publisher should wait for spilled entries to be dropped.
    pub(super) fn is_making_room(&mut self, tx: &mut Transaction<'_>) -> bool {
        let (Some(from), Some(durable)) = (self.backlog.spilled_from(), &self.durable) else {
            return false;
        };
        if self.evicts(tx.cx) {
            return durable.is_reading && durable.owed > MAX_OWED;
        }
        let may_have_expired = durable.expires_at.is_some_and(|at| at <= tx.now);
        if may_have_expired {
            self.read(Wanted::Expired(from.max(durable.sweep.0)..self.end(), tx.now), tx);
        }
        may_have_expired
    }

    pub(crate) fn wait_for_read(&mut self, hold: Hold) {
        if let Some(durable) = self.durable.as_mut().filter(|durable| durable.is_reading) {
            durable.waiters.push(hold);
        }
    }

    /// Asks for the messages that are needed next, if only the store has them.
    #[inline]
    pub(crate) fn read_ahead(&mut self, tx: &mut Transaction<'_>) {
        if self.durable.as_ref().is_some_and(|durable| !durable.is_reading)
            && let Some(wanted) = self.next_read(tx.cx)
        {
            self.read(wanted, tx);
        }
    }

    fn next_read(&self, cx: &Context) -> Option<Wanted> {
        if self.presence != Presence::Offline && self.inflight.has_resends() {
            let has_shared = self.durable.as_ref()?.has_shared;
            let most = if self.is_connected() || has_shared { FLIGHTS_PER_READ } else { 1 };
            let numbers = self.inflight.to_load(most);
            if !numbers.is_empty() {
                return Some(Wanted::Flights(numbers));
            }
        }
        let range = self.backlog.spilled_from()?..self.end();
        let in_memory = self.backlog.bytes_in_memory();
        let bytes = match self.presence {
            Presence::Closed if self.durable.as_ref()?.has_shared => read_size(cx),
            Presence::Closed => SAMPLE_SIZE,
            _ if self.owed() > 0 => {
                (self.owed() + EVICTION_READ_AHEAD.min(read_size(cx))).min(READ_SIZE)
            }
            Presence::Connected if !self.inflight.has_resends() && in_memory == 0 => read_size(cx),
            Presence::Connected if in_memory > 0 && in_memory <= read_size(cx) / 2 => {
                self.may_buffer(read_size(cx), cx).then(|| read_size(cx))?
            }
            _ => return None,
        };
        Some(Wanted::Backlog(range, bytes))
    }

    /// One read is under way at a time.
    fn read(&mut self, wanted: Wanted, tx: &mut Transaction<'_>) {
        let spilled_bytes = self.backlog.bytes() - self.backlog.bytes_in_memory();
        let Some(durable) = self.durable.as_mut().filter(|durable| !durable.is_reading) else {
            return;
        };
        durable.is_reading = true;
        let is_last = matches!(wanted, Wanted::Backlog(_, bytes) if spilled_bytes <= bytes);
        durable.tail = is_last.then(Default::default);
        // A read changes nothing, so the queue keeps its version.
        let (mut version, read) = (durable.version, Read { key: durable.key, wanted });
        tx.unawaited(|tx| tx.record(&mut version, Change::Read(Box::new(read))));
    }

    /// Takes what was read for it. A closed queue gives that back, to be handed on or reported.
    pub(crate) fn accept_loaded(
        &mut self,
        wanted: &Wanted,
        loaded: Loaded,
        tx: &mut Transaction<'_>,
    ) -> Option<Leftovers> {
        let durable = self.durable.as_mut()?;
        debug_assert!(durable.is_reading, "a read that nobody asked for");
        durable.is_reading = false;
        durable.waiters.release();
        let tail = durable.tail.take();

        // It may have gone offline, and been unloaded, since it asked.
        let from = self.backlog.spilled_from();
        match wanted {
            Wanted::Flights(_) if self.presence != Presence::Offline => {
                for packet_id in self.inflight.accept_loaded(loaded) {
                    self.record(QueueChange::Finished(packet_id), tx);
                    self.report_drop("", DropCause::Unreadable, tx);
                }
            }
            Wanted::Backlog(range, _) if from == Some(range.start) => {
                let tail = tail.filter(|_| loaded.next == range.end).map(|(tail, _)| tail);
                self.accept_backlog(loaded, tail, tx);
            }
            Wanted::Expired(range, _) if from.is_some_and(|from| from <= range.start) => {
                self.accept_expired(loaded, range.end, tx);
            }
            _ => {}
        }

        if self.presence == Presence::Closed {
            return Some(self.take_leftovers(true, tx));
        }
        self.pay_owed(tx);
        if self.presence == Presence::Offline && !self.may_buffer(0, tx.cx) {
            self.unload(tx);
        }
        self.account();
        self.read_ahead(tx);
        None
    }

    fn accept_backlog(
        &mut self,
        Loaded { mut entries, mut next, unreadable, .. }: Loaded,
        tail: Option<Vec<(u64, Delivery)>>,
        tx: &mut Transaction<'_>,
    ) {
        if let Some(tail) = tail {
            entries.extend(tail);
            next = self.end();
        }
        // In memory, these are like any others at QoS 0, which a restart does not bring back.
        let qos_0 = entries.iter().filter(|(_, delivery)| delivery.options.qos == QoS::AtMostOnce);
        let qos_0 = qos_0.map(|(number, _)| *number).collect();
        let expected = self.backlog.len();
        self.backlog.unspill(entries, next);
        self.record_gaps(qos_0, tx);

        // How many entries were unreadable shows only at the end, since numbers have gaps.
        let lost = expected.saturating_sub(self.backlog.len()) as u64;
        if lost > 0 {
            self.dropped += lost;
            tx.report_drops(&self.name, "", DropCause::Unreadable, lost);
        }
        if lost > 0 || unreadable > 0 {
            self.record(QueueChange::Moved(self.backlog.position()), tx);
        }
    }

    fn accept_expired(&mut self, loaded: Loaded, end: u64, tx: &mut Transaction<'_>) {
        for (_, delivery) in &loaded.entries {
            self.backlog.forget_spilled(delivery.size());
            self.report_drop(delivery.message.topic(), DropCause::Expired, tx);
        }
        self.record_gaps(loaded.entries.iter().map(|(number, _)| *number).collect(), tx);

        let Some(durable) = &mut self.durable else { return };
        durable.sweep = (loaded.next, Time::earliest(durable.sweep.1, loaded.next_expiry));
        if loaded.next >= end {
            let (_, first) = std::mem::take(&mut durable.sweep);
            durable.expires_at = first.map(|first| first.max(tx.now + SWEEP_INTERVAL));
        }
    }

    /// Drops what `evict_for` could not, and keeps the newest message in any case.
    fn pay_owed(&mut self, tx: &mut Transaction<'_>) {
        let excess = self.held().saturating_sub(self.limit(tx.cx));
        let mut owed = if self.evicts(tx.cx) { self.owed().min(excess) } else { 0 };
        let cause = self.full_cause(tx.cx);
        while owed > 0
            && self.backlog.len() > 1
            && let Some((_, oldest)) = self.pop(tx)
        {
            owed = owed.saturating_sub(oldest.size());
            self.drop_unsent(&oldest, cause.clone(), tx);
        }
        if let Some(durable) = &mut self.durable {
            durable.owed = if self.backlog.front().is_none() { owed } else { 0 };
        }
    }

    /// Empties the memory of a closed queue. With `has_read`, what no group wants back is not read too.
    pub(super) fn take_leftovers(&mut self, has_read: bool, tx: &mut Transaction<'_>) -> Leftovers {
        let mut leftovers = Leftovers::default();
        while let Some((flight, delivery)) = self.inflight.take_resend() {
            self.record(QueueChange::Finished(flight.packet_id), tx);
            leftovers.unacknowledged.push(delivery);
        }
        // Flights are older, so they are handed on first.
        if !self.inflight.has_resends() {
            leftovers.unsent = self.extract(|_| true, tx);
        }

        let is_wanted = self.durable.as_ref().is_some_and(|durable| durable.has_shared);
        let is_reading = self.durable.as_ref().is_some_and(|durable| durable.is_reading);
        leftovers.is_finished = !is_reading && (self.is_idle() || (has_read && !is_wanted));
        if leftovers.is_finished {
            leftovers.unread = (self.backlog.len() + self.inflight.len()) as u64;
            self.record(QueueChange::Deleted, tx);
            (self.durable, self.inflight) = Default::default();
            self.backlog.extract(|_| true);
            self.backlog.restore(Position::default());
        }
        self.account();
        self.read_ahead(tx);
        leftovers
    }
}

fn read_size(cx: &Context) -> usize {
    READ_SIZE.min(cx.config.queue.max_memory / 4)
}
