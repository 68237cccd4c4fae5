//! The messages of a queue that have not been handed out yet.

use std::collections::VecDeque;
use std::time::Duration;

use caddis_codec::QoS;

use crate::message::{Budget, Charge, Delivery, Time};
use crate::store::Position;

/// A full queue is searched for expired messages at most this often.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const KEPT_SLOTS: usize = 64;
const SLOT_SIZE: usize = size_of::<(u64, Delivery)>();

/// So many entries, and what they count for.
#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) len: usize,
    pub(super) bytes: usize,
}

impl Amount {
    #[inline]
    fn add(&mut self, size: usize) {
        (self.len, self.bytes) = (self.len + 1, self.bytes + size);
    }

    /// What a damaged store says may be too little.
    #[inline]
    fn subtract(&mut self, size: usize) {
        (self.len, self.bytes) = (self.len.saturating_sub(1), self.bytes.saturating_sub(size));
    }
}

pub(super) struct Backlog {
    /// Each with a number that rises, by which a replay and the store know its place.
    entries: VecDeque<(u64, Delivery)>,
    next_number: u64,
    bytes: usize,
    /// The QoS 0 entries in memory. They are never in the store.
    unsaved: Amount,
    /// The entries that are on disk only, which follow those in memory, and the first one's number.
    spilled: Option<(u64, Amount)>,
    sweep_at: Option<Time>,
    /// For the slots. A message is charged once, however many queues hold it.
    charge: Charge,
}

impl Backlog {
    pub(super) fn new(budget: &Budget) -> Self {
        Self {
            entries: VecDeque::new(),
            next_number: 0,
            bytes: 0,
            unsaved: Amount::default(),
            spilled: None,
            sweep_at: None,
            charge: budget.charge(0),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.spilled.is_none()
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes + self.spilled.map_or(0, |(_, amount)| amount.bytes)
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len() + self.spilled.map_or(0, |(_, amount)| amount.len)
    }

    pub(super) fn bytes_in_memory(&self) -> usize {
        self.bytes
    }

    /// The place behind everything that is queued now.
    pub(super) fn end(&self) -> u64 {
        self.next_number
    }

    /// The number of the first entry, or the end if there is none.
    pub(super) fn head(&self) -> u64 {
        let first = self.entries.front().map(|(number, _)| *number);
        first.or(self.spilled_from()).unwrap_or(self.next_number)
    }

    /// As the store is to have it.
    pub(super) fn position(&self) -> Position {
        let (len, bytes) = (self.len() - self.unsaved.len, self.bytes() - self.unsaved.bytes);
        Position { head: self.head(), end: self.end(), len: len as u64, bytes: bytes as u64 }
    }

    #[inline]
    pub(super) fn take_number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number - 1
    }

    pub(super) fn front(&self) -> Option<&Delivery> {
        self.entries.front().map(|(_, delivery)| delivery)
    }

    pub(super) fn entries_from(&self, from: u64) -> impl Iterator<Item = &(u64, Delivery)> {
        self.entries.range(self.entries.partition_point(|(number, _)| *number < from)..)
    }

    /// The memory that its slots must grow by before it takes another entry.
    #[inline]
    pub(super) fn growth(&self) -> usize {
        let is_full = self.entries.len() == self.entries.capacity();
        if is_full { (self.entries.len() / 2).max(4) * SLOT_SIZE } else { 0 }
    }

    pub(super) fn push(&mut self, number: u64, delivery: Delivery) {
        debug_assert!(self.entries.back().is_none_or(|(last, _)| *last < number));
        self.bytes += delivery.size();
        if delivery.options.qos == QoS::AtMostOnce {
            self.unsaved.add(delivery.size());
        }
        self.sweep_at = Time::earliest(self.sweep_at, delivery.message.expires_at());
        self.entries.reserve_exact(self.growth() / SLOT_SIZE);
        self.entries.push_back((number, delivery));
        self.charge.set(self.entries.capacity() * SLOT_SIZE);
    }

    pub(super) fn spilled_from(&self) -> Option<u64> {
        self.spilled.map(|(from, _)| from)
    }

    /// Counts one more entry that is on disk only.
    pub(super) fn spill(&mut self, number: u64, size: usize) {
        self.spilled.get_or_insert((number, Amount::default())).1.add(size);
    }

    /// Takes the spilled entries before `next` into memory.
    pub(super) fn unspill(&mut self, entries: Vec<(u64, Delivery)>, next: u64) {
        for (number, delivery) in entries {
            self.forget_spilled(delivery.size());
            self.push(number, delivery);
        }
        let amount = self.spilled.map(|(_, amount)| amount).unwrap_or_default();
        self.spilled = (next < self.next_number).then_some((next, amount));
    }

    pub(super) fn forget_spilled(&mut self, size: usize) {
        if let Some((_, amount)) = &mut self.spilled {
            amount.subtract(size);
        }
    }

    /// Counts all as spilled but for QoS 0, and gives those.
    pub(super) fn unload(&mut self) -> Vec<(u64, Delivery)> {
        let position = self.position();
        let mut dropped = self.extract(|_| true);
        dropped.retain(|(_, delivery)| delivery.options.qos == QoS::AtMostOnce);
        self.restore(position);
        dropped
    }

    pub(super) fn restore(&mut self, Position { head, end, len, bytes }: Position) {
        debug_assert!(self.entries.is_empty());
        let amount = Amount { len: len as usize, bytes: bytes as usize };
        self.spilled = (len > 0 && head < end).then_some((head, amount));
        self.skip_to(end);
    }

    /// Numbers never go back.
    pub(super) fn skip_to(&mut self, number: u64) {
        self.next_number = self.next_number.max(number);
    }

    fn note_gone(&mut self, delivery: &Delivery) {
        self.bytes -= delivery.size();
        if delivery.options.qos == QoS::AtMostOnce {
            self.unsaved.subtract(delivery.size());
        }
    }

    pub(super) fn pop(&mut self) -> Option<(u64, Delivery)> {
        let (number, delivery) = self.entries.pop_front()?;
        self.note_gone(&delivery);
        self.fit(KEPT_SLOTS);
        Some((number, delivery))
    }

    /// Removes the entries in memory that `wanted` picks, keeping the order on both sides.
    pub(super) fn extract(
        &mut self,
        mut wanted: impl FnMut(&Delivery) -> bool,
    ) -> Vec<(u64, Delivery)> {
        let mut extracted = Vec::new();
        for _ in 0..self.entries.len() {
            match self.entries.pop_front() {
                Some(entry) if wanted(&entry.1) => {
                    self.note_gone(&entry.1);
                    extracted.push(entry);
                }
                kept => self.entries.extend(kept),
            }
        }
        self.fit(0);
        extracted
    }

    pub(super) fn extract_expired(&mut self, now: Time) -> Vec<(u64, Delivery)> {
        if self.sweep_at.is_none_or(|sweep_at| now < sweep_at) {
            return Vec::new();
        }
        let expired = self.extract(|delivery| delivery.message.has_expired(now));
        let next =
            self.entries.iter().filter_map(|(_, delivery)| delivery.message.expires_at()).min();
        self.sweep_at = next.map(|next| next.max(now + SWEEP_INTERVAL));
        expired
    }

    /// Keeps the slots, and the charge for them, in proportion to what is queued.
    pub(super) fn fit(&mut self, spare: usize) {
        if self.entries.capacity() > spare + self.entries.len() * 4 {
            self.entries.shrink_to(self.entries.len() * 2);
            self.charge.set(self.entries.capacity() * SLOT_SIZE);
        }
    }
}
