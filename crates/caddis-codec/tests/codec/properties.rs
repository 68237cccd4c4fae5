//! Each property in each place, against table 2-4 and the sections of chapter 3.

use caddis_codec::Version::V5;
use caddis_codec::{Packet, Properties, Property, Property as P};

use self::Place::*;
use crate::support::{FORBIDDEN, MALFORMED, decode, encode, framed, hex, properties, refusal};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Connect,
    Will,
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
    Disconnect,
    Auth,
}

/// For each place: the section that lists its properties, and their identifiers in the order of its
/// subsections. Subsection 1 is always the Property Length.
const PLACES: [(Place, &str, &str); 14] = [
    (Connect, "3.1.2.11", "11 21 27 22 19 17 26 15 16"),
    (Will, "3.1.3.2", "18 01 02 03 08 09 26"),
    (ConnAck, "3.2.2.3", "11 21 24 25 27 12 22 1F 26 28 29 2A 13 1A 1C 15 16"),
    (Publish, "3.3.2.3", "01 02 23 08 09 26 0B 03"),
    (PubAck, "3.4.2.2", "1F 26"),
    (PubRec, "3.5.2.2", "1F 26"),
    (PubRel, "3.6.2.2", "1F 26"),
    (PubComp, "3.7.2.2", "1F 26"),
    (Subscribe, "3.8.2.1", "0B 26"),
    (SubAck, "3.9.2.1", "1F 26"),
    (Unsubscribe, "3.10.2.1", "26"),
    (UnsubAck, "3.11.2.1", "1F 26"),
    (Disconnect, "3.14.2.2", "11 1F 26 1C"),
    (Auth, "3.15.2.2", "15 16 1F 26"),
];

