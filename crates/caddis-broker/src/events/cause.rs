//! Causes, in the words that the log and the Reason String both use.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use caddis_codec::{PacketType, QoS, ReasonCode, Version};
use humantime::format_duration;
use strum::{EnumDiscriminants, VariantNames};

use super::{FrameFault, HandshakeFault};
use crate::message::TOPIC;

/// The names are labels in metrics and in the API, so a variant that is renamed must keep its own.
pub(crate) trait Cause: VariantNames {
    fn index(&self) -> usize;

    fn kind(&self) -> &'static str {
        Self::VARIANTS[self.index()]
    }
}

macro_rules! causes {
    ($($cause:ty: $kind:ty),+) => {$(
        impl Cause for $cause {
            fn index(&self) -> usize {
                <$kind>::from(self) as usize
            }
        }
    )+};
}

causes!(CloseCause: CloseCauseKind, Refusal: RefusalKind, DropCause: DropCauseKind);

/// Why a connection ended.
#[derive(Debug, thiserror::Error, EnumDiscriminants, VariantNames)]
#[strum(serialize_all = "snake_case")]
#[strum_discriminants(name(CloseCauseKind), vis(pub(super)))]
#[doc(hidden)]
pub enum CloseCause {
    #[error("the client sent DISCONNECT{}", show_reason(*.0))]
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
    #[error("client ids that start with $bridge/ belong to this broker's own bridges")]
    ReservedClientId,
    #[error("the client id does not start with the listener's client_id_prefix")]
    ClientIdPrefix,
    #[error(
        "the listener takes the user name as the client id (user_as_client_id), and there is none that fits"
    )]
    NoUserForClientId,
    #[error("MQTT {0} is not among the listener's mqtt_versions")]
    VersionNotListed(Version),
    #[error("the client did not authenticate, and auth.allow_anonymous is off")]
    Anonymous,
    #[error("{0}")]
    BadLogin(String),
    #[error("its address has had too many failed logins (limits.max_failed_logins)")]
    TooManyFailures,
    #[error("too many passwords are waiting to be checked")]
    HashingBusy,
    #[error("the callback could not check the login: {0}")]
    CallbackFailed(String),
    #[error(
        "the client id belongs to a session of the user {}; to release it, delete the session through \
         the admin API or connect as that user with a clean session (auth.protect_sessions)",
        Quoted(.0)
    )]
    SessionProtected(Arc<str>),
    #[error("its {0} is banned for another {1} s")]
    Banned(&'static str, u32),
    #[error("an administrator disconnected it")]
    Dismissed,
    #[error("the client's token has expired")]
    TokenExpired,
    #[error("the client may no longer be connected: {0}")]
    Withdrawn(String),
    #[error("there are {1} connections already (limits.{0})")]
    TooManyConnections(&'static str, usize),
    #[error("{1} connections are still being set up (limits.{0})")]
    TooManyHandshakes(&'static str, usize),
    #[error("the client sends more than {1} a second (limits.{0})")]
    TooFast(&'static str, String),
    /// With why the broker is not healthy, if it is not.
    #[error("{}", .0.unwrap_or("this is a health check"))]
    HealthProbe(Option<&'static str>),
    #[error(
        "the broker cannot save a session or will at the moment, since its disk is full or failing"
    )]
    CannotSave,
    #[error("the authentication method {} is not one that this broker offers", Quoted(.0))]
    UnknownAuthMethod(String),
    #[error("authentication failed: {}", Quoted(.0))]
    AuthFailed(String),
    #[error("this broker sends its clients to {}", Quoted(server))]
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
    #[error(
        "the client's queue is full and it took only {taken} of its messages in {}, while other \
        subscribers went without theirs (queue.stall_timeout)",
        format_duration(*.timeout)
    )]
    Starving { taken: u32, timeout: Duration },
    #[error("the broker is shutting down")]
    Shutdown,
    #[error("the node that had the session no longer serves it; connect again")]
    OwnerChanged,
    #[error("the node that relayed it has gone, or has lost touch with the owner")]
    RelayLost,
    #[error("protocol error: {0}")]
    BadRelayedFrame(String),
    #[error("{0}")]
    ClusterUnavailable(&'static str),
}

pub(crate) const LOG_FAILS: &str =
    "the cluster cannot save at the moment, since NATS takes no writes";

/// As the error of a read, it ends a relayed connection for the reason that the other node found.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct RelayedClose(pub(crate) CloseCause);

impl CloseCause {
    /// The code to tell the client, or nothing if it was the client that left.
    pub fn reason_code(&self) -> Option<ReasonCode> {
        Some(match self {
            Self::ClientLeft(_)
            | Self::Silent
            | Self::Hangup
            | Self::HangupMidPacket
            | Self::Handshake(_)
            | Self::RelayLost
            | Self::Network(_) => return None,
            Self::BadPacket(error) => error.reason_code(),
            Self::NotConnect(_)
            | Self::BadFrame(_)
            | Self::BadRelayedFrame(_)
            | Self::Violation(_)
            | Self::ServerPacket(_)
            | Self::WrongAck(..) => ReasonCode::PROTOCOL_ERROR,
            Self::AliasTooHigh { .. } => ReasonCode::TOPIC_ALIAS_INVALID,
            Self::ReceiveMaximum(_) => ReasonCode::RECEIVE_MAXIMUM_EXCEEDED,
            Self::ReplyTooLarge(_) => ReasonCode::PACKET_TOO_LARGE,
            Self::Refused(refusal) => refusal.reason_code(),
            Self::EmptyClientId(_) | Self::ReservedClientId => {
                ReasonCode::CLIENT_IDENTIFIER_NOT_VALID
            }
            Self::VersionNotListed(_) => ReasonCode::UNSUPPORTED_PROTOCOL_VERSION,
            Self::Anonymous
            | Self::ClientIdPrefix
            | Self::NoUserForClientId
            | Self::AuthFailed(_)
            | Self::SessionProtected(_)
            | Self::Withdrawn(_) => ReasonCode::NOT_AUTHORIZED,
            Self::TooManyFailures => ReasonCode::CONNECTION_RATE_EXCEEDED,
            Self::HashingBusy | Self::TooManyHandshakes(..) => ReasonCode::SERVER_BUSY,
            Self::Banned(..) => ReasonCode::BANNED,
            Self::Dismissed => ReasonCode::ADMINISTRATIVE_ACTION,
            Self::TokenExpired => ReasonCode::MAXIMUM_CONNECT_TIME,
            Self::TooFast(..) => ReasonCode::MESSAGE_RATE_TOO_HIGH,
            Self::BadLogin(_) => ReasonCode::BAD_USER_NAME_OR_PASSWORD,
            Self::HealthProbe(Some(_)) => ReasonCode::SERVER_UNAVAILABLE,
            Self::UnknownAuthMethod(_) | Self::HealthProbe(None) => {
                ReasonCode::BAD_AUTHENTICATION_METHOD
            }
            Self::Redirected { permanent: true, .. } => ReasonCode::SERVER_MOVED,
            Self::Redirected { permanent: false, .. } => ReasonCode::USE_ANOTHER_SERVER,
            Self::ConnectTimeout(_) => ReasonCode::UNSPECIFIED_ERROR,
            Self::KeepAlive(_) | Self::NotReading => ReasonCode::KEEP_ALIVE_TIMEOUT,
            Self::CannotSave | Self::CallbackFailed(_) | Self::ClusterUnavailable(_) => {
                ReasonCode::SERVER_UNAVAILABLE
            }
            Self::TakenOver => ReasonCode::SESSION_TAKEN_OVER,
            Self::Stalled(_)
            | Self::Starving { .. }
            | Self::TooManyFilters(_)
            | Self::TooManyConnections(..) => ReasonCode::QUOTA_EXCEEDED,
            Self::Shutdown | Self::OwnerChanged => ReasonCode::SERVER_SHUTTING_DOWN,
        })
    }

    /// The words for the client, who is told nothing of other users, nor why its credentials failed.
    pub(crate) fn reason_string(&self) -> String {
        match self {
            Self::AuthFailed(_) => "authentication failed".to_owned(),
            Self::BadLogin(_) => "the user name or password is wrong".to_owned(),
            Self::CallbackFailed(_) => "the login cannot be checked at the moment".to_owned(),
            Self::SessionProtected(_) => {
                "the client id belongs to another user's session".to_owned()
            }
            Self::Refused(refusal) => refusal.reason_string(),
            _ => self.to_string(),
        }
    }
}

fn show_reason(reason: ReasonCode) -> String {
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

/// Why the rules keep a client from a topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[doc(hidden)]
pub enum Denial {
    #[error("the rule {0} denies it")]
    Rule(Arc<String>),
    #[error("no rule allows it")]
    NoRule,
    #[error(
        "no rule allows it, and patterns do not count for a client id or user name with +, # or /"
    )]
    OddName,
}

