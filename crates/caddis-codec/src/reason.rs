//! Reason codes, and the packets that may carry each (5.0 table 2-6).

use std::fmt;

use crate::{PacketType, QoS};

/// An MQTT 5.0 reason code. The return codes of 3.x decode to the 5.0 code with their meaning.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct ReasonCode(u8);

macro_rules! reason_codes {
    ($($code:literal $constant:ident $name:literal in $($packet:ident)|+;)+) => {
        impl ReasonCode {
            $(
                #[doc = concat!(stringify!($code), ": ", $name, ".")]
                pub const $constant: Self = Self($code);
            )+

            /// The code with this value, if the standard defines one.
            pub const fn from_u8(code: u8) -> Option<Self> {
                match code {
                    $($code)|+ => Some(Self(code)),
                    _ => None,
                }
            }

            /// The standard's name for the code.
            pub const fn name(self) -> &'static str {
                match self.0 {
                    $($code => $name,)+
                    _ => "",
                }
            }

            /// Whether a 5.0 packet of this type may carry the code.
            pub const fn is_allowed_in(self, packet: PacketType) -> bool {
                match self.0 {
                    $($code => matches!(packet, $(PacketType::$packet)|+),)+
                    _ => false,
                }
            }
        }
    };
}

reason_codes! {
    0x00 SUCCESS "Success"
        in ConnAck | PubAck | PubRec | PubRel | PubComp | SubAck | UnsubAck | Disconnect | Auth;
    0x01 GRANTED_QOS_1 "Granted QoS 1" in SubAck;
    0x02 GRANTED_QOS_2 "Granted QoS 2" in SubAck;
    0x04 DISCONNECT_WITH_WILL "Disconnect with Will Message" in Disconnect;
    0x10 NO_MATCHING_SUBSCRIBERS "No matching subscribers" in PubAck | PubRec;
    0x11 NO_SUBSCRIPTION_EXISTED "No subscription existed" in UnsubAck;
    0x18 CONTINUE_AUTHENTICATION "Continue authentication" in Auth;
    0x19 REAUTHENTICATE "Re-authenticate" in Auth;
    0x80 UNSPECIFIED_ERROR "Unspecified error"
        in ConnAck | PubAck | PubRec | SubAck | UnsubAck | Disconnect;
    0x81 MALFORMED_PACKET "Malformed Packet" in ConnAck | Disconnect;
    0x82 PROTOCOL_ERROR "Protocol Error" in ConnAck | Disconnect;
    0x83 IMPLEMENTATION_SPECIFIC_ERROR "Implementation specific error"
        in ConnAck | PubAck | PubRec | SubAck | UnsubAck | Disconnect;
    0x84 UNSUPPORTED_PROTOCOL_VERSION "Unsupported Protocol Version" in ConnAck;
    0x85 CLIENT_IDENTIFIER_NOT_VALID "Client Identifier not valid" in ConnAck;
    0x86 BAD_USER_NAME_OR_PASSWORD "Bad User Name or Password" in ConnAck;
    0x87 NOT_AUTHORIZED "Not authorized"
        in ConnAck | PubAck | PubRec | SubAck | UnsubAck | Disconnect;
    0x88 SERVER_UNAVAILABLE "Server unavailable" in ConnAck;
    0x89 SERVER_BUSY "Server busy" in ConnAck | Disconnect;
    0x8A BANNED "Banned" in ConnAck;
    0x8B SERVER_SHUTTING_DOWN "Server shutting down" in Disconnect;
    0x8C BAD_AUTHENTICATION_METHOD "Bad authentication method" in ConnAck | Disconnect;
    0x8D KEEP_ALIVE_TIMEOUT "Keep Alive timeout" in Disconnect;
    0x8E SESSION_TAKEN_OVER "Session taken over" in Disconnect;
    0x8F TOPIC_FILTER_INVALID "Topic Filter invalid" in SubAck | UnsubAck | Disconnect;
    0x90 TOPIC_NAME_INVALID "Topic Name invalid" in ConnAck | PubAck | PubRec | Disconnect;
    0x91 PACKET_IDENTIFIER_IN_USE "Packet Identifier in use" in PubAck | PubRec | SubAck | UnsubAck;
    0x92 PACKET_IDENTIFIER_NOT_FOUND "Packet Identifier not found" in PubRel | PubComp;
    0x93 RECEIVE_MAXIMUM_EXCEEDED "Receive Maximum exceeded" in Disconnect;
    0x94 TOPIC_ALIAS_INVALID "Topic Alias invalid" in Disconnect;
    0x95 PACKET_TOO_LARGE "Packet too large" in ConnAck | Disconnect;
    0x96 MESSAGE_RATE_TOO_HIGH "Message rate too high" in Disconnect;
    0x97 QUOTA_EXCEEDED "Quota exceeded" in ConnAck | PubAck | PubRec | SubAck | Disconnect;
    0x98 ADMINISTRATIVE_ACTION "Administrative action" in Disconnect;
    0x99 PAYLOAD_FORMAT_INVALID "Payload format invalid" in ConnAck | PubAck | PubRec | Disconnect;
    0x9A RETAIN_NOT_SUPPORTED "Retain not supported" in ConnAck | Disconnect;
    0x9B QOS_NOT_SUPPORTED "QoS not supported" in ConnAck | Disconnect;
    0x9C USE_ANOTHER_SERVER "Use another server" in ConnAck | Disconnect;
    0x9D SERVER_MOVED "Server moved" in ConnAck | Disconnect;
    0x9E SHARED_SUBSCRIPTIONS_NOT_SUPPORTED "Shared Subscriptions not supported"
        in SubAck | Disconnect;
    0x9F CONNECTION_RATE_EXCEEDED "Connection rate exceeded" in ConnAck | Disconnect;
    0xA0 MAXIMUM_CONNECT_TIME "Maximum connect time" in Disconnect;
    0xA1 SUBSCRIPTION_IDENTIFIERS_NOT_SUPPORTED "Subscription Identifiers not supported"
        in SubAck | Disconnect;
    0xA2 WILDCARD_SUBSCRIPTIONS_NOT_SUPPORTED "Wildcard Subscriptions not supported"
        in SubAck | Disconnect;
}

