//! Clients and their sessions.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use caddis_codec::wire::Quoted;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::history::{Ending, History, WillStart};
use super::long_names::clip;
use super::message::Preview;
use super::{Admin, ApiError, ErrorBody, Query, Search, page_size};
use crate::events::Peer;

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum ClientState {
    Connected,
    /// It has a session, and no connection.
    Offline,
    /// It has no session, and left or was refused lately.
    Gone,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Client {
    /// One of more than 300 bytes is cut, and ends in a fingerprint. That form names it too.
    client_id: String,
    state: ClientState,
    user: Option<String>,
    /// This and the next two are of its latest connection.
    address: Option<String>,
    version: Option<String>,
    connected_at: Option<String>,
    /// Of its latest connection, as the broker holds it to that. 0 means none.
    keep_alive_seconds: Option<u16>,
    /// While it is connected.
    will: Option<Will>,
    /// How many it has.
    subscriptions: usize,
    queued_messages: usize,
    queued_bytes: usize,
    /// QoS 1 and 2 messages that it has been sent and has not finished.
    inflight: usize,
    /// Messages that its session has lost, while it has one.
    dropped: Option<u64>,
    /// When an offline session ends, unless it lasts for good.
    expires_in_seconds: Option<u64>,
    last_disconnect: Option<Ending>,
    /// The last CONNECT with this id that was refused, which may have been somebody else's.
    last_refusal: Option<Ending>,
}

/// Its payload is cut at 256 bytes, and its properties are left out.
#[derive(Serialize, ToSchema)]
struct Will {
    #[serde(flatten)]
    message: Preview,
    delay_seconds: u32,
}

impl From<&WillStart> for Will {
    fn from(will: &WillStart) -> Self {
        let message = Preview::bare(&will.topic, (&will.payload, will.size), will.qos, will.retain);
        Self { message, delay_seconds: will.delay }
    }
}

fn state_of(is_connected: Option<bool>) -> ClientState {
    match is_connected {
        Some(true) => ClientState::Connected,
        Some(false) => ClientState::Offline,
        None => ClientState::Gone,
    }
}

fn describe(admin: &Admin, client_id: &str) -> Option<Client> {
    let (facts, record) = (
        admin.router().session_facts(client_id, admin.now()),
        admin.monitor.history.lock().get(client_id),
    );
    let (facts, record) = (facts.is_some() || record.is_some())
        .then(|| (facts.as_ref(), record.unwrap_or_default()))?;
    let queue = facts.map(|facts| facts.queue).unwrap_or_default();
    Some(Client {
        client_id: clip(client_id).into_owned(),
        state: state_of(facts.map(|facts| facts.is_connected)),
        user: facts
            .map_or(record.user.as_deref(), |facts| facts.identity.name())
            .map(str::to_owned),
        address: record.peer.map(|peer| peer.to_string()),
        version: record.version.map(|version| version.to_string()),
        connected_at: record.connected_at,
        keep_alive_seconds: record.keep_alive,
        will: record.will.as_deref().map(Will::from),
        subscriptions: facts.map_or(0, |facts| facts.subscriptions),
        queued_messages: queue.queued,
        queued_bytes: queue.queued_bytes,
        inflight: queue.inflight,
        dropped: facts.map(|_| queue.dropped),
        expires_in_seconds: facts.and_then(|facts| Some(facts.expires_in?.as_secs())),
        last_disconnect: record.last_disconnect,
        last_refusal: record.last_refusal,
    })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wanted {
    /// Part of the client id, user or address, in any letter case.
    search: Option<String>,
    #[param(inline)]
    state: Option<ClientState>,
    /// The `next` of the page before.
    after: Option<String>,
    /// From 1 to 1,000. The default is 100.
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ClientPage {
    clients: Vec<Client>,
    /// How many there are on all pages.
    total: usize,
    next: Option<String>,
}

fn matching_ids(admin: &Admin, wanted: &Wanted) -> Vec<Arc<str>> {
    let search = Search::new(wanted.search.as_deref());
    let copy = |history: &History| -> Vec<_> {
        let user = |user: &Option<Box<str>>| user.as_deref().is_some_and(|name| search.finds(name));
        history
            .records
            .iter()
            .map(|(id, record)| (id.clone(), (record.peer, user(&record.user))))
            .collect()
    };
    let records = copy(&admin.monitor.history.lock());
    let mut records: HashMap<Arc<str>, _> = records.into_iter().collect();
    let mut ids = Vec::new();
    let mut consider = |id: &Arc<str>,
                        is_connected: Option<bool>,
                        has_user: bool,
                        peer: Option<Peer>| {
        let is_found = || {
            has_user || search.finds(id) || peer.is_some_and(|peer| search.finds(&peer.to_string()))
        };
        if wanted.state.is_none_or(|state| state == state_of(is_connected)) && is_found() {
            ids.push(id.clone());
        }
    };
    admin.router().visit_sessions(|id, is_connected, identity| {
        let peer = records.remove(&*clip(id)).and_then(|(peer, _)| peer);
        consider(
            id,
            Some(is_connected),
            identity.name().is_some_and(|name| search.finds(name)),
            peer,
        );
    });
    records.iter().for_each(|(id, (peer, has_user))| consider(id, None, *has_user, *peer));
    ids
}

/// List clients, offline sessions and clients that have lately gone, by client id.
#[utoipa::path(get, path = "/api/v1/clients", tag = "clients", params(Wanted), responses(
    (status = 200, description = "One page.", body = ClientPage),
    (status = 400, description = "A parameter is wrong.", body = ErrorBody),
))]
pub(super) async fn list_clients(
    State(admin): State<Admin>,
    Query(wanted): Query<Wanted>,
) -> Result<Json<ClientPage>, ApiError> {
    let (limit, after) =
        (page_size(wanted.limit)?, admin.bookmarks.place(wanted.after.as_deref())?);
    admin
        .off_the_workers(move |admin| {
            let mut ids = matching_ids(admin, &wanted);
            let total = ids.len();
            ids.retain(|id| after.is_empty() || **id > *after);
            let has_more = ids.len() > limit;
            if has_more {
                ids.select_nth_unstable(limit);
                ids.truncate(limit);
            }
            ids.sort_unstable();
            let next =
                ids.last().filter(|_| has_more).map(|id| admin.bookmarks.mark(id.to_string()));
            Json(ClientPage {
                clients: ids.iter().filter_map(|id| describe(admin, id)).collect(),
                total,
                next,
            })
        })
        .await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Named {
    /// Takes the place of the id in the path, which cannot be `.` or `..`.
    id: Option<String>,
}

pub(super) struct ClientId(String);

impl FromRequestParts<Admin> for ClientId {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &Admin) -> Result<Self, ApiError> {
        let Query(Named { id }) = Query::from_request_parts(parts, state).await?;
        let in_path = Path::from_request_parts(parts, state).await;
        let Path(in_path) = in_path.map_err(|_| ApiError::field("client_id", "is not UTF-8"))?;
        Ok(Self(state.whole_id(id.unwrap_or(in_path))))
    }
}

