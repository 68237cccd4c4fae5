//! Reading the recording.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use caddis_broker::Message;
use caddis_broker::internal::{ApiError, ErrorBody, MessageBody, Query};
use caddis_codec::Packet;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::terms::{Way, packet_type};
use crate::record::{Happening, Kind, Pattern};
use crate::stage::Stage;
use crate::{PacketRecord, Published};

/// A message that the broker accepted.
#[derive(Serialize, ToSchema)]
#[schema(as = PublishedMessage)]
pub(super) struct PublishedBody {
    /// The publisher, or null for a message that came over HTTP.
    client_id: Option<String>,
    #[serde(flatten)]
    message: MessageBody,
}

impl From<&Published> for PublishedBody {
    fn from(published: &Published) -> Self {
        Self { client_id: published.client_id.clone(), message: (&published.message).into() }
    }
}

/// One packet, as its sender sent it. A password and any Authentication Data are left out.
#[derive(Serialize, ToSchema)]
#[schema(as = Packet)]
pub(super) struct PacketBody {
    client_id: String,
    /// Tells a client's connections apart: it rises with each that the broker takes.
    connection: u64,
    direction: Way,
    /// Its type, such as `PUBACK`.
    packet: String,
    packet_id: Option<u16>,
    /// The topic or filters that it is about, for an acknowledgement or an aliased PUBLISH too.
    topics: Vec<String>,
    /// Its reason codes. Those of 3.x are given as the 5.0 codes with their meaning.
    codes: Vec<u16>,
    /// What a fault did to it, in words.
    fault: Option<String>,
    /// Each 5.0 property, as its name and its value in words.
    properties: Vec<(String, String)>,
    /// Of a PUBLISH.
    #[serde(skip_serializing_if = "Option::is_none")]
    dup: Option<bool>,
    /// Of a PUBLISH, or the will of a CONNECT.
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<MessageBody>,
    /// Of a SUBSCRIBE: the QoS asked for each filter.
    #[serde(skip_serializing_if = "Option::is_none")]
    requested_qos: Option<Vec<u16>>,
    /// Of a CONNECT.
    #[serde(skip_serializing_if = "Option::is_none")]
    connect: Option<ConnectBody>,
    /// Of a CONNACK.
    #[serde(skip_serializing_if = "Option::is_none")]
    session_present: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Connect)]
struct ConnectBody {
    /// `3.1`, `3.1.1` or `5.0`.
    version: String,
    clean_start: bool,
    keep_alive: u16,
    username: Option<String>,
}

impl From<&PacketRecord> for PacketBody {
    fn from(record: &PacketRecord) -> Self {
        let packet = &record.packet;
        let properties = packet.properties().into_iter().flat_map(|properties| properties.iter());
        let mut body = Self {
            client_id: record.client_id.clone(),
            connection: record.connection,
            direction: record.direction.into(),
            packet: packet.packet_type().to_string(),
            packet_id: packet.packet_id(),
            topics: record.topics.clone(),
            codes: packet.reasons().iter().map(|reason| reason.as_u8().into()).collect(),
            fault: record.fault.clone(),
            properties: properties
                .map(|property| (property.name().to_owned(), property.show_value()))
                .collect(),
            dup: None,
            message: None,
            requested_qos: None,
            connect: None,
            session_present: None,
        };
        match packet.clone() {
            Packet::Publish(publish) => {
                let message =
                    Message::new(record.topics.first().unwrap_or(&publish.topic), publish.payload);
                let message = message
                    .with_qos(publish.qos)
                    .with_retain(publish.retain)
                    .with_properties(publish.properties);
                (body.dup, body.message) = (Some(publish.dup), Some((&message).into()));
            }
            Packet::Subscribe(subscribe) => {
                body.requested_qos =
                    Some(subscribe.filters.iter().map(|(_, options)| options.qos as u16).collect());
            }
            Packet::Connect(connect) => {
                body.message = connect.will.map(|will| {
                    let message = Message::new(will.topic, will.payload)
                        .with_qos(will.qos)
                        .with_retain(will.retain);
                    (&message.with_properties(will.properties)).into()
                });
                body.connect = Some(ConnectBody {
                    version: connect.version.to_string(),
                    clean_start: connect.clean_start,
                    keep_alive: connect.keep_alive,
                    username: connect.username,
                });
            }
            Packet::ConnAck(connack) => body.session_present = Some(connack.session_present),
            _ => {}
        }
        body
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct MessageQuery {
    /// A topic filter. In a URL, `#` is written `%23`.
    topic: Option<String>,
    /// The publisher.
    client_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct MessageList {
    /// Oldest first.
    messages: Vec<PublishedBody>,
    /// How many entries the recording has forgotten. While it is 0, the list is complete.
    overflowed: u64,
}

/// The messages that were published.
#[utoipa::path(get, path = "/api/v1/test/messages", tag = "test", params(MessageQuery), responses(
    (status = 200, description = "The messages, wills among them.", body = MessageList),
    (status = 400, description = "A parameter is wrong.", body = ErrorBody),
))]
pub(super) async fn list_messages(
    State(stage): State<Stage>,
    Query(query): Query<MessageQuery>,
) -> Result<Json<MessageList>, ApiError> {
    let pattern = checked(Pattern {
        client_id: query.client_id,
        topic: query.topic,
        ..Pattern::of(Kind::Message)
    })?;
    let recorder = &stage.rig.recorder;
    let messages =
        recorder.find(&pattern, Happening::published).iter().map(PublishedBody::from).collect();
    Ok(Json(MessageList { messages, overflowed: recorder.overflowed() }))
}