/// Why a publish, a will or a filter was turned down.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error, EnumDiscriminants, VariantNames)]
#[strum(serialize_all = "snake_case")]
#[strum_discriminants(name(RefusalKind), vis(pub(super)))]
#[doc(hidden)]
pub enum Refusal {
    #[error("clients cannot publish under $SYS/")]
    SystemTopic,
    #[error("the topic has more than {0} levels (limits.max_topic_levels)")]
    TopicTooDeep(usize),
    #[error("its {0} holds a control character or a noncharacter (mqtt.control_characters)")]
    ControlCharacter(&'static str),
    #[error("the payload is marked as UTF-8, and is not")]
    PayloadFormat,
    #[error("this broker takes no QoS above {0} (mqtt.max_qos)")]
    #[strum(serialize = "qos_too_high")]
    QoSTooHigh(QoS),
    #[error("retained messages are turned off (mqtt.retain)")]
    RetainOff,
    #[error("the queue of an offline subscriber is full (queue.when_full is \"refuse\")")]
    QueueFull,
    #[error("the broker's memory is used up (limits.memory_budget)")]
    MemoryBudget,
    #[error("the store is full (storage.max_size)")]
    StoreFull,
    #[error("a saved message may have at most {0} bytes, which is 1/128 of storage.max_size")]
    TooLargeToStore(usize),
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
    #[error("not authorized: {0}")]
    Denied(Denial),
    #[error("its will is not authorized: {0}")]
    WillDenied(Denial),
    #[error("there are {0} sessions already (limits.max_sessions)")]
    TooManySessions(usize),
    #[error("{0} topics have a retained message already (limits.max_retained_messages)")]
    TooManyRetained(usize),
    #[error("a retained payload may have at most {0} bytes (limits.max_retained_size)")]
    RetainedTooLarge(usize),
    #[error("a test fault refused it with {0}")]
    Injected(ReasonCode),
}

impl Refusal {
    /// Whether the same message may be taken later.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(self, Self::QueueFull | Self::MemoryBudget | Self::StoreFull)
    }

