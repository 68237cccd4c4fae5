//! What this partition subscribes to, and how far the others have saved that.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use caddis_codec::topic;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::Peers;
use super::filters::key_of;
use crate::message::{Charge, Time};
use crate::session::shrink;
use crate::transaction::{CommitToken, Context, Ticket, Transaction, Waiters};

/// A filter that nobody has is kept so long, since its client is likely to come back.
const LINGER: Duration = Duration::from_secs(10);
/// A link that is further behind starts again with all that there is.
const MAX_CHANGES: usize = 64 * 1024;
const WITHDRAWN_AT_ONCE: usize = MAX_CHANGES / 2;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Interest {
    Filter(u64),
    /// By its whole filter.
    Group(Arc<str>),
}

impl Interest {
    fn of(filter: &str) -> Self {
        match topic::split_shared(filter) {
            Some(_) => Self::Group(filter.into()),
            None => Self::Filter(key_of(filter)),
        }
    }
}

/// With a group's weight, which is how many of its members take messages. Nothing withdraws it.
pub(crate) type Announcement = (Interest, Option<u32>);

#[derive(Default)]
struct Entry {
    subscriptions: u32,
    weight: u32,
    /// Of its last announcement.
    serial: u64,
    /// Unused, it is withdrawn after this time and this commit.
    kept_until: (Time, CommitToken),
    is_listed_unused: bool,
}

struct State {
    entries: HashMap<Interest, Entry>,
    unused: VecDeque<Interest>,
    /// The last announcements, up to that of `serial`.
    changes: VecDeque<Announcement>,
    serial: u64,
    /// By partition, the serial up to which it has saved them.
    saved: Vec<u64>,
    waiters: BTreeMap<u64, Waiters>,
    charge: Charge,
}

pub(super) struct Interests {
    state: Mutex<State>,
    /// Shared from when a SUBSCRIBE has found its filters saved until it has added them.
    subscribing: RwLock<()>,
}

impl Interests {
    pub(super) fn new(cx: &Context) -> Self {
        let mut saved = vec![0; cx.partition.count.into()];
        saved[usize::from(cx.partition.number)] = u64::MAX;
        let (entries, unused, changes, waiters) = Default::default();
        let charge = cx.budget.charge(0);
        let state = State { entries, unused, changes, serial: 0, saved, waiters, charge };
        Self { state: state.into(), subscribing: RwLock::default() }
    }
}

impl State {
    fn saved_by_all(&self) -> u64 {
        self.saved.iter().copied().min().unwrap_or(0)
    }

    fn announce(&mut self, announcement: Announcement) {
        self.serial += 1;
        if self.changes.len() == MAX_CHANGES {
            self.changes.pop_front();
        }
        self.changes.push_back(announcement);
        self.charge.set(self.entries.capacity() * size_of::<(Interest, Entry)>());
    }

    /// Gives the serial that the others must have saved.
    fn update(&mut self, interest: Interest, change: impl FnOnce(&mut Entry)) -> u64 {
        let entry = self.entries.entry(interest.clone()).or_default();
        let old = (entry.serial > 0).then_some(entry.weight);
        change(entry);
        if entry.subscriptions == 0 && !std::mem::replace(&mut entry.is_listed_unused, true) {
            self.unused.push_back(interest.clone());
        }
        let weight = Some(entry.weight);
        if weight == old {
            return entry.serial;
        }
        entry.serial = self.serial + 1;
        self.announce((interest, weight));
        self.serial
    }
}

