//! Waiting, as one long request.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use caddis_broker::internal::{ApiError, ErrorBody, JsonBody};
use caddis_codec::PacketType;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::records::{PacketBody, PublishedBody, checked};
use super::terms::{Way, packet_type};
use crate::absence::{DEFAULT_QUIET, expect_none};
use crate::record::{Content, Happening, Kind, Pattern};
use crate::stage::Stage;
use crate::wait::{DEFAULT_TIMEOUT, WaitError, wait};

const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Awaited {
    Connection,
    Subscription,
    Message,
    Disconnect,
    Packet,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct WaitRequest {
    #[serde(rename = "for")]
    awaited: Awaited,
    /// Only by this client.
    client_id: Option<String>,
    /// For a message or packet, a topic filter. For a subscription, its filter or a topic that it matches.
    topic: Option<String>,
    /// For a packet, its type, such as `PUBACK`.
    packet: Option<String>,
    direction: Option<Way>,
    /// For a message or PUBLISH: only with just this payload.
    payload: Option<String>,
    /// The same, in base64.
    payload_base64: Option<String>,
    /// Only with this text in the payload.
    payload_contains: Option<String>,
    /// Only with a JSON payload that has these values. A key is a path such as `sensors.0.unit`, or a JSON Pointer.
    #[schema(value_type = Option<Object>)]
    json: Option<Map<String, Value>>,
    /// It must not have happened, and must not within `timeout_ms`, whose default is then 200.
    #[serde(default)]
    absent: bool,
    /// Until it has happened this many times since the recording began. The default is 1.
    #[schema(minimum = 1)]
    count: Option<u64>,
    /// The default is 10,000.
    #[schema(maximum = 3_600_000)]
    timeout_ms: Option<u64>,
}

/// What was waited for.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Found {
    Connection {
        client_id: String,
        version: String,
        session_present: bool,
    },
    Subscription {
        client_id: String,
        filter: String,
        qos: u8,
    },
    Disconnect {
        client_id: String,
        /// Whether the client ended it with a DISCONNECT.
        graceful: bool,
        /// The code of whichever side ended it, or null if the connection was lost.
        code: Option<u8>,
        cause: String,
    },
    Message(Box<PublishedBody>),
    Packet(Box<PacketBody>),
}

#[derive(Serialize, ToSchema)]
struct TimedOut {
    /// What was waited for, in words.
    error: String,
    /// What did happen, one line each.
    happened: Vec<String>,
}

/// Wait until something has happened.
///
/// It answers at once if the thing has happened since the recording began.
#[utoipa::path(post, path = "/api/v1/test/wait", tag = "test", request_body = WaitRequest, responses(
    (status = 200, description = "It has happened. With a count, this is the last.", body = Found),
    (status = 204, description = "With `absent`, it has not happened."),
    (status = 409, description = "With `absent`, it has.", body = TimedOut),
    (status = 408, description = "It did not happen in time.", body = TimedOut),
    (status = 400, description = "A field is wrong.", body = ErrorBody),
))]
pub(super) async fn wait_for(
    State(stage): State<Stage>,
    JsonBody(request): JsonBody<WaitRequest>,
) -> Result<Response, ApiError> {
    let usual = if request.absent { DEFAULT_QUIET } else { DEFAULT_TIMEOUT };
    let (count, timeout) =
        (request.count.unwrap_or(1), request.timeout_ms.map_or(usual, Duration::from_millis));
    if count == 0 {
        return Err(ApiError::field("count", "must be at least 1"));
    }
    if timeout > LONGEST_WAIT {
        return Err(ApiError::field("timeout_ms", "may be at most an hour"));
    }
    let (absent, pattern) = (request.absent, pattern_of(request)?);
    let failed = |status: StatusCode, error: WaitError| {
        (status, Json(TimedOut { error: error.summary, happened: error.happened })).into_response()
    };
    Ok(if absent {
        match expect_none(&stage.rig, &pattern, count, timeout).await {
            Ok(()) => StatusCode::NO_CONTENT.into_response(),
            Err(error) => failed(StatusCode::CONFLICT, error),
        }
    } else {
        match wait(&stage.rig, &pattern, count, timeout, found).await {
            Ok(found) => Json(found).into_response(),
            Err(error) => failed(StatusCode::REQUEST_TIMEOUT, error),
        }
    })
}

fn pattern_of(request: WaitRequest) -> Result<Pattern, ApiError> {
    let kind = match request.awaited {
        Awaited::Connection => Kind::Connection,
        Awaited::Subscription => Kind::Subscription,
        Awaited::Message => Kind::Message,
        Awaited::Disconnect => Kind::Disconnect,
        Awaited::Packet => Kind::Packet,
    };
    let packet_type = packet_type(request.packet.as_deref())?;
    let has_payload = kind == Kind::Message
        || (kind == Kind::Packet && packet_type.is_none_or(|it| it == PacketType::Publish));
    let misplaced = [
        ("payload", request.payload.is_some() && !has_payload),
        ("payload_base64", request.payload_base64.is_some() && !has_payload),
        ("payload_contains", request.payload_contains.is_some() && !has_payload),
        ("json", request.json.is_some() && !has_payload),
        ("topic", request.topic.is_some() && matches!(kind, Kind::Connection | Kind::Disconnect)),
        ("packet", request.packet.is_some() && kind != Kind::Packet),
        ("direction", request.direction.is_some() && kind != Kind::Packet),
    ];
    if let Some((field, _)) = misplaced.into_iter().find(|(_, is_misplaced)| *is_misplaced) {
        return Err(ApiError::field(
            field,
            format_args!(
                "has no meaning in a wait for {}",
                Pattern { packet_type, ..Pattern::of(kind) }
            ),
        ));
    }
    let bytes = request.payload_base64.map(|text| BASE64_STANDARD.decode(text)).transpose();
    let bytes = bytes.map_err(|error| {
        ApiError::field("payload_base64", format_args!("is not base64: {error}"))
    })?;
    let payloads = request.payload.map(String::into_bytes).into_iter().chain(bytes);
    let fields =
        request.json.into_iter().flatten().map(|(path, value)| Content::Field(path, value));
    let contents = payloads.map(|payload| Content::Exactly(payload.into()));
    checked(Pattern {
        kind,
        contents: contents
            .chain(request.payload_contains.map(Content::Contains))
            .chain(fields)
            .collect(),
        client_id: request.client_id,
        topic: request.topic,
        packet_type,
        direction: request.direction.map(Way::into),
    })
}

fn found(happening: &Happening) -> Option<Found> {
    Some(match happening {
        Happening::Connected(connection) => Found::Connection {
            client_id: connection.client_id.clone(),
            version: connection.version.to_string(),
            session_present: connection.session_present,
        },
        Happening::Subscribed(subscription) => Found::Subscription {
            client_id: subscription.client_id.clone(),
            filter: subscription.filter.clone(),
            qos: subscription.qos as u8,
        },
        Happening::Disconnected(disconnection) => Found::Disconnect {
            client_id: disconnection.client_id.clone(),
            graceful: disconnection.graceful,
            code: disconnection.reason.map(|reason| reason.as_u8()),
            cause: disconnection.cause.clone(),
        },
        Happening::Published(published) => Found::Message(Box::new(published.into())),
        Happening::Packet(record) => Found::Packet(Box::new(record.into())),
        Happening::Note { .. } => return None,
    })
}
