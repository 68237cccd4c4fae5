use super::packets::*;

fn refusal(world: &World, connect: Connect) -> ReasonCode {
    let (device, connack) = world.try_connect(connect);
    assert!(device.is_closed());
    connack.reason
}

#[test]
fn connack_announces_the_limits_and_what_is_off() {
    let world = World::with(
        "[mqtt]\nmax_qos = 1\nretain = false\nwildcard_subscriptions = false\n\
         subscription_identifiers = false\nshared_subscriptions = false",
    );
    let (_, connack) = world.try_connect(connect("a", []));
    let expected = [
        Property::MaximumQoS(1),
        Property::RetainAvailable(0),
        Property::WildcardSubscriptionAvailable(0),
        Property::SubscriptionIdentifiersAvailable(0),
        Property::SharedSubscriptionAvailable(0),
        Property::ReceiveMaximum(1024),
        Property::MaximumPacketSize(16 << 20),
        Property::TopicAliasMaximum(64),
    ];
    assert_eq!(list(&connack.properties), expected);
}

#[test]
fn using_what_is_off_disconnects_with_its_code() {
    let publish = |publish: Publish| Packet::Publish(Publish { packet_id: 1, ..publish });
    let cases = [
        ("max_qos = 1", publish(message("a", 1, Q2)), ReasonCode::QOS_NOT_SUPPORTED),
        ("retain = false", publish(retained("a", 1, Q1)), ReasonCode::RETAIN_NOT_SUPPORTED),
        (
            "wildcard_subscriptions = false",
            subscribe("a/+", Q0, []),
            ReasonCode::WILDCARD_SUBSCRIPTIONS_NOT_SUPPORTED,
        ),
        (
            "shared_subscriptions = false",
            subscribe("$share/g/a", Q0, []),
            ReasonCode::SHARED_SUBSCRIPTIONS_NOT_SUPPORTED,
        ),
        (
            "subscription_identifiers = false",
            subscribe("a", Q0, [Property::SubscriptionIdentifier(1)]),
            ReasonCode::SUBSCRIPTION_IDENTIFIERS_NOT_SUPPORTED,
        ),
    ];
    for (setting, packet, reason) in cases {
        let device = World::with(&format!("[mqtt]\n{setting}")).connect("a");
        device.send(packet);
        device.expect_disconnect(reason);
    }
}

#[test]
fn older_client_is_refused_a_filter_that_is_off_and_granted_a_lower_qos() {
    let world = World::with("[mqtt]\nwildcard_subscriptions = false\nmax_qos = 1");
    let device = world.connect_with(Connect::new(Version::V3_1_1, "a"));
    assert_eq!(device.try_subscribe(subscribe("a/#", Q0, [])), [ReasonCode::UNSPECIFIED_ERROR]);
    assert_eq!(device.try_subscribe(subscribe("a", Q2, [])), [ReasonCode::GRANTED_QOS_1]);
}

#[test]
fn will_that_could_never_be_published_refuses_the_connection() {
    let changed = |change: fn(&mut caddis_codec::Will)| {
        let mut connect = with_will(connect("a", []), [Property::PayloadFormatIndicator(1)]);
        change(connect.will.as_mut().unwrap());
        connect
    };
    let world = World::with("[mqtt]\nmax_qos = 1\nretain = false\n[limits]\nmax_topic_levels = 2");
    assert_eq!(refusal(&world, changed(|will| will.qos = Q2)), ReasonCode::QOS_NOT_SUPPORTED);
    assert_eq!(
        refusal(&world, changed(|will| will.retain = true)),
        ReasonCode::RETAIN_NOT_SUPPORTED
    );
    assert_eq!(
        refusal(&world, changed(|will| will.topic = "$SYS/x".into())),
        ReasonCode::NOT_AUTHORIZED
    );
    assert_eq!(
        refusal(&world, changed(|will| will.topic = "a/b/c".into())),
        ReasonCode::TOPIC_NAME_INVALID
    );
    assert_eq!(
        refusal(&world, changed(|will| will.payload = vec![0xFF].into())),
        ReasonCode::PAYLOAD_FORMAT_INVALID
    );
}

#[test]
fn empty_client_id_is_assigned_one_where_the_version_allows() {
    let world = World::new();
    let (first, connack) = world.try_connect(resume("", 60, []));
    let Property::AssignedClientIdentifier(id) = list(&connack.properties)[0] else {
        panic!("{connack:?}")
    };
    let _others = [world.connect(""), world.connect_with(Connect::new(Version::V3_1_1, ""))];
    assert!(!first.is_closed());
    assert!(world.try_connect(resume(id, 60, [])).1.session_present);

    let mut persistent = Connect::new(Version::V3_1_1, "");
    persistent.clean_start = false;
    assert_eq!(refusal(&world, persistent), ReasonCode::CLIENT_IDENTIFIER_NOT_VALID);
    assert_eq!(
        refusal(&world, Connect::new(Version::V3_1, "")),
        ReasonCode::CLIENT_IDENTIFIER_NOT_VALID
    );
}

#[test]
fn unknown_protocol_level_gets_return_code_1() {
    let device = World::new().open(Version::V3_1_1);
    device.send_bytes(b"\x10\x0D\x00\x04MQTT\x06\x02\x00\x00\x00\x01a");
    assert!(
        matches!(device.next(), Packet::ConnAck(ack) if ack.reason == ReasonCode::UNSUPPORTED_PROTOCOL_VERSION)
    );
    assert!(device.is_closed());
}

