use caddis_codec::RetainHandling;

use super::packets::*;

fn seed(world: &World, count: usize) -> Device {
    let publisher = world.connect("seed");
    (0..count)
        .for_each(|number| publisher.publish(retained(&format!("r/{number:05}"), number, Q1)));
    publisher
}

#[test]
fn retained_message_is_replaced_by_retain_and_removed_by_an_empty_one() {
    let world = World::new();
    let publisher = world.connect("p");
    let current = || world.subscriber("s", "t", Q2).messages();
    publisher.publish(retained("t", "old", Q2));
    publisher.publish(retained("t", "new", Q1));
    publisher.publish(message("t", "passing", Q1));
    publisher.publish(message("t", "", Q1));
    assert!(matches!(&current()[..], [m] if m.payload == "new" && m.retain && m.qos == Q1));
    publisher.publish(retained("t", "", Q0));
    assert_eq!(current(), []);
}

#[test]
fn retain_handling_decides_which_subscribes_bring_messages() {
    for (retain_handling, expected) in [
        (RetainHandling::Always, [1, 1]),
        (RetainHandling::IfNew, [1, 0]),
        (RetainHandling::Never, [0, 0]),
    ] {
        let world = World::new();
        let device = seed(&world, 1);
        let counts = [(); 2].map(|()| {
            device.subscribe("r/#", SubscriptionOptions { retain_handling, ..Q0.into() });
            device.messages().len()
        });
        assert_eq!(counts, expected);
    }
}

#[test]
fn live_message_keeps_its_retain_flag_only_on_request() {
    let world = World::new();
    let (plain, bridge) = (world.subscriber("plain", "t", Q0), world.connect("bridge"));
    bridge.subscribe("t", SubscriptionOptions { retain_as_published: true, ..Q0.into() });
    world.connect("p").publish(retained("t", "x", Q0));
    assert_eq!([plain.message().retain, bridge.message().retain], [false, true]);
}

#[test]
fn replay_honours_no_local_sharing_identifiers_and_expiry() {
    let world = World::new();
    let device = seed(&world, 1);
    device.subscribe("r/#", SubscriptionOptions { no_local: true, ..Q0.into() });
    device.subscribe("$share/g/r/#", Q0);
    device.publish(having(retained("brief", "x", Q0), [Property::MessageExpiryInterval(10)]));
    world.pass_seconds(4);
    device.try_subscribe(subscribe("brief", Q0, [Property::SubscriptionIdentifier(9)]));
    assert_eq!(
        list(&device.message().properties),
        [Property::MessageExpiryInterval(6), Property::SubscriptionIdentifier(9)]
    );
    world.pass_seconds(6);
    device.subscribe("brief", Q0);
    device.expect_nothing();
}

#[test]
fn large_replay_bypasses_the_queue_and_live_messages_follow_it() {
    let world = World::with("[queue]\nmax_memory = \"4KiB\"");
    let publisher = seed(&world, 5000);
    let subscriber = world.connect_with(connect("s", [Property::ReceiveMaximum(2)]));
    subscriber.subscribe("r/+", Q1);
    publisher.publish(message("r/04998", "live", Q1));
    publisher.publish(retained("r/04999", "newer", Q1));
    publisher.publish(retained("r/04999", "newest", Q1));
    let expected =
        [numbers(0..4999), ["live", "newer", "newest"].map(String::from).to_vec()].concat();
    assert_eq!(subscriber.payloads(), expected);
    assert_eq!(world.drops(), []);
}

#[test]
fn replay_goes_on_after_a_reconnect_and_ends_with_an_unsubscribe() {
    let world = World::new();
    seed(&world, 10);
    let slow = || resume("s", 60, [Property::ReceiveMaximum(1)]);
    let subscriber = world.connect_with(slow());
    subscriber.subscribe("r/#", Q1);
    subscriber.vanish();
    let subscriber = world.connect_with(slow());
    assert_eq!(subscriber.payloads(), numbers(0..10));

    subscriber.subscribe("r/#", Q1);
    let first = subscriber.message();
    subscriber.send_all([unsubscribe("r/#"), Packet::PubAck(Ack::new(first.packet_id))]);
    assert!(matches!(subscriber.next(), Packet::UnsubAck(_)));
    subscriber.expect_nothing();
}

#[test]
fn long_search_that_finds_little_finishes_by_itself() {
    let world = World::new();
    seed(&world, 5000).publish(retained("r/last/needle", "found", Q0));
    assert_eq!(world.subscriber("s", "r/+/needle", Q0).payloads(), ["found"]);
}

#[test]
fn retained_messages_stop_at_the_budget_and_leave_room_for_traffic() {
    let world = World::with("[limits]\nmemory_budget = \"100KiB\"");
    let publisher = world.connect("p");
    let retain = |number: usize| {
        publisher.start_publish(Publish {
            retain: true,
            ..kilobyte(&format!("r/{number:03}"), number, Q1)
        });
        publisher.take_answer().unwrap().reason
    };
    let kept = (0..200).take_while(|number| retain(*number) != ReasonCode::QUOTA_EXCEEDED).count();
    assert!((40..80).contains(&kept), "{kept}");
    assert!(!retain(0).is_failure());
    assert_eq!(world.subscriber("s", "r/#", Q1).payloads(), numbers(0..kept));
}

#[test]
fn replay_that_is_cut_off_brings_the_values_that_were_dropped_meanwhile() {
    let world = World::new();
    let (publisher, topics) = (world.connect("p"), numbers(100..200));
    topics.iter().for_each(|topic| publisher.publish(retained(topic, "old", Q1)));
    let subscriber = world.connect_with(resume("s", 60, [Property::ReceiveMaximum(2)]));
    subscriber.subscribe("#", Q1);
    subscriber.vanish();

    topics.iter().for_each(|topic| publisher.publish(retained(topic, "new", Q0)));

    let values = world.connect_with(resume("s", 60, [])).payloads();
    assert_eq!(values, [vec!["old"; 2], vec!["new"; 100]].concat());
}

#[test]
fn value_that_arrives_live_during_a_replay_comes_once() {
    let world = World::new();
    let (publisher, topics) = (world.connect("p"), numbers(100..200));
    topics.iter().for_each(|topic| publisher.publish(retained(topic, "old", Q1)));
    let subscriber = world.connect_with(connect("s", [Property::ReceiveMaximum(2)]));
    subscriber.subscribe("#", Q1);

    topics.iter().for_each(|topic| publisher.publish(retained(topic, "new", Q0)));

    assert_eq!(subscriber.payloads(), [vec!["old"; 2], vec!["new"; 100]].concat());
}
