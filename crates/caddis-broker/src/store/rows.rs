//! What is saved and read back, as plain data.

use std::sync::Arc;

use caddis_codec::SubscriptionOptions;

use crate::message::{Delivery, GroupId, Identity, Message, Stored, Time};

pub(crate) struct SessionRow {
    pub(crate) client_id: Arc<str>,
    pub(crate) identity: Identity,
    pub(crate) expiry_interval: u32,
    /// When its last connection ended, or nothing while it has one.
    pub(crate) left_at: Option<Time>,
    /// With its delay.
    pub(crate) will: Option<(Message, u32)>,
}

#[derive(Clone, Copy)]
pub(crate) struct SubscriptionRow {
    pub(crate) options: SubscriptionOptions,
    /// 0 for none.
    pub(crate) identifier: u32,
    pub(crate) group: Option<GroupId>,
}

pub(crate) struct RetainedRow {
    pub(crate) message: Stored,
    pub(crate) publisher: Option<Arc<str>>,
}

/// How far a session or group has got through its log of entries.
#[derive(Default)]
pub(crate) struct QueueRow {
    pub(crate) name: Arc<str>,
    /// Entries before this one have been sent or dropped.
    pub(crate) head: u64,
    pub(crate) end: u64,
    /// What the unsent entries count for against `queue.max_disk`.
    pub(crate) bytes: u64,
    /// In the order they were first sent.
    pub(crate) flights: Vec<FlightRow>,
    /// The ids of the client's own QoS 2 publishes that await PUBREL.
    pub(crate) unreleased: Vec<u16>,
    /// The filters whose retained messages are still being sent, each with the topic it has got to.
    pub(crate) replays: Vec<(Box<str>, String)>,
}

pub(crate) struct FlightRow {
    pub(crate) packet_id: u16,
    /// Its entry, or nothing once PUBREC has come.
    pub(crate) number: Option<u64>,
}

/// One message in one log.
pub(crate) struct Entry {
    pub(crate) number: u64,
    /// It went out without being queued, so it is there for its flight alone.
    pub(crate) was_sent: bool,
    pub(crate) delivery: Delivery,
}

pub(crate) struct QueueChange {
    pub(crate) key: u64,
    /// Nothing deletes the queue with all its entries.
    pub(crate) row: Option<QueueRow>,
    pub(crate) appended: Vec<Entry>,
}

/// Everything that changed between two moments. It is saved whole or not at all. A row that is
/// missing is a deletion.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) last_key: u64,
    /// A deleted session takes its subscriptions along.
    pub(crate) sessions: Vec<(u64, Option<SessionRow>)>,
    pub(crate) subscriptions: Vec<(u64, Box<str>, Option<SubscriptionRow>)>,
    pub(crate) queues: Vec<QueueChange>,
    pub(crate) retained: Vec<(Arc<str>, Option<RetainedRow>)>,
}

impl Batch {
    pub(crate) fn is_empty(&self) -> bool {
        self.sessions.is_empty()
            && self.subscriptions.is_empty()
            && self.queues.is_empty()
            && self.retained.is_empty()
    }
}

/// A moment on both the broker's clock, which goes on from one run to the next, and the calendar.
#[derive(Clone, Copy, Default)]
pub(crate) struct Moment {
    pub(crate) time: Time,
    pub(crate) unix_micros: u64,
}

impl Moment {
    /// How far the calendar is ahead of the broker's clock.
    pub(crate) fn offset(self) -> i128 {
        i128::from(self.unix_micros) - i128::from(self.time.as_micros())
    }

    /// The broker's time at a later date. A calendar that has been set back counts as no time.
    pub(crate) fn time_at(self, unix_micros: u64) -> Time {
        self.time + std::time::Duration::from_micros(unix_micros.saturating_sub(self.unix_micros))
    }
}

/// All that a store holds, but for the entries that are still queued.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) saved_at: Option<Moment>,
    pub(crate) last_key: u64,
    pub(crate) sessions: Vec<(u64, SessionRow)>,
    pub(crate) subscriptions: Vec<(u64, Box<str>, SubscriptionRow)>,
    /// Each with the deliveries of its flights, in their order.
    pub(crate) queues: Vec<(u64, QueueRow, Vec<Option<Delivery>>)>,
    pub(crate) retained: Vec<RetainedRow>,
}

/// A request for the queued entries of one log, from a number on.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) key: u64,
    pub(crate) from: u64,
    /// The entries before this one are saved.
    pub(crate) end: u64,
    pub(crate) bytes: usize,
}

pub(crate) struct Loaded {
    pub(crate) deliveries: Vec<(u64, Delivery)>,
    /// Where the next load starts.
    pub(crate) next: u64,
}
