//! A real disk with no room left.

#![cfg(target_os = "linux")]

use std::fs::File;
use std::io::{self, ErrorKind};
use std::time::Instant;

use rustix::process::Signal;

use super::*;

const SAVED: usize = 100;
const NO_SPACE: &str = "No space left on device";

/// A small file system over a data directory. Brokers on it must be dropped first.
struct SmallDisk(DataDir);

impl SmallDisk {
    fn mount() -> Self {
        let data = DataDir::new();
        let options = ["-t", "tmpfs", "-o", "size=32m", "tmpfs"];
        Command::new("mount").args(options).arg(data.path()).run().success();
        Self(data)
    }

    fn fill(&self) {
        let mut filler = File::create(self.0.path().join("filler")).unwrap();
        let error = io::copy(&mut io::repeat(1), &mut filler).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    fn make_room(&self) {
        fs::remove_file(self.0.path().join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.0.path()).status();
    }
}

/// Larger than any space that the store has to spare.
fn large_order(number: usize) -> Publish {
    numbered("orders", number, 2 * MIB).qos(QOS_1)
}

/// Nothing announces a change of health, so this asks until it sees one.
#[track_caller]
fn wait_for_health(broker: &Broker, status: u16) -> Value {
    let (api, start) = (broker.api(), Instant::now());
    loop {
        let response = api.get("/healthz");
        if response.status == status || start.elapsed() > PATIENCE {
            return response.expect(status);
        }
    }
}

#[track_caller]
fn expect_complaints(broker: &Broker) {
    broker.wait_for_log(&["ERROR", "caddis.redb", NO_SPACE]);
    assert_mentions(&wait_for_health(broker, 503).to_string(), &["caddis.redb", NO_SPACE]);
}

/// Gives the client, whose order does not fit and so waits.
#[track_caller]
fn overfill(disk: &SmallDisk, broker: &Broker) -> Client {
    let mut shop = broker.client(V5, "shop");
    disk.fill();
    shop.send(large_order(SAVED).id(1));
    expect_complaints(broker);
    shop
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn full_disk_holds_acknowledgements_until_there_is_room() {
    let disk = SmallDisk::mount();
    let broker = disk.0.start();
    queue_orders(&broker, SAVED);
    let mut subscriber = broker.accept(connect(V5, "subscriber").persistent());
    let mut shop = overfill(&disk, &broker);

    let (mut exact, mut keeper) = (broker.client(V3_1_1, "exact"), broker.client(V5, "keeper"));
    exact.send(order(SAVED + 1).qos(QOS_2).id(1));
    keeper.send(message("state", "on").qos(QOS_1).id(1).retained());
    subscriber.send(subscription("news", QOS_1));
    pass_fleeting_traffic(&broker);
    for client in [&mut shop, &mut exact, &mut keeper, &mut subscriber] {
        client.expect_silence_so_far();
    }

    disk.make_room();
    assert_eq!(shop.next(), Packet::PubAck(Ack::new(1)));
    assert_eq!(exact.next(), Packet::PubRec(Ack::new(1)));
    assert!(matches!(keeper.next(), Packet::PubAck(ack) if !ack.reason.is_failure()));
    assert!(matches!(subscriber.next(), Packet::SubAck(_)));
    broker.wait_for_log(&["caddis.redb", "works again"]);
    wait_for_health(&broker, 200);
    broker.kill();

    let broker = disk.0.start();
    expect_orders(&broker, SAVED + 2);
    assert_eq!(broker.subscriber("reader", "state", QOS_0).receive().text(), "on");
    broker.client(V5, "editor").publish(message("news", "extra").qos(QOS_1));
    assert_eq!(resume(&broker, "subscriber").receive().text(), "extra");
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn full_disk_stops_acknowledgements_under_an_interval_too() {
    let disk = SmallDisk::mount();
    let broker = disk.0.start_with(&["storage.sync = '100ms'"]);
    queue_orders(&broker, SAVED);
    let _shop = overfill(&disk, &broker);

    let mut late = broker.client(V5, "late");
    late.send(order(SAVED + 1).id(1));
    pass_fleeting_traffic(&broker);
    late.expect_silence_so_far();

    disk.make_room();
    assert_eq!(late.next(), Packet::PubAck(Ack::new(1)));
    wait_for_health(&broker, 200);
    broker.kill();

    // The last order was acknowledged within the interval, which a kill may lose.
    resume(&disk.0.start(), "archive").expect_numbers(0..=SAVED);
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn broker_that_ends_on_a_full_disk_starts_on_it_again() {
    for signal in [Signal::KILL, Signal::TERM] {
        let disk = SmallDisk::mount();
        let mut broker = disk.0.start();
        queue_orders(&broker, SAVED);
        let mut shop = overfill(&disk, &broker);
        broker.process.signal(signal);
        let ended = broker.process.finish();
        if signal == Signal::TERM {
            assert_eq!(ended.status, Some(1));
            assert_mentions(&ended.stderr, &["could not be saved"]);
        }
        while let Some(packet) = shop.next_or_end() {
            assert!(matches!(packet, Packet::Disconnect(_)), "{packet:?}");
        }

        // A full disk is no damage, so even this setting must keep the store.
        let broker = disk.0.start_with(&["storage.on_damage = 'set-aside'"]);
        let mut shop = broker.client(V5, "shop");
        shop.send(numbered("orders", SAVED, 4 * MIB).qos(QOS_1).id(1));
        expect_complaints(&broker);
        pass_fleeting_traffic(&broker);
        shop.expect_silence_so_far();

        disk.make_room();
        assert_eq!(shop.next(), Packet::PubAck(Ack::new(1)));
        broker.kill();
        expect_orders(&disk.0.start(), SAVED + 1);
    }
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn first_start_on_a_full_disk_fails_and_leaves_no_damaged_store() {
    let disk = SmallDisk::mount();
    disk.fill();
    assert_mentions(&disk.0.command().run().failure(1), &["caddis.redb", NO_SPACE]);

    disk.make_room();
    queue_orders(&disk.0.start(), 1);
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn backup_that_does_not_fit_is_an_error_and_harms_nothing() {
    let disk = SmallDisk::mount();
    let broker = disk.0.start();
    queue_orders(&broker, SAVED);
    disk.fill();

    let response = broker.api().get("/api/v1/backup");
    assert!(response.status >= 500, "{response:?}");
    assert_mentions(&response.body.to_string(), &[NO_SPACE]);

    disk.make_room();
    let copy = DataDir::holding(&broker.api().download("/api/v1/backup"));
    expect_orders(&copy.start(), SAVED);
    expect_orders(&broker, SAVED);
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn read_only_disk_is_refused_by_name() {
    let disk = SmallDisk::mount();
    queue_orders(&disk.0.start(), 1);
    Command::new("mount").args(["-o", "remount,ro"]).arg(disk.0.path()).run().success();

    let error = disk.0.command().run().failure(1);
    assert_mentions(&error, &[disk.0.path().to_str().unwrap(), "Read-only file system"]);
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn full_disk_refuses_new_sessions_and_wills_until_there_is_room() {
    let disk = SmallDisk::mount();
    let broker = disk.0.start();
    queue_orders(&broker, SAVED);
    let _shop = overfill(&disk, &broker);
    let hellos =
        [connect(V5, "lasting").persistent(), connect(V5, "mortal").will(message("will", "gone"))];

    for hello in hellos.clone() {
        let mut client = broker.open(V5);
        client.send(hello);
        client.expect_refused(ReasonCode::SERVER_UNAVAILABLE);
    }

    disk.make_room();
    wait_for_health(&broker, 200);
    for hello in hellos {
        broker.accept(hello).ping();
    }
}
