//! The saved side of an outbox.
//!
//! Every QoS 1 and 2 message of a durable outbox is an entry in its log on disk. The queue keeps the
//! first of them in memory too, and the rest, or all while the client is offline, are spilled: they
//! are read back when their turn nears.

use caddis_codec::QoS;

use super::{Outbox, Presence, allowance};
use crate::events::DropCause;
use crate::message::{Delivery, Time};
use crate::session::Context;
use crate::store::{Batch, Entry, Load, Loaded, QueueChange, QueueRow};

/// The most of a durable queue that is in memory.
const MAX_IN_MEMORY: usize = 4 * 1024 * 1024;
const LOAD_SIZE: usize = 1024 * 1024;
/// Read beyond what has to be dropped from a full offline queue, so that not every drop is a read.
const EVICTION_READ_AHEAD: usize = 32 * 1024;
const MAX_EVICTED_AT_ONCE: usize = 64 * 1024 * 1024;
/// The row is rewritten with every change, so it lists only this many unfinished replays.
const MAX_SAVED_REPLAYS: usize = 256;

#[derive(Default)]
pub(super) struct Log {
    key: u64,
    unsaved: Vec<Entry>,
    /// No entry has this number or a higher one.
    end: u64,
    /// The QoS 0 entries before this one were reported as dropped when the client went offline.
    unloaded_up_to: u64,
    has_changed: bool,
    marked_in: u64,
    wants_load: bool,
}

impl Outbox {
    pub(crate) fn is_durable(&self) -> bool {
        self.log.is_some()
    }

    /// From here on it is saved under `key`. Its queue must be empty.
    pub(crate) fn make_durable(&mut self, key: u64) {
        self.log.get_or_insert_with(|| Box::new(Log { key, ..Log::default() }));
    }

    /// Takes up where a saved queue left off. `deliveries` are those of its flights.
    pub(crate) fn restore(&mut self, key: u64, row: &QueueRow, deliveries: Vec<Option<Delivery>>) {
        self.log = Some(Box::new(Log { key, end: row.end, ..Log::default() }));
        self.queue.restore(row.head, row.end, row.bytes as usize);
        for (flight, delivery) in row.flights.iter().zip(deliveries) {
            self.inflight.insert(flight.packet_id, flight.number.unwrap_or_default(), delivery);
        }
    }

    /// Notes that the queue's row has changed. The client's next output waits until that is synced.
    #[inline]
    pub(crate) fn touch(&mut self, cx: &Context) {
        self.note_change(cx);
        self.wait_for_own_changes();
    }

    pub(crate) fn wait_for_own_changes(&mut self) {
        if let Some(log) = &self.log {
            self.wait_for_batch(log.marked_in);
        }
    }

    /// For the end of a flow, which nothing vouches for. If a crash undoes it, the client is asked again.
    #[inline]
    pub(super) fn note_finished(&mut self, cx: &Context) {
        let _unvouched = cx.journal.as_ref().map(|journal| journal.unvouched());
        self.note_change(cx);
    }

    #[inline]
    fn note_change(&mut self, cx: &Context) {
        if let (Some(log), Some(journal)) = (&mut self.log, &cx.journal) {
            log.has_changed = true;
            journal.mark(Some(log.key), &mut log.marked_in);
        }
    }

    /// Nothing more leaves for this client until `batch` is synced.
    pub(crate) fn wait_for_batch(&mut self, batch: u64) {
        self.depends_on = self.depends_on.max(batch);
    }

    #[inline]
    pub(super) fn append(
        &mut self,
        number: u64,
        was_sent: bool,
        delivery: &Delivery,
        cx: &Context,
    ) {
        if let (Some(log), Some(journal)) = (&mut self.log, &cx.journal) {
            journal.add_unsaved(delivery.size());
            log.unsaved.push(Entry { number, was_sent, delivery: delivery.clone() });
            log.end = number + 1;
            self.note_change(cx);
        }
    }

    /// Queues a delivery. One at QoS 0 is saved only when it would otherwise overtake spilled ones.
    pub(super) fn push(&mut self, delivery: Delivery, cx: &Context) {
        let is_saved =
            self.is_durable() && (delivery.terms.qos != QoS::AtMostOnce || self.queue.is_spilled());
        if !is_saved {
            return self.queue.push(delivery);
        }
        self.append(self.queue.end(), false, &delivery, cx);
        let has_memory =
            self.queue.bytes() + delivery.size() <= MAX_IN_MEMORY.min(allowance(cx) / 2);
        if self.is_connected() && has_memory && !self.queue.is_spilled() {
            self.queue.push(delivery);
        } else {
            self.queue.spill(delivery.size());
        }
    }

