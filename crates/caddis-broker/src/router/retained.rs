//! The retained messages, in topic order, so that a replay needs only a cursor.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::events::Refusal;
use crate::message::{Budget, Charge, Incoming, MessageRef, Stored, Time, bridge_of_state_topic};
use crate::session::{Context, Cursor, RetainedSource, Step};
use crate::store::{Batch, RetainedRow};

const EXPIRIES_AT_ONCE: usize = 1024;

/// The broker's reports on itself are retained in memory only, and count against no limit.
/// The state of a bridge is not among them, since a client may publish one.
pub(crate) fn is_report(topic: &str) -> bool {
    topic.starts_with("$SYS/broker/") && bridge_of_state_topic(topic).is_none()
}

struct Entry {
    message: Stored,
    serial: u64,
    /// For No Local.
    publisher: Option<Arc<str>>,
    /// For the entry and its key. The message has a charge of its own.
    charge: Charge,
}

impl Entry {
    fn new(message: Stored, publisher: Option<Arc<str>>, budget: &Budget) -> Self {
        let names = message.topic().len() + publisher.as_ref().map_or(0, |id| id.len());
        Self { message, serial: 0, publisher, charge: budget.charge(2 * size_of::<Self>() + names) }
    }

    fn size(&self) -> usize {
        self.message.size() + self.charge.bytes()
    }
}

#[derive(Default)]
struct Store {
    entries: BTreeMap<Arc<str>, Entry>,
    expiries: BTreeSet<(Time, Arc<str>)>,
    last_serial: u64,
    bytes: usize,
    reports: usize,
    /// With storage, the topics that have changed since the last batch.
    changed: BTreeSet<Arc<str>>,
    marked_in: u64,
}

impl Store {
    fn len(&self) -> usize {
        self.entries.len() - self.reports
    }

    fn check_room(
        &self,
        topic: &str,
        size: usize,
        allowance: usize,
        cx: &Context,
    ) -> Result<(), Refusal> {
        let (replaced, most) = (
            self.entries.get(topic).map_or(0, Entry::size),
            cx.config.limits.max_retained_messages,
        );
        if is_report(topic) || size <= replaced {
            Ok(())
        } else if replaced == 0 && self.len() >= most {
            Err(Refusal::TooManyRetained(most))
        } else if self.bytes - replaced + size > allowance {
            Err(Refusal::MemoryBudget)
        } else {
            Ok(())
        }
    }

    fn note_change(&mut self, topic: &str, bytes: usize, cx: &Context) {
        if let Some(journal) = cx.journal.as_ref().filter(|_| !is_report(topic)) {
            // A topic that changes again costs the batch nothing more.
            if !self.changed.contains(topic) {
                self.changed.insert(topic.into());
                journal.add_unsaved(bytes);
            }
            journal.mark(None, &mut self.marked_in);
        }
    }

    fn insert(&mut self, mut entry: Entry) {
        let topic = Arc::<str>::from(entry.message.topic());
        self.remove(&topic);
        self.last_serial += 1;
        entry.serial = self.last_serial;
        if is_report(&topic) {
            self.reports += 1
        } else {
            self.bytes += entry.size()
        }
        if let Some(expires_at) = entry.message.expires_at() {
            self.expiries.insert((expires_at, topic.clone()));
        }
        self.entries.insert(topic, entry);
    }

    fn delete(&mut self, topic: &str, cx: &Context) -> bool {
        let is_there = !is_report(topic) && self.entries.contains_key(topic);
        if is_there {
            self.remove(topic);
            self.note_change(topic, 0, cx);
        }
        is_there
    }

