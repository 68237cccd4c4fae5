//! The rules that one packet can break, each with its reason code and its clause in both standards.

use crate::{PacketType, ReasonCode, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    pub(crate) reason: ReasonCode,
    in_v5: &'static str,
    /// MQTT 3.1 numbers no clauses, so it borrows those of 3.1.1.
    in_v3: &'static str,
}

impl Rule {
    pub(crate) fn clause(self, version: Version) -> &'static str {
        if version == Version::V5 { self.in_v5 } else { self.in_v3 }
    }

    const fn new(reason: ReasonCode, in_v5: &'static str, in_v3: &'static str) -> Self {
        Self { reason, in_v5, in_v3 }
    }
}

const fn malformed(in_v5: &'static str, in_v3: &'static str) -> Rule {
    Rule::new(ReasonCode::MALFORMED_PACKET, in_v5, in_v3)
}

const fn forbidden(in_v5: &'static str, in_v3: &'static str) -> Rule {
    Rule::new(ReasonCode::PROTOCOL_ERROR, in_v5, in_v3)
}

pub(crate) const fn forbidden_in_v5(clause: &'static str) -> Rule {
    forbidden(clause, clause)
}

pub(crate) const PACKET_TYPE: Rule = malformed("section 2.1.2", "section 2.2.1");
pub(crate) const HEADER_FLAGS: Rule = malformed("MQTT-2.1.3-1", "MQTT-2.2.2-2");
pub(crate) const REMAINING_LENGTH: Rule = malformed("section 2.1.4", "section 2.2.3");
pub(crate) const VARINT_LENGTH: Rule = malformed("section 1.5.5", "section 2.2.3");
pub(crate) const VARINT_MINIMAL: Rule = malformed("MQTT-1.5.5-1", "section 2.2.3");
pub(crate) const PACKET_SIZE: Rule =
    Rule::new(ReasonCode::PACKET_TOO_LARGE, "MQTT-3.2.2-15", "section 2.2.3");
pub(crate) const STRING_LENGTH: Rule = malformed("section 1.5.4", "section 1.5.3");
pub(crate) const BINARY_LENGTH: Rule = malformed("section 1.5.6", "section 3.1.3");
pub(crate) const UTF8: Rule = malformed("MQTT-1.5.4-1", "MQTT-1.5.3-1");
pub(crate) const NULL_CHARACTER: Rule = malformed("MQTT-1.5.4-2", "MQTT-1.5.3-2");
pub(crate) const PACKET_ID: Rule = forbidden("MQTT-2.2.1-3", "MQTT-2.3.1-1");
pub(crate) const ACK_PACKET_ID: Rule = forbidden("MQTT-2.2.1-5", "MQTT-2.3.1-6");
pub(crate) const SUBACK_PACKET_ID: Rule = forbidden("MQTT-2.2.1-6", "MQTT-2.3.1-7");
pub(crate) const PROPERTY_LENGTH_MISSING: Rule = malformed("MQTT-2.2.2-1", "MQTT-2.2.2-1");
pub(crate) const PROPERTY_LENGTH: Rule = malformed("section 2.2.2.1", "section 2.2.2.1");
pub(crate) const PROPERTY: Rule = malformed("section 2.2.2.2", "section 2.2.2.2");

/// The rule that lists the reason codes of a packet.
pub(crate) const fn reason_code(packet_type: PacketType) -> Rule {
    match packet_type {
        PacketType::ConnAck => forbidden("MQTT-3.2.2-8", "section 3.2.2.3"),
        PacketType::PubAck => forbidden_in_v5("MQTT-3.4.2-1"),
        PacketType::PubRec => forbidden_in_v5("MQTT-3.5.2-1"),
        PacketType::PubRel => forbidden_in_v5("MQTT-3.6.2-1"),
        PacketType::PubComp => forbidden_in_v5("MQTT-3.7.2-1"),
        PacketType::SubAck => forbidden("MQTT-3.9.3-2", "MQTT-3.9.3-2"),
        PacketType::UnsubAck => forbidden_in_v5("MQTT-3.11.3-2"),
        PacketType::Disconnect => forbidden_in_v5("MQTT-3.14.2-1"),
        PacketType::Auth => forbidden_in_v5("MQTT-3.15.2-1"),
        _ => forbidden_in_v5("section 2.4"),
    }
}

pub(crate) const PROTOCOL_NAME: Rule = malformed("MQTT-3.1.2-1", "MQTT-3.1.2-1");
pub(crate) const PROTOCOL_LEVEL: Rule =
    Rule::new(ReasonCode::UNSUPPORTED_PROTOCOL_VERSION, "MQTT-3.1.2-2", "MQTT-3.1.2-2");