pub(crate) const SAMPLES: [(&str, &str, Property<'static>); 27] = [
    ("01 01", "Payload Format Indicator", P::PayloadFormatIndicator(1)),
    ("02 01 02 03 04", "Message Expiry Interval", P::MessageExpiryInterval(0x0102_0304)),
    ("03 00 01 't", "Content Type", P::ContentType("t")),
    ("08 00 03 'r/t", "Response Topic", P::ResponseTopic("r/t")),
    ("09 00 02 00 FF", "Correlation Data", P::CorrelationData(&[0x00, 0xFF])),
    ("0B C1 02", "Subscription Identifier", P::SubscriptionIdentifier(321)),
    ("11 FF FF FF FF", "Session Expiry Interval", P::SessionExpiryInterval(u32::MAX)),
    ("12 00 01 'c", "Assigned Client Identifier", P::AssignedClientIdentifier("c")),
    ("13 01 02", "Server Keep Alive", P::ServerKeepAlive(0x0102)),
    ("15 00 01 'm", "Authentication Method", P::AuthenticationMethod("m")),
    ("16 00 02 FF 00", "Authentication Data", P::AuthenticationData(&[0xFF, 0x00])),
    ("17 00", "Request Problem Information", P::RequestProblemInformation(0)),
    ("18 00 00 00 3C", "Will Delay Interval", P::WillDelayInterval(60)),
    ("19 01", "Request Response Information", P::RequestResponseInformation(1)),
    ("1A 00 01 'i", "Response Information", P::ResponseInformation("i")),
    ("1C 00 01 's", "Server Reference", P::ServerReference("s")),
    ("1F 00 00", "Reason String", P::ReasonString("")),
    ("21 00 01", "Receive Maximum", P::ReceiveMaximum(1)),
    ("22 00 00", "Topic Alias Maximum", P::TopicAliasMaximum(0)),
    ("23 FF FF", "Topic Alias", P::TopicAlias(u16::MAX)),
    ("24 01", "Maximum QoS", P::MaximumQoS(1)),
    ("25 00", "Retain Available", P::RetainAvailable(0)),
    ("26 00 01 'k 00 01 'v", "User Property", P::UserProperty(("k", "v"))),
    ("27 00 00 00 01", "Maximum Packet Size", P::MaximumPacketSize(1)),
    ("28 01", "Wildcard Subscription Available", P::WildcardSubscriptionAvailable(1)),
    ("29 00", "Subscription Identifiers Available", P::SubscriptionIdentifiersAvailable(0)),
    ("2A 01", "Shared Subscription Available", P::SharedSubscriptionAvailable(1)),
];

impl Place {
    fn all() -> impl Iterator<Item = Self> {
        PLACES.into_iter().map(|(place, ..)| place)
    }

    /// The section that describes property `id` here, if it is allowed here.
    pub(crate) fn section(self, id: u8) -> Option<String> {
        let (_, section, ids) = PLACES.into_iter().find(|(place, ..)| *place == self)?;
        let index = hex(ids).into_iter().position(|allowed| allowed == id)?;
        Some(format!("section {section}.{}", index + 2))
    }

    /// A packet with `list` here, and the offset of `list`. It is valid if `list` is.
    fn packet(self, list: &[u8]) -> (Vec<u8>, usize) {
        let (first, before, after) = match self {
            Connect => (0x10, "00 04 'MQTT 05 02 00 00", "00 00"),
            Will => (0x10, "00 04 'MQTT 05 06 00 00 00 00 00", "00 01 'w 00 00"),
            ConnAck => (0x20, "00 00", ""),
            Publish => (0x30, "00 01 'a", "'payload"),
            PubAck => (0x40, "00 01 00", ""),
            PubRec => (0x50, "00 01 00", ""),
            PubRel => (0x62, "00 01 00", ""),
            PubComp => (0x70, "00 01 00", ""),
            Subscribe => (0x82, "00 01", "00 01 'a 00"),
            SubAck => (0x90, "00 01", "00"),
            Unsubscribe => (0xA2, "00 01", "00 01 'a"),
            UnsubAck => (0xB0, "00 01", "00"),
            Disconnect => (0xE0, "00", ""),
            Auth => (0xF0, "18", ""),
        };
        let needs_method = matches!(self, Connect | Auth) && list[0] != 0x15;
        let list = [list, &hex(if needs_method { "15 00 00" } else { "" })].concat();
        let before = hex(before);
        let body = [&before[..], &[list.len() as u8], &list, &hex(after)].concat();
        (framed(first, &body), 2 + before.len() + 1)
    }

    fn properties(self, packet: Packet) -> Properties {
        match packet {
            Packet::Connect(connect) if self == Will => connect.will.unwrap().properties,
            Packet::Connect(connect) => connect.properties,
            Packet::ConnAck(connack) => connack.properties,
            Packet::Publish(publish) => publish.properties,
            Packet::PubAck(ack)
            | Packet::PubRec(ack)
            | Packet::PubRel(ack)
            | Packet::PubComp(ack) => ack.properties,
            Packet::Subscribe(subscribe) => subscribe.properties,
            Packet::Unsubscribe(unsubscribe) => unsubscribe.properties,
            Packet::SubAck(ack) | Packet::UnsubAck(ack) => ack.properties,
            Packet::Disconnect(disconnect) => disconnect.properties,
            Packet::Auth(auth) => auth.properties,
            Packet::PingReq | Packet::PingResp => panic!("a ping has no properties"),
        }
    }

    #[track_caller]
    fn assert_carries(self, list: &[u8], expected: &[Property<'_>]) {
        let (bytes, _) = self.packet(list);
        let packet = decode(V5, &bytes).unwrap_or_else(|error| panic!("{self:?}: {error}"));
        assert_eq!(encode(V5, &packet), Ok(bytes));
        let found = self.properties(packet);
        assert_eq!(found.iter().take(expected.len()).collect::<Vec<_>>(), expected);
    }
}

fn name(id: u8) -> Option<&'static str> {
    SAMPLES.into_iter().find(|(words, ..)| hex(words)[0] == id).map(|(_, name, _)| name)
}

#[test]
fn each_property_has_its_name_identifier_and_type() {
    for (words, name, property) in SAMPLES {
        assert_eq!(property.name(), name);
        assert_eq!(properties([property]).as_bytes(), hex(words), "{name}");
    }
}

#[test]
fn a_property_is_accepted_in_its_own_places_alone() {
    for place in Place::all() {
        for (words, name, property) in SAMPLES {
            let list = hex(words);
            if place.section(list[0]).is_some() {
                place.assert_carries(&list, &[property]);
            } else {
                let (bytes, offset) = place.packet(&list);
                let expected = (name, MALFORMED, "section 2.2.2.2", offset);
                assert_eq!(refusal(V5, &bytes), expected, "{place:?}");
            }
        }
    }
}

#[test]
fn an_undefined_identifier_is_malformed() {
    for id in (0..=u8::MAX).filter(|&id| name(id).is_none()) {
        for place in Place::all() {
            let (bytes, offset) = place.packet(&[id, 0]);
            assert_eq!(refusal(V5, &bytes), ("Property", MALFORMED, "section 2.2.2.2", offset));
        }
    }
}

#[test]
fn only_user_properties_and_the_identifiers_of_a_publish_repeat() {
    for place in Place::all() {
        for (words, name, property) in SAMPLES {
            let once = hex(words);
            let Some(section) = place.section(once[0]) else { continue };
            let twice = once.repeat(2);
            if once[0] == 0x26 || (once[0], place) == (0x0B, Publish) {
                place.assert_carries(&twice, &[property, property]);
            } else {
                let (bytes, offset) = place.packet(&twice);
                let expected = (name, FORBIDDEN, section.as_str(), offset + once.len());
                assert_eq!(refusal(V5, &bytes), expected, "{place:?}");
            }
        }
    }
}

#[test]
fn a_repeat_is_seen_across_other_properties() {
    let (bytes, offset) = Publish.packet(&hex("01 00 26 00 00 00 00 01 01"));
    let expected = ("Payload Format Indicator", FORBIDDEN, "section 3.3.2.3.2", offset + 7);
    assert_eq!(refusal(V5, &bytes), expected);
}

#[test]
fn a_value_out_of_range_is_a_protocol_error() {
    let switches = [0x01, 0x17, 0x19, 0x24, 0x25, 0x28, 0x29, 0x2A];
    let switches = switches.into_iter().flat_map(|id| [vec![id, 2], vec![id, 0xFF]]);
    for list in switches.chain(["0B 00", "21 00 00", "27 00 00 00 00"].map(hex)) {
        for place in Place::all() {
            let Some(section) = place.section(list[0]) else { continue };
            let (bytes, offset) = place.packet(&list);
            let expected = (name(list[0]).unwrap(), FORBIDDEN, section.as_str(), offset);
            assert_eq!(refusal(V5, &bytes), expected, "{place:?}");
        }
    }
}

#[test]
fn topic_alias_0_has_its_own_reason_code() {
    let (bytes, offset) = Publish.packet(&hex("23 00 00"));
    assert_eq!(refusal(V5, &bytes), ("Topic Alias", 0x94, "MQTT-3.3.2-8", offset));
}

#[test]
fn a_response_topic_is_a_topic_name() {
    for place in [Publish, Will] {
        for (words, clause) in [
            ("08 00 00", "MQTT-4.7.3-1"),
            ("08 00 01 '+", "MQTT-3.3.2-14"),
            ("08 00 03 'a/#", "MQTT-3.3.2-14"),
        ] {
            let (bytes, offset) = place.packet(&hex(words));
            assert_eq!(refusal(V5, &bytes), ("Response Topic", FORBIDDEN, clause, offset));
        }
    }
}

#[test]
fn user_properties_keep_their_order() {
    // MQTT-3.3.2-18
    let list = hex("26 00 01 'b 00 01 '2  26 00 01 'a 00 00  26 00 01 'b 00 01 '1");
    Publish.assert_carries(&list, &[("b", "2"), ("a", ""), ("b", "1")].map(P::UserProperty));
}
