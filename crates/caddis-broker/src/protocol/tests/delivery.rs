use super::packets::*;

#[test]
fn delivery_is_at_the_lower_of_the_two_qos_levels_between_any_versions() {
    let versions = [Version::V3_1, Version::V3_1_1, Version::V5];
    for (from, to) in versions.into_iter().flat_map(|from| versions.map(|to| (from, to))) {
        let world = World::new();
        let publisher = world.connect_with(Connect::new(from, "p"));
        let subscriber = world.connect_with(Connect::new(to, "s"));
        for (sent, granted) in
            [Q0, Q1, Q2].into_iter().flat_map(|sent| [Q0, Q1, Q2].map(|qos| (sent, qos)))
        {
            subscriber.subscribe("t", granted);
            publisher.publish(message("t", "x", sent));
            let levels: Vec<_> = subscriber.messages().iter().map(|message| message.qos).collect();
            assert_eq!(levels, [sent.min(granted)]);
        }
    }
}

#[test]
fn overlapping_filters_give_one_copy_at_the_highest_qos_with_every_identifier() {
    let world = World::new();
    let subscriber = world.connect("s");
    for (filter, qos, identifier) in [("a/b", Q0, 1), ("a/+", Q2, 2), ("#", Q1, 3), ("x", Q1, 4)] {
        subscriber.try_subscribe(subscribe(
            filter,
            qos,
            [Property::SubscriptionIdentifier(identifier)],
        ));
    }
    world.connect("p").publish(message("a/b", "x", Q2));
    let [copy] = &subscriber.messages()[..] else { panic!("expected one copy") };
    assert_eq!(copy.qos, Q2);
    assert_eq!(list(&copy.properties).len(), 3);
    assert!(
        (1..=3).all(|id| list(&copy.properties).contains(&Property::SubscriptionIdentifier(id)))
    );
}

#[test]
fn no_local_leaves_out_a_clients_own_messages_on_that_filter_only() {
    let world = World::new();
    let device = world.connect("a");
    device.subscribe("t/#", SubscriptionOptions { no_local: true, ..Q1.into() });
    device.subscribe("t/both", Q0);
    device.publish(message("t/own", "own", Q1));
    device.publish(message("t/both", "both", Q1));
    world.connect("b").publish(message("t/own", "other", Q1));
    let seen: Vec<_> =
        device.messages().into_iter().map(|message| (message.payload, message.qos)).collect();
    assert_eq!(seen, [("both".into(), Q0), ("other".into(), Q1)]);
}

#[test]
fn subscription_changes_apply_between_the_packets_of_one_read() {
    let device = World::new().connect("a");
    let publish = |payload| Packet::Publish(message("t", payload, Q0));
    device.send_all([
        publish(1),
        subscribe("t", Q0, []),
        publish(2),
        unsubscribe("t"),
        publish(3),
        unsubscribe("t"),
    ]);
    assert!(matches!(device.next(), Packet::SubAck(_)));
    assert_eq!(device.message().payload, "2");
    for reason in [ReasonCode::SUCCESS, ReasonCode::NO_SUBSCRIPTION_EXISTED] {
        assert!(matches!(device.next(), Packet::UnsubAck(ack) if ack.reasons == [reason]));
    }
}

#[test]
fn dollar_topics_escape_leading_wildcards_and_sys_is_closed_to_clients() {
    let world = World::new();
    let (all, system) =
        (world.subscriber("all", "#", Q1), world.subscriber("system", "$SYS/#", Q1));
    system.subscribe("$SYSTEM/+", Q1);
    let publisher = world.connect("p");
    publisher.publish(message("$SYSTEM/x", "allowed", Q1));
    publisher.publish(message("$SYS/x", "forged", Q0));
    for (topic, qos) in [("$SYS/x", Q1), ("$SYS", Q2)] {
        publisher.start_publish(retained(topic, "forged", qos));
        assert_eq!(publisher.take_answer().unwrap().reason, ReasonCode::NOT_AUTHORIZED);
    }
    world
        .connect_with(Connect::new(Version::V3_1_1, "old"))
        .publish(message("$SYS/x", "forged", Q2));
    assert_eq!((all.payloads().len(), system.payloads()), (0, vec!["allowed".to_owned()]));
}

#[test]
fn puback_says_when_nobody_subscribes() {
    let publisher = World::new().connect("p");
    publisher.start_publish(message("t", 1, Q1));
    assert_eq!(publisher.take_answer().unwrap().reason, ReasonCode::NO_MATCHING_SUBSCRIBERS);
}

