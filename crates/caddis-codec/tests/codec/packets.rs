//! Each packet type in each version, against literal bytes.

use caddis_codec::Version::{V3_1, V3_1_1, V5};
use caddis_codec::{
    Ack, Auth, ConnAck, Connect, Disconnect, Packet, PacketType, Property, Publish, QoS,
    RetainHandling, SubAck, Subscribe, SubscriptionOptions, Unsubscribe, Version, Will,
};

use crate::support::{ALL, V3, assert_both_ways, code, properties};

fn full_connect(version: Version) -> Connect {
    let mut connect = Connect::new(version, "id");
    connect.clean_start = false;
    connect.keep_alive = 0x0102;
    connect.will = Some(Will {
        topic: "w".into(),
        payload: vec![0xFF, 0x00].into(),
        qos: QoS::ExactlyOnce,
        retain: true,
        ..Will::default()
    });
    connect.username = Some("u".into());
    connect.password = Some(vec![0x00, 0xFE].into());
    connect
}

#[test]
fn packet_types_have_their_numbers_and_names() {
    let names = "CONNECT CONNACK PUBLISH PUBACK PUBREC PUBREL PUBCOMP SUBSCRIBE SUBACK \
                 UNSUBSCRIBE UNSUBACK PINGREQ PINGRESP DISCONNECT AUTH";
    for (number, name) in (1..).zip(names.split(' ')) {
        let packet_type = PacketType::from_u8(number).unwrap();
        assert_eq!((packet_type as u8, packet_type.to_string().as_str()), (number, name));
    }
    assert_eq!([0, 16].map(PacketType::from_u8), [None, None]);
}

#[test]
fn shortest_connect() {
    for (version, words) in [
        (V3_1, "10 0F 00 06 'MQIsdp 03 02 00 00 00 01 'c"),
        (V3_1_1, "10 0D 00 04 'MQTT 04 02 00 00 00 01 'c"),
        (V5, "10 0E 00 04 'MQTT 05 02 00 00 00 00 01 'c"),
    ] {
        assert_both_ways(&ALL, words, &Packet::Connect(Connect::new(version, "c").into()));
    }
}

#[test]
fn connect_with_every_field() {
    let rest = "F4 01 02  00 02 'id  00 01 'w  00 02 FF 00  00 01 'u  00 02 00 FE";
    for (version, start) in [(V3_1, "10 1E 00 06 'MQIsdp 03"), (V3_1_1, "10 1C 00 04 'MQTT 04")] {
        let packet = Packet::Connect(full_connect(version).into());
        assert_both_ways(&ALL, &format!("{start} {rest}"), &packet);
    }

    let mut connect = full_connect(V5);
    connect.properties = properties([Property::ReceiveMaximum(20)]);
    connect.will.as_mut().unwrap().properties = properties([Property::WillDelayInterval(60)]);
    assert_both_ways(
        &ALL,
        "10 26 00 04 'MQTT 05 F4 01 02  03 21 00 14  00 02 'id  05 18 00 00 00 3C
         00 01 'w  00 02 FF 00  00 01 'u  00 02 00 FE",
        &Packet::Connect(connect.into()),
    );
}

#[test]
fn connect_5_may_have_a_password_and_no_user_name_or_client_id() {
    let mut connect = Connect::new(V5, "");
    connect.password = Some("p".into());
    let words = "10 10 00 04 'MQTT 05 42 00 00 00 00 00 00 01 'p";
    assert_both_ways(&[V5], words, &Packet::Connect(connect.into()));
}

#[test]
fn connack() {
    let accepted = Packet::ConnAck(ConnAck::default());
    assert_both_ways(&V3, "20 02 00 00", &accepted);
    assert_both_ways(&[V5], "20 03 00 00 00", &accepted);

    let resumed = Packet::ConnAck(ConnAck { session_present: true, ..ConnAck::default() });
    assert_both_ways(&[V3_1_1], "20 02 01 00", &resumed);
    assert_both_ways(&[V5], "20 03 01 00 00", &resumed);

    let properties = properties([Property::ServerReference("b")]);
    let moved = Packet::ConnAck(ConnAck { session_present: false, reason: code(0x9D), properties });
    assert_both_ways(&[V5], "20 07 00 9D 04 1C 00 01 'b", &moved);
}

#[test]
fn publish_with_each_set_of_flags() {
    for (first, qos, dup, retain) in [
        ("30", QoS::AtMostOnce, false, false),
        ("31", QoS::AtMostOnce, false, true),
        ("32", QoS::AtLeastOnce, false, false),
        ("33", QoS::AtLeastOnce, false, true),
        ("34", QoS::ExactlyOnce, false, false),
        ("35", QoS::ExactlyOnce, false, true),
        ("3A", QoS::AtLeastOnce, true, false),
        ("3B", QoS::AtLeastOnce, true, true),
        ("3C", QoS::ExactlyOnce, true, false),
        ("3D", QoS::ExactlyOnce, true, true),
    ] {
        let (packet_id, v3, v5) = match qos {
            QoS::AtMostOnce => (0, "05 00 01 'a 'hi", "06 00 01 'a 00 'hi"),
            _ => (0x1234, "07 00 01 'a 12 34 'hi", "08 00 01 'a 12 34 00 'hi"),
        };
        let packet =
            Packet::Publish(Publish { qos, dup, retain, packet_id, ..Publish::new("a", "hi") });
        assert_both_ways(&V3, &format!("{first} {v3}"), &packet);
        assert_both_ways(&[V5], &format!("{first} {v5}"), &packet);
    }
}

