//! The live stream of events.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use axum::extract::State;
use axum::response::Response;
use parking_lot::{Mutex, RwLock};
use serde::Deserialize;
use tokio::sync::Notify;
use utoipa::IntoParams;

use super::long_names::clip;
use super::monitor::MAX_RECENT;
use super::notice::Notice;
use super::stream::{self, Source};
use super::{Admin, ApiError, ErrorBody, Monitor, Query};
use crate::events::Stats;

const MAX_WAITING: usize = 2 * MAX_RECENT;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// Only the events of this client.
    client_id: Option<String>,
    /// Adds each of its packets.
    #[serde(default)]
    packets: bool,
    /// Starts with up to this many past events.
    #[serde(default)]
    recent: usize,
}

/// What waits for one reader.
pub(super) struct Feed {
    wanted: Wanted,
    /// With the number that did not fit.
    waiting: Mutex<(Vec<Arc<Notice>>, u64)>,
    filled: Notify,
}

impl Feed {
    pub(super) fn is_about(&self, client_id: Option<&str>) -> bool {
        self.wanted.client_id.as_deref().is_none_or(|own| Some(&*clip(own)) == client_id)
    }

    pub(super) fn follows(&self, client_id: &str) -> bool {
        self.wanted.client_id.as_deref() == Some(client_id)
    }

    pub(super) fn traces(&self, client_id: &str) -> bool {
        self.wanted.packets && self.follows(client_id)
    }

    /// For a reader that is behind, the notice is not even made.
    pub(super) fn push(&self, notice: impl FnOnce() -> Arc<Notice>) {
        let (waiting, lost) = &mut *self.waiting.lock();
        if waiting.len() < MAX_WAITING {
            waiting.push(notice());
            self.filled.notify_one();
        } else {
            *lost += 1;
        }
    }
}

impl Source for Feed {
    type Item = Notice;

    fn list(monitor: &Monitor) -> &RwLock<Vec<Arc<Self>>> {
        &monitor.feeds
    }

    fn demand<'a>(&self, stats: &'a Stats) -> Option<&'a AtomicUsize> {
        self.wanted.packets.then_some(&stats.packet_watchers)
    }

    async fn next(&self) -> Vec<Arc<Notice>> {
        // This bounds the work that a reader who does keep up can cause.
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        while self.waiting.lock().0.is_empty() {
            self.filled.notified().await;
        }
        let (mut notices, lost) = std::mem::take(&mut *self.waiting.lock());
        notices.extend((lost > 0).then(|| Notice::lost(lost).into()));
        notices
    }
}

/// Stream events as they happen.
///
/// Each `data:` line is one event. A reader that falls behind loses events, and gets one of type `lost`.
#[utoipa::path(get, path = "/api/v1/events", tag = "watch", params(Wanted), responses(
    (status = 200, description = "Server-sent events.", content_type = "text/event-stream", body = Notice),
    (status = "4XX", description = "A parameter is wrong, or too many streams are open.", body = ErrorBody),
))]
pub(super) async fn stream_events(
    State(admin): State<Admin>,
    Query(mut wanted): Query<Wanted>,
) -> Result<Response, ApiError> {
    if wanted.packets && wanted.client_id.is_none() {
        return Err(ApiError::field("packets", "needs a client_id"));
    }
    wanted.client_id = wanted.client_id.map(|id| admin.whole_id(id));
    let feed = Feed { wanted, waiting: Mutex::default(), filled: Notify::new() };
    let recent = admin.monitor.recent.lock();
    let mut past: Vec<_> = recent
        .iter()
        .rev()
        .filter(|notice| feed.is_about(notice.client_id.as_deref()))
        .take(feed.wanted.recent)
        .cloned()
        .collect();
    past.reverse();
    stream::respond(&admin, feed, past)
}
