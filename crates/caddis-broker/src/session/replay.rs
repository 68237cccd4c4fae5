//! The retained messages that a new subscription is owed, as a place in the store and not a copy.

use std::ops::Bound;

use caddis_codec::QoS;

use super::Identifiers;
use crate::message::{Budget, Charge, Stored, Time};

pub(crate) struct Cursor {
    pub(crate) filter: Box<str>,
    /// Where in the order of topics to look next.
    pub(crate) from: Bound<String>,
    /// Messages retained after this one reach the subscription live.
    pub(crate) last_serial: u64,
    pub(crate) no_local: bool,
}

impl Cursor {
    /// The first topic that it may still find.
    pub(crate) fn place(&self) -> String {
        match &self.from {
            Bound::Unbounded => String::new(),
            Bound::Included(topic) => topic.clone(),
            // No topic holds a null, so this sorts straight after it.
            Bound::Excluded(topic) => format!("{topic}\0"),
        }
    }
}

pub(crate) struct Replay {
    pub(crate) cursor: Cursor,
    pub(crate) qos: QoS,
    pub(crate) identifiers: Identifiers,
    /// Leaves out what would go at a higher QoS.
    pub(crate) is_for_qos_0_only: bool,
    pub(crate) _charge: Charge,
}

impl Replay {
    pub(crate) fn new(cursor: Cursor, qos: QoS, identifiers: Identifiers, budget: &Budget) -> Self {
        let _charge = budget.charge(size_of::<Self>() + cursor.filter.len());
        Self { cursor, qos, identifiers, is_for_qos_0_only: false, _charge }
    }
}

pub(crate) enum Step {
    Found(Stored),
    /// The cursor moved, and there may be more.
    Skipped,
    Done,
}

pub(crate) trait RetainedSource {
    /// Looks at one retained message.
    fn step(&self, cursor: &mut Cursor, client_id: &str, now: Time) -> Step;
}
