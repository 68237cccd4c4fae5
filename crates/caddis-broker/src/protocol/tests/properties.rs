use super::packets::*;

#[test]
fn properties_reach_5_0_subscribers_unaltered_and_in_order() {
    let world = World::new();
    let new = world.subscriber("new", "t", Q0);
    let old = world.connect_with(Connect::new(Version::V3_1_1, "old"));
    old.subscribe("t", Q0);
    let sent = [
        Property::UserProperty(("b", "1")),
        Property::PayloadFormatIndicator(1),
        Property::ResponseTopic("reply"),
        Property::CorrelationData(&[0, 255]),
        Property::UserProperty(("a", "2")),
        Property::ContentType("text/plain"),
    ];
    world
        .connect("p")
        .publish(having(message("t", "é", Q0), sent.into_iter().chain([Property::TopicAlias(3)])));
    assert_eq!(list(&new.message().properties), sent);
    assert_eq!(old.payloads(), ["é"]);
}

#[test]
fn message_expiry_counts_the_time_queued_and_spares_what_was_sent() {
    let world = World::new();
    let subscriber = world.connect_with(resume("s", 60, []));
    subscriber.subscribe("t", Q2);
    let publisher = world.connect("p");
    let expiring = |payload, seconds| {
        having(message("t", payload, Q2), [Property::MessageExpiryInterval(seconds)])
    };
    publisher.publish(expiring("sent", 5));
    assert_eq!(list(&subscriber.message().properties), [Property::MessageExpiryInterval(5)]);
    subscriber.vanish();
    publisher.publish(expiring("short", 5));
    publisher.publish(expiring("long", 30));
    world.pass_millis(10_500);

    let messages = world.connect_with(resume("s", 60, [])).messages();
    assert_eq!(
        messages.iter().map(|message| &message.payload).collect::<Vec<_>>(),
        ["sent", "long"]
    );
    assert_eq!(list(&messages[1].properties), [Property::MessageExpiryInterval(20)]);
    assert_eq!(world.drops(), drops("s", DropCause::Expired, 1));
}

#[test]
fn client_alias_can_be_set_used_and_moved() {
    let world = World::new();
    let (subscriber, publisher) = (world.subscriber("s", "#", Q0), world.connect("p"));
    for topic in ["one", "", "two", ""] {
        publisher.publish(having(message(topic, "x", Q1), [Property::TopicAlias(64)]));
    }
    let topics: Vec<_> = subscriber.messages().into_iter().map(|message| message.topic).collect();
    assert_eq!(topics, ["one", "one", "two", "two"]);
}

#[test]
fn alias_that_is_too_high_or_from_an_earlier_connection_disconnects() {
    let world = World::new();
    let device = world.connect_with(resume("p", 60, []));
    device.publish(having(message("t", "x", Q0), [Property::TopicAlias(1)]));
    device.publish(having(message("t", "x", Q0), [Property::TopicAlias(65)]));
    device.expect_disconnect(ReasonCode::TOPIC_ALIAS_INVALID);
    let device = world.connect_with(resume("p", 60, []));
    device.publish(having(message("", "x", Q0), [Property::TopicAlias(1)]));
    device.expect_disconnect(ReasonCode::PROTOCOL_ERROR);
}

#[test]
fn broker_aliases_stay_within_the_clients_maximum_and_one_connection() {
    let world = World::new();
    let subscriber = world.connect_with(resume("s", 60, [Property::TopicAliasMaximum(1)]));
    subscriber.subscribe("#", Q1);
    let publisher = world.connect("p");
    ["one", "two", "one"].into_iter().for_each(|topic| publisher.publish(message(topic, "x", Q1)));
    let seen = |device: &Device| {
        [(); 3].map(|()| device.message()).map(|m| (m.topic, !m.properties.is_empty()))
    };
    assert_eq!(
        seen(&subscriber),
        [("one".into(), true), ("two".into(), false), (String::new(), true)]
    );
    subscriber.vanish();
    let subscriber = world.connect_with(resume("s", 60, []));
    assert_eq!(seen(&subscriber), ["one", "two", "one"].map(|topic| (topic.into(), false)));
}

#[test]
fn message_over_the_clients_packet_size_is_dropped_and_frees_its_place() {
    let world = World::new();
    let limits = [
        Property::MaximumPacketSize(40),
        Property::ReceiveMaximum(1),
        Property::TopicAliasMaximum(5),
    ];
    let subscriber = world.connect_with(connect("s", limits));
    subscriber.subscribe("t", Q1);
    let publisher = world.connect("p");
    // Eight bytes go before the payload, and an alias would take three more.
    for length in [33, 32, 1] {
        publisher.publish(message("t", "x".repeat(length), Q1));
    }
    let seen: Vec<_> = subscriber
        .messages()
        .into_iter()
        .map(|message| (message.topic, message.payload.len()))
        .collect();
    assert_eq!(seen, [("t".into(), 32), ("t".into(), 1)]);
    assert_eq!(world.drops(), drops("s", DropCause::TooLarge, 1));
}

#[test]
fn resend_that_no_longer_fits_is_dropped() {
    let world = World::new();
    let subscriber = world.connect_with(resume("s", 60, []));
    subscriber.subscribe("t", Q1);
    let publisher = world.connect("p");
    publisher.publish(kilobyte("t", 0, Q1));
    publisher.publish(message("t", "small", Q1));
    subscriber.vanish();
    assert_eq!(
        world.connect_with(resume("s", 60, [Property::MaximumPacketSize(100)])).payloads(),
        ["small"]
    );
    assert_eq!(world.drops(), drops("s", DropCause::TooLarge, 1));
}

#[test]
fn payload_that_is_not_the_utf_8_it_claims_is_refused() {
    let device = World::new().connect("p");
    let invalid = |qos| {
        having(
            Publish { qos, ..Publish::new("t", vec![0xC0]) },
            [Property::PayloadFormatIndicator(1)],
        )
    };
    device.start_publish(invalid(Q2));
    assert_eq!(device.take_answer().unwrap().reason, ReasonCode::PAYLOAD_FORMAT_INVALID);
    device.start_publish(invalid(Q0));
    device.expect_disconnect(ReasonCode::PAYLOAD_FORMAT_INVALID);
}

#[test]
fn reason_string_is_sent_unless_it_is_unwanted_or_too_large() {
    let explained = Some(Property::ReasonString("clients cannot publish under $SYS/"));
    let cases = [
        (None, explained),
        (Some(Property::RequestProblemInformation(0)), None),
        (Some(Property::MaximumPacketSize(20)), None),
    ];
    for (wish, expected) in cases {
        let device = World::new().connect_with(connect("p", wish));
        device.start_publish(message("$SYS/x", 1, Q1));
        assert_eq!(device.take_answer().unwrap().properties.iter().next(), expected);
    }
}

#[test]
fn response_information_comes_on_request_and_is_a_valid_topic() {
    let (_, connack) =
        World::new().try_connect(connect("a/+#%", [Property::RequestResponseInformation(1)]));
    assert!(
        list(&connack.properties)
            .contains(&Property::ResponseInformation("response/a%2F%2B%23%25"))
    );
}
