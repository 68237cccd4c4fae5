//! Storage, one behaviour at a time.

use redb::{ReadableDatabase, ReadableTableMetadata, TableHandle};

use super::disk::{Disk, Machine};
use super::packets::*;
use crate::message::Time;
use crate::store::StoreError;

pub(super) fn publish_kilobytes(publisher: &Device, topic: &str, numbers: std::ops::Range<usize>) {
    for batch in numbers.collect::<Vec<_>>().chunks(100) {
        let packet = |number: &usize| {
            Packet::Publish(Publish { packet_id: 1, ..kilobyte(topic, *number, Q1) })
        };
        publisher.send_all(batch.iter().map(packet));
        assert_eq!(std::iter::from_fn(|| publisher.take_answer()).count(), batch.len());
    }
}

fn open_copy(machine: &Machine) -> (Disk, redb::Database) {
    let copy = Disk::holding(machine.disk.0.lock().cached.clone());
    (copy.clone(), redb::Builder::new().create_with_backend(copy).unwrap())
}

/// The bytes in each table that has any, but for the facts about the store itself.
pub(super) fn tables(machine: &Machine) -> Vec<(String, u64)> {
    machine.checkpoint();
    let (_, database) = open_copy(machine);
    let transaction = database.begin_read().unwrap();
    let size = |table: redb::UntypedTableHandle| {
        (
            table.name().to_owned(),
            transaction.open_untyped_table(table).unwrap().stats().unwrap().stored_bytes(),
        )
    };
    transaction
        .list_tables()
        .unwrap()
        .map(size)
        .filter(|(name, bytes)| name != "meta" && *bytes > 0)
        .collect()
}

fn stored_bytes(machine: &Machine) -> u64 {
    tables(machine).iter().map(|(_, bytes)| bytes).sum()
}

#[test]
fn each_packet_that_vouches_for_lasting_state_waits_for_the_sync() {
    let machine = Machine::new("");
    machine.save_automatically(false);
    let device = machine.world.open(Version::V5);
    let after_sync = |packet: Packet| {
        device.send(packet);
        device.expect_nothing();
        machine.save();
        std::iter::from_fn(|| device.try_next())
            .map(|packet| packet.packet_type().to_string())
            .collect::<Vec<_>>()
    };
    let publish = |publish: Publish| Packet::Publish(Publish { packet_id: 7, ..publish });
    assert_eq!(after_sync(Packet::Connect(Box::new(resume("a", 60, [])))), ["CONNACK"]);
    assert_eq!(after_sync(subscribe("t", Q2, [])), ["SUBACK"]);
    assert_eq!(after_sync(publish(message("t", "x", Q2))), ["PUBLISH", "PUBREC"]);
    assert_eq!(after_sync(Packet::PubRec(Ack::new(1))), ["PUBREL"]);
    assert_eq!(after_sync(Packet::PubRel(Ack::new(7))), ["PUBCOMP"]);
    assert_eq!(after_sync(unsubscribe("t")), ["UNSUBACK"]);
    assert_eq!(after_sync(publish(retained("r", "x", Q1))), ["PUBACK"]);
}

#[test]
fn second_clean_start_waits_for_the_deletion_that_the_first_made() {
    let machine = Machine::new("");
    park(&machine.world, "a", "t", Q1);
    machine.save_automatically(false);
    let [_, second] = [(); 2].map(|()| {
        let device = machine.world.open(Version::V5);
        device.send(Packet::Connect(Box::new(connect("a", []))));
        device
    });
    second.expect_nothing();
    machine.save();
    assert!(matches!(second.next(), Packet::ConnAck(_)));
}