/// Forget the whole recording, so that waits see only what happens next.
#[utoipa::path(delete, path = "/api/v1/test/messages", tag = "test", responses(
    (status = 204, description = "Messages, packets and events are forgotten."),
))]
pub(super) async fn clear_recording(State(stage): State<Stage>) -> StatusCode {
    stage.rig.recorder.clear();
    StatusCode::NO_CONTENT
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct PacketQuery {
    /// The client at the other end.
    client_id: Option<String>,
    /// A packet type, such as `PUBACK`.
    packet: Option<String>,
    #[param(inline)]
    direction: Option<Way>,
    /// A topic filter. In a URL, `#` is written `%23`.
    topic: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct PacketList {
    /// Oldest first.
    packets: Vec<PacketBody>,
    /// How many entries the recording has forgotten. While it is 0, the list is complete.
    overflowed: u64,
}

/// The packets to and from clients.
#[utoipa::path(get, path = "/api/v1/test/packets", tag = "test", params(PacketQuery), responses(
    (status = 200, description = "The packets, those that a fault lost among them.", body = PacketList),
    (status = 400, description = "A parameter is wrong.", body = ErrorBody),
))]
pub(super) async fn list_packets(
    State(stage): State<Stage>,
    Query(query): Query<PacketQuery>,
) -> Result<Json<PacketList>, ApiError> {
    let pattern = checked(Pattern {
        client_id: query.client_id,
        topic: query.topic,
        packet_type: packet_type(query.packet.as_deref())?,
        direction: query.direction.map(Way::into),
        ..Pattern::of(Kind::Packet)
    })?;
    let recorder = &stage.rig.recorder;
    let packets = recorder.find(&pattern, Happening::packet).iter().map(PacketBody::from).collect();
    Ok(Json(PacketList { packets, overflowed: recorder.overflowed() }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct HistoryQuery {
    /// Only this many of the latest entries.
    last: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct History {
    /// Oldest first.
    lines: Vec<String>,
    /// How many entries the recording has forgotten.
    overflowed: u64,
}

/// Everything recorded, one line each, for a person to read.
#[utoipa::path(get, path = "/api/v1/test/history", tag = "test", params(HistoryQuery), responses(
    (status = 200, description = "The conversation.", body = History),
    (status = 400, description = "A parameter is wrong.", body = ErrorBody),
))]
pub(super) async fn read_history(
    State(stage): State<Stage>,
    Query(query): Query<HistoryQuery>,
) -> Json<History> {
    let recorder = &stage.rig.recorder;
    Json(History {
        lines: recorder.tell(query.last.unwrap_or(usize::MAX), true),
        overflowed: recorder.overflowed(),
    })
}

pub(super) fn checked(pattern: Pattern) -> Result<Pattern, ApiError> {
    pattern.check().map_err(|error| ApiError::field("topic", error))?;
    Ok(pattern)
}
