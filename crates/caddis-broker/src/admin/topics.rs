//! The live stream of last values.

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
use super::{Admin, ApiError, ErrorBody, Monitor, Query, checked_filter};
use crate::events::{Event, Stats};
use crate::message::MessageRef;

const PERIOD: Duration = Duration::from_millis(250);
/// In one period. With the next two, this bounds a watcher's memory.
const MAX_TOPICS: usize = 1000;
const MAX_TOPIC_SIZE: usize = 1024;
const MAX_PAYLOAD: usize = 1024;

#[derive(Default)]
struct Last {
    client_id: String,
    start: Vec<u8>,
    size: usize,
    qos: QoS,
    retain: bool,
    count: u64,
}

pub(super) struct TopicWatch {
    filter: String,
    /// With the number of messages that did not fit.
    changed: Mutex<(HashMap<String, Last>, u64)>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TopicChanges {
    topics: Vec<LastValue>,
    /// Messages that were left out, since there were too many topics or theirs was too long.
    missed: u64,
}

#[derive(Serialize, ToSchema)]
struct LastValue {
    #[serde(flatten)]
    message: Preview,
    /// The publisher, unless that was the broker.
    client_id: Option<String>,
    /// In RFC 3339.
    at: String,
    /// Messages on the topic since the last event.
    count: u64,
}

impl TopicWatch {
    pub(super) fn note(&self, event: &Event<'_>) {
        let Event::Routed { client_id, topic, payload, qos, retain } = *event else { return };
        if !topic::matches(&self.filter, topic) {
            return;
        }
        let (changed, missed) = &mut *self.changed.lock();
        if changed.len() < MAX_TOPICS
            && topic.len() <= MAX_TOPIC_SIZE
            && !changed.contains_key(topic)
        {
            changed.insert(topic.to_owned(), Last::default());
        }
        let Some(last) = changed.get_mut(topic) else { return *missed += 1 };
        (*clip(client_id.unwrap_or_default())).clone_into(&mut last.client_id);
        payload[..payload.len().min(MAX_PAYLOAD)].clone_into(&mut last.start);
        (last.size, last.qos, last.retain, last.count) =
            (payload.len(), qos, retain, last.count + 1);
    }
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
            let (changed, missed) = std::mem::take(&mut *self.changed.lock());
            let at = timestamp(SystemTime::now());
            let show =
                |(topic, Last { client_id, start, size, qos, retain, count }): (String, Last)| {
                    let message = MessageRef {
                        topic: &topic,
                        properties: &[],
                        payload: &start,
                        qos,
                        retain,
                        expires_at: None,
                    };
                    let message = Preview::new(message, size, Default::default());
                    LastValue {
                        message,
                        client_id: Some(client_id).filter(|id| !id.is_empty()),
                        at: at.clone(),
                        count,
                    }
                };
            if missed > 0 || !changed.is_empty() {
                return vec![Arc::new(TopicChanges {
                    topics: changed.into_iter().map(show).collect(),
                    missed,
                })];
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
    stream::respond(
        &admin,
        TopicWatch { filter: checked_filter(wanted.filter)?, changed: Mutex::default() },
    )
}
