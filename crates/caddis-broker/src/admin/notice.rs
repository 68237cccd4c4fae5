//! Events as JSON.

use std::time::SystemTime;

use caddis_codec::wire::Frame;
use caddis_codec::{ReasonCode, Version};
use serde::Serialize;
use utoipa::ToSchema;

use super::long_names::clip;
use crate::events::{Cause, CloseCause, Event, Loss, Peer, Request, Tally};

const MAX_FIELDS: usize = 32;
/// A longer packet is explained by its start.
const MAX_EXPLAINED: usize = 4096;

#[derive(Clone, Copy, Default, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = EventType)]
pub(super) enum Type {
    Connected,
    Disconnected,
    ConnectionRefused,
    Subscribed,
    Unsubscribed,
    Refused,
    Dropped,
    BridgeUp,
    BridgeDown,
    Packet,
    /// The reader was too slow, and `count` events were left out here.
    #[default]
    Lost,
}

#[derive(Default, Serialize, ToSchema)]
#[schema(as = Event)]
pub(super) struct Notice {
    /// In RFC 3339.
    pub(super) at: String,
    r#type: Type,
    /// For a message that no member of a shared group got, the group's filter.
    pub(super) client_id: Option<String>,
    address: Option<String>,
    /// The topic or filter. For a sum, the first one.
    topic: Option<String>,
    /// The cause as a word, as in the metrics.
    pub(super) kind: Option<&'static str>,
    /// What happened and why, in words.
    pub(super) cause: String,
    /// The MQTT 5.0 reason code.
    pub(super) code: Option<u8>,
    /// Drops and refusals of one client and cause are summed once a second.
    count: u64,
    packet: Option<PacketBody>,
}

#[derive(Serialize, ToSchema)]
struct PacketBody {
    /// `in` or `out`, as the broker sees it.
    direction: &'static str,
    r#type: String,
    size: usize,
    /// Pairs of name and meaning. A password or Authentication Data shows only its length.
    fields: Vec<(String, String)>,
}

pub(super) fn timestamp(at: SystemTime) -> String {
    humantime::format_rfc3339_millis(at.max(SystemTime::UNIX_EPOCH)).to_string()
}

impl Notice {
    fn new(r#type: Type, client_id: Option<&str>, cause: impl ToString) -> Self {
        let (at, client_id) =
            (timestamp(SystemTime::now()), client_id.map(|id| clip(id).into_owned()));
        Self { at, r#type, client_id, cause: cause.to_string(), count: 1, ..Self::default() }
    }

    fn at_peer(self, peer: Option<Peer>) -> Self {
        Self { address: peer.map(|peer| peer.to_string()), ..self }
    }

    fn on(self, topic: &str) -> Self {
        Self { topic: Some(clip(topic).into_owned()), ..self }
    }

    fn because(self, cause: &impl Cause, code: Option<ReasonCode>) -> Self {
        Self { kind: Some(cause.kind()), code: code.map(ReasonCode::as_u8), ..self }
    }

    /// Nothing for an event that is summed, or is of no interest.
    pub(super) fn of(event: &Event<'_>) -> Option<Self> {
        Some(match *event {
            Event::Connected { client_id, peer, version, resumed, .. } => {
                let session = if resumed { "resuming its session" } else { "with a new session" };
                Self::new(
                    Type::Connected,
                    Some(client_id),
                    format_args!("over MQTT {version}, {session}"),
                )
                .at_peer(Some(peer))
            }
            Event::Closed { cause: CloseCause::Silent | CloseCause::HealthProbe(_), .. } => {
                return None;
            }
            Event::Closed { client_id, peer, accepted, cause } => {
                let r#type = if accepted { Type::Disconnected } else { Type::ConnectionRefused };
                Self::new(r#type, client_id, cause)
                    .at_peer(Some(peer))
                    .because(cause, cause.reason_code())
            }
            Event::Subscribed { client_id, filter, qos } => {
                Self::new(Type::Subscribed, Some(client_id), format_args!("at QoS {qos}"))
                    .on(filter)
            }
            Event::Unsubscribed { client_id, filter } => {
                Self::new(Type::Unsubscribed, Some(client_id), "at its own request").on(filter)
            }
            Event::Bridge { client_id, url, is_up, words } => {
                let r#type = if is_up { Type::BridgeUp } else { Type::BridgeDown };
                Self { address: Some(url.to_owned()), ..Self::new(r#type, Some(client_id), words) }
            }
            _ => return None,
        })
    }

    pub(super) fn of_loss(loss: &Loss, tally: &Tally) -> Self {
        let client_id = tally.client_id.as_deref();
        let notice = match loss {
            Loss::Dropped(cause) => Self::new(Type::Dropped, client_id, cause).because(cause, None),
            Loss::Refused(request, cause) => {
                let what = if *request == Request::Publish { "publish" } else { "subscribe" };
                Self::new(Type::Refused, client_id, format_args!("cannot {what}: {cause}"))
                    .because(cause, Some(cause.reason_code()))
            }
        };
        Self { count: tally.count, ..notice.at_peer(tally.peer).on(&tally.first_topic) }
    }

    pub(super) fn of_packet(
        client_id: &str,
        frame: Frame<'_>,
        version: Version,
        is_inbound: bool,
    ) -> Self {
        let (size, packet_type) = (frame.bytes.len(), frame.header.packet_type);
        let explained = caddis_codec::explain(&frame.bytes[..size.min(MAX_EXPLAINED)], version);
        let fields = explained
            .fields
            .into_iter()
            .take(MAX_FIELDS)
            .map(|field| (field.name.to_owned(), field.meaning));
        let (direction, verb) = if is_inbound { ("in", "sent") } else { ("out", "was sent") };
        let packet = PacketBody {
            direction,
            r#type: packet_type.to_string(),
            size,
            fields: fields.collect(),
        };
        Self {
            packet: Some(packet),
            ..Self::new(
                Type::Packet,
                Some(client_id),
                format_args!("the client {verb} {packet_type}"),
            )
        }
    }

    pub(super) fn lost(count: u64) -> Self {
        Self {
            count,
            ..Self::new(
                Type::Lost,
                None,
                "events were lost, since this stream was not read fast enough",
            )
        }
    }
}