impl Peers {
    fn change_interests<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.interests.state.lock();
        let (before, result) = (state.serial, change(&mut state));
        let has_news = state.serial != before;
        drop(state);
        if has_news {
            self.wake_senders();
        }
        result
    }

    /// A SUBSCRIBE waits for the ticket until every partition has saved its filters. Then they stay
    /// announced for as long as it holds the guard.
    pub(crate) fn announce_filters<'a>(
        &self,
        filters: impl Iterator<Item = &'a str>,
        waker: &Waker,
        now: Time,
    ) -> Result<RwLockReadGuard<'_, ()>, Ticket> {
        let guard = self.interests.subscribing.read();
        let interests: Vec<_> = filters.map(Interest::of).collect();
        self.change_interests(|state| {
            let expect = |interest: Interest| {
                // Or else the others would drop QoS 0 until they had heard of the new member.
                let least_weight = u32::from(matches!(interest, Interest::Group(_)));
                state.update(interest, |entry| {
                    entry.weight = entry.weight.max(least_weight);
                    entry.kept_until.0 = now + LINGER;
                })
            };
            let serial = interests.into_iter().map(expect).max().unwrap_or(0);
            if serial <= state.saved_by_all() {
                return Ok(guard);
            }
            let ticket = Ticket::new(waker);
            state.waiters.entry(serial).or_default().push(ticket.hold());
            Err(ticket)
        })
    }

    pub(in crate::router) fn add_interest(&self, filter: &str) {
        let interest = Interest::of(filter);
        self.change_interests(|state| state.update(interest, |entry| entry.subscriptions += 1));
    }

    pub(in crate::router) fn remove_interest(&self, filter: &str, tx: &Transaction<'_>) {
        let interest = Interest::of(filter);
        // A group that has no member must not go on collecting messages.
        let linger = if matches!(interest, Interest::Group(_)) { Duration::ZERO } else { LINGER };
        self.change_interests(|state| {
            state.update(interest, |entry| {
                entry.subscriptions -= 1;
                // Until that commit, a crash would bring the subscription back.
                entry.kept_until = (tx.now + linger, tx.own_commit());
            })
        });
    }

    /// With the time, it leaves a weight alone that a recent SUBSCRIBE has raised.
    pub(in crate::router) fn set_weight(&self, group: &Arc<str>, weight: u32, now: Option<Time>) {
        let interest = Interest::Group(group.clone());
        self.change_interests(|state| {
            let is_due = |entry: &Entry| now.is_none_or(|now| now >= entry.kept_until.0);
            if state.entries.get(&interest).is_some_and(is_due) {
                state.update(interest, |entry| entry.weight = weight);
            }
        });
    }

    pub(super) fn withdraw_unused(&self, tx: &Transaction<'_>) {
        let Some(_alone) = self.interests.subscribing.try_write() else { return };
        self.change_interests(|state| {
            for _ in 0..state.unused.len().min(WITHDRAWN_AT_ONCE) {
                let Some(interest) = state.unused.pop_front() else { break };
                let Some(entry) = state.entries.get_mut(&interest) else { continue };
                let (time, token) = entry.kept_until;
                if entry.subscriptions > 0 {
                    entry.is_listed_unused = false;
                } else if time > tx.now || !tx.cx.is_committed(token) {
                    state.unused.push_back(interest);
                } else {
                    state.entries.remove(&interest);
                    state.announce((interest, None));
                }
            }
            shrink(&mut state.entries, 1024);
            state.unused.shrink_to(2 * state.unused.len());
            state.changes.shrink_to(2 * state.changes.len());
            state.waiters.retain(|_, waiters| waiters.any());
        });
    }

    /// What has been announced after `serial`, and the last serial. If that is not known, it is all
    /// that there is, and the flag is set.
    pub(crate) fn announcements_after(
        &self,
        serial: Option<u64>,
    ) -> (Vec<Announcement>, u64, bool) {
        let state = self.interests.state.lock();
        let count = serial.map(|serial| (state.serial - serial) as usize);
        match count.and_then(|count| state.changes.len().checked_sub(count)) {
            Some(from) => (state.changes.range(from..).cloned().collect(), state.serial, false),
            None => {
                let all = state.entries.iter().map(|(it, entry)| (it.clone(), Some(entry.weight)));
                (all.collect(), state.serial, true)
            }
        }
    }

    pub(crate) fn note_saved_by(&self, partition: u16, serial: u64) {
        let state = &mut *self.interests.state.lock();
        let saved = &mut state.saved[usize::from(partition)];
        *saved = serial.min(state.serial).max(*saved);
        let by_all = state.saved_by_all();
        while let Some(first) = state.waiters.first_entry().filter(|it| *it.key() <= by_all) {
            first.remove();
        }
        let spare = state.changes.len().saturating_sub((state.serial - by_all) as usize);
        state.changes.drain(..spare);
    }
}
