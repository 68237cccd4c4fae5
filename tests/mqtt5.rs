//! One conversation for each feature of MQTT 5.0. The state machine's own tests have the detail.

use caddis_codec::{Disconnect, RetainHandling, SubscriptionOptions};

use crate::support::*;

#[test]
fn empty_client_id_is_assigned_one_that_resumes_the_session() {
    let broker = Broker::start();
    let first = broker.accept(connect(V5, "").with(Property::SessionExpiryInterval(60)));
    let id = property!(first.connack.properties, AssignedClientIdentifier).unwrap().to_owned();
    first.disconnect();

    assert!(broker.accept(connect(V5, &id).persistent()).connack.session_present);
}

#[test]
fn disconnect_can_end_a_lasting_session() {
    let broker = Broker::start();
    let mut device = broker.accept(connect(V5, "device").persistent());

    device.send(disconnect().with(Property::SessionExpiryInterval(0)));
    device.expect_end();

    assert!(!broker.accept(connect(V5, "device").persistent()).connack.session_present);
}

#[test]
fn disconnect_can_ask_for_the_will() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "status", QOS_0);
    let will = message("status", "gone").with(Property::ContentType("text/plain"));
    let mut device = broker.accept(connect(V5, "device").will(will.clone()));

    device.send(Disconnect { reason: ReasonCode::DISCONNECT_WITH_WILL, ..disconnect() });

    assert_eq!(watcher.receive(), will);
}

#[test]
fn delayed_will_is_cancelled_by_a_return_and_sent_without_one() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "status", QOS_0);
    let hello = |text, delay| {
        let will = message("status", text).with(Property::WillDelayInterval(delay));
        connect(V5, "device").persistent().will(will)
    };

    broker.accept(hello("cancelled", 600)).hang_up();
    broker.accept(hello("sent", 1)).hang_up();

    assert_eq!(watcher.receive(), message("status", "sent"));
    // Ending the session would send any will that is still pending.
    broker.client(V5, "device").ping();
    watcher.expect_nothing();
}

#[test]
fn server_keep_alive_replaces_the_clients() {
    let broker = Broker::with(&["mqtt.max_keepalive = '1s'"]);
    let mut client = broker.accept(connect(V5, "client").keep_alive(600));

    assert_has(&client.connack.properties, Property::ServerKeepAlive(1));
    client.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);
}

#[test]
fn queued_message_expires_or_has_its_interval_counted_down() {
    let broker = Broker::start();
    broker.offline_subscriber("device", "orders", QOS_1);
    let order = |text, seconds| {
        message("orders", text).qos(QOS_1).with(Property::MessageExpiryInterval(seconds))
    };
    broker.client(V5, "publisher").publish_all([order("stale", 1), order("fresh", 600)]);

    broker.outwait_keep_alive(1);

    let fresh = broker.accept(connect(V5, "device").persistent()).receive();
    assert_eq!(fresh.text(), "fresh");
    assert!(matches!(property!(fresh.properties, MessageExpiryInterval), Some(500..600)));
}

#[test]
fn topic_aliases_work_in_both_directions() {
    let broker = Broker::start();
    let mut plain = broker.subscriber("plain", "plant/air", QOS_0);
    let mut thrifty = broker.accept(connect(V5, "thrifty").with(Property::TopicAliasMaximum(1)));
    thrifty.subscribe("plant/air", QOS_0);
    let mut publisher = broker.client(V5, "publisher");
    assert_has(&publisher.connack.properties, Property::TopicAliasMaximum(64));

    publisher.publish(message("plant/air", "1").with(Property::TopicAlias(9)));
    publisher.publish(message("", "2").with(Property::TopicAlias(9)));

    assert_eq!(plain.receive(), message("plant/air", "1"));
    assert_eq!(plain.receive(), message("plant/air", "2"));
    assert_eq!(thrifty.receive(), message("plant/air", "1").with(Property::TopicAlias(1)));
    assert_eq!(thrifty.receive(), message("", "2").with(Property::TopicAlias(1)));
}

#[test]
fn no_local_leaves_out_the_clients_own_messages() {
    let broker = Broker::start();
    let mut client = broker.client(V5, "client");
    client.subscribe("chat", SubscriptionOptions { no_local: true, ..QOS_0.into() });

    client.publish(message("chat", "mine"));
    broker.client(V5, "other").publish(message("chat", "theirs"));

    assert_eq!(client.receive().text(), "theirs");
}

