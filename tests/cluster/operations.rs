//! The API, the commands and the metrics, on a node that is not the owner.

use super::*;

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn any_node_shows_the_nodes_the_owner_and_the_engine() {
    let cluster = Cluster::on_three_servers();
    let nodes = cluster.nodes::<3>();
    nodes[0].wait_for_log(&["the node \"c\" is in the cluster"]);

    let seen = status(&nodes[2]);
    let column = |field: &str| [0, 1, 2].map(|at| seen["nodes"][at][field].clone());
    assert_eq!(column("name"), ["a", "b", "c"]);
    assert_eq!(column("role"), ["owner", "standby", "standby"]);
    assert!(column("lag").iter().all(Value::is_u64));
    assert_eq!(
        (&seen["node"], &seen["format"], &seen["engine"]["replicas"]),
        (&json!("c"), &json!(1), &json!(3))
    );

    let admin = nodes[1].api().address.to_string();
    for text in
        [cluster.run(&["status"]), caddis().args(["cluster", "status", "--admin", &admin]).run()]
    {
        let text = text.success();
        assert_mentions(
            &text,
            &["is owned by a, in epoch 1", "since the cluster was new", "3 replicas"],
        );
        let row = |line: &str| line.split_whitespace().take(2).eq(["b", "standby"]);
        assert!(text.lines().any(row), "{text}");
    }

    let [owner, _second, third] = nodes;
    third.kill();
    owner.wait_for_log(&["WARN", "nothing has been heard from the node \"c\""]);
    assert_eq!(status(&owner)["nodes"][2]["role"], "lost");
    assert_eq!(metric(&owner, "cluster_nodes"), 2);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn api_and_commands_of_any_node_reach_every_client() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, relay] = cluster.nodes();
    let (api, mut near) = (relay.api(), owner.subscriber("near", "orders", QOS_1));
    let mut events = api.stream("/api/v1/events");
    let _far = relay.client(V5, "far");
    assert!(events.any(|event| event["client_id"] == "far"));

    api.post(
        "/api/v1/publish",
        json!({"topic": "orders", "payload": "go", "qos": 1, "retain": true}),
    )
    .expect(204);
    assert_eq!(near.receive().text(), "go");
    let command = |arguments: &[&str]| {
        caddis().args(arguments).args(["--admin", &api.address.to_string()]).run().success()
    };
    assert_mentions(&command(&["clients"]), &["near", "far"]);
    assert_mentions(&command(&["explain", "orders"]), &["near"]);
    command(&["kick", "near"]);
    near.expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);

    let copy = tempfile::tempdir().unwrap();
    command(&["backup", copy.path().join("caddis.redb").to_str().unwrap()]);
    let single =
        Broker::spawn(caddis().args(["--listen", LOOPBACK, "--data-dir"]).arg(copy.path()));
    assert_eq!(retained(&single, "orders").text(), "go");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn node_asks_for_its_token_before_it_passes_a_request_on() {
    let cluster = Cluster::on_one_server(&["admin.token_file = 'token'"]);
    cluster.file.beside("token", "0123456789abcdef0123456789abcdef");
    let [_owner, relay] = cluster.nodes();

    for route in ["/api/v1/clients", "/api/v1/cluster"] {
        relay.api().get(route).expect(401);
        relay
            .api()
            .header("Authorization", "Bearer 0123456789abcdef0123456789abcdef")
            .get(route)
            .expect(200);
    }
    assert_eq!(health(&relay, "/healthz"), 200);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn sum_over_the_nodes_metrics_counts_each_client_once_and_the_manual_lists_them_all() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, relay] = cluster.nodes();
    let _clients = [visitor(&owner), visitor(&relay)];

    assert_eq!([&owner, &relay].map(|node| metric(node, "clients_connected")), [2, 0]);
    assert_eq!([&owner, &relay].map(|node| metric(node, "cluster_partitions_owned")), [1, 0]);
    assert!(metric(&owner, "cluster_appended_bytes_total") > 0);

    let manual = include_str!("../../docs/monitoring.md");
    let text = metrics(&owner);
    for name in text.lines().filter_map(|line| line.strip_prefix("# TYPE caddis_cluster_")) {
        assert_mentions(manual, &[name.split(' ').next().unwrap()]);
    }
}

#[test]
fn single_broker_says_that_it_is_in_no_cluster() {
    let broker = Broker::with(&["admin.listen = '127.0.0.1:0'"]);
    let admin = broker.api().address.to_string();

    broker.api().get("/api/v1/cluster").expect(404);
    assert_mentions(
        &caddis().args(["cluster", "status", "--admin", &admin]).run().failure(1),
        &["is not in a cluster"],
    );
    assert!(!metrics(&broker).contains("caddis_cluster"));
}
