//! What a commit writes, what folding keeps, and reads that meet damage.

use super::disk::Machine;
use super::packets::*;
use super::storage::{publish_kilobytes, tables};

#[test]
fn record_does_not_grow_with_the_messages_in_flight() {
    let machine = Machine::new("");
    let silent = numbers(0..10)
        .iter()
        .map(|id| machine.world.connect_with(resume(id, 60, [])))
        .collect::<Vec<_>>();
    silent.iter().for_each(|device| device.subscribe("t", Q1));
    let publisher = machine.world.connect("p");

    let sizes = [(); 500].map(|()| {
        publisher.publish(message("t", "x".repeat(1000), Q1));
        machine.last_record_len()
    });

    assert!(sizes.iter().all(|size| (1000..1400).contains(size)), "{sizes:?}");
}

#[test]
fn retained_message_that_is_queued_too_is_in_its_record_once() {
    let machine = Machine::new("");
    park(&machine.world, "s", "t", Q1);

    machine.world.connect("p").publish(retained("t", "x".repeat(10_000), Q1));

    assert!(machine.last_record_len() < 10_200);
    let machine = machine.restart_after(1);
    assert_eq!(machine.world.connect_with(resume("s", 60, [])).messages().len(), 1);
    assert_eq!(machine.world.subscriber("new", "t", Q0).messages().len(), 1);
}

#[test]
fn what_is_consumed_before_the_checkpoint_is_never_folded() {
    let machine = Machine::new("");
    let subscriber = machine.world.connect_with(resume("s", 60, []));
    subscriber.subscribe("t", Q1);
    publish_kilobytes(&machine.world.connect("p"), "t", 0..200);
    assert_eq!(subscriber.messages().len(), 200);

    assert!(matches!(&tables(&machine)[..], [(name, 0..200)] if name == "rows"));
}

#[test]
fn queue_that_was_folded_away_uses_none_of_its_numbers_again() {
    for filter in ["t", "$share/crew/t"] {
        let machine = Machine::new("");
        park(&machine.world, "s", filter, Q1);
        publish_kilobytes(&machine.world.connect("p"), "t", 0..9);
        let before = machine.queue_ends();
        assert_eq!(machine.world.connect_with(resume("s", 60, [])).messages().len(), 9);
        machine.checkpoint();
        machine.world.connect("p").publish(retained("syncs", "x", Q1));
        assert!(machine.queue_ends().is_empty());

        let machine = machine.restart_after(1);
        publish_kilobytes(&machine.world.connect("p"), "t", 0..1);

        assert_eq!((before, machine.queue_ends()), (vec![9], vec![10]), "{filter}");
    }
}

#[test]
fn message_keeps_its_id_time_and_publisher_in_the_log_and_in_the_tables() {
    let machine = Machine::new("");
    machine.world.router().cx.envelopes.set_calendar(machine.world.now(), 1_800_000_000_000_000);
    let mut named = connect("p", []);
    named.username = Some("ada".into());
    let publisher = machine.world.connect_with(named);
    machine.world.pass_seconds(2);
    publisher.publish(retained("t", "x", Q1));
    let envelope =
        |machine: &Machine| machine.world.router().retained.get("t").unwrap().envelope().clone();
    let first = envelope(&machine);
    let from = first.publisher.as_deref().unwrap();
    assert_eq!(
        (first.arrived_at, &*from.client_id, from.user.as_deref()),
        (1_800_000_002_000_000, "p", Some("ada"))
    );

    let machine = machine.restart_after(1);
    assert_eq!(envelope(&machine), first);
    machine.checkpoint();
    let machine = machine.restart_after(1);
    assert_eq!(envelope(&machine), first);

    machine.world.connect("p").publish(retained("t", "x", Q1));
    assert!(envelope(&machine).id > first.id);
}

#[test]
fn commits_go_on_while_reads_wait() {
    let machine = Machine::new("");
    park(&machine.world, "s", "t", Q1);
    let publisher = machine.world.connect("p");
    publish_kilobytes(&publisher, "t", 0..10);
    machine.save_automatically(false);
    let subscriber = machine.world.open(Version::V5);
    subscriber.send(Packet::Connect(Box::new(resume("s", 60, []))));

    publisher.start_publish(message("t", 10, Q1));
    machine.commit();

    assert!(publisher.take_answer().is_some() && matches!(subscriber.next(), Packet::ConnAck(_)));
    machine.save_automatically(true);
    assert_eq!(subscriber.payloads(), numbers(0..11));
}

#[test]
fn segment_that_cannot_be_read_costs_only_its_own_messages() {
    let machine = Machine::new("limits.memory_budget = \"8MiB\"");
    park(&machine.world, "s", "t", Q1);
    let publisher = machine.world.connect("p");
    publish_kilobytes(&publisher, "t", 0..3000);
    machine.checkpoint();
    // The check at the last opening has pushed these pages out of the cache.
    let mut platter = machine.disk.0.lock();
    let copies = platter.cached.windows(6).enumerate().filter(|(_, text)| text == b"\x07500  ");
    for at in copies.map(|(at, _)| at).collect::<Vec<_>>() {
        platter.cached[at - 8..at + 8].fill(0xFF);
    }
    drop(platter);

    let got = machine.world.connect_with(resume("s", 60, [])).payloads();

    let lost = machine.world.drops();
    assert_eq!(lost, drops("s", DropCause::Unreadable, 3000 - got.len()));
    assert!((1..40).contains(&lost.len()) && got.last().is_some_and(|last| last == "2999"));
    publisher.publish(retained("after", "x", Q1));
}
