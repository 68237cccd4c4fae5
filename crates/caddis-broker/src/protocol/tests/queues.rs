use super::packets::*;

/// Room for eight of the kilobyte messages.
fn small_queues(when_full: &str) -> World {
    World::with(&format!("[queue]\nmax_memory = \"10KiB\"\nwhen_full = \"{when_full}\""))
}

/// Publishes until an acknowledgement is held back, and gives the number of that message.
fn fill(publisher: &Device, topic: &str) -> usize {
    let is_held_back = |number: &usize| {
        publisher.start_publish(kilobyte(topic, *number, Q1));
        publisher.take_answer().is_none()
    };
    (0..1000).find(is_held_back).expect("the publisher was never slowed")
}

#[test]
fn publisher_waits_for_a_connected_subscriber_and_nothing_is_lost() {
    for policy in ["wait", "refuse"] {
        let world = small_queues(policy);
        let (slow, fast) = (world.subscriber("slow", "t", Q1), world.subscriber("fast", "t", Q0));
        let publisher = world.connect("p");
        let held = fill(&publisher, "t");
        assert_eq!(fast.payloads(), numbers(0..held));
        (held + 1..100).for_each(|number| publisher.start_publish(kilobyte("t", number, Q1)));
        assert_eq!((slow.payloads(), fast.payloads()), (numbers(0..100), numbers(held..100)));
        assert_eq!(std::iter::from_fn(|| publisher.take_answer()).count(), 100 - held);
        assert_eq!(world.drops(), []);
    }
}

#[test]
fn subscriber_that_takes_nothing_is_disconnected_after_the_stall_timeout() {
    let world = small_queues("wait");
    let (first, second) = (world.subscriber("first", "t", Q1), world.subscriber("second", "t", Q1));
    world.pass_seconds(100);
    let publisher = world.connect("p");
    fill(&publisher, "t");
    world.pass_millis(9_999);
    assert!(!first.is_closed() && publisher.take_answer().is_none());
    world.pass_millis(1);
    assert!(first.is_closed() && second.is_closed() && publisher.take_answer().is_some());
    let last = std::iter::from_fn(|| first.try_next()).last();
    assert!(
        matches!(last, Some(Packet::Disconnect(goodbye)) if goodbye.reason == ReasonCode::QUOTA_EXCEEDED)
    );
}

#[test]
fn slow_subscriber_stays_and_the_pause_does_not_count_against_the_publishers_keepalive() {
    let world = small_queues("wait");
    let subscriber = world.subscriber("s", "t", Q1);
    let mut brisk = connect("p", []);
    brisk.keep_alive = 2;
    let publisher = world.connect_with(brisk);
    fill(&publisher, "t");
    while publisher.take_answer().is_none() {
        world.pass_seconds(9);
        assert!(!publisher.is_closed());
        subscriber.send(Packet::PubAck(Ack::new(subscriber.message().packet_id)));
    }
    world.pass_millis(2_999);
    assert!(!publisher.is_closed() && !subscriber.is_closed());
    world.pass_millis(1);
    publisher.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);
}

#[test]
fn paused_publisher_is_answered_its_pings_and_its_disconnect_still_spares_the_will() {
    let world = small_queues("wait");
    let (_slow, watcher) =
        (world.subscriber("s", "t", Q1), world.subscriber("watcher", "status", Q0));
    let publisher = world.connect_with(with_will(connect("p", []), []));
    fill(&publisher, "t");
    publisher.start_publish(kilobyte("t", 99, Q1));
    publisher.send_all([Packet::PingReq, disconnect(ReasonCode::SUCCESS, [])]);
    assert_eq!(publisher.next(), Packet::PingResp);
    world.connect("p");
    watcher.expect_nothing();
    assert_eq!(world.drops(), drops("p", DropCause::NeverAccepted, 2));
}

#[test]
fn client_that_floods_itself_gets_everything() {
    let device = small_queues("wait").subscriber("a", "t", Q1);
    (0..200).for_each(|number| device.start_publish(kilobyte("t", number, Q1)));
    let mut seen = Vec::new();
    while let Some(packet) = device.try_next() {
        if let Packet::Publish(message) = packet {
            seen.push(message.payload);
            device.send(Packet::PubAck(Ack::new(message.packet_id)));
        }
    }
    assert_eq!(seen, (0..200).map(|number| kilobyte("t", number, Q1).payload).collect::<Vec<_>>());
}

#[test]
fn flooding_publisher_does_not_starve_another() {
    let world = small_queues("wait");
    let subscriber = world.subscriber("s", "t", Q1);
    let (flood, modest) = (world.connect("flood"), world.connect("modest"));
    (0..200).for_each(|number| flood.start_publish(kilobyte("t", number, Q1)));
    modest.start_publish(message("t", format!("{:<20000}", "large"), Q1));
    assert!(subscriber.payloads().iter().position(|payload| payload == "large").unwrap() < 20);
}

#[test]
fn offline_session_loses_its_oldest_messages_and_each_is_reported() {
    for policy in ["wait", "drop-oldest"] {
        let world = small_queues(policy);
        park(&world, "s", "t", Q1);
        let publisher = world.connect("p");
        (0..20).for_each(|number| publisher.publish(kilobyte("t", number, Q1)));
        assert_eq!(world.connect_with(resume("s", 60, [])).payloads(), numbers(12..20));
        assert_eq!(world.drops(), drops("s", DropCause::QueueFull, 12));
    }
}

