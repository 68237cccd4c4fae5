//! Causes, in the words that the log and the Reason String both use.

use std::io;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use caddis_codec::{PacketType, QoS, ReasonCode};
use humantime::format_duration;

use super::{FrameFault, HandshakeFault};

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
#[doc(hidden)]
pub enum CloseCause {
    #[error("the client sent DISCONNECT{}", show_farewell(*.0))]
    ClientLeft(ReasonCode),
    #[error("the client closed the connection without sending anything")]
    Silent,
    #[error("the client closed the connection without a DISCONNECT")]
    Hangup,
    #[error("the client closed the connection in the middle of a packet")]
    HangupMidPacket,
    #[error("the network failed: {0}")]
    Network(io::Error),
    #[error("{0}")]
    Handshake(#[from] HandshakeFault),
    #[error("protocol error: {0}")]
    BadFrame(FrameFault),

    #[error("{}: {}", .0.reason_code().name().to_lowercase(), .0)]
    BadPacket(#[from] caddis_codec::Error),
    #[error("the first packet must be CONNECT, but this {} [MQTT-3.1.0-1]", show_opening(*.0))]
    NotConnect(u8),
    #[error("protocol error: {0}")]
    Violation(&'static str),
    #[error("protocol error: only a server may send {0} [section 2.1.2]")]
    ServerPacket(PacketType),
    #[error("protocol error: {0} for id {1} is out of order in that message's flow [section 4.3]")]
    WrongAck(PacketType, u16),
    #[error("Topic Alias {alias} is above the maximum of {maximum} [MQTT-3.3.2-9]")]
    AliasTooHigh { alias: u16, maximum: u16 },
    #[error("more than {0} QoS 1 and 2 messages are unfinished (limits.receive_maximum)")]
    ReceiveMaximum(u16),
    #[error("{0} would be larger than the client's own Maximum Packet Size")]
    ReplyTooLarge(PacketType),
    #[error("{0}")]
    Refused(Refusal),

    #[error("the client id is empty, which {0} does not allow")]
    EmptyClientId(&'static str),
    #[error("the client did not authenticate, and auth.allow_anonymous is off")]
    Anonymous,
    #[error("the user name {} or its password is wrong", Quoted(.0))]
    BadLogin(String),
    #[error("this is a health check")]
    HealthProbe,
    #[error(
        "the broker cannot save a session or will at the moment, since its disk is full or failing"
    )]
    CannotSave,
    #[error("the authentication method {} is not one that this broker offers", Quoted(.0))]
    UnknownAuthMethod(String),
    #[error("authentication failed: {}", Quoted(.0))]
    AuthFailed(String),
    #[error("this broker sends its clients to {server} (redirect.server)")]
    Redirected { server: String, permanent: bool },

    #[error("the connection was not set up within {} (limits.connect_timeout)", format_duration(*.0))]
    ConnectTimeout(Duration),
    #[error("keepalive timeout: nothing arrived for one and a half times the keepalive of {0} s")]
    KeepAlive(u16),
    #[error(
        "keepalive timeout: the client takes none of its replies, so the broker has stopped reading from it"
    )]
    NotReading,
    #[error("one packet has more than {0} filters (limits.max_subscriptions)")]
    TooManyFilters(usize),
    #[error("the session was taken over by a new connection with the same client id")]
    TakenOver,
    #[error("the client's queue is full and it took nothing for {} (queue.stall_timeout)", format_duration(*.0))]
    Stalled(Duration),
    #[error("the broker is shutting down")]
    Shutdown,
}

impl CloseCause {
    /// The code to tell the client, or nothing if it was the client that left.
    pub fn reason_code(&self) -> Option<ReasonCode> {
        Some(match self {
            Self::ClientLeft(_)
            | Self::Silent
            | Self::Hangup
            | Self::HangupMidPacket
            | Self::Handshake(_)
            | Self::Network(_) => return None,
            Self::BadPacket(error) => error.reason_code(),
            Self::NotConnect(_)
            | Self::BadFrame(_)
            | Self::Violation(_)
            | Self::ServerPacket(_)
            | Self::WrongAck(..) => ReasonCode::PROTOCOL_ERROR,
            Self::AliasTooHigh { .. } => ReasonCode::TOPIC_ALIAS_INVALID,
            Self::ReceiveMaximum(_) => ReasonCode::RECEIVE_MAXIMUM_EXCEEDED,
            Self::ReplyTooLarge(_) => ReasonCode::PACKET_TOO_LARGE,
            Self::Refused(refusal) => refusal.reason_code(),
            Self::EmptyClientId(_) => ReasonCode::CLIENT_IDENTIFIER_NOT_VALID,
            Self::Anonymous | Self::AuthFailed(_) => ReasonCode::NOT_AUTHORIZED,
            Self::BadLogin(_) => ReasonCode::BAD_USER_NAME_OR_PASSWORD,
            Self::UnknownAuthMethod(_) | Self::HealthProbe => ReasonCode::BAD_AUTHENTICATION_METHOD,
            Self::Redirected { permanent: true, .. } => ReasonCode::SERVER_MOVED,
            Self::Redirected { permanent: false, .. } => ReasonCode::USE_ANOTHER_SERVER,
            Self::ConnectTimeout(_) => ReasonCode::UNSPECIFIED_ERROR,
            Self::KeepAlive(_) | Self::NotReading => ReasonCode::KEEP_ALIVE_TIMEOUT,
            Self::CannotSave => ReasonCode::SERVER_UNAVAILABLE,
            Self::TakenOver => ReasonCode::SESSION_TAKEN_OVER,
            Self::Stalled(_) | Self::TooManyFilters(_) => ReasonCode::QUOTA_EXCEEDED,
            Self::Shutdown => ReasonCode::SERVER_SHUTTING_DOWN,
        })
    }

