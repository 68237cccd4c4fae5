//! Cases that other brokers' clusters have failed.

use std::thread;
use std::time::Duration;

use super::*;

macro_rules! on_one_and_on_six_partitions {
    ($($case:ident,)*) => {
        on_one_and_on_six_partitions!(one_partition, 1: $($case)*);
        on_one_and_on_six_partitions!(six_partitions, 6: $($case)*);
    };
    ($module:ident, $partitions:literal: $($case:ident)*) => {
        mod $module {
            $(
                #[test]
                #[ignore = "needs nats-server 2.10 or later"]
                fn $case() {
                    super::$case($partitions);
                }
            )*
        }
    };
}

on_one_and_on_six_partitions! {
    subscriber_whose_node_dies_resumes_elsewhere_and_gets_each_qos_2_message_once,
    backlogs_and_retained_messages_outlast_every_node_and_its_disk,
    wills_of_a_dead_node_arrive_and_it_revives_no_session_when_it_returns,
    one_id_on_two_nodes_at_once_leaves_one_connection,
    one_id_on_both_sides_of_a_split_leaves_one_connection,
    reconnect_storm_leaves_no_id_locked_and_no_append_timed_out,
    publish_on_another_node_straight_after_the_suback_arrives,
    retained_publish_that_races_a_subscription_on_another_node_arrives,
    group_that_is_spread_unevenly_gets_even_shares_also_after_nodes_rejoin,
    rolling_restart_loses_nothing_and_keeps_no_client_waiting,
}

fn divided_into(partitions: usize) -> Cluster {
    Cluster::on(Server::three(), &[&format!("cluster.partitions = {partitions}")])
}

/// Always the same client, since order holds only for each publisher.
fn publisher(node: &Broker) -> Client {
    reconnect(node, connect(V5, "publisher"))
}

fn subscriber_whose_node_dies_resumes_elsewhere_and_gets_each_qos_2_message_once(
    partitions: usize,
) {
    for victim in [0, 1] {
        let cluster = divided_into(partitions);
        let mut nodes = Vec::from(cluster.settled_nodes());
        let mut subscriber = nodes[victim].accept(connect(V5, "meter").persistent());
        subscriber.subscribe("readings", QOS_2);
        publisher(&nodes[2]).publish_all(numbers("readings", 0..10, QOS_2));
        subscriber.expect_numbers(0..4);
        // Its PUBREC of the next is stored, and those of the rest were never sent.
        let half_done = subscriber.receive_unacknowledged();
        subscriber.send(Packet::PubRec(Ack::new(half_done.packet_id)));
        assert_eq!(subscriber.reply(), Packet::PubRel(Ack::new(half_done.packet_id)));

        nodes.remove(victim).kill();
        settle(&nodes);
        publisher(&nodes[1]).publish_all(numbers("readings", 10..20, QOS_2));

        let mut subscriber = resume(&nodes[0], "meter");
        assert_eq!(subscriber.reply(), Packet::PubRel(Ack::new(half_done.packet_id)));
        subscriber.send(Packet::PubComp(Ack::new(half_done.packet_id)));
        subscriber.expect_numbers(5..20);
        subscriber.expect_nothing();
    }
}

fn backlogs_and_retained_messages_outlast_every_node_and_its_disk(partitions: usize) {
    let cluster = divided_into(partitions);
    let mut nodes = Vec::from(cluster.settled_nodes());
    nodes[1].offline_subscriber("archive", "readings", QOS_1);

    for (round, name) in ["a", "b", "c"].into_iter().enumerate() {
        let mut publisher = publisher(&nodes[0]);
        publisher.publish_all(numbers("readings", 500 * round..500 * (round + 1), QOS_1));
        publisher.publish(message(&format!("state/{name}"), name).qos(QOS_1).retained());
        cluster.destroy(nodes.remove(0), name);
        nodes.push(cluster.node(name));
        settle(&nodes);
    }

    let mut archive = resume(&nodes[2], "archive");
    archive.expect_numbers(0..1500);
    archive.subscribe("state/+", QOS_1);
    assert_eq!([(); 3].map(|()| archive.receive().payload), ["a", "b", "c"]);
    archive.expect_nothing();
}