pub(crate) const CONNECT_RESERVED: Rule = malformed("MQTT-3.1.2-3", "MQTT-3.1.2-3");
pub(crate) const WILL_QOS_UNUSED: Rule = malformed("MQTT-3.1.2-11", "MQTT-3.1.2-13");
pub(crate) const WILL_QOS: Rule = malformed("MQTT-3.1.2-12", "MQTT-3.1.2-14");
pub(crate) const WILL_RETAIN_UNUSED: Rule = malformed("MQTT-3.1.2-13", "MQTT-3.1.2-15");
pub(crate) const PASSWORD_ALONE: Rule = malformed("section 3.1.2.9", "MQTT-3.1.2-22");
pub(crate) const CLIENT_ID_MISSING: Rule = malformed("MQTT-3.1.3-3", "MQTT-3.1.3-3");
pub(crate) const WILL_MISSING: Rule = malformed("MQTT-3.1.2-9", "MQTT-3.1.2-9");
pub(crate) const USER_NAME_MISSING: Rule = malformed("MQTT-3.1.2-17", "MQTT-3.1.2-19");
pub(crate) const PASSWORD_MISSING: Rule = malformed("MQTT-3.1.2-19", "MQTT-3.1.2-21");
pub(crate) const AUTH_DATA_ALONE: Rule = forbidden_in_v5("section 3.1.2.11.10");
pub(crate) const AUTH_METHOD_MISSING: Rule = forbidden_in_v5("section 3.15.2.2.2");
pub(crate) const CONNACK_RESERVED: Rule = malformed("MQTT-3.2.2-1", "section 3.2.2.1");
pub(crate) const CONNACK_SESSION: Rule = forbidden("MQTT-3.2.2-6", "MQTT-3.2.2-4");

pub(crate) const DUP_AT_QOS_0: Rule = malformed("MQTT-3.3.1-2", "MQTT-3.3.1-2");
pub(crate) const PUBLISH_QOS: Rule = malformed("MQTT-3.3.1-4", "MQTT-3.3.1-4");
pub(crate) const TOPIC_ALIAS: Rule =
    Rule::new(ReasonCode::TOPIC_ALIAS_INVALID, "MQTT-3.3.2-8", "MQTT-3.3.2-8");
pub(crate) const TOPIC_EMPTY: Rule = forbidden("MQTT-4.7.3-1", "MQTT-4.7.3-1");
pub(crate) const TOPIC_LENGTH: Rule = malformed("MQTT-4.7.3-3", "MQTT-4.7.3-3");
pub(crate) const TOPIC_WILDCARD: Rule = forbidden("MQTT-3.3.2-2", "MQTT-3.3.2-2");
pub(crate) const WILL_TOPIC_WILDCARD: Rule = forbidden("MQTT-4.7.0-1", "MQTT-4.7.1-1");
pub(crate) const RESPONSE_TOPIC: Rule = forbidden_in_v5("MQTT-3.3.2-14");

pub(crate) const FILTER_EMPTY: Rule = malformed("MQTT-4.7.3-1", "MQTT-4.7.3-1");
pub(crate) const MULTI_LEVEL: Rule = malformed("MQTT-4.7.1-1", "MQTT-4.7.1-2");
pub(crate) const SINGLE_LEVEL: Rule = malformed("MQTT-4.7.1-2", "MQTT-4.7.1-3");
pub(crate) const SHARE_NAME_EMPTY: Rule = malformed("MQTT-4.8.2-1", "5.0 MQTT-4.8.2-1");
pub(crate) const SHARE_SYNTAX: Rule = malformed("MQTT-4.8.2-2", "5.0 MQTT-4.8.2-2");
pub(crate) const SUBSCRIBE_EMPTY: Rule = forbidden("MQTT-3.8.3-2", "MQTT-3.8.3-3");
pub(crate) const OPTIONS_RESERVED: Rule = malformed("MQTT-3.8.3-5", "MQTT-3.8.3-4");
pub(crate) const OPTIONS_VALUE: Rule = forbidden("section 3.8.3.1", "MQTT-3.8.3-4");
pub(crate) const SHARED_NO_LOCAL: Rule = forbidden_in_v5("MQTT-3.8.3-4");
pub(crate) const SUBACK_EMPTY: Rule = forbidden("MQTT-3.9.3-2", "MQTT-3.8.4-5");
pub(crate) const UNSUBSCRIBE_EMPTY: Rule = forbidden("MQTT-3.10.3-2", "MQTT-3.10.3-2");
