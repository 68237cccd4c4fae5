//! `caddis-codec`.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use caddis_codec::*;
use tokio_util::codec::{Decoder, Encoder};

use super::*;

const _: fn(&str) -> Result<(), Error> = topic::validate_name;

const _: fn(&str) -> Result<(), Error> = topic::validate_filter;

const _: fn(&str) -> Option<(&str, &str)> = topic::split_shared;

const _: fn(&str, &str) -> bool = topic::matches;

const _: fn(Version) -> Codec = Codec::new;
const _: fn(Codec, usize) -> Codec = Codec::with_max_packet_size;
const _: fn(&Codec) -> Version = Codec::version;
implements!(Codec: Inert + Clone + Debug);
implements!(Codec: Decoder<Item = Packet, Error = CodecError>);
implements!(Codec: for<'a> Encoder<&'a Packet, Error = CodecError>);
implements!(Codec: Encoder<Packet, Error = CodecError>);

const _: fn(Error) -> CodecError = CodecError::Packet;
const _: fn(io::Error) -> CodecError = CodecError::Io;
implements!(CodecError: Shared + Debug + From<Error> + From<io::Error> + Display + std::error::Error);

const _: fn(&Error) -> &'static str = Error::field;
const _: fn(&Error) -> usize = Error::offset;
const _: fn(&Error) -> ReasonCode = Error::reason_code;
const _: fn(&Error) -> &'static str = Error::clause;
implements!(Error: Data + Display + std::error::Error);

fields! { Explanation; fields: Vec<Field>, packet: Result<Packet, Error> }
implements!(Explanation: Data);