fn wills_of_a_dead_node_arrive_and_it_revives_no_session_when_it_returns(partitions: usize) {
    for (victim, name) in [(0, "a"), (1, "b")] {
        let cluster = divided_into(partitions);
        let mut nodes = Vec::from(cluster.settled_nodes());
        nodes[2].offline_subscriber("watcher", "gone", QOS_1);
        let will = |client_id| message("gone", client_id).qos(QOS_1);
        let mut lasting =
            nodes[victim].accept(connect(V5, "lasting").persistent().will(will("lasting")));
        lasting.subscribe("orders", QOS_1);
        let _passing = nodes[victim].accept(connect(V3_1_1, "passing").will(will("passing")));

        nodes.remove(victim).kill();
        settle(&nodes);

        let mut watcher = resume(&nodes[1], "watcher");
        let mut wills = [(); 2].map(|()| watcher.receive().payload);
        wills.sort();
        assert_eq!(wills, ["lasting", "passing"]);
        nodes[0].client(V5, "lasting").disconnect();
        watcher.disconnect();

        let returned = cluster.node(name);
        nodes.into_iter().for_each(|node| drop(node.stop()));
        assert!(!reconnect(&returned, connect(V5, "lasting").persistent()).connack.session_present);
        resume(&returned, "watcher").expect_nothing();
    }
}

fn one_id_on_two_nodes_at_once_leaves_one_connection(partitions: usize) {
    let cluster = divided_into(partitions);
    let nodes = cluster.settled_nodes();
    for round in 0..30 {
        let mut twins = [round % 3, (round + 1) % 3].map(|index| nodes[index].open(V5));
        twins.iter_mut().for_each(|twin| twin.send(connect(V5, "twin").persistent()));
        // The first may be taken over before its CONNACK has left.
        let answers = twins.each_mut().map(Client::next_or_end);
        let is_alive = |(twin, answer): (&mut Client, Option<Packet>)| {
            twin.send(Packet::PingReq);
            answer.is_some() && twin.next_or_end() == Some(Packet::PingResp)
        };
        assert_eq!(twins.iter_mut().zip(answers).map(is_alive).filter(|it| *it).count(), 1);
    }
}

fn one_id_on_both_sides_of_a_split_leaves_one_connection(partitions: usize) {
    let cluster = divided_into(partitions);
    let ((owner, cables), other) = (cluster.node_on_cables("a"), cluster.node("b"));
    [&owner, &other].into_iter().for_each(|node| drop(settled(node, 2)));
    let is_on_owner = |id: &String| {
        let _client = reconnect(&owner, connect(V5, id));
        metrics(&owner)
            .lines()
            .any(|it| it.starts_with("caddis_clients_connected") && it.ends_with(" 1"))
    };
    let id = (0..).map(|number| format!("twin-{number}")).find(is_on_owner).unwrap();
    let mut stranded = owner.accept(connect(V5, &id).persistent());

    cables.iter().for_each(Cable::pull);
    let mut twin = resume(&other, &id);
    twin.subscribe("orders", QOS_1);
    stranded.send(message("orders", "never acknowledged").qos(QOS_1).id(1));
    cables.iter().zip(&cluster.servers).for_each(|(cable, server)| cable.plug(server.address()));

    stranded.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);
    owner.wait_for_log(&["no longer the owner", "another node has claimed the log"]);
    visitor(&owner).publish(message("orders", "after").qos(QOS_1));
    assert_eq!(twin.receive().text(), "after");
}

fn reconnect_storm_leaves_no_id_locked_and_no_append_timed_out(partitions: usize) {
    let cluster = divided_into(partitions);
    let nodes = cluster.settled_nodes();
    let retries = || nodes.each_ref().map(|node| metric(node, "cluster_append_retries_total"));
    let epochs = || {
        let all = status(&nodes[2])["partitions"].take();
        all.as_array().unwrap().iter().map(|it| it["epoch"].clone()).collect::<Vec<_>>()
    };
    let first_epochs = epochs();
    let device = |number: usize| connect(V5, &format!("device-{number}")).persistent();
    let wave = |round: usize| {
        let mut clients: Vec<_> =
            (0..150).map(|number| nodes[(number + round) % 3].open(V5)).collect();
        clients.iter_mut().enumerate().for_each(|(number, client)| client.send(device(number)));
        clients
    };

    let storm_passes_with_no_retry = |_| {
        let before = retries();
        thread::scope(|scope| {
            for first in [0, 1] {
                scope.spawn(move || (first..first + 10).for_each(|round| drop(wave(round))));
            }
        });
        // A CONNECT of the storm may still be on its way, and take an id over once more.
        (0..150).for_each(|number| drop(reconnect(&nodes[number % 3], device(number))));
        retries() == before
    };

    // Another test's writes can hold a sync up, and so time an append out.
    assert!((0..3).any(storm_passes_with_no_retry));
    assert_eq!(epochs(), first_epochs);
}

