//! One message for one subscriber.

use std::num::{NonZeroU32, NonZeroU64};
use std::sync::Arc;

use caddis_codec::QoS;

use super::{Message, Stored, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct GroupId(pub(crate) NonZeroU64);

/// The Subscription Identifiers of the filters that matched.
#[derive(Clone, Default)]
pub(crate) enum Identifiers {
    #[default]
    None,
    One(u32),
    Many(Arc<Vec<u32>>),
}

impl Identifiers {
    pub(crate) fn as_slice(&self) -> &[u32] {
        match self {
            Self::None => &[],
            Self::One(identifier) => std::slice::from_ref(identifier),
            Self::Many(identifiers) => identifiers,
        }
    }

    pub(crate) fn push(&mut self, identifier: u32) {
        match self {
            Self::None => *self = Self::One(identifier),
            Self::One(first) => *self = Self::Many(Arc::new(vec![*first, identifier])),
            Self::Many(identifiers) => Arc::make_mut(identifiers).push(identifier),
        }
    }
}

impl From<Option<NonZeroU32>> for Identifiers {
    fn from(identifier: Option<NonZeroU32>) -> Self {
        identifier.map_or(Self::None, |identifier| Self::One(identifier.get()))
    }
}

/// How a message goes to one subscriber.
#[derive(Clone, Default)]
pub(crate) struct DeliveryOptions {
    pub(crate) qos: QoS,
    pub(crate) retain: bool,
    pub(crate) identifiers: Identifiers,
    /// The shared group that chose this subscriber, and takes the message back if it leaves.
    pub(crate) group: Option<GroupId>,
}

#[derive(Clone)]
pub(crate) struct Delivery {
    pub(crate) message: Stored,
    pub(crate) options: DeliveryOptions,
}

const _: () = assert!(size_of::<Delivery>() <= Delivery::OVERHEAD);

impl Delivery {
    /// Saved queues hold sums of it, so it is part of the store's format.
    pub(crate) const OVERHEAD: usize = 40;

    /// What it counts for against `queue.max_memory` or `queue.max_disk`.
    pub(crate) fn size(&self) -> usize {
        self.message.size() + self.options.size()
    }

    /// As its subscriber gets it at `now`.
    pub(crate) fn to_message(&self, now: Time) -> Message {
        self.message
            .view()
            .to_message(now)
            .with_qos(self.options.qos)
            .with_retain(self.options.retain)
    }
}

impl DeliveryOptions {
    pub(crate) fn size(&self) -> usize {
        Delivery::OVERHEAD + size_of_val(self.identifiers.as_slice())
    }
}