#[test]
fn traffic_that_touches_no_lasting_state_neither_waits_nor_writes() {
    let machine = Machine::new("");
    let world = &machine.world;
    let persistent = world.connect_with(resume("persistent", 60, []));
    persistent.subscribe("t", Q0);
    park(world, "offline", "t", Q0);
    let operations = machine.disk.0.lock().operations;
    machine.save_automatically(false);

    let (plain, member) =
        (world.subscriber("plain", "t", Q2), world.subscriber("member", "$share/g/t", Q1));
    let publisher = world.connect("p");
    [Q0, Q1, Q2].into_iter().for_each(|qos| publisher.publish(message("t", "x", qos)));
    assert_eq!([&plain, &member, &persistent].map(|device| device.messages().len()), [3; 3]);
    [plain, member, publisher].iter().for_each(Device::vanish);
    machine.save_automatically(true);
    assert_eq!(machine.disk.0.lock().operations, operations);
}

#[test]
fn restored_session_has_its_options_flights_and_backlog_and_collects_more() {
    let machine = Machine::new("");
    let subscriber = machine.world.connect_with(resume("s", 600, [Property::ReceiveMaximum(2)]));
    let options = SubscriptionOptions { retain_as_published: true, ..Q2.into() };
    subscriber.try_subscribe(subscribe("t/#", options, [Property::SubscriptionIdentifier(5)]));
    let publisher = machine.world.connect("p");
    let tag = Property::UserProperty(("k", "v"));
    (0..4).for_each(|number| publisher.publish(having(retained("t/x", number, Q2), [tag])));
    let (received, unanswered) = (subscriber.message(), subscriber.message());
    subscriber.send(Packet::PubRec(Ack::new(received.packet_id)));

    let machine = machine.restart_after(1);
    machine.world.connect("p").publish(message("t/y", 4, Q1));
    let subscriber = machine.world.connect_with(resume("s", 600, []));
    assert_eq!(subscriber.next(), Packet::PubRel(Ack::new(received.packet_id)));
    assert_eq!(subscriber.message(), Publish { dup: true, ..unanswered });
    let queued = subscriber.message();
    assert!(queued.retain && !queued.dup);
    assert_eq!(list(&queued.properties), [tag, Property::SubscriptionIdentifier(5)]);
    assert_eq!(subscriber.payloads(), numbers(3..5));
}

#[test]
fn expiry_counts_the_downtime() {
    let machine = Machine::new("");
    let world = &machine.world;
    park(world, "lasting", "t", Q1);
    world.connect_with(resume("left", 100, [])).vanish();
    let _connected = [("short", 70), ("long", 90)]
        .map(|(id, expiry)| world.connect_with(resume(id, expiry, [])));
    let publisher = world.connect("p");
    for (topic, seconds) in [("t", 100), ("t", 200), ("gone", 100)] {
        publisher.publish(having(
            retained(topic, seconds, Q1),
            [Property::MessageExpiryInterval(seconds)],
        ));
    }
    world.pass_seconds(30);

    // A second crash must not start the intervals again.
    let machine = machine.restart_after(40).restart_after(40);
    let is_present = |id| machine.world.try_connect(resume(id, 1, [])).1.session_present;
    assert_eq!(["left", "short", "long"].map(is_present), [false, false, true]);
    for device in [
        machine.world.connect_with(resume("lasting", 1, [])),
        machine.world.subscriber("new", "+", Q1),
    ] {
        assert!(
            matches!(&device.messages()[..], [only] if list(&only.properties) == [Property::MessageExpiryInterval(90)])
        );
    }
}

#[test]
fn wills_of_connected_clients_go_out_after_a_crash_subject_to_their_delay() {
    let machine = Machine::new("");
    let world = &machine.world;
    park(world, "watcher", "status", Q1);
    let delayed = |id| with_will(resume(id, 600, []), [Property::WillDelayInterval(60)]);
    let _devices = [with_will(connect("clean", []), []), delayed("late"), delayed("back")]
        .map(|c| world.connect_with(c));
    world
        .connect_with(with_will(connect("polite", []), []))
        .send(disconnect(ReasonCode::SUCCESS, []));

    let machine = machine.restart_after(50).restart_after(0);
    let watcher = machine.world.connect_with(resume("watcher", 600, []));
    assert_eq!(watcher.messages().len(), 1);
    let _back = machine.world.connect_with(resume("back", 600, []));
    machine.world.pass_seconds(9);
    watcher.expect_nothing();
    machine.world.pass_seconds(100);
    assert_eq!(watcher.messages().len(), 1);
}

