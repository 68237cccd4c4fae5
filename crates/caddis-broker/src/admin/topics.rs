//! The live stream of last values.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, SystemTime};

use axum::extract::State;
use axum::response::Response;
use caddis_codec::{QoS, topic};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::long_names::clip;
use super::message::Preview;
use super::notice::timestamp;
use super::stream::{self, Source};
use super::{Admin, ApiError, ErrorBody, Monitor, Query, Search, checked_filter};
use crate::events::{Event, Stats};

const PERIOD: Duration = Duration::from_millis(250);
/// In one period. With the next three, this bounds a watcher's memory.
const MAX_TOPICS: usize = 1000;
const MAX_TOPIC_SIZE: usize = 1024;
const MAX_PAYLOAD: usize = 1024;
const MAX_ALL_EARLIER: usize = 1000;
const MAX_EARLIER: usize = 100;

/// One message, with the start of its payload.
#[derive(Default)]
struct Value {
    client_id: String,
    start: Vec<u8>,
    size: usize,
    payload_id: Option<u64>,
    qos: QoS,
    retain: bool,
    at: Option<SystemTime>,
}

#[derive(Default)]
struct Changed {
    /// For each topic its latest values, oldest first, and how many there were.
    topics: HashMap<String, (VecDeque<Value>, u64)>,
    /// The values that are not the last of their topics.
    earlier: usize,
    /// The messages that did not fit.
    missed: u64,
}

pub(super) struct TopicWatch {
    filter: String,
    search: Search,
    most_earlier: usize,
    memory_budget: usize,
    changed: Mutex<Changed>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TopicChanges {
    topics: Vec<LastValue>,
    /// Messages that were left out, since there were too many topics or theirs was too long.
    missed: u64,
}

#[derive(Serialize, ToSchema)]
struct SeenMessage {
    #[serde(flatten)]
    message: Preview,
    /// If the payload is cut short, what `/api/v1/topics/payload` calls it.
    payload_id: Option<u64>,
    /// The publisher, unless that was the broker.
    client_id: Option<String>,
    /// In RFC 3339.
    at: String,
}

#[derive(Serialize, ToSchema)]
struct LastValue {
    #[serde(flatten)]
    last: SeenMessage,
    /// Messages on the topic since the last event.
    count: u64,
    /// Some of the others among those, oldest first, if `earlier` asked for them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<SeenMessage>,
}

impl TopicWatch {
    /// `keep` is given the memory budget, keeps the whole payload, and gives its id.
    pub(super) fn note(&self, event: &Event<'_>, keep: impl FnOnce(usize) -> u64) {
        let Event::Routed { client_id, topic, payload, qos, retain } = *event else { return };
        if !topic::matches(&self.filter, topic) || !self.search.finds(topic) {
            return;
        }
        let Changed { topics, earlier, missed } = &mut *self.changed.lock();
        if topics.len() < MAX_TOPICS && topic.len() <= MAX_TOPIC_SIZE && !topics.contains_key(topic)
        {
            topics.insert(topic.to_owned(), Default::default());
        }
        let Some((values, count)) = topics.get_mut(topic) else { return *missed += 1 };
        let is_full = values.len() > self.most_earlier || *earlier >= MAX_ALL_EARLIER;
        *earlier += usize::from(!is_full && !values.is_empty());
        // The oldest lends its buffers.
        let mut value = is_full.then(|| values.pop_front()).flatten().unwrap_or_default();
        (*clip(client_id.unwrap_or_default())).clone_into(&mut value.client_id);
        payload[..payload.len().min(MAX_PAYLOAD)].clone_into(&mut value.start);
        value.payload_id = (payload.len() > MAX_PAYLOAD).then(|| keep(self.memory_budget));
        (value.size, value.qos, value.retain) = (payload.len(), qos, retain);
        value.at = (self.most_earlier > 0).then(SystemTime::now);
        values.push_back(value);
        *count += 1;
    }
}

fn last_value((topic, (values, count)): (String, (VecDeque<Value>, u64))) -> Option<LastValue> {
    let show = |value: Value| SeenMessage {
        message: Preview::bare(&topic, (&value.start, value.size), value.qos, value.retain),
        payload_id: value.payload_id,
        client_id: Some(value.client_id).filter(|id| !id.is_empty()),
        at: timestamp(value.at.unwrap_or_else(SystemTime::now)),
    };
    let mut earlier: Vec<_> = values.into_iter().map(show).collect();
    Some(LastValue { last: earlier.pop()?, count, earlier })
}

impl Source for TopicWatch {
    type Item = TopicChanges;

    fn list(monitor: &Monitor) -> &RwLock<Vec<Arc<Self>>> {
        &monitor.topic_watches
    }

    fn demand<'a>(&self, stats: &'a Stats) -> Option<&'a AtomicUsize> {
        Some(&stats.topic_watchers)
    }

    async fn next(&self) -> Vec<Arc<TopicChanges>> {
        loop {
            tokio::time::sleep(PERIOD).await;
            let Changed { topics, missed, .. } = std::mem::take(&mut *self.changed.lock());
            if missed > 0 || !topics.is_empty() {
                let topics = topics.into_iter().filter_map(last_value).collect();
                return vec![Arc::new(TopicChanges { topics, missed })];
            }
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// The default is `#`.
    #[serde(alias = "topic")]
    filter: Option<String>,
    /// Part of the topic, in any letter case.
    search: Option<String>,
    /// Adds up to this many of the values that came between two events. At most 100.
    #[serde(default)]
    earlier: usize,
}

/// Stream the last value of each topic that changes, four times a second.
///
/// Payloads are cut at 1 KiB. The broker gathers them only while the stream is open.
#[utoipa::path(get, path = "/api/v1/topics", tag = "watch", params(Wanted), responses(
    (status = 200, description = "Server-sent events.", content_type = "text/event-stream", body = TopicChanges),
    (status = "4XX", description = "The filter is wrong, or too many streams are open.", body = ErrorBody),
))]
pub(super) async fn stream_topics(
    State(admin): State<Admin>,
    Query(wanted): Query<Wanted>,
) -> Result<Response, ApiError> {
    if wanted.earlier > MAX_EARLIER {
        return Err(ApiError::field("earlier", format_args!("may be at most {MAX_EARLIER}")));
    }
    let watch = TopicWatch {
        filter: checked_filter(wanted.filter)?,
        search: Search::new(wanted.search.as_deref()),
        most_earlier: wanted.earlier,
        memory_budget: admin.router().cx.budget.limit(),
        changed: Mutex::default(),
    };
    stream::respond(&admin, watch, Vec::new())
}
