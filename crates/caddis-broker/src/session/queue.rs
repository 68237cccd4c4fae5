//! The messages that have not been sent yet.

use std::collections::VecDeque;
use std::time::Duration;

use caddis_codec::QoS;

use super::Delivery;
use crate::message::{Budget, Charge, Time};
use crate::store::Loaded;

/// A full queue is searched for expired messages at most this often.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const KEPT_SLOTS: usize = 64;

pub(super) struct Queue {
    /// Each with a number that rises, by which a replay and the log know its place.
    entries: VecDeque<(u64, Delivery)>,
    next_number: u64,
    bytes: usize,
    /// The entries that are on disk only, which follow those in memory: the first one's number, and their bytes.
    spilled: Option<(u64, usize)>,
    sweep_at: Option<Time>,
    /// For the slots. A message is charged once, however many queues hold it.
    charge: Charge,
}

impl Queue {
    pub(super) fn new(budget: &Budget) -> Self {
        Self {
            entries: VecDeque::new(),
            next_number: 0,
            bytes: 0,
            spilled: None,
            sweep_at: None,
            charge: budget.charge(0),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.spilled.is_none()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes + self.spilled.map_or(0, |(_, bytes)| bytes)
    }

    /// What is on disk may have gaps, which are counted too.
    pub(super) fn len(&self) -> usize {
        self.entries.len()
            + self.spilled_from().map_or(0, |from| (self.next_number - from) as usize)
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
        self.entries
            .front()
            .map(|(number, _)| *number)
            .or(self.spilled_from())
            .unwrap_or(self.next_number)
    }

    /// For a message that goes out without being queued.
    pub(super) fn take_number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number - 1
    }

    pub(super) fn front(&self) -> Option<&Delivery> {
        self.entries.front().map(|(_, delivery)| delivery)
    }

    pub(super) fn push(&mut self, delivery: Delivery) {
        let number = self.take_number();
        self.place(number, delivery);
    }

    fn place(&mut self, number: u64, delivery: Delivery) {
        self.bytes += delivery.size();
        self.sweep_at = Time::earliest(self.sweep_at, delivery.message.expires_at());
        self.entries.push_back((number, delivery));
        self.fit(KEPT_SLOTS);
    }

    pub(super) fn is_spilled(&self) -> bool {
        self.spilled.is_some()
    }

    pub(super) fn spilled_from(&self) -> Option<u64> {
        self.spilled.map(|(from, _)| from)
    }

    /// Counts one more entry that is on disk only.
    pub(super) fn spill(&mut self, size: usize) {
        let number = self.take_number();
        self.spilled.get_or_insert((number, 0)).1 += size;
    }

    pub(super) fn unspill(&mut self, loaded: Loaded) {
        let before = self.bytes();
        loaded.deliveries.into_iter().for_each(|(number, delivery)| self.place(number, delivery));
        self.spilled = (loaded.next < self.next_number)
            .then(|| (loaded.next, before.saturating_sub(self.bytes)));
    }

    /// Counts all as spilled but for QoS 0, and gives those that were in memory.
    pub(super) fn unload(&mut self) -> Vec<Delivery> {
        let (head, bytes) = (self.head(), self.bytes());
        let mut dropped = self.extract(|_| true);
        dropped.retain(|delivery| delivery.terms.qos == QoS::AtMostOnce);
        self.restore(
            head,
            self.next_number,
            bytes - dropped.iter().map(Delivery::size).sum::<usize>(),
        );
        dropped
    }

    pub(super) fn restore(&mut self, head: u64, end: u64, bytes: usize) {
        (self.next_number, self.spilled) = (end, (head < end).then_some((head, bytes)));
    }

    pub(super) fn pop(&mut self) -> Option<(u64, Delivery)> {
        let (number, delivery) = self.entries.pop_front()?;
        self.bytes -= delivery.size();
        self.fit(KEPT_SLOTS);
        Some((number, delivery))
    }

    /// Removes the deliveries that `wanted` picks, keeping the order on both sides.
    pub(super) fn extract(&mut self, mut wanted: impl FnMut(&Delivery) -> bool) -> Vec<Delivery> {
        let mut extracted = Vec::new();
        for _ in 0..self.entries.len() {
            match self.entries.pop_front() {
                Some((_, delivery)) if wanted(&delivery) => {
                    self.bytes -= delivery.size();
                    extracted.push(delivery);
                }
                kept => self.entries.extend(kept),
            }
        }
        self.fit(0);
        extracted
    }

    pub(super) fn extract_expired(&mut self, now: Time) -> Vec<Delivery> {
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
        }
        self.charge.set(self.entries.capacity() * size_of::<(u64, Delivery)>());
    }
}