    /// The words for the client, who is not shown the rules.
    pub(crate) fn reason_string(&self) -> String {
        match self {
            Self::Denied(_) => {
                "not authorized for this topic; the broker's log names the rule".to_owned()
            }
            Self::WillDenied(_) => {
                "not authorized for the will's topic; the broker's log names the rule".to_owned()
            }
            _ => self.to_string(),
        }
    }

    pub fn reason_code(&self) -> ReasonCode {
        match self {
            Self::Injected(reason) => *reason,
            Self::SystemTopic | Self::Denied(_) | Self::WillDenied(_) => ReasonCode::NOT_AUTHORIZED,
            Self::TopicTooDeep(_) | Self::ControlCharacter(TOPIC) => ReasonCode::TOPIC_NAME_INVALID,
            Self::ControlCharacter(_) => ReasonCode::IMPLEMENTATION_SPECIFIC_ERROR,
            Self::PayloadFormat => ReasonCode::PAYLOAD_FORMAT_INVALID,
            Self::QoSTooHigh(_) => ReasonCode::QOS_NOT_SUPPORTED,
            Self::RetainOff => ReasonCode::RETAIN_NOT_SUPPORTED,
            Self::QueueFull
            | Self::MemoryBudget
            | Self::StoreFull
            | Self::TooLargeToStore(_)
            | Self::TooManySubscriptions(_)
            | Self::TooManySessions(_)
            | Self::TooManyRetained(_)
            | Self::RetainedTooLarge(_)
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
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error, EnumDiscriminants, VariantNames)]
#[strum(serialize_all = "snake_case")]
#[strum_discriminants(name(DropCauseKind), vis(pub(super)))]
#[doc(hidden)]
pub enum DropCause {
    #[error("the client's queue is full (queue.max_memory)")]
    QueueFull,
    #[error("the client's queue is full (queue.max_disk)")]
    DiskQuota,
    #[error("the store is nearly full (storage.max_size)")]
    StoreFull,
    #[error("that part of the store is damaged, and cannot be read")]
    Unreadable,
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
    #[error("the client may not read it: {0}")]
    Denied(Denial),
    #[error("the client has lost its right to read it since it was queued: {0}")]
    Withdrawn(Denial),
    #[error("it was saved with a control character in its {0} (mqtt.control_characters)")]
    ControlCharacter(&'static str),
    #[error("the client answered with {0}")]
    Rejected(ReasonCode),
    #[error("the far broker refused it with {0}")]
    FarRefused(ReasonCode),
    #[error("the far broker closes the connection whenever it gets this message, or ignores it")]
    FarClosed,
    #[error("larger than the far broker's Maximum Packet Size, or the bridge's max_packet_size")]
    FarTooLarge,
    #[error("it came over the bridge, and is larger than limits.max_packet_size")]
    Oversized,
    #[error("it came over the bridge, and its {0} breaks the standard")]
    Malformed(&'static str),
    #[error("it is retained at the far broker, and this broker's own retained message replaces it")]
    Superseded,
    #[error("no [[bridges.topics]] table gives it a valid topic on the other side")]
    Unmapped,
    #[error("the session ended before delivery was complete")]
    SessionEnded,
    #[error("an administrator deleted the session")]
    SessionDeleted,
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

impl DropCause {
    /// The kinds that Mosquitto counts as dropped: those for lack of room.
    pub(crate) const FOR_LACK_OF_ROOM: [usize; 5] = {
        use DropCauseKind::*;
        [QueueFull as _, DiskQuota as _, StoreFull as _, DiskBehind as _, MemoryBudget as _]
    };

    /// Whether it is the client's settings at work. One who subscribes to `#` is meant to get only what some rule allows.
    pub(crate) fn is_routine(&self) -> bool {
        matches!(self, Self::Offline | Self::Wiped | Self::Denied(Denial::NoRule))
    }
}
