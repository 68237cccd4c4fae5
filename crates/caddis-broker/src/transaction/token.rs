//! What output waits for.

use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::Journal;
use super::watch::{Delivered, Watch};
use crate::message::Time;

/// A client that waits again this soon after its last answer is held back by the commits.
const QUICK_TURNAROUND: Duration = Duration::from_millis(3);
/// One quick turnaround is just a QoS 2 flow, or a SUBSCRIBE after its CONNECT.
const QUICK_TURNAROUNDS_IN_A_ROW: u8 = 2;

/// After subscribers have answered before the disk, they are expected to for this many waits.
const WAITS_LEFT_TO_SUBSCRIBERS: u8 = 8;

/// Stands for one commit. Output that vouches for a change leaves once the change's token is committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CommitToken(pub(super) u64);

impl CommitToken {
    /// There is nothing to wait for.
    pub(crate) const NONE: Self = Self(0);

    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    #[inline]
    pub(crate) fn raise(&mut self, other: Self) {
        self.0 = self.0.max(other.0);
    }
}

/// The last change to one saved thing: a queue, a session's rows, or the retained messages.
#[derive(Clone, Copy, Default)]
pub(crate) struct Version {
    pub(super) sequence: u64,
    pub(crate) commit: CommitToken,
}

/// How soon a commit must start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    /// Nobody was promised it, as with a retained QoS 0 message.
    Eventually,
    /// Nobody waits for it yet.
    Soon,
    /// A client waits, and can share the commit with others that come shortly.
    Grouped,
    Now,
}

/// Flights that a publisher's PUBACKs vouch for, and the commit that holds the last of them.
pub(crate) struct Flights {
    pub(super) watch: Watch,
    pub(super) commit: CommitToken,
}

/// What an output waits for.
#[derive(Default)]
pub(crate) struct Condition {
    commit: CommitToken,
    /// Either of these two is needed as well.
    flights: Option<Box<(CommitToken, Option<Arc<Delivered>>)>>,
}

impl Condition {
    pub(crate) fn new(commit: CommitToken) -> Self {
        Self { commit, flights: None }
    }

    #[inline]
    pub(crate) fn add(&mut self, commit: CommitToken, flights: Option<Box<Flights>>) {
        self.commit.raise(commit);
        if let Some(flights) = flights {
            debug_assert!(self.flights.is_none(), "an output waits for two sets of flights");
            self.flights = Some(Box::new((flights.commit, flights.watch.into_delivered())));
        }
    }

    /// The commit that must still come, and whether subscribers have spared it a later one.
    #[inline]
    pub(crate) fn commit(&self) -> (CommitToken, bool) {
        match self.flights.as_deref() {
            Some((commit, Some(delivered))) if delivered.is_done() => {
                (self.commit, *commit > self.commit)
            }
            Some((commit, _)) => (self.commit.max(*commit), false),
            None => (self.commit, false),
        }
    }
}

/// One task's waits for commits.
#[derive(Default)]
pub(crate) struct CommitWait {
    /// The token whose commit will wake the task, and the journal's recoveries when it asked for that.
    awaited: CommitToken,
    recoveries: u32,
    is_waiting: bool,
    ended_at: Time,
    quick_turnarounds: u8,
    left_to_subscribers: u8,
}

impl CommitWait {
    /// The waker must be the same in each call.
    #[inline]
    pub(crate) fn poll(
        &mut self,
        journal: Option<&Journal>,
        condition: &Condition,
        waker: &Waker,
        now: Time,
    ) -> Poll<()> {
        let Some(journal) = journal else { return Poll::Ready(()) };
        let (token, was_spared) = condition.commit();
        if journal.allows(token) || self.ask(journal, token, waker, now).is_ready() {
            if std::mem::take(&mut self.is_waiting) {
                self.ended_at = now;
                let fewer = self.left_to_subscribers.saturating_sub(1);
                self.left_to_subscribers =
                    if was_spared { WAITS_LEFT_TO_SUBSCRIBERS } else { fewer };
            }
            return Poll::Ready(());
        }
        Poll::Pending
    }

    fn ask(&mut self, journal: &Journal, token: CommitToken, waker: &Waker, now: Time) -> Poll<()> {
        if !std::mem::replace(&mut self.is_waiting, true) {
            let is_quick = now.since(self.ended_at) < QUICK_TURNAROUND;
            self.quick_turnarounds =
                if is_quick { self.quick_turnarounds.saturating_add(1) } else { 0 };
        }
        let recoveries = journal.recoveries() as u32;
        if (self.awaited, self.recoveries) == (token, recoveries) {
            return Poll::Pending;
        }
        (self.awaited, self.recoveries) = (token, recoveries);
        let is_held_back =
            self.quick_turnarounds >= QUICK_TURNAROUNDS_IN_A_ROW && self.left_to_subscribers == 0;
        journal.poll_allows(
            token,
            if is_held_back { Urgency::Now } else { Urgency::Grouped },
            waker,
        )
    }
}
