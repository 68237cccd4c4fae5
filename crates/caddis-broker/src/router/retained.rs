//! The retained messages, in topic order, so that a replay needs only a cursor.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::num::NonZeroU64;
use std::ops::Bound;
use std::sync::Arc;

use caddis_codec::topic;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::retained_index::LevelIndex;
use crate::events::Refusal;
use crate::message::{Budget, Charge, Incoming, MessageRef, Stored, Time, bridge_of_state_topic};
use crate::session::{Cursor, RetainedSource, Step, shrink};
use crate::store::Change;
use crate::transaction::{Context, Transaction, Version};

const EXPIRIES_AT_ONCE: usize = 1024;
const BLOCKS_AT_ONCE: usize = 1024;
const TOPIC_LOCKS: usize = 32;

/// The broker's reports on itself are retained in memory only, and count against no limit.
/// The state of a bridge is not among them, since a client may publish one.
pub(crate) fn is_report(topic: &str) -> bool {
    topic.starts_with("$SYS/broker/") && bridge_of_state_topic(topic).is_none()
}

struct Entry {
    message: Stored,
    serial: u64,
    /// For the entry and its key. The message has a charge of its own.
    charge: Charge,
}

impl Entry {
    fn new(message: Stored, budget: &Budget) -> Self {
        let charge = budget.charge(3 * size_of::<Self>() + message.topic().len());
        Self { message, serial: 0, charge }
    }

    fn size(&self) -> usize {
        self.message.memory() + self.charge.bytes()
    }
}

#[derive(Default)]
struct Messages {
    by_topic: BTreeMap<Arc<str>, Entry>,
    index: LevelIndex,
    expiries: BTreeSet<(Time, Arc<str>)>,
    last_serial: u64,
    bytes: usize,
    reports: usize,
    /// With several partitions, the id of the message that each topic has lost or was deleted by.
    deletions: HashMap<Arc<str>, u64>,
    /// No other partition will send a message with an id up to this.
    passed: u64,
    version: Version,
}

impl Messages {
    fn len(&self) -> usize {
        self.by_topic.len() - self.reports
    }

    fn check_room(
        &self,
        topic: &str,
        size: usize,
        allowance: usize,
        cx: &Context,
    ) -> Result<(), Refusal> {
        let replaced = self.by_topic.get(topic).map_or(0, Entry::size);
        let (most, total) = (cx.config.limits.max_retained_messages, self.bytes + size);
        if is_report(topic) || size <= replaced {
            Ok(())
        } else if replaced == 0 && self.len() >= most {
            Err(Refusal::TooManyRetained(most))
        } else if total - replaced > allowance {
            Err(Refusal::MemoryBudget)
        } else if cx.store_space().is_some_and(|space| total - replaced > space.allowance()) {
            Err(Refusal::StoreFull)
        } else {
            cx.check_storable(size)
        }
    }

    fn insert(&mut self, mut entry: Entry) {
        self.last_serial += 1;
        entry.serial = self.last_serial;
        let message = entry.message.clone();
        let (topic, size) = (message.topic(), entry.size());
        match self.by_topic.get_mut(topic) {
            Some(place) => {
                let old = std::mem::replace(place, entry);
                self.uncount(&old);
            }
            None => {
                self.by_topic.insert(topic.into(), entry);
                self.index.update(topic, true, &self.by_topic);
            }
        }
        if is_report(topic) {
            self.reports += 1;
        } else {
            self.bytes += size;
        }
        self.expiries.extend(message.expires_at().map(|expires_at| (expires_at, topic.into())));
    }

    fn uncount(&mut self, entry: &Entry) {
        let topic = entry.message.topic();
        if is_report(topic) {
            self.reports -= 1;
        } else {
            self.bytes -= entry.size();
        }
        if let Some(expires_at) = entry.message.expires_at() {
            self.expiries.remove(&(expires_at, topic.into()));
        }
    }

