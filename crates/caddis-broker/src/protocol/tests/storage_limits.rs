//! Storage where queues are full, members are slow or the disk fails.

use super::disk::Machine;
use super::packets::*;
use super::storage::publish_kilobytes;

const GROUP: &str = "$share/g/t";

fn member(world: &World, client_id: &str, expiry: u32, window: u16) -> Device {
    let device = world.connect_with(resume(client_id, expiry, [Property::ReceiveMaximum(window)]));
    device.subscribe(GROUP, Q1);
    device
}

#[test]
fn group_keeps_what_a_member_cannot_be_sent_at_once() {
    for expiry in [0, 600] {
        let machine = Machine::new("queue.max_memory = \"16KiB\"");
        park(&machine.world, "offline", GROUP, Q1);
        let publisher = machine.world.connect("p");
        publish_kilobytes(&publisher, "t", 0..50);
        let slow = member(&machine.world, "slow", expiry, 2);
        publish_kilobytes(&publisher, "t", 50..100);
        slow.send(Packet::PubAck(Ack::new(slow.message().packet_id)));

        let machine = machine.restart_after(1);
        assert_eq!(member(&machine.world, "newcomer", 0, 5).payloads(), numbers(3..100));
    }
}

#[test]
fn member_that_holds_up_a_full_group_is_disconnected() {
    let machine = Machine::new("queue.max_disk = \"10KiB\"");
    let (stuck, publisher) = (member(&machine.world, "stuck", 600, 1), machine.world.connect("p"));
    (0..20).for_each(|number| publisher.start_publish(kilobyte("t", number, Q1)));
    machine.world.pass_seconds(9);
    assert!(std::iter::from_fn(|| publisher.take_answer()).count() < 12);
    machine.world.pass_seconds(1);
    assert!(stuck.is_closed());
}

#[test]
fn backlog_of_an_ended_session_is_reported_even_across_a_crash() {
    let machine = Machine::new("queue.max_memory = \"16KiB\"");
    park(&machine.world, "s", "t", Q1);
    publish_kilobytes(&machine.world.connect("p"), "t", 0..50);
    machine.save_automatically(false);
    machine.world.pass_seconds(3600);
    machine.commit();

    let machine = machine.restart_after(1);

    assert_eq!(machine.world.drops(), drops("s", DropCause::SessionEnded, 50));
    assert!(machine.world.router().is_vacant());
}

#[test]
fn dropped_qos_0_messages_leave_their_room_to_others() {
    let machine = Machine::new("queue.max_disk = \"20KiB\"");
    let subscriber = machine.world.connect_with(resume("s", 60, [Property::ReceiveMaximum(1)]));
    subscriber.subscribe("t", Q1);
    let publisher = machine.world.connect("p");
    publish_kilobytes(&publisher, "t", 0..2);
    (0..14).for_each(|_| publisher.publish(kilobyte("t", 99, Q0)));
    subscriber.vanish();
    publish_kilobytes(&publisher, "t", 2..15);
    assert_eq!(machine.world.connect_with(resume("s", 60, [])).payloads(), numbers(0..15));
}

#[test]
fn eviction_keeps_up_with_the_largest_batches() {
    let machine = Machine::new("queue.max_disk = \"1MiB\"");
    park(&machine.world, "s", "t", Q1);
    let publisher = machine.world.connect("p");
    machine.save_automatically(false);
    (0..40).for_each(|_| publisher.start_publish(message("t", "x".repeat(300_000), Q1)));
    machine.save_automatically(true);
    assert_eq!(machine.world.drops().len(), 37);
}

#[test]
fn failing_disk_turns_away_what_needs_saving_and_holds_up_nobody_else() {
    let machine = Machine::new("");
    let (world, publisher) = (&machine.world, machine.world.connect("p"));
    machine.save_automatically(false);
    world.router().cx.journal.as_ref().unwrap().report_failure(Some("full".into()));
    for connect in [resume("a", 60, []), with_will(connect("a", []), [])] {
        assert_eq!(world.try_connect(connect).1.reason, ReasonCode::SERVER_UNAVAILABLE);
    }
    publisher.publish(retained("absent", "", Q1));
    publisher.send_all([Packet::Publish(retained("t", "x", Q0)), Packet::PingReq]);
    assert_eq!(publisher.next(), Packet::PingResp);
}

#[test]
fn live_qos_1_is_delivered_before_the_sync_and_acknowledged_after_it() {
    let machine = Machine::new("");
    let (subscriber, publisher) =
        (machine.world.connect_with(resume("s", 60, [])), machine.world.connect("p"));
    subscriber.subscribe("t", Q1);
    machine.save_automatically(false);
    (0..3).for_each(|number| publisher.start_publish(message("t", number, Q1)));
    let [_, second, _] = [(); 3].map(|()| subscriber.message());
    subscriber.send(Packet::PubAck(Ack::new(second.packet_id)));
    assert_eq!(publisher.take_answer(), None);
    machine.save();
    assert_eq!(std::iter::from_fn(|| publisher.take_answer()).count(), 3);
    assert_eq!(
        machine.restart_after(1).world.connect_with(resume("s", 60, [])).payloads(),
        ["0", "2"]
    );
}

#[test]
fn publisher_need_not_wait_for_the_sync_once_every_subscriber_has_acknowledged() {
    let machine = Machine::new("");
    let [first, second] =
        ["first", "second"].map(|id| machine.world.connect_with(resume(id, 60, [])));
    [&first, &second].iter().for_each(|device| device.subscribe("t/#", Q1));
    park(&machine.world, "offline", "t/queued", Q1);
    let publisher = machine.world.connect("p");
    machine.save_automatically(false);
    let is_answered_after = |topic: &str, second_acts: &dyn Fn()| {
        publisher.start_publish(message(topic, "x", Q1));
        first.messages();
        assert_eq!(publisher.take_answer(), None);
        second_acts();
        let is_answered = publisher.take_answer().is_some();
        machine.save();
        assert!(is_answered || publisher.take_answer().is_some());
        is_answered
    };

    assert!(is_answered_after("t/live", &|| drop(second.messages())));
    machine.world.pass_seconds(1);
    assert!(!is_answered_after("t/live", &|| drop(second.messages())), "it is not streaming");
    assert!(!is_answered_after("t/queued", &|| drop(second.messages())));
    assert!(!is_answered_after("t/live", &|| second.vanish()));
}