#[test]
fn a_topic_alias_stands_for_an_empty_topic() {
    let properties = properties([Property::TopicAlias(7)]);
    let packet = Packet::Publish(Publish { properties, ..Publish::new("", "x") });
    assert_both_ways(&[V5], "30 07 00 00 03 23 00 07 'x", &packet);
}

#[test]
fn acknowledgements_take_their_shortest_form() {
    let kinds = [
        ("40", Packet::PubAck as fn(Ack) -> Packet, 0x10),
        ("50", Packet::PubRec, 0x97),
        ("62", Packet::PubRel, 0x92),
        ("70", Packet::PubComp, 0x92),
    ];
    for (first, packet, reason) in kinds {
        assert_both_ways(&ALL, &format!("{first} 02 AB CD"), &packet(Ack::new(0xABCD)));

        let ack = Ack { reason: code(reason), ..Ack::new(1) };
        assert_both_ways(&[V5], &format!("{first} 03 00 01 {reason:02X}"), &packet(ack));

        let ack = Ack { properties: properties([Property::ReasonString("r")]), ..Ack::new(1) };
        assert_both_ways(&[V5], &format!("{first} 08 00 01 00 04 1F 00 01 'r"), &packet(ack));
    }
}

#[test]
fn subscribe() {
    let filters =
        vec![("+".into(), QoS::AtLeastOnce.into()), ("#".into(), QoS::ExactlyOnce.into())];
    let mut subscribe = Subscribe { packet_id: 2, filters, ..Subscribe::default() };
    let packet = Packet::Subscribe(subscribe.clone());
    assert_both_ways(&V3, "82 0A 00 02 00 01 '+ 01 00 01 '# 02", &packet);

    subscribe.properties = properties([Property::SubscriptionIdentifier(128)]);
    let packet = Packet::Subscribe(subscribe);
    assert_both_ways(&[V5], "82 0E 00 02 03 0B 80 01 00 01 '+ 01 00 01 '# 02", &packet);
}

#[test]
fn each_subscription_option_has_its_bits() {
    let plain = SubscriptionOptions::default();
    for (byte, options) in [
        ("04", SubscriptionOptions { no_local: true, ..plain }),
        ("08", SubscriptionOptions { retain_as_published: true, ..plain }),
        ("10", SubscriptionOptions { retain_handling: RetainHandling::IfNew, ..plain }),
        ("20", SubscriptionOptions { retain_handling: RetainHandling::Never, ..plain }),
    ] {
        let filters = vec![("a".into(), options)];
        let packet = Packet::Subscribe(Subscribe { packet_id: 1, filters, ..Subscribe::default() });
        assert_both_ways(&[V5], &format!("82 07 00 01 00 00 01 'a {byte}"), &packet);
    }
}

#[test]
fn suback() {
    let reasons = [0x00, 0x01, 0x02, 0x80].map(code).to_vec();
    let packet = Packet::SubAck(SubAck { packet_id: 3, reasons, ..SubAck::default() });
    assert_both_ways(&V3, "90 06 00 03 00 01 02 80", &packet);
    assert_both_ways(&[V5], "90 07 00 03 00 00 01 02 80", &packet);
}

#[test]
fn unsubscribe() {
    let filters = vec!["a/b".into(), "c/#".into()];
    let packet = Packet::Unsubscribe(Unsubscribe { packet_id: 4, filters, ..Default::default() });
    assert_both_ways(&V3, "A2 0C 00 04 00 03 'a/b 00 03 'c/#", &packet);
    assert_both_ways(&[V5], "A2 0D 00 04 00 00 03 'a/b 00 03 'c/#", &packet);
}

#[test]
fn unsuback() {
    let mut ack = SubAck { packet_id: 5, ..SubAck::default() };
    assert_both_ways(&V3, "B0 02 00 05", &Packet::UnsubAck(ack.clone()));
    ack.reasons = vec![code(0x00), code(0x11)];
    assert_both_ways(&[V5], "B0 05 00 05 00 00 11", &Packet::UnsubAck(ack));
}

#[test]
fn pings() {
    assert_both_ways(&ALL, "C0 00", &Packet::PingReq);
    assert_both_ways(&ALL, "D0 00", &Packet::PingResp);
}

#[test]
fn disconnect() {
    assert_both_ways(&ALL, "E0 00", &Packet::Disconnect(Disconnect::default()));

    let with_will = Disconnect { reason: code(0x04), ..Disconnect::default() };
    assert_both_ways(&[V5], "E0 01 04", &Packet::Disconnect(with_will));

    let properties = properties([Property::SessionExpiryInterval(0)]);
    let ending = Disconnect { properties, ..Disconnect::default() };
    assert_both_ways(&[V5], "E0 07 00 05 11 00 00 00 00", &Packet::Disconnect(ending));
}

#[test]
fn auth() {
    assert_both_ways(&[V5], "F0 00", &Packet::Auth(Auth::default()));

    let properties =
        properties([Property::AuthenticationMethod("m"), Property::AuthenticationData(&[0xFF])]);
    let packet = Packet::Auth(Auth { reason: code(0x18), properties });
    assert_both_ways(&[V5], "F0 0A 18 08 15 00 01 'm 16 00 01 FF", &packet);
}
