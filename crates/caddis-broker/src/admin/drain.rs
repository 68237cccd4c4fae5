//! Sending every client to another server.

use axum::extract::State;
use axum::http::StatusCode;
use caddis_codec::wire::Quoted;
use serde::{Deserialize, Serialize};
use tracing::info;
use utoipa::ToSchema;

use super::{Admin, ApiError, ErrorBody, JsonBody};
use crate::config::Redirect;

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Drain {
    /// The Server Reference.
    #[schema(example = "other.example:1883")]
    pub(super) server: String,
    /// Says 0x9D (Server moved) in place of 0x9C (Use another server).
    #[serde(default)]
    pub(super) permanent: bool,
}

/// Send every client to another server, and go on doing so.
///
/// Sessions stay, and wills are published. Only MQTT 5.0 clients can be told where to go. Meanwhile `/healthz` answers 503.
#[utoipa::path(post, path = "/api/v1/drain", tag = "clients", request_body = Drain, responses(
    (status = 204, description = "It has begun."),
    (status = 400, description = "A field is wrong.", body = ErrorBody),
))]
pub(super) async fn start_drain(
    State(admin): State<Admin>,
    JsonBody(drain): JsonBody<Drain>,
) -> Result<StatusCode, ApiError> {
    let Drain { server, permanent } = drain;
    if !(1..=1024).contains(&server.trim().len())
        || server.len() > 1024
        || server.contains(char::is_control)
    {
        return Err(ApiError::field("server", "must be one line of 1 to 1024 bytes"));
    }
    info!("an administrator is sending all clients to {}", Quoted(&server));
    *admin.access().redirect.write() = Redirect { server: Some(server), permanent };
    admin.control.shared().review();
    Ok(StatusCode::NO_CONTENT)
}

/// Let clients in again.
#[utoipa::path(delete, path = "/api/v1/drain", tag = "clients", responses((status = 204, description = "They are let in.")))]
pub(super) async fn end_drain(State(admin): State<Admin>) -> StatusCode {
    info!("an administrator is letting clients in");
    *admin.access().redirect.write() = Redirect::default();
    StatusCode::NO_CONTENT
}