    /// False if there was none.
    fn remove(&mut self, topic: &str) -> bool {
        let Some(entry) = self.by_topic.remove(topic) else { return false };
        self.index.update(topic, false, &self.by_topic);
        self.uncount(&entry);
        true
    }

    fn delete(&mut self, topic: &str, tx: &mut Transaction<'_>) -> bool {
        let (id, is_there) = (self.id_of(topic), self.remove(topic));
        if is_there && !is_report(topic) {
            tx.record(&mut self.version, Change::RetainedDeleted(topic.into()));
            self.note_deletion(topic, id, tx);
        }
        is_there
    }

    /// Of the topic's message, or of its deletion.
    fn id_of(&self, topic: &str) -> u64 {
        let kept = self.by_topic.get(topic).map(|entry| entry.message.envelope().id);
        kept.or_else(|| self.deletions.get(topic).copied()).unwrap_or(0)
    }

    fn note_deletion(&mut self, topic: &str, id: u64, tx: &mut Transaction<'_>) {
        if tx.cx.partition.count > 1 && id > self.passed {
            self.deletions.insert(topic.into(), id);
            tx.record(&mut self.version, Change::Deletion(topic.into(), NonZeroU64::new(id)));
        }
    }

    /// The first message from `from` on whose topic the filter matches. Or else where to go on, if anywhere.
    fn search(&self, filter: &str, from: Bound<&str>) -> Result<&Entry, Option<&str>> {
        // Every match is this, or starts with this and a slash. `0` follows `/`.
        let wildcard = filter.find(['+', '#']);
        let start = &filter[..wildcard.map_or(filter.len(), |at| at.saturating_sub(1))];
        let is_past = |topic: &str| match topic.strip_prefix(start) {
            _ if wildcard.is_none() => topic > start,
            _ if wildcard == Some(0) => false,
            Some(rest) => rest >= "0",
            None => topic > start,
        };
        let from = match from {
            Bound::Included(topic) | Bound::Excluded(topic) if topic >= start => from,
            _ => Bound::Included(start),
        };
        let entries = |from| self.by_topic.range::<str, _>((from, Bound::Unbounded));
        let (first, entry) =
            entries(from).next().filter(|(topic, _)| !is_past(topic)).ok_or(None)?;
        if topic::matches(filter, first) {
            return Ok(entry);
        }

        let mut blocks = self.index.blocks_from(first, filter).enumerate();
        let stops = |(count, (start, may_match)): &(usize, (&str, bool))| {
            *may_match || *count == BLOCKS_AT_ONCE || is_past(start)
        };
        let (_, (block, _)) =
            blocks.find(stops).filter(|(_, (start, _))| !is_past(start)).ok_or(None)?;
        let next = blocks.next().map(|(_, (start, _))| start);
        let own = entries(Bound::Included(block.max(first)));
        let mut own = own.take_while(|(topic, _)| next.is_none_or(|next| ***topic < *next));
        own.find(|(topic, _)| topic::matches(filter, topic)).map(|(_, entry)| entry).ok_or(next)
    }
}

#[derive(Default)]
#[repr(align(64))]
struct TopicLock(Mutex<()>);

#[derive(Default)]
pub(crate) struct Retained {
    messages: RwLock<Messages>,
    topic_locks: [TopicLock; TOPIC_LOCKS],
    hasher: RandomState,
}