#[test]
fn limits_on_levels_and_subscriptions_refuse_just_what_is_over() {
    let world = World::with(
        "[limits]\nmax_topic_levels = 3\nmax_subscriptions = 2\n[mqtt]\nrefused_filters = [\"no\"]",
    );
    let device = world.connect("a");
    let outcome = |filter| device.try_subscribe(subscribe(filter, Q0, []))[0].as_u8();
    let filters = ["///", "no", "//", "$share/g/a/b/c", "third", "//"];
    assert_eq!(filters.map(outcome), [0x8F, 0x80, 0, 0, 0x97, 0]);

    device.start_publish(message("a/b/c/d", 1, Q1));
    assert_eq!(device.take_answer().unwrap().reason, ReasonCode::TOPIC_NAME_INVALID);
    let old = world.connect_with(Connect::new(Version::V3_1_1, "old"));
    old.start_publish(message("a/b/c/d", 1, Q1));
    old.expect_nothing();
    assert!(old.is_closed());
}

#[test]
fn qos_2_publish_resent_on_three_connections_is_delivered_once() {
    let world = World::new();
    let subscriber = world.subscriber("s", "t", Q2);
    let publish =
        |payload, dup| Packet::Publish(Publish { packet_id: 7, dup, ..message("t", payload, Q2) });
    let mut publisher = world.connect_with(resume("p", 60, []));
    for dup in [false, true, true] {
        publisher.send(publish("first", dup));
        assert_eq!(publisher.next(), Packet::PubRec(Ack::new(7)));
        publisher.vanish();
        publisher = world.connect_with(resume("p", 60, []));
    }
    for reason in [ReasonCode::SUCCESS, ReasonCode::PACKET_IDENTIFIER_NOT_FOUND] {
        publisher.send(Packet::PubRel(Ack::new(7)));
        assert_eq!(publisher.next(), Packet::PubComp(Ack { reason, ..Ack::new(7) }));
    }
    publisher.send(publish("second", false));
    assert_eq!(subscriber.payloads(), ["first", "second"]);
}

#[test]
fn answers_to_one_read_keep_their_order_among_repeats_refusals_and_other_replies() {
    let world = World::new();
    let (subscriber, publisher) = (world.subscriber("s", "t", Q2), world.connect("p"));
    let publish =
        |id, topic, qos| Packet::Publish(Publish { packet_id: id, ..message(topic, id, qos) });
    let run = (1..=40).map(|id| publish(id, "t", Q1));
    let (received, release) = (publish(41, "t", Q2), Packet::PubRel(Ack::new(42)));
    publisher.send_all(run.chain([
        received.clone(),
        received,
        publish(42, "t", Q2),
        release,
        publish(43, "t", Q1),
        publish(44, "$SYS/x", Q1),
        publish(45, "t", Q1),
        Packet::PingReq,
    ]));
    let ids: Vec<_> = std::iter::from_fn(|| publisher.try_next()?.packet_id()).collect();
    assert_eq!(ids, (1..=41).chain([41, 42, 42, 43, 44, 45]).collect::<Vec<_>>());
    assert_eq!(subscriber.payloads(), [numbers(1..44), numbers(45..46)].concat());
}

#[test]
fn qos_2_publish_just_before_a_violation_is_answered_and_remembered() {
    let world = World::new();
    let subscriber = world.subscriber("s", "t", Q2);
    let publish = Packet::Publish(Publish { packet_id: 7, ..message("t", "once", Q2) });
    let publisher = world.connect_with(resume("p", 60, []));
    let alias = having(message("t", "x", Q0), [Property::TopicAlias(u16::MAX)]);
    publisher.send_all([publish.clone(), Packet::Publish(alias)]);
    assert_eq!(publisher.next(), Packet::PubRec(Ack::new(7)));
    publisher.expect_disconnect(ReasonCode::TOPIC_ALIAS_INVALID);
    world.connect_with(resume("p", 60, [])).send(publish);
    assert_eq!(subscriber.payloads(), ["once"]);
}

#[test]
fn acknowledgement_of_the_wrong_kind_closes_and_one_for_no_message_does_not() {
    let cases = [
        (Q1, Packet::PubRec as fn(Ack) -> Packet),
        (Q1, Packet::PubComp),
        (Q2, Packet::PubAck),
        (Q2, Packet::PubComp),
    ];
    for (qos, wrong) in cases {
        let world = World::new();
        let subscriber = world.subscriber("s", "t", qos);
        subscriber.send_all([
            Packet::PubAck(Ack::new(9)),
            Packet::PubComp(Ack::new(9)),
            Packet::PubRec(Ack::new(9)),
        ]);
        let not_found = Ack { reason: ReasonCode::PACKET_IDENTIFIER_NOT_FOUND, ..Ack::new(9) };
        assert_eq!(subscriber.next(), Packet::PubRel(not_found));
        world.connect("p").publish(message("t", 1, qos));
        subscriber.send(wrong(Ack::new(subscriber.message().packet_id)));
        subscriber.expect_disconnect(ReasonCode::PROTOCOL_ERROR);
    }
}
