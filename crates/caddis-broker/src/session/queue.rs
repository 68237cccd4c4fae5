//! The messages that have not been sent yet.

use std::collections::VecDeque;
use std::time::Duration;

use super::Delivery;
use crate::message::{Budget, Charge, Time};

/// A full queue is searched for expired messages at most this often.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const KEPT_SLOTS: usize = 64;

pub(super) struct Queue {
    /// Each with a number that rises, by which a replay knows its place.
    entries: VecDeque<(u64, Delivery)>,
    next_number: u64,
    bytes: usize,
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
            sweep_at: None,
            charge: budget.charge(0),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The place behind everything that is queued now.
    pub(super) fn end(&self) -> u64 {
        self.next_number
    }

    pub(super) fn has_reached(&self, place: u64) -> bool {
        self.entries.front().is_none_or(|(number, _)| *number >= place)
    }

    pub(super) fn front(&self) -> Option<&Delivery> {
        self.entries.front().map(|(_, delivery)| delivery)
    }

    pub(super) fn push(&mut self, delivery: Delivery) {
        self.bytes += delivery.size();
        self.sweep_at = Time::earliest(self.sweep_at, delivery.message.expires_at());
        self.entries.push_back((self.next_number, delivery));
        self.next_number += 1;
        self.fit(KEPT_SLOTS);
    }

    pub(super) fn pop(&mut self) -> Option<Delivery> {
        let (_, delivery) = self.entries.pop_front()?;
        self.bytes -= delivery.size();
        self.fit(KEPT_SLOTS);
        Some(delivery)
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
