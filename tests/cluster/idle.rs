//! Partitions that have stopped their heartbeats.

use std::time::Duration;

use super::*;

const SETTINGS: [&str; 2] = ["cluster.partitions = 6", "log.level = 'debug'"];
/// Far less than the time between an idle owner's heartbeats.
const PROMPTLY: Duration = Duration::from_secs(7);

/// Waits until the node has gone idle, after it has logged `mark`.
fn await_idle(node: &Broker, mark: &str) {
    let marked = node.wait_for_log(&[mark]);
    // Lines begin with their time.
    let is_wanted =
        |line: &str| *line > *marked && line.contains("partitions of this node are idle");
    node.process.stderr.wait_for_nth(0, is_wanted);
}

fn doomed(node: &Broker, number: usize) -> Client {
    let will = message("gone", number.to_string()).qos(QOS_1);
    reconnect(node, connect(V5, &format!("doomed-{number}")).will(will))
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn will_goes_out_although_the_lease_has_run_out() {
    let cluster = Cluster::on_one_server(&SETTINGS);
    let node = cluster.node("a");
    let mut watcher = node.subscriber("watcher", "gone", QOS_1);
    let will = message("gone", "").qos(QOS_1);
    let mut silent = connect(V5, "silent").will(will);
    silent.keep_alive = 4;
    let (_silent, began) = (node.accept(silent), Instant::now());
    await_idle(&node, "silent");

    assert_eq!(watcher.receive().topic, "gone");
    assert!(began.elapsed() < Duration::from_secs(6 + 2), "{:?}", began.elapsed());
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn idle_owner_that_stops_is_replaced_promptly_and_closes_its_clients_when_it_runs_again() {
    let cluster = Cluster::on_one_server(&SETTINGS);
    let [a, b, _c] = cluster.settled_nodes();
    b.offline_subscriber("watcher", "gone", QOS_1);
    let mut clients: Vec<_> = (0..24).map(|number| doomed(&a, number)).collect();
    await_idle(&a, "doomed-");

    a.process.signal(Signal::STOP);
    let began = Instant::now();
    b.wait_for_log(&[BECOMES_OWNER, "had stopped answering"]);
    assert!(began.elapsed() < 2 * PROMPTLY, "{:?}", began.elapsed());
    settled(&b, 2);
    let mut watcher = resume(&b, "watcher");
    clients.iter().for_each(|_| drop(watcher.receive()));

    a.process.signal(Signal::CONT);
    let began = Instant::now();
    clients.iter_mut().for_each(|client| while client.next_or_cut().is_some() {});
    // It is given no partition for longer than that.
    while status(&a)["nodes"][0]["role"] != "standby" && began.elapsed() < PROMPTLY {}
    assert!(began.elapsed() < PROMPTLY, "{}", status(&a));
    watcher.expect_nothing();

    settled(&b, 3);
    assert!(began.elapsed() > PROMPTLY, "it is the oldest, and took itself for steady");
}