impl Retained {
    /// Keeps out other retained publishes to this topic, and to some that share its lock.
    pub(super) fn lock_topic(&self, topic: &str) -> MutexGuard<'_, ()> {
        self.topic_locks[self.hasher.hash_one(topic) as usize % TOPIC_LOCKS].0.lock()
    }

    /// Replaces the topic's message, or removes it if the payload is empty [MQTT-3.3.1-5, -6].
    ///
    /// Among partitions the highest id wins, and only the publisher's own applies the limits.
    pub(super) fn update(
        &self,
        incoming: &mut Incoming<'_>,
        is_from_peer: bool,
        tx: &mut Transaction<'_>,
    ) -> Result<(), Refusal> {
        let (MessageRef { topic, payload, .. }, budget) = (incoming.message, &tx.cx.budget);
        let allowance = budget.allowance();
        let is_shared = tx.cx.partition.count > 1 && !is_report(topic);
        let latest = if is_shared { self.messages.read().id_of(topic) } else { 0 };
        if is_shared && !is_from_peer {
            tx.cx.envelopes.make_next_above(latest);
        }
        let message = incoming.stored(budget);
        let id = message.envelope().id;
        if is_from_peer {
            tx.cx.envelopes.continue_after(id);
            if id <= latest {
                return Ok(());
            }
        }
        let entry = (!payload.is_empty()).then(|| Entry::new(message.clone(), budget));

        let mut messages = self.messages.write();
        if is_shared && entry.is_none() {
            messages.note_deletion(topic, id, tx);
        }
        if let Some(entry) = entry {
            if !is_from_peer {
                messages.check_room(topic, entry.size(), allowance, tx.cx)?;
            }
            messages.insert(entry);
        } else if !messages.remove(topic) {
            // There is nothing to write, but an earlier deletion may not be committed yet.
            tx.depend_on(messages.version.commit);
            return Ok(());
        }
        if !is_report(topic) {
            tx.record(&mut messages.version, Change::Retained(message));
        }
        Ok(())
    }

    pub(super) fn clear(&self, tx: &mut Transaction<'_>) {
        let mut messages = self.messages.write();
        let topics: Vec<Arc<str>> =
            messages.by_topic.keys().filter(|it| !is_report(it)).cloned().collect();
        topics.iter().for_each(|topic| _ = messages.delete(topic, tx));
    }

    /// False if there was none, or it is one of the broker's reports.
    pub(super) fn delete(&self, topic: &str, tx: &mut Transaction<'_>) -> bool {
        !is_report(topic) && self.messages.write().delete(topic, tx)
    }

    /// How many there are, and their bytes.
    pub(crate) fn size(&self) -> (usize, usize) {
        let messages = self.messages.read();
        (messages.len(), messages.bytes)
    }

    /// Whether the topic has a message that was there when `last_serial` gave `serial`.
    pub(crate) fn has_had_since(&self, topic: &str, serial: u64) -> bool {
        self.messages.read().by_topic.get(topic).is_some_and(|entry| entry.serial <= serial)
    }

    pub(crate) fn get(&self, topic: &str) -> Option<Stored> {
        self.messages.read().by_topic.get(topic).map(|entry| entry.message.clone())
    }

    pub(super) fn check_room(&self, message: &MessageRef<'_>, cx: &Context) -> Result<(), Refusal> {
        self.messages.read().check_room(message.topic, message.size(), cx.budget.allowance(), cx)
    }

    pub(super) fn restore(&self, message: Stored, budget: &Budget) {
        self.messages.write().insert(Entry::new(message, budget));
    }

    pub(super) fn restore_deletion(&self, topic: Arc<str>, id: u64) {
        self.messages.write().deletions.insert(topic, id);
    }

    /// Every link has passed this id.
    pub(super) fn forget_deletions(&self, passed: u64, tx: &mut Transaction<'_>) {
        let Messages { deletions, version, passed: last, .. } = &mut *self.messages.write();
        if passed > *last {
            *last = passed;
            for (topic, _) in deletions.extract_if(|_, id| *id <= passed) {
                tx.record(version, Change::Deletion(topic, None));
            }
            shrink(deletions, 0);
        }
    }

    #[cfg(test)]
    pub(crate) fn deletions(&self) -> usize {
        self.messages.read().deletions.len()
    }

    /// The serial of the newest message, unless there is none that the filter could match.
    pub(crate) fn serial_for(&self, filter: &str) -> Option<u64> {
        let messages = self.messages.read();
        let may_match = !matches!(messages.search(filter, Bound::Unbounded), Err(None));
        may_match.then_some(messages.last_serial)
    }

    /// Frees some of the messages that have expired, and says when the next one does.
    pub(super) fn remove_expired(&self, tx: &mut Transaction<'_>) -> Option<Time> {
        for _ in 0..EXPIRIES_AT_ONCE {
            let mut messages = self.messages.write();
            let (expires_at, topic) = messages.expiries.first()?.clone();
            if expires_at > tx.now {
                return Some(expires_at);
            }
            messages.delete(&topic, tx);
        }
        Some(tx.now)
    }
}

