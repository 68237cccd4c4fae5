//! Six partitions on several nodes.

use caddis_codec::SubscriptionOptions;

use super::*;

const SIX: [&str; 2] = ["cluster.partitions = 6", "mqtt.sys_interval = '1s'"];
/// Enough that every partition has some.
const DEVICES: usize = 24;

fn devices() -> impl Iterator<Item = String> {
    (0..DEVICES).map(|number| format!("device-{number:02}"))
}

fn owners(status: &Value) -> Vec<&str> {
    status["partitions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["owner"].as_str().unwrap())
        .collect()
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn publish_straight_after_a_suback_arrives_from_any_partition() {
    let cluster = Cluster::on_one_server(&SIX);
    let nodes = cluster.settled_nodes();
    let mut clients: Vec<_> = devices()
        .zip(nodes.iter().cycle())
        .map(|(id, node)| reconnect(node, connect(V5, &id)))
        .collect();

    for round in 0..3 * DEVICES {
        let topic = format!("round/{round}");
        clients[round % DEVICES].subscribe(&topic, QOS_2);
        clients[(7 * round + 1) % DEVICES]
            .publish(message(&topic, "").qos([QOS_0, QOS_1, QOS_2][round % 3]));
        assert_eq!(clients[round % DEVICES].receive().topic, topic);
    }
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn backlogs_retained_messages_and_wills_outlast_every_node_and_its_disk() {
    let cluster = Cluster::on_one_server(&SIX);
    let [a, b, c] = cluster.settled_nodes();
    devices().for_each(|id| a.offline_subscriber(&id, "count", QOS_2));
    a.offline_subscriber("mourner", "gone/#", QOS_2);
    let will = |id: String| connect(V5, &id).will(message(&format!("gone/{id}"), "").qos(QOS_2));
    let _doomed: Vec<_> = devices().map(|id| reconnect(&a, will(format!("doomed-{id}")))).collect();
    visitor(&b).publish(message("state", "kept").qos(QOS_1).retained());

    let mut nodes = vec![(a, "a"), (b, "b"), (c, "c")];
    for (round, next) in ["d", "e", "f"].into_iter().enumerate() {
        let mut publisher = reconnect(&nodes[1].0, connect(V5, "publisher"));
        publisher.publish_all(numbers("count", 20 * round..20 * (round + 1), QOS_2));
        let (node, name) = nodes.remove(0);
        cluster.destroy(node, name);
        nodes.push((cluster.node(next), next));
        nodes.iter().for_each(|(node, _)| drop(settled(node, 3)));
    }

    let node = &nodes[0].0;
    for mut device in devices().map(|id| resume(node, &id)) {
        device.expect_numbers(0..60);
        device.subscribe("state", QOS_1);
        assert_eq!(device.receive().text(), "kept");
    }
    let mut mourner = resume(node, "mourner");
    let wills: std::collections::BTreeSet<_> = devices().map(|_| mourner.receive().topic).collect();
    assert_eq!(wills.len(), DEVICES);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn node_that_joins_or_leaves_moves_only_its_share_and_other_clients_stay() {
    let cluster = Cluster::on_one_server(&SIX);
    let [a, _b] = cluster.nodes();
    let before = settled(&a, 2);
    let mut clients: Vec<_> = devices().map(|id| reconnect(&a, connect(V5, &id))).collect();

    let c = cluster.node("c");
    let with_three = settled(&a, 3);
    assert_mentions(&cluster.run(&["status"]).success(), &["has 6 partitions", "handed over"]);
    c.stop();
    let after = settled(&a, 2);

    for other in [&before, &after] {
        let moved = owners(other).into_iter().zip(owners(&with_three)).filter(|(x, y)| x != y);
        assert_eq!(moved.map(|(_, owner)| owner).collect::<Vec<_>>(), ["c", "c"]);
    }
    let stayed = a.api().get("/api/v1/clients?state=connected").expect(200);
    let stayed = stayed["clients"].as_array().unwrap();
    assert!((1..DEVICES).contains(&stayed.len()), "{stayed:?}");
    for (id, client) in devices().zip(&mut clients) {
        if stayed.iter().any(|it| it["client_id"] == id) {
            client.ping();
        } else {
            client.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);
        }
    }
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn group_loses_nothing_when_the_node_of_clean_members_dies() {
    let cluster = Cluster::on_one_server(&SIX);
    let [a, b, _c] = cluster.settled_nodes();
    let mut doomed: Vec<_> =
        devices().map(|id| a.subscriber(&id, "$share/crew/jobs", QOS_1)).collect();
    // Whichever node has its partition, this keeps the group in being.
    b.offline_subscriber("heir", "$share/crew/jobs", QOS_1);
    visitor(&b).publish_all(numbers("jobs", 0..48, QOS_1));
    doomed.iter_mut().for_each(|member| drop(member.receive_unacknowledged()));

    cluster.destroy(a, "a");
    settled(&b, 2);

    let (mut heir, mut seen) = (resume(&b, "heir"), std::collections::BTreeSet::new());
    while seen.len() < 48 {
        seen.insert(heir.receive().payload);
    }
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn export_and_import_change_the_number_of_partitions() {
    let (old, new) =
        (Cluster::on_one_server(&SIX), Cluster::on_one_server(&["cluster.partitions = 4"]));
    let node = old.node("a");
    devices().for_each(|id| node.offline_subscriber(&id, "count", QOS_2));
    ["worker-1", "worker-2"]
        .into_iter()
        .for_each(|id| node.offline_subscriber(id, "$share/crew/jobs", QOS_1));
    let mut publisher = visitor(&node);
    publisher.publish_all(numbers("count", 0..50, QOS_2).chain(numbers("jobs", 0..30, QOS_1)));
    publisher.publish(message("state", "kept").qos(QOS_1).retained());
    let mut interrupted = resume(&node, "device-00");
    let in_flight = interrupted.receive_unacknowledged();
    let run = |cluster: &Cluster, command| {
        let (file, config) = (old.data_dir("copy.redb"), cluster.file.path());
        cluster
            .run(&[command, file.to_str().unwrap(), "--config", config.to_str().unwrap()])
            .success()
    };

    let contents = ["26 sessions, 1230 queued messages and 1 retained message"];
    assert_mentions(&run(&old, "export"), &contents);
    assert_mentions(&run(&new, "import"), &contents);
    assert_mentions(&new.run(&["status"]).success(), &["has 4 partitions", "No node is running"]);

    let node = new.node("a");
    let again = resume(&node, "device-00").receive_unacknowledged();
    assert_eq!((again.packet_id, again.dup), (in_flight.packet_id, true));
    visitor(&node).publish_all(numbers("count", 50..60, QOS_2));
    for mut device in devices().map(|id| resume(&node, &id)) {
        device.expect_numbers(0..60);
        device.subscribe("state", QOS_1);
        assert_eq!(device.receive().text(), "kept");
    }
    resume(&node, "worker-2").expect_numbers(0..30);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn api_and_reports_cover_all_partitions_and_say_which_did_not_answer() {
    let cluster = Cluster::on_one_server(&SIX);
    let [a, b, c] = cluster.settled_nodes();
    let api = b.api();
    let mut clients: Vec<_> = devices().map(|id| b.subscriber(&id, "news", QOS_1)).collect();

    let (mut listed, mut after) = (Vec::new(), Some(String::new()));
    while let Some(place) = after {
        let page =
            api.get(&format!("/api/v1/clients?search=device&limit=5&after={place}")).expect(200);
        assert_eq!((&page["total"], &page["unanswered"]), (&json!(DEVICES), &json!([])));
        listed.extend(page["clients"].as_array().unwrap().iter().map(|it| it["client_id"].clone()));
        after = page["next"].as_str().map(str::to_owned);
    }
    assert_eq!(listed, devices().collect::<Vec<_>>());
    assert_eq!(api.get("/api/v1/overview").expect(200)["clients_connected"], DEVICES);
    let explain = |query: &str| {
        api.get(&format!("/api/v1/explain?topic={query}")).expect(200)["summary"].take()
    };
    assert_eq!(
        explain("news&publisher=device-03"),
        "24 of 24 matching subscribers and groups would get it."
    );
    assert_eq!(
        explain("other&subscriber=device-07"),
        "\"device-07\" would not get it: none of its filters matches the topic."
    );
    assert_eq!(api.get("/api/v1/clients/device-11").expect(200)["state"], "connected");
    api.get("/api/v1/clients/nobody").expect(404);
    let connected = |node| {
        let lines = metrics(node)
            .lines()
            .filter(|it| it.starts_with("caddis_clients_connected{partition="))
            .map(str::to_owned)
            .collect::<Vec<_>>();
        lines
            .iter()
            .map(|it| it.rsplit(' ').next().unwrap().parse::<usize>().unwrap())
            .sum::<usize>()
    };
    assert_eq!([&a, &b, &c].map(connected).iter().sum::<usize>(), DEVICES);
    clients[0].subscribe("$SYS/broker/clients/connected", QOS_0);
    while clients[0].receive().text() != DEVICES.to_string() {}

    let ban =
        api.post("/api/v1/bans", json!({"client_id": "device-05", "seconds": 60})).expect(201);
    clients[5].expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
    assert_eq!(api.get("/api/v1/bans").expect(200)["bans"][0]["id"], ban["id"]);

    a.process.signal(Signal::STOP);
    assert_eq!(api.get("/api/v1/overview").expect(200)["unanswered"].as_array().unwrap().len(), 2);
    assert_eq!(health(&b, "/healthz"), 200);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn commands_say_what_a_silent_node_keeps_from_them() {
    let cluster = Cluster::on_one_server(&SIX);
    let [a, b, _c] = cluster.settled_nodes();
    visitor(&b).publish(message("state", "kept").qos(QOS_1).retained());
    let address = b.api().address.to_string();
    let start =
        |arguments: &[&str]| Process::spawn(caddis().args(arguments).args(["--admin", &address]));

    a.process.signal(Signal::STOP);
    let [clients, explain, retained] = [&["clients"][..], &["explain", "news"], &["retained"]]
        .map(start)
        .map(|mut command| command.finish());

    assert_mentions(&clients.stderr, &["warning", "which did not answer"]);
    assert_mentions(&explain.success(), &["That leaves out the partitions"]);
    assert_mentions(&retained.success(), &["kept"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn bans_hold_in_partitions_that_have_moved() {
    let cluster = Cluster::on_one_server(&SIX);
    let a = cluster.node("a");
    a.api().post("/api/v1/bans", json!({"address": "127.0.0.1", "seconds": 600})).expect(201);

    let b = cluster.node("b");
    settled(&b, 2);
    cluster.destroy(a, "a");
    let began = Instant::now();
    while status(&b)["nodes"][1]["partitions"] != 6 {
        assert!(began.elapsed() < PATIENCE);
    }

    for id in devices() {
        let mut client = b.open(V5);
        client.send(connect(V5, &id));
        assert!(matches!(client.reply(), Packet::ConnAck(it) if it.reason == ReasonCode::BANNED));
    }
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn stream_of_events_covers_all_partitions() {
    let cluster = Cluster::on_one_server(&SIX);
    let [a, b, _c] = cluster.settled_nodes();
    let events = b.api().stream("/api/v1/events");

    let _clients: Vec<_> = devices().map(|id| reconnect(&a, connect(V5, &id))).collect();

    let mut seen: Vec<_> = events.take(DEVICES).map(|it| it["client_id"].to_string()).collect();
    seen.sort();
    assert_eq!(seen, devices().map(|id| format!("{id:?}")).collect::<Vec<_>>());

    let events = b.api().stream("/api/v1/events?recent=10");
    let _late = reconnect(&a, connect(V5, "late"));
    let seen: Vec<_> = events.take(11).collect();
    assert!(seen.is_sorted_by_key(|it| it["at"].to_string()), "{seen:?}");
    assert_eq!(seen[10]["client_id"], "late");
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn bridge_runs_once_and_carries_every_partitions_messages_both_ways() {
    let far = Broker::start();
    let mut cloud = far.subscriber("cloud", "out/#", QOS_2);
    let bridge = format!(
        "[[bridges]]\nname = 'up'\nurl = 'mqtt://{}'\nreconnect_max = '1s'\n\
         topics = [{{filter = 'out/#', qos = 2}}, {{filter = 'in', direction = 'in', qos = 2}}]",
        far.address()
    );
    let cluster = Cluster::on_one_server(&[SIX[0], &bridge]);
    let [a, _b, _c] = cluster.settled_nodes();
    let mut clients: Vec<_> = devices().map(|id| a.subscriber(&id, "in", QOS_2)).collect();

    for (number, client) in clients.iter_mut().enumerate() {
        client.publish(numbered("out/a", number, 32).qos(QOS_2));
        cloud.expect_numbers(number..number + 1);
    }
    cloud.publish_all(numbers("in", 0..5, QOS_2));

    clients.iter_mut().for_each(|client| client.expect_numbers(0..5));
    clients.iter_mut().chain([&mut cloud]).for_each(|client| client.expect_nothing());
    assert!(!far.stop().contains("taken over"));
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn no_local_and_rights_hold_across_partitions() {
    let rules =
        ConfigFile::new("topic readwrite open/#\npattern read private/%c\ntopic write private/+");
    let cluster =
        Cluster::on_one_server(&[SIX[0], &format!("auth.acl_file = '{}'", rules.path().display())]);
    let nodes = cluster.settled_nodes();
    let subscriber = |(id, node): (String, _)| {
        let mut client = reconnect(node, connect(V5, &id));
        client.subscribe("#", SubscriptionOptions { no_local: true, ..QOS_1.into() });
        client
    };
    let mut clients: Vec<_> = devices().zip(nodes.iter().cycle()).map(subscriber).collect();

    for topic in ["private/device-07", "open/news"] {
        clients[0].publish(message(topic, "").qos(QOS_1));
    }

    assert_eq!(clients[7].receive().topic, "private/device-07");
    clients[1..].iter_mut().for_each(|client| assert_eq!(client.receive().topic, "open/news"));
    clients[1].publish(message("open/reply", "").qos(QOS_1));
    assert_eq!(clients[0].receive().topic, "open/reply");
}
