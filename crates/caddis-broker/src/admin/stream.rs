//! Server-sent events, from something that is on the monitor's lists for as long as it is read.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use parking_lot::RwLock;
use serde::Serialize;

use super::{Admin, ApiError, Monitor};
use crate::events::Stats;

const MAX_STREAMS: usize = 32;
/// Keeps a proxy from closing a quiet stream.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
pub(super) const COMMENT: &str = ":\n\n";

pub(super) trait Source: Send + Sync + Sized + 'static {
    type Item: Serialize + Send + Sync;

    fn list(monitor: &Monitor) -> &RwLock<Vec<Arc<Self>>>;
    /// The count that makes the broker report what this needs.
    fn demand<'a>(&self, stats: &'a Stats) -> Option<&'a AtomicUsize>;
    /// It must be safe to cancel.
    fn next(&self) -> impl Future<Output = Vec<Arc<Self::Item>>> + Send;
}

struct Listed<S: Source> {
    admin: Admin,
    source: Arc<S>,
}

impl<S: Source> Drop for Listed<S> {
    fn drop(&mut self) {
        S::list(&self.admin.monitor).write().retain(|other| !Arc::ptr_eq(other, &self.source));
        self.source.demand(&self.admin.router().cx.stats).map(|count| count.fetch_sub(1, Relaxed));
    }
}

fn line(item: &Arc<impl Serialize>) -> String {
    format!("data: {}\n\n", serde_json::to_string(&**item).unwrap_or_default())
}

pub(super) fn respond<S: Source>(
    admin: &Admin,
    source: S,
    past: Vec<Arc<S::Item>>,
) -> Result<Response, ApiError> {
    let (source, mut list) = (Arc::new(source), S::list(&admin.monitor).write());
    if list.len() >= MAX_STREAMS {
        return Err(ApiError::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_STREAMS} of these streams are open already"),
        ));
    }
    list.push(source.clone());
    drop(list);
    source.demand(&admin.router().cx.stats).map(|count| count.fetch_add(1, Relaxed));

    let chunks = stream::unfold(Listed { admin: admin.clone(), source }, |listed| async move {
        let items = tokio::time::timeout(KEEP_ALIVE, listed.source.next()).await;
        Some((items.map_or(COMMENT.to_owned(), |items| items.iter().map(line).collect()), listed))
    });
    // A comment shows a reader that the stream has begun. A partition's second ends the past.
    let end = if admin.router().peers.is_some() { COMMENT } else { "" };
    let start =
        async move { format!("{COMMENT}{}{end}", past.iter().map(line).collect::<String>()) };
    let body = Body::from_stream(stream::once(start).chain(chunks).map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE.as_str(), "text/event-stream"), ("x-accel-buffering", "no")], body)
        .into_response())
}
