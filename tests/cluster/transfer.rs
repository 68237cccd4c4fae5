//! `caddis cluster import` and `export`.

use std::fs;
use std::path::Path;

use super::*;

fn single(directory: &Path) -> Broker {
    Broker::spawn(caddis().args(["--listen", LOOPBACK, "--data-dir"]).arg(directory))
}

/// The store of a broker that has stopped, with a backlog of 300 and a retained message.
fn filled_store(cluster: &Cluster) -> String {
    let broker = single(&cluster.data_dir("single"));
    broker.offline_subscriber("archive", "readings", QOS_2);
    let mut publisher = visitor(&broker);
    publisher.publish_all((0..300).map(|number| numbered("readings", number, 8 * KIB).qos(QOS_2)));
    publisher.publish(message("state", "kept").qos(QOS_1).retained());
    broker.stop();
    cluster.data_dir("single").join("caddis.redb").to_str().unwrap().to_owned()
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn store_goes_into_a_cluster_and_out_again_whole() {
    let cluster = Cluster::on_three_servers();
    let store = filled_store(&cluster);
    let before = fs::read(&store).unwrap();

    let import = cluster.run(&["import", &store]);

    assert_mentions(&import.stderr, &["checking the store", "sending the store"]);
    assert_mentions(&import.success(), &["1 session, 300 queued messages and 1 retained message"]);
    assert!(fs::read(&store).unwrap() == before);
    let [_owner, relay] = cluster.nodes();
    visitor(&relay).publish_all(numbers("readings", 300..400, QOS_2));

    fs::create_dir(cluster.data_dir("out")).unwrap();
    let export =
        cluster.run(&["export", cluster.data_dir("out").join("caddis.redb").to_str().unwrap()]);

    assert_mentions(&export.stderr, &["reading the log", "writing the store"]);
    assert_mentions(&export.success(), &["400 queued messages"]);
    for broker in [relay, single(&cluster.data_dir("out"))] {
        resume(&broker, "archive").expect_numbers(0..400);
        assert_eq!(retained(&broker, "state").text(), "kept");
    }
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn running_nodes_take_an_import_only_while_they_hold_nothing() {
    let cluster = Cluster::on_one_server(&[]);
    let ([owner, _relay], store) = (cluster.nodes(), filled_store(&cluster));

    cluster.run(&["import", &store]).success();

    resume(&owner, "archive").expect_numbers(0..10);
    let refusal = cluster.run(&["import", &store]).failure(1);
    assert_mentions(&refusal, &["the cluster is not empty", "1 session"]);
    assert_eq!(retained(&owner, "state").text(), "kept");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn store_of_each_release_is_imported() {
    let cluster = Cluster::on_one_server(&[]);
    let store = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/storage/format-1-full.redb");

    let imported = cluster.run(&["import", store, "--json"]).success();

    let exported =
        cluster.run(&["export", cluster.data_dir("out").to_str().unwrap(), "--json"]).success();
    let [imported, exported] =
        [imported, exported].map(|text| serde_json::from_str::<Value>(&text).unwrap());
    assert_eq!(imported["contents"], exported["contents"]);
    assert!(!imported["contents"].as_str().unwrap().starts_with("0 "));
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn what_cannot_be_moved_is_refused_and_changes_nothing() {
    let cluster = Cluster::on_one_server(&[]);
    let store = filled_store(&cluster);
    let _running = single(&cluster.data_dir("single"));
    let [rubbish, empty] = [("rubbish", 100 * KIB), ("empty", 0)]
        .map(|(name, size)| cluster.file.beside(name, noise(1, size)));
    let [rubbish, empty] = [&rubbish, &empty].map(|path| path.to_str().unwrap());

    for file in [&*store, rubbish, empty, "absent"] {
        assert_mentions(&cluster.run(&["import", file]).failure(1), &["cannot import", file]);
    }
    assert_mentions(&cluster.run(&["export", rubbish]).failure(1), &["exists; --force"]);
    assert_mentions(
        &cluster.run(&["export", rubbish, "--force"]).failure(1),
        &["NATS has no cluster named caddis"],
    );

    assert!(fs::read(rubbish).unwrap() == noise(1, 100 * KIB));
    assert_eq!(cluster.servers[0].ask("INFO", "")["streams"], 0);
}