#[test]
fn retain_as_published_keeps_the_flag() {
    let broker = Broker::start();
    let mut plain = broker.subscriber("plain", "door", QOS_0);
    let mut bridge = broker.client(V5, "bridge");
    bridge.subscribe("door", SubscriptionOptions { retain_as_published: true, ..QOS_0.into() });

    broker.client(V5, "publisher").publish(message("door", "open").retained());

    assert!(bridge.receive().retain);
    assert!(!plain.receive().retain);
}

#[test]
fn retain_handling_says_which_subscribes_bring_retained_messages() {
    let broker = Broker::start();
    broker.client(V5, "publisher").publish(message("door", "open").retained());

    for (retain_handling, expected) in [
        (RetainHandling::Always, [1, 1]),
        (RetainHandling::IfNew, [1, 0]),
        (RetainHandling::Never, [0, 0]),
    ] {
        let mut client = broker.client(V5, "");
        for count in expected {
            client.subscribe("door", SubscriptionOptions { retain_handling, ..QOS_0.into() });
            assert_eq!(client.receive_all().len(), count, "{retain_handling:?}");
        }
    }
}

#[test]
fn request_is_answered_on_the_topic_from_response_information() {
    let broker = Broker::start();
    let mut service = broker.subscriber("service", "time", QOS_1);
    let mut asker = broker.accept(connect(V5, "ask").with(Property::RequestResponseInformation(1)));
    assert_has(&asker.connack.properties, Property::ResponseInformation("response/ask"));
    asker.subscribe("response/ask", QOS_1);

    asker.publish(
        message("time", "?")
            .with(Property::ResponseTopic("response/ask"))
            .with(Property::CorrelationData(b"\x00\xFF")),
    );
    let request = service.receive();
    let topic = property!(request.properties, ResponseTopic).unwrap();
    let correlation = property!(request.properties, CorrelationData).unwrap();
    service.publish(message(topic, "noon").with(Property::CorrelationData(correlation)));

    let answer = message("response/ask", "noon").with(Property::CorrelationData(b"\x00\xFF"));
    assert_eq!(asker.receive(), answer);
}

#[test]
fn user_properties_and_payload_format_arrive_unchanged() {
    let broker = Broker::start();
    let mut subscriber = broker.subscriber("subscriber", "air", QOS_0);
    let sent = message("air", "21 °C")
        .with(Property::PayloadFormatIndicator(1))
        .with(Property::ContentType("text/plain"))
        .with(Property::UserProperty(("tag", "z")))
        .with(Property::UserProperty(("room", "7")))
        .with(Property::UserProperty(("tag", "a")));

    broker.client(V5, "publisher").publish(sent.clone());

    assert_eq!(subscriber.receive(), sent);
}

#[test]
fn refusal_has_a_reason_string_unless_the_client_declines_those() {
    let broker = Broker::start();
    let not_text = message("air", b"\xFF").qos(QOS_1).with(Property::PayloadFormatIndicator(1));
    for wanted in [1, 0] {
        let hello = connect(V5, "").with(Property::RequestProblemInformation(wanted));
        let mut client = broker.accept(hello);

        client.send(not_text.clone().id(1));

        let Packet::PubAck(ack) = client.next() else { panic!("expected PUBACK") };
        assert_eq!(ack.reason, ReasonCode::PAYLOAD_FORMAT_INVALID);
        assert_eq!(property!(ack.properties, ReasonString).is_some(), wanted == 1);
    }
}

#[test]
fn publisher_is_told_when_nobody_listens() {
    let broker = Broker::start();
    let reason = broker.client(V5, "publisher").try_publish(message("void", "").qos(QOS_1));
    assert_eq!(reason, ReasonCode::NO_MATCHING_SUBSCRIBERS);
}

#[test]
fn message_above_the_clients_maximum_packet_size_is_skipped_and_logged() {
    let broker = Broker::start();
    let mut small = broker.accept(connect(V5, "small").with(Property::MaximumPacketSize(100)));
    small.subscribe("news", QOS_1);

    let news = [numbered("news", 0, 100), numbered("news", 1, 10)];
    broker.client(V5, "publisher").publish_all(news.map(|each| each.qos(QOS_1)));

    small.expect_numbers([1]);
    broker.wait_for_log(&["client=\"small\"", "dropped 1 message", "Maximum Packet Size"]);
}