impl RetainedSource for Retained {
    fn step(&self, cursor: &mut Cursor, client_id: &str, now: Time) -> Step {
        let messages = self.messages.read();
        let Entry { message, serial, .. } =
            match messages.search(&cursor.filter, cursor.from.as_ref().map(String::as_str)) {
                Ok(entry) => entry,
                Err(None) => return Step::Done,
                Err(Some(next)) => {
                    cursor.from = Bound::Included(next.to_owned());
                    return Step::Skipped;
                }
            };
        cursor.from = Bound::Excluded(message.topic().to_owned());
        if (cursor.no_local && message.is_from(client_id)) || message.has_expired(now) {
            return Step::Skipped;
        }
        cursor.has_met_newer |= serial > cursor.serials.end();
        if cursor.serials.contains(serial) { Step::Found(message.clone()) } else { Step::Skipped }
    }

    fn last_serial(&self) -> u64 {
        self.messages.read().last_serial
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::{Envelope, Message, OwnedMessage};
    use crate::router::trie::tests::{random_filter, random_name};

    fn retain(retained: &Retained, topic: &str) {
        let (message, budget) = (OwnedMessage::new(Message::new(topic, "x")), Budget::new(1 << 30));
        retained
            .restore(Stored::new(&message.at(Time::START), Envelope::default(), &budget), &budget);
    }

    /// The topics that a replay finds, and the steps that it takes.
    fn replay(retained: &Retained, filter: &str) -> (Vec<String>, usize) {
        let mut cursor = Cursor::new(filter, Bound::Unbounded, u64::MAX);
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
    fn replay_agrees_with_a_naive_matcher_as_topics_come_and_go() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (retained, mut topics) = (Retained::default(), BTreeSet::new());
            for removals in [0, 2, 250] {
                for _ in 0..random.usize(1..2000) {
                    let mut name = random_name(&mut random);
                    if random.u8(..) < removals {
                        name = topics.range(name.clone()..).next().cloned().unwrap_or(name);
                        assert_eq!(retained.messages.write().remove(&name), topics.remove(&name));
                    } else {
                        retain(&retained, &name);
                        topics.insert(name);
                    }
                }
                for filter in [(); 50].map(|()| random_filter(&mut random)) {
                    let expected = topics.iter().filter(|name| topic::matches(&filter, name));
                    assert!(
                        expected.eq(&replay(&retained, &filter).0),
                        "seed {seed}, filter {filter:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn replay_jumps_over_what_cannot_match() {
        let retained = Retained::default();
        for device in 0..10_000 {
            retain(&retained, &format!("fleet/dev{device}/config"));
            retain(&retained, &format!("fleet/dev{device}/state"));
        }
        retain(&retained, "fleet/dev77/cmd");

        for (filter, matches) in [
            ("+/dev5000/#", 2),
            ("fleet/+/cmd", 1),
            ("+/+/cmd/#", 1),
            ("fleet/+", 0),
            ("fleet/dev1/#", 2),
        ] {
            let (found, steps) = replay(&retained, filter);
            assert!(found.len() == matches && steps < 30, "{filter}: {steps} steps for {found:?}");
        }
    }
}
