//! NATS out of reach, out of quorum, or full.

use super::*;

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn without_nats_nothing_is_acknowledged_and_service_resumes_by_itself() {
    let mut cluster = Cluster::on_one_server(&[]);
    let nodes = cluster.nodes::<2>();
    nodes[1].offline_subscriber("archive", "readings", QOS_1);
    let mut publisher = visitor(&nodes[0]);

    cluster.servers[0].kill();
    publisher.send(numbered("readings", 0, 8).qos(QOS_1).id(1));

    for node in &nodes {
        node.wait_for_log(&["WARN", "cannot serve clients", "NATS is out of reach"]);
        assert_eq!([health(node, "/healthz"), health(node, "/livez")], [503, 200]);
        assert_mentions(status(node)["trouble"].as_str().unwrap(), &["NATS is out of reach"]);
        assert_eq!(metric(node, "cluster_nats_connected"), 0);
    }
    publisher.expect_silence_so_far();

    cluster.servers[0].start();
    assert_eq!(publisher.reply(), Packet::PubAck(Ack::new(1)));
    resume(&nodes[1], "archive").expect_numbers(0..1);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn owner_that_cannot_append_for_long_closes_its_clients_and_refuses_new_ones() {
    let mut cluster = Cluster::on_one_server(&["limits.connect_timeout = '1s'"]);
    let node = cluster.node("a");
    node.offline_subscriber("watcher", "gone", QOS_1);
    let mut device = node.accept(connect(V5, "device").will(message("gone", "").qos(QOS_1)));

    cluster.servers[0].kill();

    device.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);
    node.wait_for_log(&["no longer the owner", "NATS is out of reach"]);
    let mut late = node.open(V5);
    late.send(connect(V5, "late"));
    late.expect_refused(ReasonCode::SERVER_UNAVAILABLE);

    cluster.servers[0].start();
    let mut watcher = resume(&node, "watcher");
    assert_eq!(watcher.receive().topic, "gone");
    watcher.expect_nothing();
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn without_a_quorum_nothing_is_acknowledged() {
    let mut cluster = Cluster::on_three_servers();
    let node = cluster.node("a");
    node.offline_subscriber("archive", "readings", QOS_1);
    let mut publisher = visitor(&node);
    // The leader stays, since it is the one that could answer by itself.
    let leader =
        cluster.servers[0].ask(&format!("STREAM.INFO.{LOG}"), "")["cluster"]["leader"].clone();
    let followers: Vec<_> = (0..3).filter(|index| leader != format!("n{index}")).collect();

    followers.iter().for_each(|index| cluster.servers[*index].kill());
    publisher.send(numbered("readings", 0, 8).qos(QOS_1).id(1));

    node.wait_for_log(&["nothing can be saved or acknowledged", "most of the NATS servers"]);
    assert_eq!(health(&node, "/healthz"), 503);
    publisher.expect_silence_so_far();
    followers.iter().for_each(|index| cluster.servers[*index].start());
    if publisher.next() != Packet::PubAck(Ack::new(1)) {
        visitor(&node).publish(numbered("readings", 0, 8).qos(QOS_1));
    }
    resume(&node, "archive").expect_numbers(0..1);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn nats_server_that_dies_with_its_disk_closes_no_client_and_loses_nothing() {
    let mut cluster = Cluster::on_three_servers();
    let [_owner, relay] = cluster.nodes();
    let (mut subscriber, mut publisher) =
        (relay.subscriber("", "readings", QOS_2), visitor(&relay));
    publisher.publish_all(numbers("readings", 0..20, QOS_2));
    let own = status(&relay)["engine"]["server"].as_str().unwrap()[1..].parse::<usize>().unwrap();

    cluster.servers[own].wipe();

    publisher.publish_all(numbers("readings", 20..40, QOS_2));
    subscriber.expect_numbers(0..40);
    subscriber.expect_nothing();
    relay.outwait_keep_alive(2);
    let shown = cluster.run(&["status"]).success();
    assert_mentions(&shown, &["2 of 3 replicas", &format!("server n{own} is down or behind")]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn full_nats_acknowledges_no_more_and_service_resumes_once_it_has_room() {
    let small = "jetstream { store_dir: store, max_file_store: 4MB }";
    let mut cluster =
        Cluster::on(vec![Server::started(small)], &["limits.memory_budget = '64MiB'"]);
    let node = cluster.node("a");
    node.offline_subscriber("archive", "readings", QOS_1);
    let mut publisher = visitor(&node);
    publisher.write_in_background();

    publisher.send_together(
        (1..=1000).map(|at| numbered("readings", at, 200 * KIB).qos(QOS_1).id(at as u16)),
    );

    node.wait_for_log(&["WARN", "NATS has no room left"]);
    assert_eq!(health(&node, "/healthz"), 503);
    let mut late = node.open(V5);
    late.send(connect(V5, "late"));
    late.expect_refused(ReasonCode::SERVER_UNAVAILABLE);
    #[cfg(target_os = "linux")]
    assert!(node.memory("VmHWM") < 128 * MIB, "{}", node.memory("VmHWM"));

    cluster.servers[0].kill();
    cluster.servers[0].settings = JETSTREAM.to_owned();
    cluster.servers[0].start();
    (1..=100).for_each(|id| assert_eq!(publisher.reply(), Packet::PubAck(Ack::new(id))));
    resume(&node, "archive").expect_numbers(1..=100);
}