fields! { Field; range: Range<usize>, name: &'static str, meaning: String }
implements!(Field: Data);

const _: fn(&[u8], Version) -> Explanation = explain;

const _: &[PacketType] = &[
    PacketType::Connect,
    PacketType::ConnAck,
    PacketType::Publish,
    PacketType::PubAck,
    PacketType::PubRec,
    PacketType::PubRel,
    PacketType::PubComp,
    PacketType::Subscribe,
    PacketType::SubAck,
    PacketType::Unsubscribe,
    PacketType::UnsubAck,
    PacketType::PingReq,
    PacketType::PingResp,
    PacketType::Disconnect,
    PacketType::Auth,
];
no_other_variants!(
    PacketType,
    [
        Connect,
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
        Auth
    ]
);
const _: fn(u8) -> Option<PacketType> = PacketType::from_u8;
implements!(PacketType: Data + Copy + Hash + Display);

const _: &[QoS] = &[QoS::AtMostOnce, QoS::AtLeastOnce, QoS::ExactlyOnce];
no_other_variants!(QoS, [AtMostOnce, AtLeastOnce, ExactlyOnce]);
const _: fn(u8) -> Option<QoS> = QoS::from_u8;
implements!(QoS: Data + Copy + Default + PartialOrd + Ord + Hash + Display);

const _: &[Version] = &[Version::V3_1, Version::V3_1_1, Version::V5];
implements!(Version: Data + Copy + PartialOrd + Ord + Hash + Display);

all_fields! { Ack; packet_id: u16, reason: ReasonCode, properties: Properties }
const _: fn(u16) -> Ack = Ack::new;
implements!(Ack: Data);

all_fields! { Auth; reason: ReasonCode, properties: Properties }
implements!(Auth: Data + Default);

all_fields! { ConnAck; session_present: bool, reason: ReasonCode, properties: Properties }
implements!(ConnAck: Data + Default);

fields! {
    Connect;
    version: Version,
    is_bridge: bool,
    client_id: String,
    clean_start: bool,
    keep_alive: u16,
    will: Option<Will>,
    username: Option<String>,
    password: Option<Bytes>,
    properties: Properties,
}
const _: fn(Version, &'static str) -> Connect = Connect::new;
implements!(Connect: Data);

all_fields! { Disconnect; reason: ReasonCode, properties: Properties }
implements!(Disconnect: Data + Default);

const _: fn(Box<Connect>) -> Packet = Packet::Connect;
const _: fn(ConnAck) -> Packet = Packet::ConnAck;
const _: fn(Publish) -> Packet = Packet::Publish;
const _: fn(Ack) -> Packet = Packet::PubAck;
const _: fn(Ack) -> Packet = Packet::PubRec;
const _: fn(Ack) -> Packet = Packet::PubRel;
const _: fn(Ack) -> Packet = Packet::PubComp;
const _: fn(Subscribe) -> Packet = Packet::Subscribe;
const _: fn(SubAck) -> Packet = Packet::SubAck;
const _: fn(Unsubscribe) -> Packet = Packet::Unsubscribe;
const _: fn(SubAck) -> Packet = Packet::UnsubAck;
const _: fn(Disconnect) -> Packet = Packet::Disconnect;
const _: fn(Auth) -> Packet = Packet::Auth;
const _: &[Packet] = &[Packet::PingReq, Packet::PingResp];
no_other_variants!(
    Packet,
    [
        Connect,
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
        Auth
    ]
);
const _: fn(&Packet) -> PacketType = Packet::packet_type;
const _: fn(&Packet) -> Option<u16> = Packet::packet_id;
const _: fn(&Packet) -> &[ReasonCode] = Packet::reasons;
const _: fn(&Packet) -> Option<&Properties> = Packet::properties;
implements!(Packet: Data);

all_fields! {
    Publish;
    topic: String,
    payload: Bytes,
    qos: QoS,
    retain: bool,
    dup: bool,
    packet_id: u16,
    properties: Properties,
}
const _: fn(&'static str, &'static str) -> Publish = Publish::new;
implements!(Publish: Data + Default);

const _: &[RetainHandling] =
    &[RetainHandling::Always, RetainHandling::IfNew, RetainHandling::Never];
no_other_variants!(RetainHandling, [Always, IfNew, Never]);
implements!(RetainHandling: Data + Copy + Default);

all_fields! { SubAck; packet_id: u16, reasons: Vec<ReasonCode>, properties: Properties }
implements!(SubAck: Data + Default);

all_fields! {
    Subscribe;
    packet_id: u16,
    filters: Vec<(String, SubscriptionOptions)>,
    properties: Properties,
}
implements!(Subscribe: Data + Default);

all_fields! {
    SubscriptionOptions;
    qos: QoS,
    no_local: bool,
    retain_as_published: bool,
    retain_handling: RetainHandling,
}
implements!(SubscriptionOptions: Data + Copy + Default + From<QoS>);

all_fields! { Unsubscribe; packet_id: u16, filters: Vec<String>, properties: Properties }
implements!(Unsubscribe: Data + Default);

all_fields! { Will; topic: String, payload: Bytes, qos: QoS, retain: bool, properties: Properties }
implements!(Will: Data + Default);

const _: fn() -> Properties = Properties::new;
const _: fn(&Properties) -> bool = Properties::is_empty;
const _: fn(&Properties) -> &[u8] = Properties::as_bytes;
implements!(Properties: Data + Default);

const _: fn(u8) -> Property<'static> = Property::PayloadFormatIndicator;
const _: fn(u32) -> Property<'static> = Property::MessageExpiryInterval;
const _: fn(&'static str) -> Property<'static> = Property::ContentType;
const _: fn(&'static str) -> Property<'static> = Property::ResponseTopic;
const _: fn(&'static [u8]) -> Property<'static> = Property::CorrelationData;
const _: fn(u32) -> Property<'static> = Property::SubscriptionIdentifier;
const _: fn(u32) -> Property<'static> = Property::SessionExpiryInterval;
const _: fn(&'static str) -> Property<'static> = Property::AssignedClientIdentifier;
const _: fn(u16) -> Property<'static> = Property::ServerKeepAlive;
const _: fn(&'static str) -> Property<'static> = Property::AuthenticationMethod;
const _: fn(&'static [u8]) -> Property<'static> = Property::AuthenticationData;
const _: fn(u8) -> Property<'static> = Property::RequestProblemInformation;
const _: fn(u32) -> Property<'static> = Property::WillDelayInterval;
const _: fn(u8) -> Property<'static> = Property::RequestResponseInformation;
const _: fn(&'static str) -> Property<'static> = Property::ResponseInformation;
const _: fn(&'static str) -> Property<'static> = Property::ServerReference;
const _: fn(&'static str) -> Property<'static> = Property::ReasonString;
const _: fn(u16) -> Property<'static> = Property::ReceiveMaximum;
const _: fn(u16) -> Property<'static> = Property::TopicAliasMaximum;
const _: fn(u16) -> Property<'static> = Property::TopicAlias;
const _: fn(u8) -> Property<'static> = Property::MaximumQoS;
const _: fn(u8) -> Property<'static> = Property::RetainAvailable;
const _: fn((&'static str, &'static str)) -> Property<'static> = Property::UserProperty;
const _: fn(u32) -> Property<'static> = Property::MaximumPacketSize;
const _: fn(u8) -> Property<'static> = Property::WildcardSubscriptionAvailable;
const _: fn(u8) -> Property<'static> = Property::SubscriptionIdentifiersAvailable;
const _: fn(u8) -> Property<'static> = Property::SharedSubscriptionAvailable;
const _: fn(&Property<'static>) -> &'static str = Property::name;
implements!(Property<'static>: Data + Copy);

const _: fn(u8) -> Option<ReasonCode> = ReasonCode::from_u8;
const _: fn(ReasonCode) -> &'static str = ReasonCode::name;
const _: fn(ReasonCode, PacketType) -> bool = ReasonCode::is_allowed_in;
const _: fn(QoS) -> ReasonCode = ReasonCode::granted;
const _: fn(ReasonCode) -> u8 = ReasonCode::as_u8;
const _: fn(ReasonCode) -> bool = ReasonCode::is_failure;
const _: fn(u8) -> Option<ReasonCode> = ReasonCode::from_connect_return_code;
implements!(ReasonCode: Data + Copy + Default + Hash + Display);

const _: fn(Vec<Property<'static>>) -> Result<Properties, Error> = Properties::encode;
const _: fn(&Properties) -> Option<Property<'_>> = |properties| properties.iter().next();

// These may be called in a constant.
const _: Properties = Properties::new();
const _: Option<QoS> = QoS::from_u8(0);
const _: Option<ReasonCode> = ReasonCode::from_u8(0);
const GRANTED: ReasonCode = ReasonCode::granted(QoS::AtMostOnce);
const _: (&str, u8) = (GRANTED.name(), GRANTED.as_u8());
const _: [bool; 2] = [GRANTED.is_failure(), GRANTED.is_allowed_in(PacketType::SubAck)];

#[test]
fn constants_and_discriminants_keep_their_values() {
    assert_eq!(MAX_PACKET_SIZE, 268_435_460_usize);
    assert_eq!([QoS::AtMostOnce, QoS::AtLeastOnce, QoS::ExactlyOnce].map(|it| it as u8), [0, 1, 2]);
    let handlings = [RetainHandling::Always, RetainHandling::IfNew, RetainHandling::Never];
    assert_eq!(handlings.map(|it| it as u8), [0, 1, 2]);
    for number in 1..=15 {
        assert_eq!(PacketType::from_u8(number).map(|it| it as u8), Some(number));
    }
    assert!([Version::V3_1, Version::V3_1_1, Version::V5].is_sorted());
    for (code, value) in [
        (ReasonCode::SUCCESS, 0x00),
        (ReasonCode::GRANTED_QOS_1, 0x01),
        (ReasonCode::GRANTED_QOS_2, 0x02),
        (ReasonCode::DISCONNECT_WITH_WILL, 0x04),
        (ReasonCode::NO_MATCHING_SUBSCRIBERS, 0x10),
        (ReasonCode::NO_SUBSCRIPTION_EXISTED, 0x11),
        (ReasonCode::CONTINUE_AUTHENTICATION, 0x18),
        (ReasonCode::REAUTHENTICATE, 0x19),
        (ReasonCode::UNSPECIFIED_ERROR, 0x80),
        (ReasonCode::MALFORMED_PACKET, 0x81),
        (ReasonCode::PROTOCOL_ERROR, 0x82),
        (ReasonCode::IMPLEMENTATION_SPECIFIC_ERROR, 0x83),
        (ReasonCode::UNSUPPORTED_PROTOCOL_VERSION, 0x84),
        (ReasonCode::CLIENT_IDENTIFIER_NOT_VALID, 0x85),
        (ReasonCode::BAD_USER_NAME_OR_PASSWORD, 0x86),
        (ReasonCode::NOT_AUTHORIZED, 0x87),
        (ReasonCode::SERVER_UNAVAILABLE, 0x88),
        (ReasonCode::SERVER_BUSY, 0x89),
        (ReasonCode::BANNED, 0x8A),
        (ReasonCode::SERVER_SHUTTING_DOWN, 0x8B),
        (ReasonCode::BAD_AUTHENTICATION_METHOD, 0x8C),
        (ReasonCode::KEEP_ALIVE_TIMEOUT, 0x8D),
        (ReasonCode::SESSION_TAKEN_OVER, 0x8E),
        (ReasonCode::TOPIC_FILTER_INVALID, 0x8F),
        (ReasonCode::TOPIC_NAME_INVALID, 0x90),
        (ReasonCode::PACKET_IDENTIFIER_IN_USE, 0x91),
        (ReasonCode::PACKET_IDENTIFIER_NOT_FOUND, 0x92),
        (ReasonCode::RECEIVE_MAXIMUM_EXCEEDED, 0x93),
        (ReasonCode::TOPIC_ALIAS_INVALID, 0x94),
        (ReasonCode::PACKET_TOO_LARGE, 0x95),
        (ReasonCode::MESSAGE_RATE_TOO_HIGH, 0x96),
        (ReasonCode::QUOTA_EXCEEDED, 0x97),
        (ReasonCode::ADMINISTRATIVE_ACTION, 0x98),
        (ReasonCode::PAYLOAD_FORMAT_INVALID, 0x99),
        (ReasonCode::RETAIN_NOT_SUPPORTED, 0x9A),
        (ReasonCode::QOS_NOT_SUPPORTED, 0x9B),
        (ReasonCode::USE_ANOTHER_SERVER, 0x9C),
        (ReasonCode::SERVER_MOVED, 0x9D),
        (ReasonCode::SHARED_SUBSCRIPTIONS_NOT_SUPPORTED, 0x9E),
        (ReasonCode::CONNECTION_RATE_EXCEEDED, 0x9F),
        (ReasonCode::MAXIMUM_CONNECT_TIME, 0xA0),
        (ReasonCode::SUBSCRIPTION_IDENTIFIERS_NOT_SUPPORTED, 0xA1),
        (ReasonCode::WILDCARD_SUBSCRIPTIONS_NOT_SUPPORTED, 0xA2),
    ] {
        assert_eq!(code.as_u8(), value, "{code}");
    }
}
