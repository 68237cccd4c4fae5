//! Crowds and full resources, with storage: memory stays within the budget, and the broker serves.

use std::cell::Cell;

use super::disk::Machine;
use super::packets::*;
use super::storage::publish_kilobytes;

const MIB: usize = 1024 * 1024;

fn with_budget(mebibytes: usize) -> Machine {
    Machine::new(&format!("limits.memory_budget = \"{mebibytes}MiB\""))
}

fn memory(world: &World) -> usize {
    world.router().cx.budget.used() + world.router().cx.buffers.used()
}

/// Saves step by step until nothing is left to do, and gives the most memory that was in use.
fn peak_while_saving(machine: &Machine) -> usize {
    let peak = Cell::new(0);
    for _ in 0..200 {
        machine.world.pass_millis(2);
        peak.set(peak.get().max(memory(&machine.world)));
        machine.save();
        peak.set(peak.get().max(memory(&machine.world)));
    }
    machine.save_automatically(true);
    peak.get()
}

fn watching_each_other(machine: &Machine, count: usize) -> Vec<Device> {
    let join = |id: &String| {
        let device = machine.world.connect_with(with_will(resume(id, 3600, []), []));
        device.subscribe("status", Q1);
        device
    };
    numbers(0..count).iter().map(join).collect()
}

#[test]
fn crowd_whose_wills_go_to_each_other_is_restored_within_the_budget() {
    let machine = with_budget(1);
    let _crowd = watching_each_other(&machine, 150);

    let machine = machine.restart_unsettled();
    machine.save_automatically(false);

    assert!(peak_while_saving(&machine) < MIB);
    assert_eq!(machine.world.connect_with(resume("77", 60, [])).messages().len(), 150);
}

#[test]
fn wills_that_a_shutdown_leaves_go_out_at_the_next_start() {
    let machine = with_budget(1);
    let crowd = watching_each_other(&machine, 150);
    machine.save_automatically(false);
    machine.world.router().begin_shutdown(machine.world.now());

    crowd.iter().for_each(Device::vanish);
    assert!(memory(&machine.world) < MIB);
    machine.commit();

    let machine = machine.restart_after(1);
    machine.world.pass_seconds(1);
    assert_eq!(machine.world.connect_with(resume("149", 60, [])).messages().len(), 150);
}

#[test]
fn devices_that_fall_silent_leave_room_for_newcomers() {
    let machine = with_budget(2);
    for world in [&World::with("limits.memory_budget = \"2MiB\""), &machine.world] {
        let silent: Vec<_> =
            numbers(0..50).iter().map(|id| world.connect_with(resume(id, 3600, []))).collect();
        silent.iter().for_each(|device| device.subscribe("all", Q1));
        let publisher = world.connect("p");

        (0..400).for_each(|number| publisher.publish(message("all", number, Q1)));
        assert!(world.router().cx.budget.used() < 2 * MIB);
        silent.iter().for_each(Device::vanish);

        assert_eq!(world.router().trouble(), None);
        assert_eq!(world.connect_with(resume("7", 60, [])).payloads(), numbers(0..400));
    }
}

#[test]
fn crowd_that_returns_to_its_backlogs_reads_them_within_the_budget() {
    let machine = with_budget(1);
    let (world, ids) = (&machine.world, numbers(0..30));
    for id in &ids {
        park(world, id, id, Q1);
        publish_kilobytes(&world.connect("p"), id, 0..100);
    }
    machine.save_automatically(false);

    let crowd = ids.iter().map(|id| (id, world.open(Version::V5))).collect::<Vec<_>>();
    for (id, device) in &crowd {
        device.send(Packet::Connect(Box::new(resume(id, 60, []))));
    }

    assert!(peak_while_saving(&machine) < MIB);
    for (_, device) in crowd {
        assert!(matches!(device.next(), Packet::ConnAck(_)));
        assert_eq!(device.payloads(), numbers(0..100));
    }
}

#[test]
fn unacknowledged_messages_stay_on_disk_until_their_client_returns() {
    let machine = with_budget(1);
    let subscriber = machine.world.connect_with(resume("s", 60, []));
    subscriber.subscribe("t", Q1);
    publish_kilobytes(&machine.world.connect("p"), "t", 0..300);

    let machine = machine.restart_after(1);

    assert!(memory(&machine.world) < 20_000);
    assert_eq!(machine.world.connect_with(resume("s", 60, [])).payloads(), numbers(0..300));
}

#[test]
fn full_budget_keeps_out_only_those_who_would_add_to_it() {
    let world = World::with("limits.memory_budget = \"256KiB\"");
    world.connect("p").publish(retained("old", "x", Q1));
    park(&world, "worker", "$share/g/jobs", Q1);
    world.connect("p").publish(message("jobs", "job", Q1));
    let is_let_in = |id: &String| {
        let (device, connack) = world.try_connect(resume(id, 60, []));
        device.vanish();
        connack.reason == ReasonCode::SUCCESS
    };
    assert!(!numbers(0..1000).iter().all(is_let_in));
    assert!(world.router().trouble().is_some_and(|words| words.contains("memory_budget")));

    let helper = world.connect_with(with_will(connect("helper", []), []));
    helper.subscribe("$share/g/jobs", Q1);
    assert_eq!(helper.payloads(), ["job"]);
    helper.publish(retained("old", "", Q1));
    world.connect_with(resume("worker", 60, [])).subscribe("$share/g/jobs", Q1);
    world.connect_with(connect("3", [Property::SessionExpiryInterval(60)]));
}

