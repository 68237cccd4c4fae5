//! Large messages, and a log that must not grow for ever.

use super::*;

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn message_of_16_mib_is_relayed_both_ways_and_outlasts_the_owner() {
    let cluster = Cluster::on_three_servers();
    let [owner, second, third] = cluster.nodes();
    let payload = noise(1, 16 * MIB - 64);
    second.offline_subscriber("archive", "firmware", QOS_1);

    visitor(&third).publish(message("firmware", &payload).qos(QOS_1));
    cluster.destroy(owner, "a");

    let newcomer = cluster.node("a");
    assert!(resume(&newcomer, "archive").receive().payload == payload);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn log_and_checkpoints_stay_bounded_and_a_node_that_was_away_catches_up_from_one() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, absent] = cluster.nodes();
    owner.offline_subscriber("archive", "readings", QOS_1);
    let mut publisher = visitor(&owner);
    publisher.publish_all(numbers("readings", 0..100, QOS_1));
    absent.stop();

    let server = &cluster.servers[0];
    for round in 0..400 {
        publisher.publish(numbered("state", round, 256 * KIB).qos(QOS_1).retained());
        let held = server.figure(LOG, "bytes") + server.figure(CHECKPOINTS, "bytes");
        assert!(held < 48 * MIB as u64, "NATS holds {held} bytes");
    }

    let absent = cluster.node("b");
    absent.wait_for_log(&["loading a checkpoint"]);
    cluster.destroy(owner, "a");
    resume(&absent, "archive").expect_numbers(0..100);
    assert_eq!(retained(&absent, "state").number(), 399);
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn node_frees_its_broker_each_time_that_it_stops_being_the_owner() {
    let cluster = Cluster::on_one_server(&["limits.memory_budget = '64MiB'"]);
    let node = cluster.node("a");
    let values =
        (0..2000).map(|at| numbered(&format!("state/{at}"), at, 4 * KIB).qos(QOS_1).retained());
    visitor(&node).publish_all(values);
    let used = |node: &Broker| {
        visitor(node).disconnect();
        metric(node, "memory_used_bytes")
    };
    let before = used(&node);

    for round in 1..=2 {
        let other = cluster.node("b");
        node.process.signal(Signal::STOP);
        other.wait_for_log(&[BECOMES_OWNER]);
        other.stop();
        node.process.signal(Signal::CONT);
        node.process.stderr.wait_for_nth(round, |line| line.contains(BECOMES_OWNER));
    }

    assert!(used(&node) < before * 3 / 2, "{before} bytes have become {}", used(&node));
}