#[test]
fn backlog_lives_on_disk_and_drains_in_order_behind_which_live_messages_follow() {
    let machine = Machine::new("");
    park(&machine.world, "s", "t", Q1);
    publish_kilobytes(&machine.world.connect("p"), "t", 0..6000);
    assert!(machine.world.router().cx.budget.used() < 10_000);

    let machine = machine.restart_after(1);
    let (subscriber, publisher) = (
        machine.world.connect_with(resume("s", 60, [Property::ReceiveMaximum(500)])),
        machine.world.connect("p"),
    );
    publisher.publish(message("t", 6000, Q0));
    publisher.publish(message("t", 6001, Q1));
    assert!(machine.world.router().cx.budget.used() < 3 << 20);
    let mut seen = Vec::new();
    while seen.len() < 6002 {
        let window: Vec<Packet> = std::iter::from_fn(|| subscriber.try_next()).collect();
        assert!(!window.is_empty(), "stuck after {}", seen.len());
        subscriber.send_all(
            window.iter().filter_map(Packet::packet_id).map(Ack::new).map(Packet::PubAck),
        );
        seen.extend(window.into_iter().filter_map(|packet| match packet {
            Packet::Publish(publish) => {
                Some(String::from_utf8_lossy(&publish.payload).trim().to_owned())
            }
            _ => None,
        }));
    }
    assert!(seen == numbers(0..6002));
    assert!(stored_bytes(&machine) < 200);
}

#[test]
fn full_disk_queue_drops_its_oldest_or_refuses_or_makes_publishers_wait() {
    for (policy, kept) in [("wait", 42..50), ("refuse", 0..8)] {
        let machine =
            Machine::new(&format!("queue.max_disk = \"10KiB\"\nqueue.when_full = \"{policy}\""));
        park(&machine.world, "s", "t", Q1);
        publish_kilobytes(&machine.world.connect("p"), "t", 0..50);
        let dropped = if policy == "wait" { 42 } else { 0 };
        assert_eq!(machine.world.drops(), drops("s", DropCause::DiskQuota, dropped));

        let machine = machine.restart_after(1);
        let (subscriber, publisher) =
            (machine.world.connect_with(resume("s", 60, [])), machine.world.connect("p"));
        (90..100).for_each(|number| publisher.start_publish(kilobyte("t", number, Q1)));
        assert!(std::iter::from_fn(|| publisher.take_answer()).count() <= 1);
        assert_eq!(subscriber.payloads(), [numbers(kept), numbers(90..100)].concat());
    }
}

#[test]
fn message_for_a_thousand_sessions_is_stored_once_and_goes_with_the_last() {
    let machine = Machine::new("");
    machine.save_automatically(false);
    for id in numbers(0..1000) {
        let device = machine.world.open(Version::V5);
        device.send_all([Packet::Connect(Box::new(resume(&id, 60, []))), subscribe("t", Q1, [])]);
        device.vanish();
    }
    machine.save_automatically(true);
    let payload = "x".repeat(100_000);
    machine.world.connect("p").publish(message("t", &payload, Q1));
    assert!((100_000..250_000).contains(&stored_bytes(&machine)));

    let machine = machine.restart_after(1);
    assert_eq!(machine.world.connect_with(resume("999", 1, [])).payloads(), [payload]);
    let machine = machine.restart_after(60);
    assert_eq!(machine.world.drops().len(), 999);
    assert_eq!(tables(&machine), []);
    assert!(machine.world.router().is_vacant());
}

