//! Slow subscribers, the clients that wait for them, and a broker that was itself held up.

use std::time::Duration;

use super::packets::*;

/// A subscriber to everything with a full queue of about 50 messages, and the publisher that filled it.
fn congested(world: &World) -> (Device, Device) {
    let slow = world.connect_with(connect("slow", [Property::ReceiveMaximum(1)]));
    slow.subscribe("#", Q1);
    let filler = world.connect("filler");
    (0..400).for_each(|number| filler.start_publish(kilobyte("filling", number, Q1)));
    (slow, filler)
}

fn small_queues() -> World {
    World::with("queue.max_memory = \"64KiB\"")
}

/// Acknowledges one message at each interval. False if it was disconnected.
fn drains(world: &World, slow: &Device, every_millis: u64, seconds: u64) -> bool {
    (0..seconds * 1000 / every_millis).all(|_| {
        world.pass_millis(every_millis);
        if !slow.is_closed() {
            slow.send(Packet::PubAck(Ack::new(slow.message().packet_id)));
        }
        !slow.is_closed()
    })
}

#[test]
fn subscriber_that_barely_drains_while_others_go_without_is_disconnected() {
    for shares_a_publisher in [false, true] {
        let world = small_queues();
        let watcher = world.subscriber("watcher", "alarm", Q0);
        let (slow, filler) = congested(&world);
        let sensor = if shares_a_publisher { filler } else { world.connect("sensor") };
        (0..20).for_each(|number| sensor.start_publish(message("alarm", number, Q1)));

        assert!(!drains(&world, &slow, 9000, 18));

        assert_eq!(watcher.payloads(), numbers(0..20));
        assert_eq!(world.slow_clients(), ["slow"]);
    }
}

#[test]
fn subscriber_that_barely_drains_stays_while_it_is_the_only_reader() {
    let world = small_queues();
    let (slow, _filler) = congested(&world);

    assert!(drains(&world, &slow, 9000, 54));
    assert_eq!(world.slow_clients(), ["slow"]);
}

#[test]
fn subscriber_with_a_real_pace_only_slows_its_publishers() {
    let world = small_queues();
    let _other = world.subscriber("other", "#", Q0);
    let (slow, _filler) = congested(&world);

    assert!(drains(&world, &slow, 500, 60));
}

#[test]
fn member_that_barely_drains_its_group_while_others_go_without_is_disconnected() {
    let world = small_queues();
    let _other = world.subscriber("other", "t", Q0);
    let (slow, publisher) =
        (world.connect_with(connect("slow", [Property::ReceiveMaximum(1)])), world.connect("p"));
    slow.subscribe("$share/g/t", Q1);
    (0..400).for_each(|number| publisher.start_publish(kilobyte("t", number, Q1)));

    assert!(!drains(&world, &slow, 9000, 18));
}

#[test]
fn waiting_publisher_that_has_gone_is_freed_and_its_will_follows_its_messages() {
    let world = small_queues();
    let watcher = world.subscriber("watcher", "status", Q0);
    let _congestion = congested(&world);
    let dying = world.connect_with(with_will(connect("dying", []), []));
    (0..3).for_each(|number| dying.start_publish(message("status", number, Q1)));

    dying.vanish();
    world.pass_seconds(1);

    assert_eq!(watcher.payloads(), ["0", "1", "2", "gone"]);
    assert!(dying.is_freed());
}

#[test]
fn publisher_that_has_gone_cannot_overfill_a_queue_without_bound() {
    let world = small_queues();
    let _congestion = congested(&world);
    let dying = world.connect_with(with_will(connect("dying", []), []));
    (0..200).for_each(|number| dying.start_publish(kilobyte("t", number, Q1)));

    dying.vanish();
    world.pass_seconds(2);

    let given_up =
        world.drops().iter().filter(|(_, cause)| *cause == DropCause::NeverAccepted).count();
    assert!(dying.is_freed() && (100..200).contains(&given_up), "{given_up}");
}

#[test]
fn broker_that_was_stopped_listens_before_it_judges_a_keepalive() {
    let world = World::new();
    let [alive, dead] = ["alive", "dead"].map(|id| {
        let mut brisk = connect(id, []);
        brisk.keep_alive = 5;
        world.connect_with(brisk)
    });

    world.jump_to(world.now() + Duration::from_secs(8));
    [&alive, &dead].into_iter().for_each(Device::wake);
    alive.send(Packet::PingReq);
    world.pass_millis(500);

    assert_eq!(alive.next(), Packet::PingResp);
    assert!(!alive.is_closed());
    dead.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);
}