    pub(super) fn pop(&mut self, cx: &Context) -> Option<(u64, Delivery)> {
        let popped = self.queue.pop()?;
        if self.log.as_ref().is_some_and(|log| popped.0 < log.end) {
            self.touch(cx);
        }
        Some(popped)
    }

    /// Leaves an offline queue on disk alone.
    pub(crate) fn unload(&mut self, cx: &Context) {
        if let Some(log) = &mut self.log {
            log.unloaded_up_to =
                log.unloaded_up_to.max(self.queue.spilled_from().unwrap_or(self.queue.end()));
            for delivery in self.queue.unload() {
                self.owner.lose(cx, delivery.message.topic(), DropCause::Offline);
            }
        }
    }

    /// Asks for more of the spilled part, once there is little in memory.
    pub(crate) fn request_load(&mut self, cx: &Context) {
        let is_low = self.queue.is_spilled() && self.queue.bytes_in_memory() <= load_size(cx) / 2;
        if let (true, Some(log), Some(journal)) = (is_low, &mut self.log, &cx.journal)
            && !std::mem::replace(&mut log.wants_load, true)
        {
            journal.nudge(log.key);
        }
    }

    /// Adds its changes to the batch. False if it has no log, or no longer one.
    pub(crate) fn collect_changes(
        &mut self,
        unreleased: impl Iterator<Item = u16>,
        batch: &mut Batch,
        loads: &mut Vec<Load>,
        cx: &Context,
    ) -> bool {
        // What is over the limit is read only to be dropped, and must keep up with what a batch can add.
        let excess = self.held().saturating_sub(cx.config.queue.max_disk).min(MAX_EVICTED_AT_ONCE);
        let excess = if self.evicts(cx) { excess } else { 0 };
        let Some(log) = &mut self.log else { return false };
        let (key, end) = (log.key, self.queue.end());
        if let Some(from) = self.queue.spilled_from().filter(|_| log.wants_load) {
            let bytes =
                if self.presence == Presence::Offline { EVICTION_READ_AHEAD } else { usize::MAX };
            loads.push(Load { key, from, end, bytes: excess + bytes.min(load_size(cx)) });
        }
        let is_finished = self.presence == Presence::Closed && self.queue.is_empty();
        if !std::mem::take(&mut log.has_changed) {
            return true;
        }
        // What the client has been sent and has acknowledged since the last batch need never be written.
        let flights = self.inflight.rows();
        let mut unfinished: Vec<u64> = flights.iter().filter_map(|flight| flight.number).collect();
        unfinished.sort_unstable();
        let mut appended = std::mem::take(&mut log.unsaved);
        appended.retain(|entry| !entry.was_sent || unfinished.binary_search(&entry.number).is_ok());
        let row = (!is_finished).then(|| QueueRow {
            name: self.owner.name.clone(),
            head: self.queue.head(),
            end,
            bytes: self.queue.bytes() as u64,
            flights,
            unreleased: unreleased.collect(),
            replays: self.replay_places(),
        });
        batch.queues.push(QueueChange { key, row, appended });
        !is_finished
    }

    fn replay_places(&self) -> Vec<(Box<str>, String)> {
        let cursors = self.replays.iter().take(MAX_SAVED_REPLAYS).map(|(_, replay)| &replay.cursor);
        cursors.map(|cursor| (cursor.filter.clone(), cursor.place())).collect()
    }

    /// Takes what was read for it. A closed outbox gives that back, to be handed on or reported.
    pub(crate) fn accept_loaded(
        &mut self,
        load: Load,
        mut loaded: Loaded,
        cx: &Context,
        now: Time,
    ) -> Vec<Delivery> {
        let Some(log) = &mut self.log else { return Vec::new() };
        log.wants_load = false;
        loaded.deliveries.retain(|(number, delivery)| {
            *number >= log.unloaded_up_to || delivery.terms.qos != QoS::AtMostOnce
        });
        // What has come since is still in memory. Without it, a steady stream would stay spilled for good.
        if loaded.next == load.end && self.presence == Presence::Connected {
            let queued = log.unsaved.iter().filter(|entry| !entry.was_sent);
            loaded.deliveries.extend(queued.map(|entry| (entry.number, entry.delivery.clone())));
            loaded.next = self.queue.end();
        }
        // It may have gone offline, and been unloaded, since it asked.
        if self.queue.spilled_from() == Some(load.from) {
            self.queue.unspill(loaded);
        }
        if self.presence == Presence::Closed {
            return self.close(cx).1;
        }
        if self.evicts(cx) {
            self.evict_for(0, cx, now).unwrap_or_default();
        }
        if let Some(link) = &mut self.link {
            link.wake_if_idle();
        }
        Vec::new()
    }
}

fn load_size(cx: &Context) -> usize {
    LOAD_SIZE.min(allowance(cx) / 4)
}
