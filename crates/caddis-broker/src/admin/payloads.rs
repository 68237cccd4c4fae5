//! Whole payloads, which the lists and the stream of last values cut short.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use caddis_codec::topic;
use foldhash::HashMap;
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Admin, ApiError, ErrorBody, Query};

const MAX_BYTES: usize = 32 << 20;
/// Long enough to look at a view that is paused.
const KEPT_UNWATCHED: Duration = Duration::from_secs(300);
const BYTES_AROUND_AN_ENTRY: usize = 200;

/// The last long payload of each watched topic. The oldest make room, and the newest always fits.
#[derive(Default)]
pub(super) struct LongPayloads {
    by_topic: HashMap<Box<str>, (u64, Bytes)>,
    by_id: BTreeMap<u64, Box<str>>,
    bytes: usize,
    last_id: u64,
    unwatched_since: Option<Instant>,
}

fn cost(topic: &str, payload: &Bytes) -> usize {
    2 * topic.len() + payload.len() + BYTES_AROUND_AN_ENTRY
}

impl LongPayloads {
    /// Gives the payload's id. They take at most an eighth as much as the memory budget.
    pub(super) fn keep(&mut self, topic: &str, payload: Bytes, budget: usize) -> u64 {
        self.forget(topic);
        self.bytes += cost(topic, &payload);
        while self.bytes > MAX_BYTES.min(budget / 8)
            && let Some((_, oldest)) = self.by_id.pop_first()
        {
            self.forget(&oldest);
        }
        self.last_id += 1;
        self.by_id.insert(self.last_id, topic.into());
        self.by_topic.insert(topic.into(), (self.last_id, payload));
        self.last_id
    }

    fn forget(&mut self, topic: &str) {
        if let Some((id, payload)) = self.by_topic.remove(topic) {
            self.by_id.remove(&id);
            self.bytes -= cost(topic, &payload);
        }
    }

    pub(super) fn expire(&mut self, is_watched: bool) {
        if is_watched {
            self.unwatched_since = None;
        } else if self.unwatched_since.get_or_insert_with(Instant::now).elapsed() > KEPT_UNWATCHED {
            *self = Self { last_id: self.last_id, ..Self::default() };
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    topic: String,
}

impl Wanted {
    fn topic(&self) -> Result<&str, ApiError> {
        topic::validate_name(&self.topic).map_err(|error| ApiError::field("topic", error))?;
        Ok(&self.topic)
    }
}

/// As a download, so that no browser takes it for a page.
fn as_file(payload: Bytes) -> impl IntoResponse {
    (
        [
            (header::CONTENT_TYPE, "application/octet-stream"),
            (header::CONTENT_DISPOSITION, "attachment"),
        ],
        payload,
    )
}

/// The whole payload of a retained message.
#[utoipa::path(get, path = "/api/v1/retained/payload", tag = "messages", params(Wanted), responses(
    (status = 200, description = "Its bytes.", content_type = "application/octet-stream"),
    (status = "4XX", description = "The topic is wrong, or has no retained message.", body = ErrorBody),
))]
pub(super) async fn retained_payload(
    State(admin): State<Admin>,
    Query(wanted): Query<Wanted>,
) -> Result<Response, ApiError> {
    let topic = wanted.topic()?.to_owned();
    let copy = move |admin: &Admin| {
        let found = admin.router().retained.get(&topic)?;
        let message = found.view();
        message
            .expires_at
            .is_none_or(|at| at > admin.now())
            .then(|| Bytes::copy_from_slice(message.payload))
    };
    let gone = || ApiError::new(StatusCode::NOT_FOUND, "this topic has no retained message");
    Ok(as_file(admin.off_the_workers(copy).await?.ok_or_else(gone)?).into_response())
}

/// The whole of the last payload that `/api/v1/topics` cut short on a topic.
///
/// The header `Caddis-Payload-Id` has its `payload_id`. Up to 32 MiB of them are kept, until five minutes after the last stream has closed.
#[utoipa::path(get, path = "/api/v1/topics/payload", tag = "watch", params(Wanted), responses(
    (status = 200, description = "Its bytes.", content_type = "application/octet-stream"),
    (status = "4XX", description = "The topic is wrong, or no payload of it is kept.", body = ErrorBody),
))]
pub(super) async fn watched_payload(
    State(admin): State<Admin>,
    Query(wanted): Query<Wanted>,
) -> Result<Response, ApiError> {
    let found = admin.monitor.payloads.lock().by_topic.get(wanted.topic()?).cloned();
    let words = "the broker no longer has this payload; the next one on the topic can be loaded";
    let (id, payload) = found.ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, words))?;
    Ok(([("caddis-payload-id", id.to_string())], as_file(payload)).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn oldest_make_room_and_the_newest_always_fits() {
        let (mut kept, budget) = (LongPayloads::default(), 8 * 10_000);
        for topic in ["a", "b", "a", "c"] {
            kept.keep(topic, vec![0; 4000].into(), budget);
        }
        assert_eq!(kept.by_id.values().map(|topic| &**topic).collect::<Vec<_>>(), ["a", "c"]);

        let id = kept.keep("huge", vec![0; 50_000].into(), budget);
        assert_eq!((kept.by_topic.len(), kept.by_topic["huge"].0), (1, id));
    }
}
