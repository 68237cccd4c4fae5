//! The packets, in one model for the three versions.
//!
//! Encoding for 3.x leaves out what only 5.0 can say: properties, most reason codes, and every
//! subscription option but the QoS.

use std::fmt;

use bytes::Bytes;

use crate::{PacketType, Properties, QoS, ReasonCode, Version};

/// Any MQTT control packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packet {
    /// A client asks to connect.
    Connect(Box<Connect>),
    /// The server answers a CONNECT.
    ConnAck(ConnAck),
    /// A message, in either direction.
    Publish(Publish),
    /// Ends a QoS 1 delivery.
    PubAck(Ack),
    /// Answers a QoS 2 PUBLISH.
    PubRec(Ack),
    /// Answers a PUBREC.
    PubRel(Ack),
    /// Ends a QoS 2 delivery.
    PubComp(Ack),
    /// A client asks for messages.
    Subscribe(Subscribe),
    /// The server answers a SUBSCRIBE.
    SubAck(SubAck),
    /// A client ends subscriptions.
    Unsubscribe(Unsubscribe),
    /// The server answers an UNSUBSCRIBE.
    UnsubAck(SubAck),
    /// A client shows that it is alive.
    PingReq,
    /// The server answers a PINGREQ.
    PingResp,
    /// Either side ends the connection. Before 5.0, only the client.
    Disconnect(Disconnect),
    /// A step of an authentication exchange, in 5.0 only.
    Auth(Auth),
}

impl Packet {
    /// Which of the 15 types this is.
    pub fn packet_type(&self) -> PacketType {
        match self {
            Self::Connect(_) => PacketType::Connect,
            Self::ConnAck(_) => PacketType::ConnAck,
            Self::Publish(_) => PacketType::Publish,
            Self::PubAck(_) => PacketType::PubAck,
            Self::PubRec(_) => PacketType::PubRec,
            Self::PubRel(_) => PacketType::PubRel,
            Self::PubComp(_) => PacketType::PubComp,
            Self::Subscribe(_) => PacketType::Subscribe,
            Self::SubAck(_) => PacketType::SubAck,
            Self::Unsubscribe(_) => PacketType::Unsubscribe,
            Self::UnsubAck(_) => PacketType::UnsubAck,
            Self::PingReq => PacketType::PingReq,
            Self::PingResp => PacketType::PingResp,
            Self::Disconnect(_) => PacketType::Disconnect,
            Self::Auth(_) => PacketType::Auth,
        }
    }

    /// The Packet Identifier, if the packet has one.
    pub fn packet_id(&self) -> Option<u16> {
        match self {
            Self::Publish(publish) => (publish.qos != QoS::AtMostOnce).then_some(publish.packet_id),
            Self::PubAck(ack) | Self::PubRec(ack) | Self::PubRel(ack) | Self::PubComp(ack) => {
                Some(ack.packet_id)
            }
            Self::Subscribe(subscribe) => Some(subscribe.packet_id),
            Self::Unsubscribe(unsubscribe) => Some(unsubscribe.packet_id),
            Self::SubAck(ack) | Self::UnsubAck(ack) => Some(ack.packet_id),
            _ => None,
        }
    }

    /// The reason codes: none, one, or one for each filter.
    pub fn reasons(&self) -> &[ReasonCode] {
        match self {
            Self::ConnAck(ConnAck { reason, .. })
            | Self::PubAck(Ack { reason, .. })
            | Self::PubRec(Ack { reason, .. })
            | Self::PubRel(Ack { reason, .. })
            | Self::PubComp(Ack { reason, .. })
            | Self::Disconnect(Disconnect { reason, .. })
            | Self::Auth(Auth { reason, .. }) => std::slice::from_ref(reason),
            Self::SubAck(ack) | Self::UnsubAck(ack) => &ack.reasons,
            _ => &[],
        }
    }

    /// The properties, unless it is a ping, which cannot have any.
    pub fn properties(&self) -> Option<&Properties> {
        Some(match self {
            Self::Connect(connect) => &connect.properties,
            Self::ConnAck(connack) => &connack.properties,
            Self::Publish(publish) => &publish.properties,
            Self::PubAck(ack) | Self::PubRec(ack) | Self::PubRel(ack) | Self::PubComp(ack) => {
                &ack.properties
            }
            Self::Subscribe(subscribe) => &subscribe.properties,
            Self::Unsubscribe(unsubscribe) => &unsubscribe.properties,
            Self::SubAck(ack) | Self::UnsubAck(ack) => &ack.properties,
            Self::Disconnect(disconnect) => &disconnect.properties,
            Self::Auth(auth) => &auth.properties,
            Self::PingReq | Self::PingResp => return None,
        })
    }
}

/// CONNECT. Its `Debug` form leaves out the password.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Connect {
    /// The version that the connection speaks from here on.
    pub version: Version,
    /// Whether the Protocol Level has its top bit set, by which Mosquitto marks a bridge. Not in 5.0.
    pub is_bridge: bool,
    /// Names the session. Empty asks the server for a name.
    pub client_id: String,
    /// Discards any earlier session. Before 5.0 this is Clean Session, which also ends the new
    /// session with the connection.
    pub clean_start: bool,
    /// The longest that the client stays silent, in seconds. 0 is no limit.
    pub keep_alive: u16,
    /// What the server publishes if the connection is lost.
    pub will: Option<Will>,
    /// The user name.
    pub username: Option<String>,
    /// The password or other credential.
    pub password: Option<Bytes>,
    /// The 5.0 properties.
    pub properties: Properties,
}