#[test]
fn refuse_turns_the_whole_publish_down_for_a_full_offline_session() {
    let world = small_queues("refuse");
    park(&world, "s", "t", Q2);
    let (online, publisher) = (world.subscriber("online", "t", Q0), world.connect("p"));
    (0..8).for_each(|number| publisher.publish(kilobyte("t", number, Q1)));
    for qos in [Q1, Q2] {
        publisher.start_publish(Publish { retain: true, ..kilobyte("t", 8, qos) });
        assert_eq!(publisher.take_answer().unwrap().reason, ReasonCode::QUOTA_EXCEEDED);
    }
    let old = world.connect_with(Connect::new(Version::V3_1_1, "old"));
    old.start_publish(kilobyte("t", 9, Q1));
    assert!(old.is_closed() && old.try_next().is_none());

    assert_eq!(online.payloads(), numbers(0..8));
    assert_eq!(world.connect_with(resume("s", 60, [])).payloads(), numbers(0..8));
    world.subscriber("late", "t", Q0).expect_nothing();
}

#[test]
fn expired_messages_do_not_keep_a_queue_full() {
    let world = small_queues("refuse");
    park(&world, "s", "t", Q1);
    let publisher = world.connect("p");
    publisher.publish(kilobyte("t", 0, Q1));
    (0..7).for_each(|_| {
        publisher.publish(having(kilobyte("t", 99, Q1), [Property::MessageExpiryInterval(5)]))
    });
    world.pass_seconds(5);
    (1..8).for_each(|number| publisher.publish(kilobyte("t", number, Q1)));
    assert_eq!(world.connect_with(resume("s", 60, [])).payloads(), numbers(0..8));
}

#[test]
fn drop_oldest_never_slows_the_publisher_and_keeps_the_newest() {
    let world = small_queues("drop-oldest");
    let subscriber = world.connect_with(connect("s", [Property::ReceiveMaximum(2)]));
    subscriber.subscribe("t", Q1);
    let publisher = world.connect("p");
    (0..50).for_each(|number| publisher.publish(kilobyte("t", number, Q1)));
    assert_eq!(subscriber.payloads(), [numbers(0..2), numbers(44..50)].concat());
    assert_eq!(world.drops(), drops("s", DropCause::QueueFull, 42));
}

#[test]
fn qos_0_subscriber_that_stops_reading_costs_bounded_memory_and_delays_nobody() {
    let world = small_queues("wait");
    let (stopped, publisher) = (world.subscriber("s", "t", Q0), world.connect("p"));
    stopped.set_reading(false);
    (0..1000).for_each(|number| publisher.publish(kilobyte("t", number, Q1)));
    assert!(world.router().cx.budget.used() < 20 * 1024);
    world.pass_seconds(100);
    stopped.set_reading(true);
    let kept = stopped.payloads();
    assert!(kept.len() < 100 && kept == numbers(0..kept.len()));
    assert_eq!(world.drops(), drops("s", DropCause::QueueFull, 1000 - kept.len()));
}

#[test]
fn message_larger_than_the_whole_queue_still_gets_through() {
    let world = small_queues("wait");
    park(&world, "offline", "t", Q1);
    let online = world.subscriber("online", "t", Q1);
    world.connect("p").publish(message("t", "x".repeat(100_000), Q1));
    for subscriber in [online, world.connect_with(resume("offline", 60, []))] {
        assert_eq!(subscriber.payloads(), ["x".repeat(100_000)]);
    }
}

#[test]
fn wills_may_overfill_a_queue_but_not_without_bound() {
    let world = small_queues("wait");
    let subscriber = world.subscriber("s", "status", Q1);
    let held = fill(&world.connect("p"), "status");
    (0..200).for_each(|_| world.connect_with(with_will(connect("dying", []), [])).vanish());
    let dropped = world.drops().len();
    assert!((1..200).contains(&dropped));
    let (wills, messages): (Vec<_>, Vec<_>) =
        subscriber.payloads().into_iter().partition(|payload| payload == "gone");
    assert_eq!((wills.len(), messages), (200 - dropped, numbers(0..held + 1)));
}

#[test]
fn takeover_of_a_full_session_keeps_its_publishers_waiting() {
    let world = small_queues("wait");
    let old = world.connect_with(resume("s", 60, []));
    old.subscribe("t", Q1);
    let publisher = world.connect("p");
    (0..50).for_each(|number| publisher.start_publish(kilobyte("t", number, Q1)));
    assert_eq!(world.connect_with(resume("s", 60, [])).payloads(), numbers(0..50));
}

#[test]
fn repeated_pubrec_is_not_progress() {
    let world = small_queues("wait");
    let (subscriber, publisher) = (world.subscriber("s", "t", Q2), world.connect("p"));
    publisher.publish(message("t", "first", Q2));
    let received = Packet::PubRec(Ack::new(subscriber.message().packet_id));
    subscriber.send(received.clone());
    fill(&publisher, "t");
    world.pass_seconds(9);
    subscriber.send(received);
    world.pass_seconds(1);
    assert!(subscriber.is_closed());
}

#[test]
fn subscriber_is_not_stalled_once_its_publisher_has_left() {
    let world = small_queues("wait");
    let (subscriber, publisher) = (world.subscriber("s", "t", Q1), world.connect("p"));
    fill(&publisher, "t");
    publisher.vanish();
    world.pass_seconds(100);
    assert!(!subscriber.is_closed());
}

#[test]
fn publisher_to_a_full_group_goes_on_when_any_member_joins_or_has_room() {
    let world = small_queues("wait");
    let (_stuck, publisher) = (world.subscriber("stuck", "$share/g/t", Q1), world.connect("p"));
    fill(&publisher, "t");
    let newcomer = world.subscriber("newcomer", "$share/g/t", Q1);
    assert!(publisher.take_answer().is_some());
    for _ in 0..3 {
        fill(&publisher, "t");
        newcomer.messages();
        assert!(publisher.take_answer().is_some());
    }
}