#[test]
fn client_that_exceeds_receive_maximum_is_disconnected() {
    let broker = Broker::with(&["limits.receive_maximum = 2"]);
    let mut client = broker.client(V5, "client");
    assert_has(&client.connack.properties, Property::ReceiveMaximum(2));

    client.send_together((1..=3).map(|id| message("a", "").qos(QOS_2).id(id)));

    assert!(matches!([client.next(), client.next()], [Packet::PubRec(_), Packet::PubRec(_)]));
    client.expect_disconnect(ReasonCode::RECEIVE_MAXIMUM_EXCEEDED);
}

#[test]
fn unknown_authentication_method_is_refused() {
    let broker = Broker::start();
    let mut client = broker.open(V5);
    client.send(connect(V5, "client").with(Property::AuthenticationMethod("telepathy")));
    client.expect_refused(ReasonCode::BAD_AUTHENTICATION_METHOD);
}

#[test]
fn redirect_names_the_other_server() {
    for (permanence, reason) in [
        ("redirect.permanent = false", ReasonCode::USE_ANOTHER_SERVER),
        ("redirect.permanent = true", ReasonCode::SERVER_MOVED),
    ] {
        let broker = Broker::with(&["redirect.server = 'other.example:1883'", permanence]);
        let (mut new, mut old) = (broker.open(V5), broker.open(V3_1_1));

        new.send(connect(V5, "new"));
        old.send(connect(V3_1_1, "old"));

        assert_has(&new.expect_refused(reason), Property::ServerReference("other.example:1883"));
        old.expect_refused(ReasonCode::SERVER_UNAVAILABLE);
    }
}

#[test]
fn maximum_qos_is_announced_and_enforced() {
    let broker = Broker::with(&["mqtt.max_qos = 1"]);
    let mut client = broker.client(V5, "client");
    assert_has(&client.connack.properties, Property::MaximumQoS(1));
    assert_eq!(client.try_subscribe(subscription("a", QOS_2)), ReasonCode::GRANTED_QOS_1);

    client.send(message("a", "").qos(QOS_2).id(1));

    client.expect_disconnect(ReasonCode::QOS_NOT_SUPPORTED);
}

#[test]
fn retain_can_be_turned_off() {
    let broker = Broker::with(&["mqtt.retain = false"]);
    let mut client = broker.client(V5, "client");
    assert_has(&client.connack.properties, Property::RetainAvailable(0));

    client.send(message("a", "kept").retained());

    client.expect_disconnect(ReasonCode::RETAIN_NOT_SUPPORTED);
}

#[test]
fn each_kind_of_subscription_can_be_turned_off() {
    for (setting, announced, request, reason) in [
        (
            "mqtt.wildcard_subscriptions = false",
            Property::WildcardSubscriptionAvailable(0),
            subscription("a/+", QOS_0),
            ReasonCode::WILDCARD_SUBSCRIPTIONS_NOT_SUPPORTED,
        ),
        (
            "mqtt.subscription_identifiers = false",
            Property::SubscriptionIdentifiersAvailable(0),
            subscription("a", QOS_0).with(Property::SubscriptionIdentifier(1)),
            ReasonCode::SUBSCRIPTION_IDENTIFIERS_NOT_SUPPORTED,
        ),
        (
            "mqtt.shared_subscriptions = false",
            Property::SharedSubscriptionAvailable(0),
            subscription("$share/group/a", QOS_0),
            ReasonCode::SHARED_SUBSCRIPTIONS_NOT_SUPPORTED,
        ),
    ] {
        let broker = Broker::with(&[setting]);
        let mut client = broker.client(V5, "client");
        assert_has(&client.connack.properties, announced);

        client.send(request);

        // Section 3.2.2.3 has the server disconnect, and section 3.9.3 lets it answer instead.
        match client.next() {
            Packet::SubAck(ack) => assert_eq!(ack.reasons, [reason]),
            Packet::Disconnect(disconnect) => assert_eq!(disconnect.reason, reason),
            other => unexpected("a refusal", &other),
        }
    }
}
