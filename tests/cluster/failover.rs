//! The owner's work moving to another node.

use super::*;

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn nodes_that_start_before_nats_wait_for_it_and_one_becomes_the_owner() {
    let mut cluster = Cluster::on(vec![Server::new(JETSTREAM)], &[]);
    let nodes = ["a", "b", "c"].map(|name| Process::spawn(&mut cluster.command(name)));
    for node in &nodes {
        node.stderr.wait_for(&["cannot serve clients", "NATS is out of reach"]);
    }

    cluster.servers[0].start();

    for node in &nodes {
        node.stdout.wait_for(&["caddis ready"]);
        node.stderr.wait_for(&["WARN", "nothing is replicated"]);
    }
    let status: Value =
        serde_json::from_str(&cluster.run(&["status", "--json"]).success()).unwrap();
    let mut roles: Vec<_> =
        (0..3).map(|at| status["nodes"][at]["role"].as_str().unwrap()).collect();
    roles.sort_unstable();
    assert_eq!(roles, ["owner", "standby", "standby"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn owner_that_is_stopped_tells_every_client_and_hands_over() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, other] = cluster.nodes();
    let clients = [owner.client(V5, "near"), other.client(V5, "far")];

    assert_mentions(&owner.stop(), &["has released the log"]);

    clients.into_iter().for_each(|mut it| it.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN));
    other.wait_for_log(&[BECOMES_OWNER, "the node \"a\" handed over"]);
    visitor(&other);
    let partition = &status(&other)["partitions"][0];
    assert_eq!((&partition["owner"], &partition["epoch"]), (&json!("b"), &json!(2)));
    assert_eq!(partition["moved_because"], "the node \"a\" handed over");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn last_move_is_known_to_a_command_that_the_owner_does_not_answer() {
    let cluster = Cluster::on_one_server(&[]);
    let [first, second] = cluster.nodes();
    first.stop();
    second.wait_for_log(&[BECOMES_OWNER]);
    let _returned = cluster.node("a");

    second.process.signal(Signal::STOP);

    assert_mentions(&cluster.run(&["status"]).success(), &["the node \"a\" handed over"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn owner_that_was_paused_acknowledges_nothing_and_publishes_no_will() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, other] = cluster.nodes();
    other.offline_subscriber("archive", "#", QOS_1);
    let will = message("gone", "will").qos(QOS_1);
    let mut stranded = owner.accept(connect(V5, "stranded").keep_alive(1).will(will));

    owner.process.signal(Signal::STOP);
    stranded.send(message("late", "").qos(QOS_1).id(1));
    other.wait_for_log(&[BECOMES_OWNER, "\"a\""]);
    let mut archive = resume(&other, "archive");
    assert_eq!(archive.receive().text(), "will");
    owner.process.signal(Signal::CONT);

    assert!(matches!(stranded.next_or_end(), None | Some(Packet::Disconnect(_))));
    owner.wait_for_log(&["relaying clients to the owner, \"b\""]);
    visitor(&owner).publish(message("after", "").qos(QOS_1));
    assert_eq!(archive.receive().topic, "after");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn bridge_and_sys_topics_run_once_and_move_with_the_owner() {
    let far = Broker::start();
    let mut cloud = far.subscriber("cloud", "out/#", QOS_2);
    let cable = Cable::new();
    let bridge = format!(
        "[[bridges]]\nname = 'up'\nurl = 'mqtt://{}'\nreconnect_max = '1s'\ntopics = [{{filter = 'out/#', qos = 2}}]",
        cable.address
    );
    let cluster = Cluster::on_one_server(&[&bridge]);
    let [owner, other] = cluster.nodes();
    visitor(&other).publish_all(numbers("out/a", 0..50, QOS_2));

    cluster.destroy(owner, "a");
    let returned = cluster.node("a");
    cable.plug(far.address());

    visitor(&returned).publish_all(numbers("out/a", 50..100, QOS_2));
    cloud.expect_numbers(0..100);
    cloud.expect_nothing();
    let mut watcher = visitor(&returned);
    watcher.subscribe("$SYS/broker/connection/up/state", QOS_0);
    while watcher.receive().text() != "1" {}
    watcher.subscribe("$SYS/broker/version", QOS_0);
    assert_mentions(watcher.receive().text(), &[env!("CARGO_PKG_VERSION")]);
    assert!(!far.stop().contains("taken over"));
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn cluster_whose_nodes_have_all_stopped_comes_back_with_no_data_directory() {
    let cluster = Cluster::on_one_server(&[]);
    let temporary = tempfile::tempdir().unwrap();
    let start = || {
        let arguments = ["--listen", LOOPBACK, "--cluster", &cluster.urls()];
        Broker::spawn(caddis().args(arguments).env("TMPDIR", temporary.path()))
    };
    let first = start();
    first.offline_subscriber("archive", "readings", QOS_1);
    visitor(&first).publish_all(numbers("readings", 0..100, QOS_1));
    first.kill();

    let second = start();

    resume(&second, "archive").expect_numbers(0..100);
    second.stop();
    assert_eq!(std::fs::read_dir(&temporary).unwrap().count(), 0, "a cache was left behind");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn damaged_cache_is_set_aside_and_made_again_from_the_log() {
    let cluster = Cluster::on_one_server(&[]);
    let node = cluster.node("a");
    visitor(&node).publish(message("state", "kept").qos(QOS_1).retained());
    node.stop();
    std::fs::write(cluster.cache("a"), noise(1, 64 * KIB)).unwrap();

    let node = cluster.node("a");

    node.wait_for_log(&["WARN", "cache cannot be used", "It is kept as"]);
    assert_eq!(retained(&node, "state").text(), "kept");
}
