//! What is saved and read back, as plain data.

use std::sync::Arc;

use caddis_codec::{QoS, SubscriptionOptions};

use crate::message::{Delivery, GroupId, Identity, Message, Stored, Time};

/// One change to lasting state. A session or group is named by its key, which is never used again.
pub(crate) enum Change {
    /// To the queue with this key.
    Queue(u64, QueueChange),
    /// To the session with this key.
    Session(u64, Box<SessionChange>),
    /// The topic's retained message. One with no payload deletes it.
    Retained(Stored),
    RetainedDeleted(Arc<str>),
    /// The id of the message that deleted a topic's, while another partition may yet send an older one.
    Deletion(Arc<str>, Option<std::num::NonZeroU64>),
    /// To what is known of the partition with this number.
    Peer(u16, Box<PeerRow>),
    /// This is not saved, but carried out once all that precedes it is.
    Read(Box<Read>),
}

/// A queue is a sequence of entries with rising numbers, which may have gaps.
pub(crate) enum QueueChange {
    Queued(u64, Delivery),
    /// With its message if that was never queued.
    Sent(Flight, Option<Delivery>),
    /// Entries have left the front of the backlog, or its size is corrected.
    Moved(Position),
    /// The entries with these numbers have left the middle of the backlog.
    Removed(Vec<u64>),
    /// PUBREC has come for this packet id.
    Received(u16),
    Finished(u16),
    /// The id of one of the client's own QoS 2 publishes, and whether it awaits PUBREL.
    Unreleased(u16, bool),
    /// Its owner, of this name, has ended. What is left is handed on or reported.
    Closed(Arc<str>),
    Deleted,
}

pub(crate) enum SessionChange {
    /// Nothing deletes the session with all that follows here.
    Row(Option<SessionRow>),
    Subscription(Box<str>, Option<SubscriptionRow>),
    /// A filter, and the topic from which its retained messages are still to be sent.
    Replay(Box<str>, Option<String>),
    /// What a consumer within the broker, such as a bridge, keeps with its session.
    ConsumerState(Box<str>),
}

pub(crate) enum PeerRow {
    Link {
        epoch: u64,
        mark: u64,
        has_filters: bool,
    },
    /// A numbered row of filters' keys, each with whether it came or went. An empty one is deleted.
    Filters(u32, Vec<(u64, bool)>),
    /// A shared filter, and its group here unless that partition has no member.
    Group(Arc<str>, Option<GroupId>),
}

impl Change {
    #[inline]
    pub(crate) fn message(&self) -> Option<&Stored> {
        match self {
            Self::Queue(
                _,
                QueueChange::Queued(_, delivery) | QueueChange::Sent(_, Some(delivery)),
            ) => Some(&delivery.message),
            Self::Retained(message) => Some(message),
            _ => None,
        }
    }

    /// The memory that it owns.
    #[inline]
    pub(crate) fn heap_size(&self) -> usize {
        match self {
            Self::Session(_, change) => size_of::<SessionChange>() + change.heap_size(),
            Self::Queue(_, QueueChange::Removed(numbers)) => size_of_val(numbers.as_slice()),
            Self::RetainedDeleted(topic) | Self::Deletion(topic, _) => topic.len(),
            Self::Peer(_, row) => match &**row {
                PeerRow::Filters(_, changes) => size_of::<PeerRow>() + size_of_val(&**changes),
                _ => size_of::<PeerRow>(),
            },
            _ => 0,
        }
    }
}

impl SessionChange {
    fn heap_size(&self) -> usize {
        match self {
            Self::Row(None) => 0,
            Self::Row(Some(row)) => {
                let size = |(will, _): &(Message, u32)| {
                    will.topic.len() + will.payload.len() + will.properties.as_bytes().len()
                };
                row.client_id.len() + row.will.as_ref().map_or(0, size)
            }
            Self::Subscription(text, _) | Self::ConsumerState(text) => text.len(),
            Self::Replay(filter, topic) => filter.len() + topic.as_ref().map_or(0, String::len),
        }
    }
}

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

/// The unsent part of a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    /// Entries before this one have been sent or dropped.
    pub(crate) head: u64,
    /// The number of the next entry.
    pub(crate) end: u64,
    pub(crate) len: u64,
    /// What the unsent entries count for against `queue.max_disk`.
    pub(crate) bytes: u64,
}

/// A QoS 1 or 2 message that has been sent and is not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flight {
    pub(crate) packet_id: u16,
    /// Nothing once PUBREC has come, when only the id is still needed.
    pub(crate) qos: Option<QoS>,
    pub(crate) size: u32,
    pub(crate) number: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct QueueRow {
    /// Of its owner, once that has ended.
    pub(crate) name: Box<str>,
    pub(crate) position: Position,
    /// Whether any entry has come through a shared group.
    pub(crate) has_shared: bool,
    /// In the order they were first sent.
    pub(crate) flights: Vec<Flight>,
    /// The ids of the client's own QoS 2 publishes that await PUBREL.
    pub(crate) unreleased: Vec<u16>,
}

/// A session with all that belongs to it but its queue.
pub(crate) struct SavedSession {
    pub(crate) key: u64,
    pub(crate) row: SessionRow,
    pub(crate) subscriptions: Vec<(Box<str>, SubscriptionRow)>,
    /// In the order of their filters.
    pub(crate) replays: Vec<(Box<str>, String)>,
    pub(crate) consumer_state: Option<Box<str>>,
}

/// One piece of a store's contents. Retained messages come first, and queues last.
pub(crate) enum Restored {
    Retained(Stored),
    Session(SavedSession),
    Peer(u16, PeerRow),
    Deletion(Arc<str>, u64),
    Queue(u64, QueueRow),
}

/// A moment on both the broker's clock, which goes on from one run to the next, and the calendar.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

/// What each commit says of the whole store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    /// Commits are numbered from 1, with no gaps.
    pub(crate) commit: u64,
    pub(crate) at: Moment,
    pub(crate) last_key: u64,
    pub(crate) last_message: u64,
    pub(crate) last_body: u64,
}

/// A request for saved entries of the queue with this key.
#[derive(Clone, Debug)]
pub(crate) struct Read {
    pub(crate) key: u64,
    pub(crate) wanted: Wanted,
}

#[derive(Clone, Debug)]
pub(crate) enum Wanted {
    /// The messages of flights, by their entries' numbers.
    Flights(Vec<u64>),
    /// The first unsent entries in this range, up to about this many bytes.
    Backlog(std::ops::Range<u64>, usize),
    /// Those of the first unsent entries in this range that had expired at this time.
    Expired(std::ops::Range<u64>, Time),
}

#[derive(Default)]
pub(crate) struct Loaded {
    pub(crate) entries: Vec<(u64, Delivery)>,
    /// Flights whose entries cannot be read.
    pub(crate) missing: Vec<u64>,
    /// Where the next read of the range starts.
    pub(crate) next: u64,
    /// How many pieces were passed over as damaged.
    pub(crate) unreadable: u64,
    /// When the first of the entries expires that were looked at and have not.
    pub(crate) next_expiry: Option<Time>,
}
