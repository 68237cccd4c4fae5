//! The broker-wide memory budget.
//!
//! A holder may grow while it is at most four times the size of what is still free, so hogs that
//! grow together share the budget evenly. Hogs that stop growing keep what they have, so two
//! sixteenths are kept from them: one for small holders, and one for clients to connect and subscribe.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

use super::{SHARDS, own_shard};
const FREE_MULTIPLE: usize = 4;
const RESERVE_DIVISOR: usize = 16;
/// A small holder gets this fraction of what is free.
const SMALL_SHARE_DIVISOR: usize = 32;
const LARGEST_GRANULE: usize = 64 * 1024;

/// How much of a limit is used, in memory or on disk, and the rules for sharing the rest.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    pub(crate) limit: usize,
    pub(crate) used: usize,
}

impl Space {
    /// What is left for messages.
    #[inline]
    pub(crate) fn free(self) -> usize {
        self.free_with_reserve().saturating_sub(self.limit / RESERVE_DIVISOR)
    }

    /// What is left for sessions and what goes with them.
    #[inline]
    pub(crate) fn free_with_reserve(self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    /// The most that one holder may have at the moment.
    #[inline]
    pub(crate) fn allowance(self) -> usize {
        let free = self.free();
        let large = free.saturating_sub(self.limit / RESERVE_DIVISOR).saturating_mul(FREE_MULTIPLE);
        large.max(free / SMALL_SHARE_DIVISOR)
    }
}

/// Its clones count together, so several routers can share one.
#[derive(Clone)]
pub(crate) struct Budget {
    limit: usize,
    total: Arc<AtomicIsize>,
    shards: [Arc<Shard>; SHARDS],
}

/// Counts exactly, but tells the total only of whole granules, so threads rarely share a write.
#[repr(align(128))]
struct Shard {
    used: AtomicUsize,
    granule_mask: usize,
    total: Arc<AtomicIsize>,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        let total = Arc::<AtomicIsize>::default();
        let granule = (limit / SHARDS / 64).next_power_of_two().min(LARGEST_GRANULE);
        let shard = || Shard { used: 0.into(), granule_mask: !(granule - 1), total: total.clone() };
        Self { limit, shards: std::array::from_fn(|_| Arc::new(shard())), total }
    }

    #[inline]
    fn space(&self) -> Space {
        Space { limit: self.limit, used: usize::try_from(self.total.load(Relaxed)).unwrap_or(0) }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    #[inline]
    pub(crate) fn free(&self) -> usize {
        self.space().free()
    }

    #[inline]
    pub(crate) fn free_with_reserve(&self) -> usize {
        self.space().free_with_reserve()
    }

    #[inline]
    pub(crate) fn allowance(&self) -> usize {
        self.space().allowance()
    }

    pub(crate) fn charge(&self, bytes: usize) -> Charge {
        let mut charge = Charge { shard: self.shards[own_shard()].clone(), bytes: 0 };
        charge.set(bytes);
        charge
    }

    pub(crate) fn used(&self) -> usize {
        self.shards.iter().map(|shard| shard.used.load(Relaxed)).sum()
    }
}

/// Bytes that count against the budget until this is dropped.
pub(crate) struct Charge {
    shard: Arc<Shard>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn add(&mut self, bytes: usize) {
        self.set(self.bytes + bytes);
    }

    #[inline]
    pub(crate) fn set(&mut self, bytes: usize) {
        if bytes == self.bytes {
            return;
        }
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        let Shard { used, granule_mask, total } = &*self.shard;
        let before = used.fetch_add(change, Relaxed);
        let crossed =
            (before.wrapping_add(change) & granule_mask).wrapping_sub(before & granule_mask);
        if crossed != 0 {
            total.fetch_add(crossed as isize, Relaxed);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
