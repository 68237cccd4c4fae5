//! The small enumerations that every packet uses.

use std::fmt;

/// A version of MQTT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Version {
    /// MQTT 3.1: protocol name `MQIsdp`, level 3.
    V3_1,
    /// MQTT 3.1.1: protocol name `MQTT`, level 4.
    V3_1_1,
    /// MQTT 5.0: protocol name `MQTT`, level 5.
    V5,
}

impl Version {
    pub(crate) const ALL: [Self; 3] = [Self::V3_1, Self::V3_1_1, Self::V5];

    pub(crate) fn protocol_name(self) -> &'static str {
        match self {
            Self::V3_1 => "MQIsdp",
            Self::V3_1_1 | Self::V5 => "MQTT",
        }
    }

    pub(crate) fn protocol_level(self) -> u8 {
        match self {
            Self::V3_1 => 3,
            Self::V3_1_1 => 4,
            Self::V5 => 5,
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::V3_1 => "3.1",
            Self::V3_1_1 => "3.1.1",
            Self::V5 => "5.0",
        })
    }
}

/// How hard a message is delivered. Displays as its number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum QoS {
    /// QoS 0.
    #[default]
    AtMostOnce = 0,
    /// QoS 1.
    AtLeastOnce = 1,
    /// QoS 2.
    ExactlyOnce = 2,
}

impl QoS {
    /// The level with this number, if there is one.
    #[inline]
    pub const fn from_u8(level: u8) -> Option<Self> {
        match level {
            0 => Some(Self::AtMostOnce),
            1 => Some(Self::AtLeastOnce),
            2 => Some(Self::ExactlyOnce),
            _ => None,
        }
    }
}

impl fmt::Display for QoS {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as u8).fmt(f)
    }
}

/// The type of a packet. Displays as the standard spells it, such as `PUBACK`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
#[expect(missing_docs, reason = "the variants are the standard's own names")]
pub enum PacketType {
    Connect = 1,
    ConnAck,
    Publish,
    PubAck,
    PubRec,
    PubRel,
    PubComp,
    Subscribe,
    SubAck,
    Unsubscribe,
    UnsubAck,
    PingReq,
    PingResp,
    Disconnect,
    Auth,
}

impl PacketType {
    const ALL: [(Self, &'static str); 15] = [
        (Self::Connect, "CONNECT"),
        (Self::ConnAck, "CONNACK"),
        (Self::Publish, "PUBLISH"),
        (Self::PubAck, "PUBACK"),
        (Self::PubRec, "PUBREC"),
        (Self::PubRel, "PUBREL"),
        (Self::PubComp, "PUBCOMP"),
        (Self::Subscribe, "SUBSCRIBE"),
        (Self::SubAck, "SUBACK"),
        (Self::Unsubscribe, "UNSUBSCRIBE"),
        (Self::UnsubAck, "UNSUBACK"),
        (Self::PingReq, "PINGREQ"),
        (Self::PingResp, "PINGRESP"),
        (Self::Disconnect, "DISCONNECT"),
        (Self::Auth, "AUTH"),
    ];

    /// The type with this number, 1 to 15.
    #[inline]
    pub fn from_u8(number: u8) -> Option<Self> {
        let (packet_type, _) = Self::ALL.get(usize::from(number).checked_sub(1)?)?;
        Some(*packet_type)
    }

    /// The first byte of a packet of this type, with the flags that table 2-2 fixes for it.
    #[inline]
    pub(crate) fn first_byte(self) -> u8 {
        let flags = match self {
            Self::PubRel | Self::Subscribe | Self::Unsubscribe => 0b0010,
            _ => 0,
        };
        (self as u8) << 4 | flags
    }
}

impl fmt::Display for PacketType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::ALL[*self as usize - 1].1)
    }
}