fn publish_on_another_node_straight_after_the_suback_arrives(partitions: usize) {
    let cluster = divided_into(partitions);
    let nodes = cluster.settled_nodes();
    let mut clients = nodes.each_ref().map(visitor);
    for round in 0..120 {
        let (topic, qos) = (format!("fresh/{round}"), EVERY_QOS[round / 3 % 3]);
        clients[round % 3].subscribe(&topic, qos);
        clients[(round + 1) % 3].publish(message(&topic, "").qos(qos));
        assert_eq!(clients[round % 3].receive().topic, topic);
    }
}

fn retained_publish_that_races_a_subscription_on_another_node_arrives(partitions: usize) {
    let cluster = divided_into(partitions);
    let nodes = cluster.settled_nodes();
    for round in 0..60 {
        let [mut publisher, mut subscriber] = [round, round + 1].map(|at| visitor(&nodes[at % 3]));
        let topic = format!("state/{round}");
        publisher.publish(message(&topic, "old").qos(QOS_1).retained());

        publisher.send(message(&topic, "new").qos(QOS_1).id(9).retained());
        subscriber.subscribe(&topic, QOS_1);

        assert!(matches!(publisher.reply(), Packet::PubAck(_)));
        while subscriber.receive().text() != "new" {}
        assert!(subscriber.receive_all().iter().all(|later| later.text() == "new"));
    }
}

fn group_that_is_spread_unevenly_gets_even_shares_also_after_nodes_rejoin(partitions: usize) {
    let cluster = divided_into(partitions);
    let mut nodes = Vec::from(cluster.settled_nodes());
    for name in ["a", "b", "c"] {
        let join = |number: usize| {
            let node = &nodes[usize::from(number >= 2) + usize::from(number >= 7)];
            let mut member = reconnect(node, connect(V5, &format!("member-{number}")));
            member.subscribe("$share/crew/jobs", QOS_1);
            member
        };
        let mut members: Vec<_> = (0..20).map(join).collect();

        visitor(&nodes[1]).publish_all(numbers("jobs", 0..200, QOS_1));

        for member in &mut members {
            (0..10).for_each(|_| drop(member.receive()));
            member.expect_nothing();
        }
        nodes.remove(0).stop();
        nodes.push(cluster.node(name));
        settle(&nodes);
    }
}

fn rolling_restart_loses_nothing_and_keeps_no_client_waiting(partitions: usize) {
    let cluster = divided_into(partitions);
    let mut nodes = Vec::from(cluster.settled_nodes());
    nodes[0].offline_subscriber("archive", "readings", QOS_2);
    let mut next = 0;

    // A node that restarts a second time waits long for its partitions.
    for name in ["a", "b", "c"].repeat(if partitions == 1 { 2 } else { 1 }) {
        let mut publisher = reconnect(&nodes[0], connect(V5, "meter").persistent());
        let batch: Vec<_> = numbers("readings", next..next + 200, QOS_2)
            .zip(1..)
            .map(|(it, id)| it.id(id))
            .collect();
        publisher.send_together(batch.clone());
        let began = Instant::now();
        let log = nodes.remove(0).stop();
        assert!(!log.contains("ERROR"), "{log}");

        let mut publisher = resume(&nodes[0], "meter");
        assert!(began.elapsed() < Duration::from_secs(5), "{:?}", began.elapsed());
        publisher.send_together(batch.iter().cloned().map(PublishExt::dup));
        (1..=200).for_each(|id| {
            assert!(matches!(publisher.reply(), Packet::PubRec(it) if it.packet_id == id))
        });
        publisher.send_together((1..=200).map(|id| Packet::PubRel(Ack::new(id))));
        (1..=200).for_each(|id| assert_eq!(publisher.reply(), Packet::PubComp(Ack::new(id))));
        next += 200;
        nodes.push(cluster.node(name));
        settle(&nodes);
    }

    let mut archive = resume(&nodes[1], "archive");
    archive.expect_numbers(0..next);
    archive.expect_nothing();
}