    fn remove(&mut self, topic: &str) {
        if let Some((topic, entry)) = self.entries.remove_entry(topic) {
            if is_report(&topic) {
                self.reports -= 1
            } else {
                self.bytes -= entry.size()
            }
            if let Some(expires_at) = entry.message.expires_at() {
                self.expiries.remove(&(expires_at, topic));
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Retained(RwLock<Store>);

impl Retained {
    /// Replaces the topic's message, or removes it if the payload is empty [MQTT-3.3.1-5, -6].
    pub(super) fn update(
        &self,
        incoming: &mut Incoming<'_>,
        publisher: Option<&Arc<str>>,
        cx: &Context,
    ) -> Result<(), Refusal> {
        let message = incoming.message;
        let allowance = cx.budget.allowance();
        let entry = (!message.payload.is_empty())
            .then(|| Entry::new(incoming.stored(&cx.budget), publisher.cloned(), &cx.budget));
        let mut store = self.0.write();
        match entry {
            Some(entry) => {
                store.check_room(message.topic, entry.size(), allowance, cx)?;
                store.insert(entry);
            }
            None if store.entries.contains_key(message.topic) => store.remove(message.topic),
            None => {
                // There is nothing to write, but an earlier deletion may not be synced yet.
                if let Some(journal) = &cx.journal {
                    journal.depend_on(store.marked_in);
                }
                return Ok(());
            }
        }
        store.note_change(message.topic, message.size(), cx);
        Ok(())
    }

    pub(super) fn clear(&self, cx: &Context) {
        let mut store = self.0.write();
        let topics: Vec<Arc<str>> = store.entries.keys().cloned().collect();
        topics.iter().for_each(|topic| _ = store.delete(topic, cx));
    }

    /// False if there was none, or it is one of the broker's reports.
    pub(crate) fn delete(&self, topic: &str, cx: &Context) -> bool {
        self.0.write().delete(topic, cx)
    }

    /// How many there are, and their bytes.
    pub(crate) fn size(&self) -> (usize, usize) {
        let store = self.0.read();
        (store.len(), store.bytes)
    }

    pub(crate) fn has(&self, topic: &str) -> bool {
        self.0.read().entries.contains_key(topic)
    }

    pub(crate) fn has_other_than(&self, topic: &str, publisher: &str) -> bool {
        let store = self.0.read();
        store.entries.get(topic).is_some_and(|entry| entry.publisher.as_deref() != Some(publisher))
    }

    pub(super) fn check_room(&self, message: &MessageRef<'_>, cx: &Context) -> Result<(), Refusal> {
        self.0.read().check_room(message.topic, message.size(), cx.budget.allowance(), cx)
    }

    pub(super) fn restore(&self, rows: Vec<RetainedRow>, budget: &Budget) {
        let mut store = self.0.write();
        rows.into_iter()
            .for_each(|row| store.insert(Entry::new(row.message, row.publisher, budget)));
    }

    pub(super) fn collect_changes(&self, batch: &mut Batch) {
        let mut store = self.0.write();
        for topic in std::mem::take(&mut store.changed) {
            let row = store.entries.get(&topic).map(|entry| RetainedRow {
                message: entry.message.clone(),
                publisher: entry.publisher.clone(),
            });
            batch.retained.push((topic, row));
        }
    }

    /// The serial of the newest message, unless there is none to replay.
    pub(crate) fn last_serial(&self, filter: &str) -> Option<u64> {
        let store = self.0.read();
        (store.len() > 0 || filter.starts_with('$')).then_some(store.last_serial)
    }

    /// Frees some of the messages that have expired, and says when the next one does.
    pub(super) fn remove_expired(&self, cx: &Context, now: Time) -> Option<Time> {
        let mut store = self.0.write();
        for _ in 0..EXPIRIES_AT_ONCE {
            let (expires_at, topic) = store.expiries.first()?.clone();
            if expires_at > now {
                return Some(expires_at);
            }
            store.remove(&topic);
            store.note_change(&topic, 0, cx);
        }
        Some(now)
    }
}

impl RetainedSource for Retained {
    fn step(&self, cursor: &mut Cursor, client_id: &str, now: Time) -> Step {
        let store = self.0.read();
        let from = cursor.from.as_ref().map(String::as_str);
        let Some((topic, entry)) = store.entries.range::<str, _>((from, Bound::Unbounded)).next()
        else {
            return Step::Done;
        };
        let matches = match seek(&cursor.filter, topic) {
            Seek::End => return Step::Done,
            Seek::To(next) => {
                cursor.from = Bound::Included(next);
                return Step::Skipped;
            }
            Seek::Next => false,
            Seek::Match => true,
        };
        cursor.from = Bound::Excluded(topic.to_string());
        let is_own = cursor.no_local && entry.publisher.as_deref() == Some(client_id);
        if matches
            && !is_own
            && entry.serial <= cursor.last_serial
            && !entry.message.has_expired(now)
        {
            Step::Found(entry.message.clone())
        } else {
            Step::Skipped
        }
    }
}

enum Seek {
    Match,
    Next,
    /// Nothing before this topic can match.
    To(String),
    End,
}

/// Holds `topic` against `filter`, and says how far a mismatch lets the search jump.
fn seek(filter: &str, topic: &str) -> Seek {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return Seek::To("%".to_owned()); // MQTT-4.7.2-1; `%` follows `$`.
    }
    let mut wanted_levels = filter.split('/');
    let mut matched = 0;
    for level in topic.split('/') {
        let parent = &topic[..matched];
        match wanted_levels.next() {
            Some("#") => return Seek::Match,
            Some(wanted) if wanted == "+" || wanted == level => matched += level.len() + 1,
            Some(wanted) => {
                let places = [format!("{parent}{wanted}"), format!("{parent}{wanted}/")];
                let ahead = places.into_iter().find(|place| place.as_str() > topic);
                return ahead.map_or_else(|| past(parent), Seek::To);
            }
            None => return past(parent),
        }
    }
    if matches!(wanted_levels.next(), None | Some("#")) { Seek::Match } else { Seek::Next }
}

/// Past every topic under `parent`, which is empty or ends in a slash. `0` follows `/`.
fn past(parent: &str) -> Seek {
    parent.strip_suffix('/').map_or(Seek::End, |parent| Seek::To(format!("{parent}0")))
}

#[cfg(test)]
mod tests {
    use caddis_codec::topic;

    use super::*;
    use crate::message::{Message, OwnedMessage};
    use crate::router::trie::tests::{random_filter, random_name};

    fn store_with(topics: &BTreeSet<String>) -> Retained {
        let (retained, budget) = (Retained::default(), Budget::new(1 << 30));
        for topic in topics {
            let message = OwnedMessage::new(Message::new(topic, "x"));
            retained.0.write().insert(Entry::new(
                Incoming::new(message.at(Time::START)).stored(&budget),
                None,
                &budget,
            ));
        }
        retained
    }

    /// The topics that a replay finds, and the steps that it takes.
    fn replay(retained: &Retained, filter: &str) -> (Vec<String>, usize) {
        let mut cursor = Cursor {
            filter: filter.into(),
            from: Bound::Unbounded,
            last_serial: u64::MAX,
            no_local: false,
        };
        let (mut found, mut steps) = (Vec::new(), 0);
        loop {
            steps += 1;
            match retained.step(&mut cursor, "reader", Time::START) {
                Step::Found(message) => found.push(message.topic().to_owned()),
                Step::Skipped => {}
                Step::Done => return (found, steps),
            }
        }
    }

    #[test]
    fn replay_agrees_with_a_naive_matcher() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let topics: BTreeSet<_> =
                (0..random.usize(1..400)).map(|_| random_name(&mut random)).collect();
            let retained = store_with(&topics);
            for _ in 0..100 {
                let filter = random_filter(&mut random);
                let expected: Vec<_> =
                    topics.iter().filter(|name| topic::matches(&filter, name)).cloned().collect();
                assert_eq!(
                    replay(&retained, &filter).0,
                    expected,
                    "seed {seed}, filter {filter:?}"
                );
            }
        }
    }

    #[test]
    fn replay_jumps_over_what_cannot_match() {
        let topics = (0..10_000).map(|n| format!("site{}/device{n}/state", n % 2)).collect();
        let (found, steps) = replay(&store_with(&topics), "+/device5000/#");
        assert_eq!(found, ["site0/device5000/state"]);
        assert!(steps < 20, "{steps} steps");
    }
}