    /// The words for the client, who is not told why its credentials failed.
    pub(crate) fn reason_string(&self) -> String {
        match self {
            Self::AuthFailed(_) => "authentication failed".to_owned(),
            _ => self.to_string(),
        }
    }
}

fn show_farewell(reason: ReasonCode) -> String {
    if reason == ReasonCode::SUCCESS { String::new() } else { format!(" with {reason}") }
}

fn show_opening(first_byte: u8) -> String {
    match (first_byte, PacketType::from_u8(first_byte >> 4)) {
        (0x16, _) => "looks like TLS, and the listener is plain MQTT".to_owned(),
        (b'G' | b'H', _) => {
            "looks like HTTP or WebSocket, and the listener is plain MQTT".to_owned()
        }
        (b'P' | b'\r', _) => {
            "looks like a PROXY header, and the listener expects none here (proxies)".to_owned()
        }
        (_, Some(packet_type)) => {
            format!("starts with 0x{first_byte:02X}, as a {packet_type} would")
        }
        (_, None) => format!("starts with 0x{first_byte:02X}, which is not MQTT"),
    }
}

/// Why a publish, a will or a filter was turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[doc(hidden)]
pub enum Refusal {
    #[error("clients cannot publish under $SYS/")]
    SystemTopic,
    #[error("the topic has more than {0} levels (limits.max_topic_levels)")]
    TopicTooDeep(usize),
    #[error("the payload is marked as UTF-8, and is not")]
    PayloadFormat,
    #[error("this broker takes no QoS above {0} (mqtt.max_qos)")]
    QoSTooHigh(QoS),
    #[error("retained messages are turned off (mqtt.retain)")]
    RetainOff,
    #[error("the queue of an offline subscriber is full (queue.when_full is \"refuse\")")]
    QueueFull,
    #[error("the broker's memory is used up (limits.memory_budget)")]
    MemoryBudget,
    #[error("the filter has more than {0} levels (limits.max_topic_levels)")]
    FilterTooDeep(usize),
    #[error("the client has reached its limit of {0} subscriptions (limits.max_subscriptions)")]
    TooManySubscriptions(usize),
    #[error("the client has not taken the retained messages of its earlier subscriptions")]
    TooManyReplays,
    #[error("the filter is listed in mqtt.refused_filters")]
    FilterListed,
    #[error("wildcards are turned off (mqtt.wildcard_subscriptions)")]
    WildcardsOff,
    #[error("shared subscriptions are turned off (mqtt.shared_subscriptions)")]
    SharedOff,
    #[error("subscription identifiers are turned off (mqtt.subscription_identifiers)")]
    IdentifiersOff,
    #[error("a test fault refused it with {0}")]
    Injected(ReasonCode),
}

impl Refusal {
    pub fn reason_code(self) -> ReasonCode {
        match self {
            Self::Injected(reason) => reason,
            Self::SystemTopic => ReasonCode::NOT_AUTHORIZED,
            Self::TopicTooDeep(_) => ReasonCode::TOPIC_NAME_INVALID,
            Self::PayloadFormat => ReasonCode::PAYLOAD_FORMAT_INVALID,
            Self::QoSTooHigh(_) => ReasonCode::QOS_NOT_SUPPORTED,
            Self::RetainOff => ReasonCode::RETAIN_NOT_SUPPORTED,
            Self::QueueFull
            | Self::MemoryBudget
            | Self::TooManySubscriptions(_)
            | Self::TooManyReplays => ReasonCode::QUOTA_EXCEEDED,
            Self::FilterTooDeep(_) => ReasonCode::TOPIC_FILTER_INVALID,
            Self::FilterListed => ReasonCode::UNSPECIFIED_ERROR,
            Self::WildcardsOff => ReasonCode::WILDCARD_SUBSCRIPTIONS_NOT_SUPPORTED,
            Self::SharedOff => ReasonCode::SHARED_SUBSCRIPTIONS_NOT_SUPPORTED,
            Self::IdentifiersOff => ReasonCode::SUBSCRIPTION_IDENTIFIERS_NOT_SUPPORTED,
        }
    }
}

impl From<Refusal> for CloseCause {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Why a message will not reach a subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[doc(hidden)]
pub enum DropCause {
    #[error("the client's queue is full (queue.max_memory)")]
    QueueFull,
    #[error("the client's queue is full (queue.max_disk)")]
    DiskQuota,
    #[error("the disk is not keeping up, and QoS 0 does not wait for it")]
    DiskBehind,
    #[error("the broker's memory is nearly used up (limits.memory_budget)")]
    MemoryBudget,
    #[error("the client is offline, and QoS 0 is not queued")]
    Offline,
    #[error("the Message Expiry Interval has passed")]
    Expired,
    #[error("larger than the client's Maximum Packet Size")]
    TooLarge,
    #[error("the client answered with {0}")]
    Rejected(ReasonCode),
    #[error("the session ended before delivery was complete")]
    SessionEnded,
    #[error("the last member left the shared group")]
    GroupEnded,
    #[error("the message is the client's will, and was refused: {0}")]
    WillRefused(Refusal),
    #[error("the client's connection ended while its own publishes waited, unacknowledged")]
    NeverAccepted,
    #[error("the broker shut down, and keeps its state in memory only")]
    Shutdown,
    #[error("a test wiped the broker's state")]
    Wiped,
}
