//! Counts since the broker started.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{Cause, CloseCause, DropCause, Event, Refusal};
use crate::message::{SHARDS, own_shard};

/// What has crossed the connections in one direction.
#[derive(Clone, Copy, Default)]
pub(crate) struct Flow {
    pub(crate) bytes: u64,
    pub(crate) packets: u64,
    pub(crate) messages: u64,
    pub(crate) payload_bytes: u64,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard([AtomicU64; 4]);

/// A connection adds to it once a read or write, and to its own thread's part.
#[derive(Default)]
pub(crate) struct Meter([Shard; SHARDS]);

impl Meter {
    #[inline]
    pub(crate) fn add(&self, flow: Flow) {
        let amounts = [flow.bytes, flow.packets, flow.messages, flow.payload_bytes];
        for (counter, amount) in
            self.0[own_shard()].0.iter().zip(amounts).filter(|(_, amount)| *amount > 0)
        {
            counter.fetch_add(amount, Relaxed);
        }
    }

    pub(crate) fn read(&self) -> Flow {
        let sum = |index: usize| self.0.iter().map(|shard| shard.0[index].load(Relaxed)).sum();
        Flow { bytes: sum(0), packets: sum(1), messages: sum(2), payload_bytes: sum(3) }
    }
}

pub(crate) struct ByCause<C>(Box<[AtomicU64]>, PhantomData<fn(C)>);

impl<C: Cause> Default for ByCause<C> {
    fn default() -> Self {
        Self(C::VARIANTS.iter().map(|_| AtomicU64::new(0)).collect(), PhantomData)
    }
}

impl<C: Cause> ByCause<C> {
    fn count(&self, cause: &C, count: u64) {
        self.0[cause.index()].fetch_add(count, Relaxed);
    }

    pub(crate) fn read(&self) -> Vec<(&'static str, u64)> {
        C::VARIANTS.iter().zip(&self.0).map(|(kind, count)| (*kind, count.load(Relaxed))).collect()
    }
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) received: Meter,
    pub(crate) sent: Meter,
    pub(crate) sockets: AtomicU64,
    pub(crate) connections: AtomicU64,
    pub(crate) expired_sessions: AtomicU64,
    pub(crate) drops: ByCause<DropCause>,
    pub(crate) refusals: ByCause<Refusal>,
    pub(crate) disconnects: ByCause<CloseCause>,
    pub(crate) refused_connections: ByCause<CloseCause>,
    /// How many watch the topics, and the packets of some client. While nobody does, there are no events for those.
    pub(crate) topic_watchers: AtomicUsize,
    pub(crate) packet_watchers: AtomicUsize,
}

impl Stats {
    pub(crate) fn count(&self, event: &Event<'_>) {
        match event {
            Event::Connected { .. } => _ = self.connections.fetch_add(1, Relaxed),
            Event::Closed { accepted: true, cause, .. } => self.disconnects.count(cause, 1),
            Event::Closed { cause, .. } => self.refused_connections.count(cause, 1),
            Event::Refused { cause, .. } => self.refusals.count(cause, 1),
            Event::Dropped { cause, count, .. } => self.drops.count(cause, *count),
            _ => {}
        }
    }
}