impl Connect {
    /// A clean start with no keepalive, will or credentials.
    pub fn new(version: Version, client_id: impl Into<String>) -> Self {
        Self {
            version,
            is_bridge: false,
            client_id: client_id.into(),
            clean_start: true,
            keep_alive: 0,
            will: None,
            username: None,
            password: None,
            properties: Properties::new(),
        }
    }
}

impl fmt::Debug for Connect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connect")
            .field("version", &self.version)
            .field("is_bridge", &self.is_bridge)
            .field("client_id", &self.client_id)
            .field("clean_start", &self.clean_start)
            .field("keep_alive", &self.keep_alive)
            .field("will", &self.will)
            .field("username", &self.username)
            .field("password", &self.password.as_ref().map(|_| "(hidden)"))
            .field("properties", &self.properties)
            .finish()
    }
}

/// The will message of a CONNECT.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Will {
    /// Where it is published.
    pub topic: String,
    /// What it says.
    pub payload: Bytes,
    /// The QoS that it is published at.
    pub qos: QoS,
    /// Whether it is published as a retained message.
    pub retain: bool,
    /// The 5.0 will properties.
    pub properties: Properties,
}

/// CONNACK.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ConnAck {
    /// Whether the server resumed a session. MQTT 3.1 cannot say.
    pub session_present: bool,
    /// The outcome. For 3.x it is encoded as the return code nearest in meaning.
    pub reason: ReasonCode,
    /// The 5.0 properties.
    pub properties: Properties,
}

/// PUBLISH.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Publish {
    /// The topic name. Empty when a Topic Alias stands for it.
    pub topic: String,
    /// The message. After decoding it points into the buffer that it was read from.
    pub payload: Bytes,
    /// The QoS of this hop.
    pub qos: QoS,
    /// The RETAIN flag.
    pub retain: bool,
    /// Whether this may be a resend.
    pub dup: bool,
    /// The Packet Identifier: 0 at QoS 0, which has none.
    pub packet_id: u16,
    /// The 5.0 properties.
    pub properties: Properties,
}

impl Publish {
    /// A QoS 0 message with no flags or properties.
    pub fn new(topic: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self { topic: topic.into(), payload: payload.into(), ..Self::default() }
    }
}

/// PUBACK, PUBREC, PUBREL or PUBCOMP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ack {
    /// The Packet Identifier of the PUBLISH.
    pub packet_id: u16,
    /// The outcome. Always success before 5.0.
    pub reason: ReasonCode,
    /// The 5.0 properties.
    pub properties: Properties,
}

impl Ack {
    /// Success, with no properties.
    pub fn new(packet_id: u16) -> Self {
        Self { packet_id, reason: ReasonCode::SUCCESS, properties: Properties::new() }
    }
}

/// SUBSCRIBE.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subscribe {
    /// The Packet Identifier.
    pub packet_id: u16,
    /// One or more topic filters, each with its options.
    pub filters: Vec<(String, SubscriptionOptions)>,
    /// The 5.0 properties.
    pub properties: Properties,
}

/// What a subscriber asks of one filter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SubscriptionOptions {
    /// The highest QoS to deliver at.
    pub qos: QoS,
    /// Leaves out the client's own messages.
    pub no_local: bool,
    /// Keeps the publisher's RETAIN flag on live messages.
    pub retain_as_published: bool,
    /// When to send retained messages.
    pub retain_handling: RetainHandling,
}

impl From<QoS> for SubscriptionOptions {
    fn from(qos: QoS) -> Self {
        Self { qos, ..Self::default() }
    }
}

/// When a SUBSCRIBE brings retained messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum RetainHandling {
    /// Every time.
    #[default]
    Always = 0,
    /// Unless the subscription already exists.
    IfNew = 1,
    /// Never.
    Never = 2,
}

/// SUBACK or UNSUBACK.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SubAck {
    /// The Packet Identifier of the request.
    pub packet_id: u16,
    /// One outcome for each filter, in order. Before 5.0, an UNSUBACK has none, and a SUBACK
    /// encodes every failure as 0x80.
    pub reasons: Vec<ReasonCode>,
    /// The 5.0 properties.
    pub properties: Properties,
}

/// UNSUBSCRIBE.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Unsubscribe {
    /// The Packet Identifier.
    pub packet_id: u16,
    /// One or more topic filters.
    pub filters: Vec<String>,
    /// The 5.0 properties.
    pub properties: Properties,
}

/// DISCONNECT. The default is a normal disconnection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Disconnect {
    /// Why the connection ends.
    pub reason: ReasonCode,
    /// The 5.0 properties.
    pub properties: Properties,
}

/// AUTH.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Auth {
    /// Success, continue or re-authenticate.
    pub reason: ReasonCode,
    /// The method, its data and any other properties.
    pub properties: Properties,
}
