//! The latest refusals and drops by topic, for an explanation to mention.
//!
//! They come by the million, so the table has a fixed size, many locks, and formats a cause just once.

use std::hash::BuildHasher;
use std::time::{Duration, SystemTime};

use caddis_codec::topic;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use super::long_names::clip;
use super::notice::timestamp;
use crate::events::{Cause, Event, Request};

const KEPT_FOR: Duration = Duration::from_secs(3600);
const BUCKETS: usize = 256;
const ENTRIES_PER_BUCKET: usize = 16;
/// For one topic and cause. Further clients share an entry.
const MAX_NAMED: usize = 4;
const MAX_LISTED: usize = 20;

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = LossType)]
enum Type {
    PublishRefused,
    SubscribeRefused,
    Dropped,
}

/// Refusals or drops with one cause.
#[derive(Serialize, ToSchema)]
pub(super) struct RecentLoss {
    r#type: Type,
    /// Who was refused, or did not get the message. Null stands for further clients.
    client_id: Option<String>,
    /// The topic, or the filter that was refused.
    topic: String,
    /// The cause as a word, as in the metrics.
    kind: &'static str,
    cause: String,
    /// It has happened at least this often.
    count: u64,
    /// The last time, in RFC 3339.
    at: String,
}

impl RecentLoss {
    pub(super) fn is_drop(&self) -> bool {
        self.r#type == Type::Dropped
    }
}

struct Entry {
    /// Of the type, topic and kind.
    key: u64,
    client_key: Option<u64>,
    at: SystemTime,
    /// It is meant to happen, and gives way to what is not.
    is_routine: bool,
    r#type: Type,
    client_id: Option<Box<str>>,
    topic: Box<str>,
    kind: &'static str,
    cause: Box<str>,
    count: u64,
}

impl Entry {
    fn is_recent(&self, now: SystemTime) -> bool {
        now.duration_since(self.at).unwrap_or_default() < KEPT_FOR
    }
}

pub(super) struct Losses {
    buckets: Box<[Mutex<Vec<Entry>>]>,
    hasher: RandomState,
}

impl Default for Losses {
    fn default() -> Self {
        Self {
            buckets: (0..BUCKETS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::default(),
        }
    }
}

impl Losses {
    pub(super) fn note(&self, event: &Event<'_>) {
        match *event {
            Event::Refused { client_id, request: Request::Subscribe, topic, ref cause, .. } => {
                self.count(Type::SubscribeRefused, client_id, topic, cause, false);
            }
            Event::Refused { client_id, topic, ref cause, .. } => {
                self.count(Type::PublishRefused, client_id, topic, cause, false);
            }
            Event::RefusedByClosing { client_id, topic, cause } => {
                self.count(Type::PublishRefused, client_id, topic, cause, false);
            }
            Event::Dropped { client_id, topic, ref cause, .. } if !topic.is_empty() => {
                self.count(Type::Dropped, client_id, topic, cause, cause.is_routine());
            }
            _ => {}
        }
    }

    fn count(
        &self,
        r#type: Type,
        client_id: &str,
        topic: &str,
        cause: &(impl Cause + ToString),
        is_routine: bool,
    ) {
        let key = self.hasher.hash_one((r#type as u8, topic, cause.index()));
        let (own, now) = (Some(self.hasher.hash_one(client_id)), SystemTime::now());
        let mut bucket = self.buckets[key as usize % BUCKETS].lock();
        let alike = || bucket.iter().filter(|entry| entry.key == key && entry.is_recent(now));
        let is_named = alike().count() < MAX_NAMED || alike().any(|entry| entry.client_key == own);
        let client_key = own.filter(|_| is_named);
        if let Some(entry) =
            bucket.iter_mut().find(|it| it.key == key && it.client_key == client_key)
        {
            entry.count = if entry.is_recent(now) { entry.count + 1 } else { 1 };
            entry.at = now;
            return;
        }
        if bucket.len() == ENTRIES_PER_BUCKET {
            let worth = |entry: &Entry| (!entry.is_routine && entry.is_recent(now), entry.at);
            let least = (0..bucket.len()).min_by_key(|index| worth(&bucket[*index])).unwrap_or(0);
            // What is routine replaces nothing new, or a fleet's ordinary traffic would pay for each entry.
            let (matters, at) = worth(&bucket[least]);
            if is_routine && (matters || now.duration_since(at).unwrap_or_default().as_secs() == 0)
            {
                return;
            }
            bucket.swap_remove(least);
        }
        bucket.push(Entry {
            key,
            client_key,
            at: now,
            is_routine,
            r#type,
            client_id: is_named.then(|| clip(client_id).into()),
            topic: clip(topic).into(),
            kind: cause.kind(),
            cause: cause.to_string().into(),
            count: 1,
        });
    }

    /// The latest first.
    pub(super) fn on(&self, name: &str) -> Vec<RecentLoss> {
        let (name, now, mut found) = (clip(name), SystemTime::now(), Vec::new());
        let is_about = |entry: &&Entry| match entry.r#type {
            Type::SubscribeRefused => {
                let filter = topic::split_shared(&entry.topic).map_or(&*entry.topic, |(_, it)| it);
                topic::matches(filter, &name)
            }
            _ => *entry.topic == name,
        };
        for bucket in &self.buckets {
            found.extend(bucket.lock().iter().filter(|it| it.is_recent(now)).filter(is_about).map(
                |entry| RecentLoss {
                    r#type: entry.r#type,
                    client_id: entry.client_id.as_deref().map(str::to_owned),
                    topic: entry.topic.to_string(),
                    kind: entry.kind,
                    cause: entry.cause.to_string(),
                    count: entry.count,
                    at: timestamp(entry.at),
                },
            ));
        }
        found.sort_by(|one, other| other.at.cmp(&one.at));
        found.truncate(MAX_LISTED);
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::events::DropCause;

    #[test]
    fn routine_drops_take_bounded_memory_and_crowd_out_no_other() {
        let losses = Losses::default();
        let drop = |client_id: &str, topic: &str, cause| {
            losses.note(&Event::Dropped { client_id, topic, cause, count: 1 });
        };
        (0..10).for_each(|number| drop(&number.to_string(), "rare", DropCause::Expired));
        (0..100_000).for_each(|number| drop("away", &number.to_string(), DropCause::Offline));

        let mut counts: Vec<_> = losses.on("rare").iter().map(|loss| loss.count).collect();
        counts.sort_unstable();
        assert_eq!(counts, [1, 1, 1, 1, 6]);
        assert!(losses.buckets.iter().all(|bucket| bucket.lock().len() <= ENTRIES_PER_BUCKET));
    }
}
