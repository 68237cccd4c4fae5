//! Browsing and deleting retained messages, with the cursor that a subscription's replay uses.

use std::ops::Bound;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use caddis_codec::QoS;
use caddis_codec::wire::Quoted;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::listing::PAGE_BYTES;
use super::message::Preview;
use super::{Admin, ApiError, ErrorBody, Query, Search, checked_filter, page_size};
use crate::message::{Message, MessageRef};
use crate::router::is_report;
use crate::session::{Cursor, RetainedSource, Step};
use crate::transaction::CommitToken;

const DEFAULT_MAX_PAYLOAD: usize = 4096;
const DELETED_AT_ONCE: usize = 1000;
/// A page ends once it has been searched for this long.
const PAGE_TIME: Duration = Duration::from_millis(80);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// The default is `#`.
    #[serde(alias = "topic")]
    filter: Option<String>,
    /// Part of the topic, in any letter case.
    search: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    /// From 1 to 1,000. The default is 100.
    limit: Option<usize>,
    /// Payloads are cut to this many bytes. The default is 4,096.
    max_payload: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct RetainedPage {
    messages: Vec<Preview>,
    /// How many retained messages the broker has, whatever the filter.
    total: usize,
    /// A page may be short or empty, and still have a next one.
    next: Option<String>,
}

/// List retained messages, by topic.
#[utoipa::path(get, path = "/api/v1/retained", tag = "messages", params(Wanted), responses(
    (status = 200, description = "One page.", body = RetainedPage),
    (status = 400, description = "A parameter is wrong.", body = ErrorBody),
))]
pub(super) async fn list_retained(
    State(admin): State<Admin>,
    Query(wanted): Query<Wanted>,
) -> Result<Json<RetainedPage>, ApiError> {
    let (limit, filter) = (page_size(wanted.limit)?, checked_filter(wanted.filter)?);
    let from = Bound::Included(admin.bookmarks.place(wanted.after.as_deref())?);
    let search = Search::new(wanted.search.as_deref());
    let most = wanted.max_payload.unwrap_or(DEFAULT_MAX_PAYLOAD);
    admin
        .off_the_workers(move |admin| {
            let (retained, now, deadline) =
                (&admin.router().retained, admin.now(), Instant::now() + PAGE_TIME);
            let mut cursor = Cursor::new(&filter, from, u64::MAX);
            let (mut messages, mut bytes) = (Vec::new(), 0);
            let next = loop {
                match retained.step(&mut cursor, "", now) {
                    Step::Done => break None,
                    Step::Found(found) if !search.finds(found.topic()) => {
                        if Instant::now() > deadline {
                            break Some(found.topic().to_owned());
                        }
                    }
                    Step::Skipped if Instant::now() > deadline => break Some(cursor.place()),
                    Step::Skipped => {}
                    Step::Found(found) if messages.len() == limit || bytes > PAGE_BYTES => {
                        break Some(found.topic().to_owned());
                    }
                    Step::Found(found) => {
                        let whole = found.view();
                        let start = MessageRef {
                            payload: &whole.payload[..whole.payload.len().min(most)],
                            ..whole
                        };
                        bytes += start.size();
                        messages.push(Preview::new(start, whole.payload.len(), now));
                    }
                }
            };
            Json(RetainedPage {
                messages,
                total: retained.size().0,
                next: next.map(|place| admin.bookmarks.mark(place)),
            })
        })
        .await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Doomed {
    #[serde(alias = "topic")]
    filter: String,
    /// Only those with this in their topic, in any letter case.
    search: Option<String>,
    /// Tells subscribers, by publishing an empty retained message on each topic.
    #[serde(default)]
    notify: bool,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Deleted {
    deleted: usize,
}

/// Delete the retained messages that match a filter.
///
/// Subscribers are told only with `notify`.
#[utoipa::path(delete, path = "/api/v1/retained", tag = "messages", params(Doomed), responses(
    (status = 200, description = "They are gone.", body = Deleted),
    (status = 400, description = "The filter is wrong or missing.", body = ErrorBody),
    (status = 409, description = "With `notify`, an empty message was refused. Those before it are gone.", body = ErrorBody),
))]
pub(super) async fn delete_retained(
    State(admin): State<Admin>,
    Query(doomed): Query<Doomed>,
) -> Result<Json<Deleted>, ApiError> {
    let filter = checked_filter(Some(doomed.filter))?;
    // What is published from now on stays.
    let (retained, serial) = (&admin.router().retained, admin.router().retained.last_serial());
    let cursor = Cursor::new(&filter, Bound::Unbounded, serial);
    let mut selection = Selection { cursor, search: Search::new(doomed.search.as_deref()) };
    let (mut deleted, mut refusal) = (0, None);
    while refusal.is_none() {
        let batch;
        (selection, batch) = admin.off_the_workers(|admin| selection.next_batch(admin)).await?;
        if batch.is_empty() {
            break;
        } else if doomed.notify {
            let is_old = |topic: &str| retained.has_had_since(topic, serial);
            let outcomes =
                join_all(batch.into_iter().map(|it| admin.control.publish_if(it, is_old))).await;
            deleted += outcomes.iter().flatten().filter(|is_published| **is_published).count();
            refusal = outcomes.into_iter().find_map(Result::err);
        } else {
            let (count, token) =
                admin.off_the_workers(move |admin| delete(admin, &batch, serial)).await?;
            deleted += count;
            admin.control.until_committed(token).await;
        }
    }
    tracing::info!(deleted, "an administrator deleted retained messages on {}", Quoted(&filter));
    refusal.map_or(Ok(Json(Deleted { deleted })), |error| {
        let words =
            format!("{deleted} are deleted, but subscribers cannot be told of more: {error}");
        Err(ApiError::new(StatusCode::CONFLICT, words))
    })
}

/// What is still to be deleted.
struct Selection {
    cursor: Cursor,
    search: Search,
}

impl Selection {
    /// For each of some topics, the message that clears it.
    fn next_batch(mut self, admin: &Admin) -> (Self, Vec<Message>) {
        let (router, now, mut batch, mut bytes) = (admin.router(), admin.now(), Vec::new(), 0);
        while batch.len() < DELETED_AT_ONCE && bytes < PAGE_BYTES {
            match router.retained.step(&mut self.cursor, "", now) {
                Step::Done => break,
                Step::Found(found)
                    if !is_report(found.topic()) && self.search.finds(found.topic()) =>
                {
                    // At QoS 1 it reaches the sessions that are offline too.
                    let qos = router.cx.config.mqtt.max_qos.min(QoS::AtLeastOnce);
                    bytes += found.topic().len();
                    batch.push(Message::new(found.topic(), "").with_qos(qos).with_retain(true));
                }
                _ => {}
            }
        }
        (self, batch)
    }
}

fn delete(admin: &Admin, batch: &[Message], serial: u64) -> (usize, CommitToken) {
    let (router, mut deleted, mut token) = (admin.router(), 0, CommitToken::NONE);
    for message in batch.iter().filter(|it| router.retained.has_had_since(&it.topic, serial)) {
        let mut tx = router.cx.begin(admin.now());
        deleted += usize::from(router.delete_retained(&message.topic, &mut tx));
        token.raise(tx.commit());
    }
    (deleted, token)
}
