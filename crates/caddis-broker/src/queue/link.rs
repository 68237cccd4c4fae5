//! A queue for another partition. It drops nothing, and has no flights: an entry stays in the backlog
//! until that partition has saved it.

use std::sync::Arc;

use caddis_codec::QoS;

use super::durable::Durable;
use super::{Presence, Queue};
use crate::message::Delivery;
use crate::store::QueueChange;
use crate::transaction::{Context, Transaction};

/// Whatever a link holds delays all that comes after it, so publishers wait early.
pub(super) const MAX_LINK_BYTES: usize = 16 * 1024 * 1024;

impl Queue {
    pub(crate) fn for_link(name: Arc<str>, key: u64, cx: &Context) -> Self {
        let durable = Some(Box::new(Durable::new(key)));
        Self { durable, is_link: true, presence: Presence::Connected, ..Self::new(name, cx) }
    }

    pub(crate) fn skip_to(&mut self, number: u64) {
        self.backlog.skip_to(number);
    }

    /// The number of the first entry, or the end if there is none.
    pub(crate) fn head(&self) -> u64 {
        self.backlog.head()
    }

    /// The entries in memory from this number on.
    pub(crate) fn entries_from(&self, number: u64) -> impl Iterator<Item = &(u64, Delivery)> {
        self.backlog.entries_from(number)
    }

    /// Whether every entry before `end` has a lower number than `number`.
    pub(crate) fn has_none_within(&self, number: u64, end: u64) -> bool {
        let next = self.entries_from(number).next().map(|(next, _)| *next);
        next.or(self.backlog.spilled_from()).is_none_or(|next| next >= end)
    }

    /// The other partition has taken the entries before `end`.
    pub(crate) fn confirm(&mut self, end: u64, tx: &mut Transaction<'_>) {
        let mut has_moved = false;
        while self.backlog.head() < end
            && let Some((_, delivery)) = self.backlog.pop()
        {
            has_moved |= delivery.options.qos != QoS::AtMostOnce;
        }
        if has_moved {
            self.record(QueueChange::Moved(self.backlog.position()), tx);
        }
        self.account();
        self.release_waiters(tx.cx);
        self.read_ahead(tx);
    }
}
