//! What keeps a node out of a cluster. Each gets a plain error, and destroys nothing.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::*;

/// A cluster that holds one retained message, with its node stopped.
fn used() -> Cluster {
    let cluster = Cluster::on_one_server(&[]);
    let node = cluster.node("a");
    visitor(&node).publish(message("state", "kept").qos(QOS_1).retained());
    node.stop();
    cluster
}

#[track_caller]
fn assert_refused(command: &mut Command, words: &[&str]) {
    assert_mentions(&command.run().failure(1), words);
}

#[test]
fn server_that_is_too_old_is_named() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("nats://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let info = json!({"server_id": "old", "version": "2.9.10", "max_payload": MIB, "headers": true});
            let _ = write!(socket, "INFO {info}\r\n");
            let lines = BufReader::new(socket.try_clone().unwrap()).lines().map_while(Result::ok);
            lines.filter(|line| line == "PING").for_each(|_| _ = socket.write_all(b"PONG\r\n"));
        }
    });

    let mut node = caddis();
    node.args(["--listen", LOOPBACK, "--cluster", &url]);

    assert_refused(&mut node, &[&url, "version 2.9.10", "needs NATS 2.10 or later"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn server_without_jetstream_is_named() {
    let cluster = Cluster::on(vec![Server::started("")], &[]);

    assert_refused(&mut cluster.command("a"), &["JetStream is not enabled", &cluster.urls()]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn servers_that_stand_alone_are_not_taken_for_one_cluster() {
    let cluster = Cluster::on([JETSTREAM; 2].map(Server::started).into(), &[]);

    assert_refused(&mut cluster.command("a"), &["are not one NATS cluster"]);

    for server in &cluster.servers {
        assert_eq!(server.ask("INFO", "")["streams"], 0);
    }
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn second_node_of_one_name_is_refused_and_the_first_goes_on() {
    let cluster = Cluster::on_one_server(&[]);
    let first = cluster.node("a");
    let mut client = visitor(&first);

    let mut twin = caddis();
    twin.args(["--listen", LOOPBACK, "--cluster", &cluster.urls(), "--node", "a"]);
    assert_refused(&mut twin, &["another node of this cluster is named \"a\"", "--node"]);

    client.publish(message("still", "").qos(QOS_1));
    assert_eq!(status(&first)["partitions"][0]["epoch"], 1);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn other_number_of_partitions_is_refused() {
    let cluster = used();

    let mut node = cluster.command("b");
    assert_refused(
        node.env("CADDIS_CLUSTER__PARTITIONS", "6"),
        &["has 1 partition", "cluster.partitions is 6"],
    );

    assert_eq!(retained(&cluster.node("b"), "state").text(), "kept");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn node_with_too_few_partitions_serves_nobody_through_the_running_ones() {
    let cluster = Cluster::on_one_server(&["cluster.partitions = 4"]);
    let _running = cluster.node("a");

    let outcome = cluster.command("b").env("CADDIS_CLUSTER__PARTITIONS", "3").run();

    assert!(!outcome.stdout.contains("ready") && !outcome.stderr.contains("relaying"));
    assert_mentions(&outcome.failure(1), &["has 4 partitions", "cluster.partitions is 3"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn log_with_a_hole_stops_a_node_that_needs_the_entry() {
    let cluster = used();
    cluster.servers[0].ask(&format!("STREAM.MSG.DELETE.{LOG}"), r#"{"seq": 2}"#);
    let last = cluster.servers[0].figure(LOG, "last_seq");

    assert_refused(&mut cluster.command("b"), &["entry 2 of the cluster's log is missing"]);

    assert_eq!(cluster.servers[0].figure(LOG, "last_seq"), last);
    assert_eq!(retained(&cluster.node("a"), "state").text(), "kept");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn log_that_has_vanished_is_not_made_anew_and_a_cache_can_be_imported_in_its_place() {
    let mut cluster = used();
    cluster.servers[0].wipe();
    cluster.servers[0].start();
    let cache = cluster.cache("a");
    let name = cache.to_str().unwrap();

    assert_refused(
        &mut cluster.command("a"),
        &["the cluster's log is missing", name, "left as it is"],
    );

    assert_eq!(cluster.servers[0].ask("INFO", "")["streams"], 0);
    assert_mentions(&cluster.run(&["import", name]).success(), &["1 retained message"]);
    assert_refused(&mut cluster.command("a"), &["replaced"]);
    fs::remove_dir_all(cluster.data_dir("a")).unwrap();
    assert_eq!(retained(&cluster.node("a"), "state").text(), "kept");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn log_that_vanishes_under_running_nodes_stops_them_from_acknowledging() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, standby] = cluster.nodes();
    let mut publisher = visitor(&owner);

    cluster.servers[0].ask(&format!("STREAM.DELETE.{LOG}"), "");
    publisher.send(message("state", "").qos(QOS_1).id(1));

    standby.wait_for_log(&["ERROR", "the cluster's log is missing", "left as it is"]);
    publisher.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);
    owner.wait_for_log(&["ERROR", "the cluster's log is missing"]);
    assert_refused(&mut cluster.command("c"), &["the cluster's log is missing"]);
    assert_eq!([health(&owner, "/healthz"), health(&standby, "/healthz")], [503, 503]);
    assert_eq!(cluster.servers[0].ask("STREAM.NAMES", "")["streams"], json!([CHECKPOINTS]));
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn store_of_a_single_broker_in_the_data_directory_is_left_alone_and_pointed_out() {
    let cluster = Cluster::on_one_server(&[]);
    let single = || {
        Broker::spawn(
            caddis().args(["--listen", LOOPBACK, "--data-dir"]).arg(cluster.data_dir("a")),
        )
    };
    let before = single();
    visitor(&before).publish(message("state", "kept").qos(QOS_1).retained());
    before.stop();

    assert_mentions(&cluster.node("a").stop(), &["caddis.redb", "caddis cluster import"]);

    let after = single();
    after.wait_for_log(&["WARN", "has a cluster's cache"]);
    assert_eq!(retained(&after, "state").text(), "kept");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn cache_of_a_node_that_is_killed_has_all_but_the_last_seconds() {
    let cluster = Cluster::on_one_server(&[]);
    let node = cluster.node("a");
    visitor(&node).publish(message("state", "kept").qos(QOS_1).retained());
    node.outwait_keep_alive(2);

    node.kill();

    let mut import = caddis();
    import.args(["cluster", "import", "--cluster", &cluster.urls()]).arg(cluster.cache("a"));
    let outcome = import.env("CADDIS_CLUSTER__NAME", "second").run();
    assert_mentions(&outcome.stderr, &["up to entry"]);
    assert_mentions(&outcome.success(), &["1 retained message"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn temporary_cache_outlasts_its_node_once_the_log_is_lost() {
    let (cluster, temporary) = (Cluster::on_one_server(&[]), tempfile::tempdir().unwrap());
    let owner = cluster.node("a");
    visitor(&owner).publish(message("state", "kept").qos(QOS_1).retained());
    let arguments = ["--listen", LOOPBACK, "--cluster", &cluster.urls()];
    let standby = Broker::spawn(caddis().args(arguments).env("TMPDIR", temporary.path()));

    cluster.servers[0].ask(&format!("STREAM.DELETE.{LOG}"), "");

    owner.wait_for_log(&["nothing can be saved", "the cluster's log is missing"]);
    assert_eq!(status(&owner)["engine"]["replicas_current"], 0);
    let line = standby.wait_for_log(&["left as it is"]);
    standby.stop();
    let cache = line.split(", ").find(|part| part.ends_with("caddis.redb")).unwrap();
    let mut import = caddis();
    import.args(["cluster", "import", cache, "--cluster", &cluster.urls()]);
    import.env("CADDIS_CLUSTER__NAME", "second").env("TMPDIR", temporary.path());
    assert_mentions(&import.run().success(), &["1 retained message"]);
}