fn unknown(id: &str, what: &str) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format!("there is no {what} with the id {}", Quoted(id)))
        .about("client_id")
}

/// Describe one client.
#[utoipa::path(get, path = "/api/v1/clients/{client_id}", tag = "clients", params(("client_id" = String, Path), Named), responses(
    (status = 200, description = "The client.", body = Client),
    (status = 404, description = "Nothing is known of it.", body = ErrorBody),
))]
pub(super) async fn read_client(
    State(admin): State<Admin>,
    ClientId(id): ClientId,
) -> Result<Json<Client>, ApiError> {
    describe(&admin, &id).map(Json).ok_or_else(|| unknown(&id, "client"))
}

/// Delete a session, with its subscriptions and messages.
///
/// Its client is disconnected first, and its will is published. The client id is then free for any user.
#[utoipa::path(delete, path = "/api/v1/clients/{client_id}", tag = "clients", params(("client_id" = String, Path), Named), responses(
    (status = 204, description = "It is gone."),
    (status = 404, description = "There is no such session.", body = ErrorBody),
))]
pub(super) async fn delete_session(
    State(admin): State<Admin>,
    ClientId(id): ClientId,
) -> Result<StatusCode, ApiError> {
    if !admin.control.dismiss(&id, true).await {
        return Err(unknown(&id, "session"));
    }
    tracing::info!("an administrator deleted the session {}", Quoted(&id));
    Ok(StatusCode::NO_CONTENT)
}

/// Disconnect a client, with 0x98.
///
/// Its will is published, and it may come straight back.
#[utoipa::path(post, path = "/api/v1/clients/{client_id}/disconnect", tag = "clients", params(("client_id" = String, Path), Named), responses(
    (status = 204, description = "It is not connected any more."),
    (status = 404, description = "There is no such session.", body = ErrorBody),
))]
pub(super) async fn disconnect_client(
    State(admin): State<Admin>,
    ClientId(id): ClientId,
) -> Result<StatusCode, ApiError> {
    admin
        .control
        .dismiss(&id, false)
        .await
        .then_some(StatusCode::NO_CONTENT)
        .ok_or_else(|| unknown(&id, "session"))
}
