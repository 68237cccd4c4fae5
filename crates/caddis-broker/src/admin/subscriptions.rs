//! The list of subscriptions.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::listing::PAGE_BYTES;
use super::long_names::clip;
use super::{Admin, ApiError, ErrorBody, Query, Search, page_size};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// Only those of this client.
    client_id: Option<String>,
    /// Part of the filter, in any letter case.
    search: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    /// From 1 to 1,000. The default is 100.
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
struct ClientSubscription {
    client_id: String,
    filter: String,
    qos: u8,
    no_local: bool,
    retain_as_published: bool,
    identifier: Option<u32>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct SubscriptionPage {
    subscriptions: Vec<ClientSubscription>,
    next: Option<String>,
}

/// List subscriptions, by client id and filter.
#[utoipa::path(get, path = "/api/v1/subscriptions", tag = "clients", params(Wanted), responses(
    (status = 200, description = "One page.", body = SubscriptionPage),
    (status = 400, description = "A parameter is wrong.", body = ErrorBody),
))]
pub(super) async fn list_subscriptions(
    State(admin): State<Admin>,
    Query(wanted): Query<Wanted>,
) -> Result<Json<SubscriptionPage>, ApiError> {
    let limit = page_size(wanted.limit)?;
    let after = admin.bookmarks.place(wanted.after.as_deref())?;
    admin
        .off_the_workers(move |admin| {
            let (router, search) = (admin.router(), Search::new(wanted.search.as_deref()));
            // Neither can hold a null.
            let (last_id, last_filter) = after.split_once('\0').unwrap_or_default();
            let mut ids: Vec<Arc<str>> = Vec::new();
            match wanted.client_id {
                Some(id) => ids.push(admin.whole_id(id).into()),
                None => router.visit_sessions(|id, _, _| ids.push(id.clone())),
            }
            ids.retain(|id| **id >= *last_id);
            ids.sort_unstable();
            let of_client = |id: &Arc<str>| {
                let filters = router.filters(id, |filter| {
                    (**id != *last_id || *filter > *last_filter) && search.finds(filter)
                });
                std::iter::repeat(id.clone()).zip(filters)
            };
            let mut found = ids.iter().flat_map(of_client).filter_map(|(id, filter)| {
                let row = router.subscription(&id, &filter)?;
                Some(ClientSubscription {
                    client_id: id.to_string(),
                    filter,
                    qos: row.options.qos as u8,
                    no_local: row.options.no_local,
                    retain_as_published: row.options.retain_as_published,
                    identifier: Some(row.identifier).filter(|identifier| *identifier != 0),
                })
            });
            let (mut subscriptions, mut bytes) = (Vec::new(), 0);
            while subscriptions.len() < limit
                && bytes < PAGE_BYTES
                && let Some(each) = found.next()
            {
                bytes += each.filter.len();
                subscriptions.push(each);
            }
            let last = subscriptions.last().filter(|_| found.next().is_some());
            let next = last
                .map(|last| admin.bookmarks.mark(format!("{}\0{}", last.client_id, last.filter)));
            subscriptions
                .iter_mut()
                .for_each(|each| each.client_id = clip(&each.client_id).into_owned());
            Json(SubscriptionPage { subscriptions, next })
        })
        .await
}
