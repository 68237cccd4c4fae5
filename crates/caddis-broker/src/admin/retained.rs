//! Browsing and deleting retained messages, with the cursor that a subscription's replay uses.

use std::ops::Bound;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use caddis_codec::wire::Quoted;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::listing::PAGE_BYTES;
use super::message::Preview;
use super::{Admin, ApiError, ErrorBody, Query, checked_filter, page_size};
use crate::message::MessageRef;
use crate::session::{Cursor, RetainedSource, Step};
use crate::transaction::CommitToken;

const DEFAULT_MAX_PAYLOAD: usize = 4096;
/// A page ends once it has been searched for this long.
const PAGE_TIME: Duration = Duration::from_millis(80);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// The default is `#`.
    #[serde(alias = "topic")]
    filter: Option<String>,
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
}

#[derive(Serialize, ToSchema)]
pub(super) struct Deleted {
    deleted: usize,
}

/// Delete the retained messages that match a filter.
///
/// Subscribers are not told. To tell them, publish an empty retained message.
#[utoipa::path(delete, path = "/api/v1/retained", tag = "messages", params(Doomed), responses(
    (status = 200, description = "They are gone.", body = Deleted),
    (status = 400, description = "The filter is wrong or missing.", body = ErrorBody),
))]
pub(super) async fn delete_retained(
    State(admin): State<Admin>,
    Query(doomed): Query<Doomed>,
) -> Result<Json<Deleted>, ApiError> {
    let filter = checked_filter(Some(doomed.filter))?;
    let deleting = admin.off_the_workers(move |admin| {
        let (router, now) = (admin.router(), admin.now());
        let mut cursor = Cursor::new(&filter, Bound::Unbounded, router.retained.last_serial());
        let (mut deleted, mut token) = (0, CommitToken::NONE);
        loop {
            match router.retained.step(&mut cursor, "", now) {
                Step::Done => break,
                Step::Skipped => {}
                Step::Found(found) => {
                    let mut tx = router.cx.begin(now);
                    deleted += usize::from(router.retained.delete(found.topic(), &mut tx));
                    token.raise(tx.commit());
                }
            }
        }
        tracing::info!(
            deleted,
            "an administrator deleted the retained messages on {}",
            Quoted(&cursor.filter)
        );
        (deleted, token)
    });
    let (deleted, token) = deleting.await?;
    admin.control.until_committed(token).await;
    Ok(Json(Deleted { deleted }))
}