#[test]
fn file_stops_growing_though_an_abandoned_session_gets_something_in_every_commit() {
    let machine = Machine::new("queue.max_disk = \"256KiB\"\nlimits.memory_budget = \"8MiB\"");
    park(&machine.world, "abandoned", "rare", Q1);
    let (subscriber, publisher) =
        (machine.world.connect_with(resume("s", 60, [])), machine.world.connect("p"));
    subscriber.subscribe("+", Q1);
    // One message is never acknowledged, either.
    publisher.publish(message("busy", "stuck", Q1));
    subscriber.message();
    let size_after = |rounds: usize| {
        for _ in 0..rounds {
            let publish =
                |topic| Packet::Publish(Publish { packet_id: 1, ..kilobyte(topic, 0, Q1) });
            publisher.send_all(["busy"; 20].into_iter().chain(["rare"]).map(publish));
            subscriber.send_all(
                [(); 21].map(|()| Packet::PubAck(Ack::new(subscriber.message().packet_id))),
            );
        }
        machine.disk.0.lock().cached.len()
    };
    let settled = size_after(400);
    assert!(size_after(800) <= settled && settled < 3 << 20, "{settled}");
}

#[test]
fn replay_of_retained_messages_goes_on_after_a_crash() {
    let machine = Machine::new("");
    let publisher = machine.world.connect("p");
    (0..9).for_each(|number| publisher.publish(retained(&format!("r/{number}"), number, Q2)));
    let subscriber = machine.world.connect_with(resume("s", 60, [Property::ReceiveMaximum(3)]));
    subscriber.subscribe("r/#", Q2);
    assert_eq!(
        machine.restart_after(1).world.connect_with(resume("s", 60, [])).payloads(),
        numbers(0..9)
    );
}

#[test]
fn publishers_wait_once_too_much_is_unsaved() {
    let machine = Machine::new("");
    park(&machine.world, "s", "t", Q1);
    let publisher = machine.world.connect("p");
    machine.save_automatically(false);
    (0..24).for_each(|_| publisher.start_publish(message("t", "x".repeat(1 << 20), Q1)));
    assert!(machine.world.router().cx.budget.used() < 18 << 20);
    machine.save_automatically(true);
    assert_eq!(std::iter::from_fn(|| publisher.take_answer()).count(), 24);
}

#[test]
fn store_that_is_refused_is_left_byte_for_byte_as_it_was() {
    let machine = Machine::new("");
    park(&machine.world, "s", "t", Q1);
    publish_kilobytes(&machine.world.connect("p"), "t", 0..300);
    let crashed = machine.disk.0.lock().cached.clone();
    let (copy, database) = open_copy(&machine);
    drop(database);
    let closed = copy.0.lock().cached.clone();
    let refusal = |bytes: Vec<u8>| {
        let disk = Disk::holding(bytes);
        let error = Machine::boot("", disk.clone(), Time::START, Time::START).err();
        assert_eq!(disk.0.lock().operations, 0, "{error:?}");
        error
    };

    for sound in [crashed, closed] {
        let payload = sound.windows(4).position(|window| window == b"17  ").unwrap();
        let changed = |change: &dyn Fn(&mut Vec<u8>)| {
            let mut bytes = sound.clone();
            change(&mut bytes);
            bytes
        };
        let damaged = [
            Vec::new(),
            vec![0; sound.len()],
            b"not a store".repeat(1000),
            changed(&|bytes| bytes[payload] ^= 1),
            changed(&|bytes| bytes[4096..].fill(0)),
            changed(&|bytes| bytes.truncate(100)),
            changed(&|bytes| bytes.truncate(payload)),
            changed(&|bytes| bytes.truncate(payload / 4096 * 4096)),
        ];
        for (index, bytes) in damaged.into_iter().enumerate() {
            let error = refusal(bytes);
            assert!(matches!(error, Some(StoreError::Damaged(_))), "{index}: {error:?}");
        }
    }

    let (copy, database) = open_copy(&machine);
    let transaction = database.begin_write().unwrap();
    transaction
        .open_table(redb::TableDefinition::<&str, u64>::new("meta"))
        .unwrap()
        .insert("format", 3)
        .unwrap();
    transaction.commit().unwrap();
    let newer = copy.0.lock().cached.clone();
    assert!(matches!(refusal(newer), Some(StoreError::Newer(3))));
}
