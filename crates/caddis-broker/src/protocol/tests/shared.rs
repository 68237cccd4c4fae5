use super::packets::*;

const GROUP: &str = "$share/g/t";

fn member(
    world: &World,
    client_id: &str,
    expiry: u32,
    window: u16,
    qos: caddis_codec::QoS,
) -> Device {
    let device = world.connect_with(resume(client_id, expiry, [Property::ReceiveMaximum(window)]));
    device.subscribe(GROUP, qos);
    device
}

fn publish(world: &World, range: std::ops::Range<usize>, qos: caddis_codec::QoS) {
    let publisher = world.connect("p");
    range.for_each(|number| publisher.publish(message("t", number, qos)));
}

#[test]
fn members_take_turns_on_their_own_terms_and_other_subscribers_get_everything() {
    let world = World::new();
    let (a, b) = (world.connect("a"), world.connect_with(Connect::new(Version::V3_1_1, "b")));
    a.try_subscribe(subscribe(GROUP, Q1, [Property::SubscriptionIdentifier(5)]));
    b.subscribe(GROUP, Q0);
    let (other_group, plain) =
        (world.subscriber("c", "$share/h/t", Q1), world.subscriber("d", "t", Q1));
    publish(&world, 0..4, Q2);
    let first = a.message();
    assert_eq!(
        (first.qos, list(&first.properties)),
        (Q1, vec![Property::SubscriptionIdentifier(5)])
    );
    assert_eq!((a.payloads(), b.payloads()), (vec!["2".into()], vec!["1".into(), "3".into()]));
    assert_eq!((other_group.payloads(), plain.payloads()), (numbers(0..4), numbers(0..4)));
}

#[test]
fn members_that_are_offline_or_behind_are_passed_over() {
    let world = World::new();
    member(&world, "offline", 60, 10, Q1).vanish();
    let (stuck, ready) = (member(&world, "stuck", 0, 1, Q1), member(&world, "ready", 0, 100, Q1));
    publish(&world, 0..10, Q1);
    assert_eq!((stuck.payloads(), ready.payloads()), (numbers(0..1), numbers(1..10)));
}

#[test]
fn backlog_goes_to_whichever_member_comes_first() {
    let world = World::new();
    ["a", "b"].into_iter().for_each(|id| member(&world, id, 60, 10, Q1).vanish());
    publish(&world, 0..30, Q1);
    let returned = world.connect_with(resume("b", 60, []));
    assert_eq!(returned.payloads(), numbers(0..30));
    returned.vanish();
    publish(&world, 30..40, Q1);
    assert_eq!(member(&world, "newcomer", 0, 10, Q1).payloads(), numbers(30..40));
}

#[test]
fn unsent_messages_move_at_disconnect_and_unacknowledged_ones_at_session_end() {
    let world = World::new();
    let leaving = member(&world, "leaving", 10, 2, Q1);
    publish(&world, 0..5, Q1);
    let staying = member(&world, "staying", 0, 10, Q1);
    leaving.vanish();
    assert_eq!(staying.payloads(), numbers(2..5));
    world.pass_seconds(10);
    assert_eq!(staying.payloads(), numbers(0..2));
    assert_eq!(world.drops(), []);
}

#[test]
fn started_qos_2_message_goes_to_no_other_member() {
    let world = World::new();
    let leaving = member(&world, "leaving", 0, 1, Q2);
    publish(&world, 0..3, Q2);
    let staying = member(&world, "staying", 0, 10, Q2);
    leaving.vanish();
    assert_eq!(staying.payloads(), numbers(1..3));
    assert_eq!(world.drops(), drops("leaving", DropCause::SessionEnded, 1));
}

#[test]
fn backlog_is_reported_lost_when_the_last_member_expires() {
    let world = World::new();
    member(&world, "a", 10, 10, Q1).vanish();
    publish(&world, 0..3, Q1);
    world.pass_seconds(10);
    assert_eq!(world.drops(), drops(GROUP, DropCause::GroupEnded, 3));
    member(&world, "a", 10, 10, Q1).expect_nothing();
}

#[test]
fn subscribing_twice_makes_one_member() {
    let world = World::new();
    let (twice, once) = (member(&world, "twice", 0, 10, Q1), member(&world, "once", 0, 10, Q1));
    twice.subscribe(GROUP, Q0);
    twice.send(unsubscribe(GROUP));
    publish(&world, 0..4, Q1);
    assert_eq!(once.payloads(), numbers(0..4));
}

#[test]
fn nothing_waits_while_any_member_has_room() {
    let world = World::new();
    let stuck: Vec<_> = numbers(0..40).iter().map(|id| member(&world, id, 0, 1, Q1)).collect();
    let healthy = member(&world, "healthy", 0, 2, Q1);

    publish(&world, 0..100, Q1);

    assert_eq!(healthy.payloads().len(), 60);
    assert!(stuck.iter().all(|member| member.try_next().is_some() && member.try_next().is_none()));
}

#[test]
fn members_at_qos_0_that_do_not_read_make_no_publisher_wait() {
    let world = World::with("queue.max_memory = \"10KiB\"");
    let (deaf, publisher) = (member(&world, "deaf", 0, 1, Q0), world.connect("p"));
    deaf.set_reading(false);

    (0..500).for_each(|number| publisher.publish(kilobyte("t", number, Q1)));

    assert!(world.drops().iter().any(|(_, cause)| *cause == DropCause::QueueFull));
}
