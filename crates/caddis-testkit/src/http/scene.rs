//! Going down, coming back, the clock and the reset.

use std::io;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use caddis_broker::internal::{ApiError, ErrorBody, JsonBody};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::stage::{LONGEST_ADVANCE, Stage};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct DownRequest {
    /// Whether sessions and retained messages are there when it comes back. The default is true.
    keep_state: Option<bool>,
}

/// Take the broker down.
///
/// Every connection is cut with no DISCONNECT, and new ones are refused until it is brought up. This API stays.
#[utoipa::path(post, path = "/api/v1/test/faults/down", tag = "test", request_body = DownRequest, responses(
    (status = 204, description = "It is down."),
    (status = 400, description = "A field is wrong.", body = ErrorBody),
))]
pub(super) async fn go_down(
    State(stage): State<Stage>,
    JsonBody(request): JsonBody<DownRequest>,
) -> StatusCode {
    stage
        .go_down(if request.keep_state == Some(false) {
            crate::State::Lost
        } else {
            crate::State::Kept
        })
        .await;
    StatusCode::NO_CONTENT
}

/// Bring the broker back, on the same port.
#[utoipa::path(post, path = "/api/v1/test/faults/up", tag = "test", responses(
    (status = 204, description = "It is listening."),
    (status = 500, description = "The port could not be had again.", body = ErrorBody),
))]
pub(super) async fn come_back(State(stage): State<Stage>) -> Result<StatusCode, ApiError> {
    listening(stage.come_back().await)
}

/// Make the broker as good as new.
///
/// It is up, with no clients, sessions, retained messages, faults or recording.
#[utoipa::path(post, path = "/api/v1/test/reset", tag = "test", responses(
    (status = 204, description = "It is reset."),
    (status = 500, description = "The port could not be had again.", body = ErrorBody),
))]
pub(super) async fn reset(State(stage): State<Stage>) -> Result<StatusCode, ApiError> {
    listening(stage.reset().await)
}

fn listening(outcome: io::Result<()>) -> Result<StatusCode, ApiError> {
    let failure = |error| {
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, format!("cannot listen again: {error}"))
    };
    outcome.map(|()| StatusCode::NO_CONTENT).map_err(failure)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ClockRequest {
    /// How far to move it on.
    #[schema(maximum = 5_000_000_000_000u64)]
    advance_ms: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Clock {
    /// How far it has been moved on since the last reset.
    advanced_ms: u64,
}

/// How far the clock has been moved.
#[utoipa::path(get, path = "/api/v1/test/clock", tag = "test", responses(
    (status = 200, description = "The clock.", body = Clock),
))]
pub(super) async fn read_clock(State(stage): State<Stage>) -> Json<Clock> {
    Json(Clock {
        advanced_ms: u64::try_from(stage.rig.recorder.advanced().as_millis()).unwrap_or(u64::MAX),
    })
}

/// Move on the clock that sessions, wills and messages expire by.
///
/// When the answer comes, all that fell due has happened. Connected clients are not timed out.
#[utoipa::path(post, path = "/api/v1/test/clock", tag = "test", request_body = ClockRequest, responses(
    (status = 200, description = "The clock.", body = Clock),
    (status = 400, description = "A field is wrong.", body = ErrorBody),
))]
pub(super) async fn advance_clock(
    State(stage): State<Stage>,
    JsonBody(request): JsonBody<ClockRequest>,
) -> Result<Json<Clock>, ApiError> {
    let span = Duration::from_millis(request.advance_ms);
    if span > LONGEST_ADVANCE {
        return Err(ApiError::field(
            "advance_ms",
            format_args!("may be at most {}", LONGEST_ADVANCE.as_millis()),
        ));
    }
    stage.advance_clock(span);
    Ok(read_clock(State(stage)).await)
}