#[test]
fn faulty_connect_is_answered_in_5_0_and_only_closed_before() {
    let world = World::new();
    let new = world.open(Version::V5);
    new.send_bytes(b"\x10\x0E\x00\x04MQTT\x05\x03\x00\x00\x00\x00\x01a");
    assert!(
        matches!(new.next(), Packet::ConnAck(ack) if ack.reason == ReasonCode::MALFORMED_PACKET)
    );

    let oversized = world.open(Version::V5);
    oversized.send_bytes(b"\x10\xFF\xFF\x7F\x00\x04MQTT\x05");
    assert!(
        matches!(oversized.next(), Packet::ConnAck(ack) if ack.reason == ReasonCode::PACKET_TOO_LARGE)
    );

    for opening in
        [&b"\x10\x0D\x00\x04MQTT\x04\x03\x00\x00\x00\x01a"[..], b"\xC0", b"GET / HTTP/1.1"]
    {
        let old = world.open(Version::V3_1_1);
        old.send_bytes(opening);
        old.expect_nothing();
        assert!(old.is_closed());
    }
}

#[test]
fn packets_out_of_place_are_protocol_errors() {
    let second_connect = Packet::Connect(Box::new(connect("a", [])));
    let identified =
        Packet::Publish(having(message("a", 1, Q0), [Property::SubscriptionIdentifier(1)]));
    let late_expiry = disconnect(ReasonCode::SUCCESS, [Property::SessionExpiryInterval(5)]);
    let suback = Packet::SubAck(caddis_codec::SubAck {
        packet_id: 1,
        reasons: vec![ReasonCode::SUCCESS],
        ..Default::default()
    });
    for packet in [
        second_connect,
        identified,
        late_expiry,
        suback,
        Packet::PingResp,
        Packet::Auth(Default::default()),
    ] {
        let device = World::new().connect("a");
        device.send(packet);
        device.expect_disconnect(ReasonCode::PROTOCOL_ERROR);
    }
}

#[test]
fn packets_behind_a_connect_count_only_if_it_is_accepted() {
    let world = World::new();
    let watcher = world.subscriber("watcher", "#", Q0);
    for (client_id, payload) in [("", "refused"), ("a", "accepted")] {
        let connect = Packet::Connect(Box::new(Connect::new(Version::V3_1, client_id)));
        world.open(Version::V3_1).send_all([connect, Packet::Publish(message("t", payload, Q0))]);
    }
    assert_eq!(watcher.payloads(), ["accepted"]);
}

#[test]
fn trickled_connect_is_closed_at_the_connect_timeout() {
    let world = World::new();
    let device = world.open(Version::V5);
    world.pass_millis(9_999);
    device.send_bytes(b"\x10");
    assert!(!device.is_closed());
    world.pass_millis(1);
    assert!(device.is_closed());
}

#[test]
fn keepalive_ends_at_one_and_a_half_times_and_zero_never() {
    let world = World::new();
    let mut asked = with_will(connect("a", []), []);
    asked.keep_alive = 10;
    let (device, watcher) = (world.connect_with(asked), world.subscriber("watcher", "status", Q0));
    world.pass_millis(14_999);
    device.send(Packet::PingReq);
    assert_eq!(device.next(), Packet::PingResp);
    world.pass_millis(14_999);
    assert!(!device.is_closed());
    world.pass_millis(1);
    device.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);
    assert_eq!(watcher.payloads(), ["gone"]);
    world.pass_seconds(1_000_000);
    assert!(!watcher.is_closed());
}

#[test]
fn max_keepalive_is_imposed_only_on_clients_that_can_be_told() {
    let world = World::with("[mqtt]\nmax_keepalive = \"60s\"");
    let join = |version, client_id, keep_alive| {
        let mut connect = Connect::new(version, client_id);
        connect.keep_alive = keep_alive;
        let (device, connack) = world.try_connect(connect);
        (device, list(&connack.properties).contains(&Property::ServerKeepAlive(60)))
    };
    let [long, none, short, old] = [
        join(Version::V5, "a", 120),
        join(Version::V5, "b", 0),
        join(Version::V5, "c", 60),
        join(Version::V3_1_1, "d", 120),
    ];
    assert_eq!([long.1, none.1, short.1, old.1], [true, true, false, false]);
    world.pass_seconds(90);
    assert_eq!(
        [long, none, short, old].map(|(device, _)| device.is_closed()),
        [true, true, true, false]
    );
}

#[test]
fn redirect_names_the_other_server() {
    for (permanent, reason) in
        [(false, ReasonCode::USE_ANOTHER_SERVER), (true, ReasonCode::SERVER_MOVED)]
    {
        let world = World::with(&format!(
            "[redirect]\nserver = \"other.example:1883\"\npermanent = {permanent}"
        ));
        let (_, connack) = world.try_connect(connect("a", []));
        assert_eq!(connack.reason, reason);
        assert_eq!(list(&connack.properties)[0], Property::ServerReference("other.example:1883"));
        assert_eq!(
            refusal(&world, Connect::new(Version::V3_1_1, "a")),
            ReasonCode::SERVER_UNAVAILABLE
        );
    }
}

#[test]
fn connack_that_cannot_fit_leaves_the_earlier_connection_alone() {
    let world = World::new();
    let earlier = world.connect("a");
    let tiny = world.open(Version::V5);
    tiny.send(Packet::Connect(Box::new(connect("a", [Property::MaximumPacketSize(4)]))));
    tiny.expect_nothing();
    assert!(tiny.is_closed() && !earlier.is_closed());

    let (_, connack) = world.try_connect(connect("b", [Property::MaximumPacketSize(8)]));
    assert_eq!(list(&connack.properties), [Property::ReceiveMaximum(1024)]);
}
