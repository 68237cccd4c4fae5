use super::packets::*;

#[test]
fn window_is_the_smaller_of_receive_maximum_and_max_inflight() {
    for (receive_maximum, window) in [(2, 2), (9, 3)] {
        let world = World::with("[limits]\nmax_inflight = 3");
        let subscriber =
            world.connect_with(connect("s", [Property::ReceiveMaximum(receive_maximum)]));
        subscriber.subscribe("t", Q2);
        let publisher = world.connect("p");
        (0..5).for_each(|number| publisher.publish(message("t", number, Q2)));
        let first = (0..window).map(|_| subscriber.message().packet_id).min().unwrap();
        subscriber.send_all([Packet::PubRec(Ack::new(first)), Packet::PingReq]);
        assert_eq!(
            [subscriber.next(), subscriber.next()],
            [Packet::PubRel(Ack::new(first)), Packet::PingResp]
        );
        subscriber.expect_nothing();
        subscriber.send(Packet::PubComp(Ack::new(first)));
        assert_eq!(subscriber.message().payload, window.to_string());
        subscriber.expect_nothing();
    }
}

#[test]
fn failing_pubrec_frees_the_window_and_is_reported() {
    let world = World::new();
    let subscriber = world.connect_with(connect("s", [Property::ReceiveMaximum(1)]));
    subscriber.subscribe("t", Q2);
    let publisher = world.connect("p");
    (0..2).for_each(|number| publisher.publish(message("t", number, Q2)));
    let reason = ReasonCode::QUOTA_EXCEEDED;
    subscriber.send(Packet::PubRec(Ack { reason, ..Ack::new(subscriber.message().packet_id) }));
    assert_eq!(subscriber.message().payload, "1");
    assert_eq!(world.drops(), drops("s", DropCause::Rejected(reason), 1));
}

#[test]
fn exceeding_the_brokers_receive_maximum_closes_only_a_client_that_was_told_it() {
    let world = World::with("[limits]\nreceive_maximum = 2");
    let (new, old) =
        (world.connect("new"), world.connect_with(Connect::new(Version::V3_1_1, "old")));
    (0..5).for_each(|number| new.publish(message("t", number, Q2)));
    for device in [&new, &old] {
        (0..3).for_each(|number| device.start_publish(message("t", number, Q2)));
        assert!(matches!([device.next(), device.next()], [Packet::PubRec(_), Packet::PubRec(_)]));
    }
    new.expect_disconnect(ReasonCode::RECEIVE_MAXIMUM_EXCEEDED);
    assert!(matches!(old.next(), Packet::PubRec(_)));
}

#[test]
fn resume_sends_the_unacknowledged_then_the_backlog_within_the_new_window() {
    let world = World::new();
    let subscriber = world.connect_with(resume("s", 60, []));
    subscriber.subscribe("t", Q1);
    let publisher = world.connect("p");
    (0..4).for_each(|number| publisher.publish(message("t", number, Q1)));
    let ids: Vec<u16> = (0..4).map(|_| subscriber.message().packet_id).collect();
    subscriber.send(Packet::PubAck(Ack::new(ids[1])));
    subscriber.vanish();
    (4..6).for_each(|number| publisher.publish(message("t", number, Q1)));

    let subscriber = world.connect_with(resume("s", 60, [Property::ReceiveMaximum(1)]));
    for number in [0, 2, 3, 4, 5] {
        let message = subscriber.message();
        subscriber.expect_nothing();
        assert_eq!((&message.payload, message.dup), (&number.to_string().into(), number < 4));
        assert!(ids.get(number).is_none_or(|id| *id == message.packet_id));
        subscriber.send(Packet::PubAck(Ack::new(message.packet_id)));
    }
}

#[test]
fn resume_sends_pubrel_for_what_was_received_whatever_the_window() {
    let world = World::new();
    let subscriber = world.connect_with(resume("s", 60, []));
    subscriber.subscribe("t", Q2);
    let publisher = world.connect("p");
    (0..3).for_each(|number| publisher.publish(message("t", number, Q2)));
    let ids = [(); 3].map(|()| Ack::new(subscriber.message().packet_id));
    subscriber.send_all(ids[..2].iter().cloned().map(Packet::PubRec));
    subscriber.vanish();

    let subscriber = world.connect_with(resume("s", 60, [Property::ReceiveMaximum(1)]));
    assert_eq!(
        [subscriber.next(), subscriber.next()],
        [0, 1].map(|index| Packet::PubRel(ids[index].clone()))
    );
    subscriber.expect_nothing();
    subscriber.send_all(ids[..2].iter().cloned().map(Packet::PubComp));
    assert_eq!(subscriber.payloads(), ["2"]);
}

#[test]
fn packet_ids_wrap_around_one_that_is_never_acknowledged() {
    let world = World::new();
    let (subscriber, publisher) = (world.subscriber("s", "t", Q1), world.connect("p"));
    publisher.publish(message("t", "stuck", Q1));
    let stuck = subscriber.message().packet_id;
    for _ in 0..66 {
        publisher.send_all(
            (1..=1000)
                .map(|packet_id| Packet::Publish(Publish { packet_id, ..message("t", "", Q1) })),
        );
        let ids: Vec<u16> = (0..1000).map(|_| subscriber.message().packet_id).collect();
        assert!(!ids.contains(&stuck));
        subscriber.send_all(ids.into_iter().map(Ack::new).map(Packet::PubAck));
    }
}