/// The CONNACK return codes of 3.x, by their number.
const CONNECT_RETURN_CODES: [ReasonCode; 6] = [
    ReasonCode::SUCCESS,
    ReasonCode::UNSUPPORTED_PROTOCOL_VERSION,
    ReasonCode::CLIENT_IDENTIFIER_NOT_VALID,
    ReasonCode::SERVER_UNAVAILABLE,
    ReasonCode::BAD_USER_NAME_OR_PASSWORD,
    ReasonCode::NOT_AUTHORIZED,
];

impl ReasonCode {
    /// The SUBACK code that grants `qos`.
    pub const fn granted(qos: QoS) -> Self {
        Self(qos as u8)
    }

    /// The byte that stands for the code in 5.0.
    pub const fn as_u8(self) -> u8 {
        self.0
    }

    /// Whether the code reports a failure: 0x80 or above.
    pub const fn is_failure(self) -> bool {
        self.0 >= 0x80
    }

    /// Code 0 goes by three names.
    pub(crate) fn name_in(self, packet: PacketType) -> &'static str {
        match (self, packet) {
            (Self::SUCCESS, PacketType::SubAck) => "Granted QoS 0",
            (Self::SUCCESS, PacketType::Disconnect) => "Normal disconnection",
            _ => self.name(),
        }
    }

    /// The code with the meaning of a 3.x CONNACK return code, 0 to 5.
    pub fn from_connect_return_code(code: u8) -> Option<Self> {
        CONNECT_RETURN_CODES.get(usize::from(code)).copied()
    }

    /// The 3.x CONNACK return code nearest in meaning.
    pub(crate) fn connect_return_code(self) -> u8 {
        match self {
            Self::SUCCESS => 0,
            Self::UNSUPPORTED_PROTOCOL_VERSION => 1,
            Self::CLIENT_IDENTIFIER_NOT_VALID => 2,
            Self::BAD_USER_NAME_OR_PASSWORD => 4,
            Self::NOT_AUTHORIZED
            | Self::BANNED
            | Self::BAD_AUTHENTICATION_METHOD
            | Self::TOPIC_NAME_INVALID
            | Self::RETAIN_NOT_SUPPORTED
            | Self::QOS_NOT_SUPPORTED => 5,
            _ => 3,
        }
    }
}

impl fmt::Display for ReasonCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{:02X} {}", self.0, self.name())
    }
}

impl fmt::Debug for ReasonCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