#[test]
fn expired_backlog_on_disk_gets_no_publish_refused() {
    let machine = Machine::new("queue.max_disk = \"64KiB\"\nqueue.when_full = \"refuse\"");
    park(&machine.world, "s", "t", Q1);
    let publisher = machine.world.connect("p");
    publisher.publish(kilobyte("t", 0, Q1));
    (0..55).for_each(|_| {
        publisher.publish(having(kilobyte("t", 99, Q1), [Property::MessageExpiryInterval(5)]))
    });
    machine.checkpoint();
    let machine = machine.restart_after(5);

    let publisher = machine.world.connect("p");
    (1..50).for_each(|number| publisher.publish(kilobyte("t", number, Q1)));

    machine.checkpoint();
    assert_eq!(
        machine.restart_after(0).world.connect_with(resume("s", 60, [])).payloads(),
        numbers(0..50)
    );
}

#[test]
fn subscribing_and_unsubscribing_waits_while_the_disk_is_behind() {
    let machine = with_budget(1);
    let fickle = machine.world.connect_with(resume("fickle", 60, []));
    machine.save_automatically(false);

    let filters = numbers(0..5000);
    fickle.send_all(filters.iter().flat_map(|it| [subscribe(it, Q1, []), unsubscribe(it)]));

    assert!(machine.world.router().cx.journal.as_ref().unwrap().unsaved() < MIB / 4);
    machine.save_automatically(true);
    assert_eq!(std::iter::from_fn(|| fickle.try_next()).count(), 10_000);
}

#[test]
fn clients_that_give_up_on_a_failing_disk_are_freed_at_once() {
    let machine = with_budget(1);
    park(&machine.world, "s", "t", Q1);
    machine.save_automatically(false);
    machine.world.router().cx.journal.as_ref().unwrap().report_failure(Some("full".into()));

    for id in numbers(0..20) {
        let one_shot = machine.world.connect(&format!("one-shot-{id}"));
        one_shot.start_publish(message("t", "x".repeat(20_000), Q1));
        one_shot.vanish();
        assert!(one_shot.is_freed(), "{id}");
    }
}

#[test]
fn full_store_takes_from_the_largest_queue_and_leaves_small_ones_alone() {
    for policy in ["wait", "refuse"] {
        let machine =
            Machine::new(&format!("storage.max_size = \"16MiB\"\nqueue.when_full = \"{policy}\""));
        let (world, publisher) = (&machine.world, machine.world.connect("p"));
        park(world, "hog", "bulk", Q1);
        park(world, "small", "small", Q1);

        let mut refused = 0;
        for _ in 0..1200 {
            publisher.start_publish(message("bulk", "x".repeat(20_000), Q1));
            refused += usize::from(publisher.take_answer().unwrap().reason.is_failure());
            assert!(machine.disk.0.lock().cached.len() <= 16 * MIB);
        }
        (0..5).for_each(|number| publisher.publish(kilobyte("small", number, Q1)));

        let dropped = world.drops();
        assert_eq!(dropped, drops("hog", DropCause::StoreFull, dropped.len()));
        assert!(if policy == "wait" { refused == 0 } else { dropped.is_empty() });
        assert_eq!(world.connect_with(resume("small", 60, [])).payloads(), numbers(0..5));
        let kept = world.connect_with(resume("hog", 60, [])).messages().len();
        assert!(kept > 100 && kept + refused + dropped.len() == 1200, "{kept} are kept");
    }
}

#[test]
fn bounded_store_refuses_a_message_that_could_break_its_bound() {
    let machine = Machine::new("storage.max_size = \"16MiB\"");
    park(&machine.world, "s", "t", Q1);
    let (publisher, large) = (machine.world.connect("p"), "x".repeat(MIB));

    for publish in [message("t", &large, Q1), retained("kept", &large, Q1)] {
        publisher.start_publish(publish);
        assert_eq!(publisher.take_answer().unwrap().reason, ReasonCode::QUOTA_EXCEEDED);
    }

    (0..200).for_each(|_| publisher.publish(message("t", &large[..130_000], Q1)));
    assert!(machine.disk.0.lock().cached.len() <= 16 * MIB);
    assert_eq!(machine.world.router().trouble(), None);
}

#[test]
fn store_that_is_over_its_bound_drains_with_a_full_window() {
    let machine = Machine::new("");
    park(&machine.world, "s", "t", Q1);
    publish_kilobytes(&machine.world.connect("p"), "t", 0..8000);
    let (disk, now) =
        (machine.disk.after_power_cut(&mut fastrand::Rng::with_seed(0)), machine.world.now());
    let machine = Machine::boot("storage.max_size = \"16MiB\"", disk, now, now).unwrap();

    let subscriber = machine.world.connect_with(resume("s", 60, [Property::ReceiveMaximum(100)]));

    assert_eq!(std::iter::from_fn(|| subscriber.try_next()).count(), 100);
}

#[test]
fn client_that_returns_during_a_storm_of_wills_is_not_timed_out() {
    let machine = with_budget(1);
    let _crowd = watching_each_other(&machine, 150);
    let machine = machine.restart_unsettled();
    machine.save_automatically(false);
    let returning = numbers(0..150).into_iter().map(|id| {
        let device = machine.world.open(Version::V5);
        device.send(Packet::Connect(Box::new(resume(&id, 60, []))));
        device
    });
    let returning: Vec<_> = returning.collect();

    for _ in 0..15 {
        machine.world.pass_seconds(1);
        machine.commit();
    }

    assert!(!returning.iter().any(Device::is_closed));
}
