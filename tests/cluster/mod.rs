//! Real nodes on real NATS servers. `tests/faults` has the faults that need a network of their own.

mod credentials;
mod failover;
mod growth;
mod hard_cases;
mod idle;
mod nats;
mod operations;
mod outages;
mod partitions;
mod refusals;
mod relaying;
mod settings;
mod transfer;

use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use caddis_codec::Connect;
use rustix::process::Signal;

use crate::support::*;
use nats::{JETSTREAM, Server};

const LOG: &str = "caddis-log-0";
const CHECKPOINTS: &str = "caddis-checkpoints";
const BECOMES_OWNER: &str = "this node becomes the owner";

/// NATS servers, and the settings and data directories of the nodes.
struct Cluster {
    servers: Vec<Server>,
    file: ConfigFile,
}

impl Cluster {
    fn on(servers: Vec<Server>, settings: &[&str]) -> Self {
        Self { servers, file: ConfigFile::new(settings.join("\n")) }
    }

    fn on_one_server(settings: &[&str]) -> Self {
        Self::on(vec![Server::started(JETSTREAM)], settings)
    }

    fn on_three_servers() -> Self {
        Self::on(Server::three(), &[])
    }

    fn urls(&self) -> String {
        self.servers.iter().map(Server::url).collect::<Vec<_>>().join(",")
    }

    fn data_dir(&self, node: &str) -> PathBuf {
        self.file.path().with_file_name(node)
    }

    fn cache(&self, node: &str) -> PathBuf {
        self.data_dir(node).join("cluster/caddis-0/caddis.redb")
    }

    fn command_through(&self, urls: &str, node: &str) -> Command {
        let mut command = caddis();
        command.args(["--listen", LOOPBACK, "--admin", "127.0.0.1:0", "--cluster", urls]);
        command.args(["--node", node, "--config"]).arg(self.file.path());
        command.arg("--data-dir").arg(self.data_dir(node));
        command
    }

    fn command(&self, node: &str) -> Command {
        self.command_through(&self.urls(), node)
    }

    #[track_caller]
    fn node(&self, name: &str) -> Broker {
        Broker::spawn(&mut self.command(name))
    }

    /// The first is the owner.
    #[track_caller]
    fn nodes<const N: usize>(&self) -> [Broker; N] {
        std::array::from_fn(|index| self.node(["a", "b", "c"][index]))
    }

    /// Three, among which no partition will move.
    #[track_caller]
    fn settled_nodes(&self) -> [Broker; 3] {
        let nodes = self.nodes();
        settle(&nodes);
        nodes
    }

    /// A node whose every way to NATS can be cut.
    #[track_caller]
    fn node_on_cables(&self, name: &str) -> (Broker, Vec<Cable>) {
        let cables: Vec<_> = self.servers.iter().map(|it| Cable::to(it.address())).collect();
        let urls: Vec<_> = cables.iter().map(|cable| cable.address.to_string()).collect();
        (Broker::spawn(&mut self.command_through(&urls.join(","), name)), cables)
    }

    /// Kills a node, and destroys its disk.
    fn destroy(&self, node: Broker, name: &str) {
        node.kill();
        std::fs::remove_dir_all(self.data_dir(name)).unwrap();
    }

    /// `caddis cluster ...`
    fn run(&self, arguments: &[&str]) -> Outcome {
        caddis().arg("cluster").args(arguments).args(["--cluster", &self.urls()]).run()
    }
}

/// Returns once so many nodes own equal shares, as far as there are partitions, and each has a standby.
#[track_caller]
fn settled(node: &Broker, nodes: usize) -> Value {
    let began = Instant::now();
    loop {
        let seen = status(node);
        let list = |name: &str| seen[name].as_array().unwrap().iter();
        let share = list("partitions").len() / nodes;
        if (share == 0 || list("nodes").filter(|it| it["partitions"] == share).count() == nodes)
            && list("partitions").all(|it| it["standbys"][0].is_string())
        {
            return seen;
        }
        assert!(began.elapsed() < 2 * PATIENCE, "{seen}");
        // It takes a commit, and so paces the loop.
        node.api().post("/api/v1/publish", json!({"topic": "pace", "payload": "", "qos": 1}));
    }
}

#[track_caller]
fn settle(nodes: &[Broker]) {
    nodes.iter().for_each(|node| drop(settled(node, nodes.len())));
}

/// Connects as a device does, again and again until it is accepted.
#[track_caller]
fn reconnect(node: &Broker, connect: Connect) -> Client {
    let began = Instant::now();
    loop {
        let mut client = node.open(connect.version);
        client.send(connect.clone());
        match client.next_or_cut() {
            Some(Packet::ConnAck(connack)) if !connack.reason.is_failure() => {
                client.connack = connack;
                return client;
            }
            other => assert!(began.elapsed() < PATIENCE, "the last answer was {other:?}"),
        }
    }
}

#[track_caller]
fn resume(node: &Broker, client_id: &str) -> Client {
    let client = reconnect(node, connect(V5, client_id).persistent());
    assert!(client.connack.session_present, "{client_id} has lost its session");
    client
}

#[track_caller]
fn visitor(node: &Broker) -> Client {
    reconnect(node, connect(V5, ""))
}

fn numbers(topic: &str, range: std::ops::Range<usize>, qos: QoS) -> impl Iterator<Item = Publish> {
    range.map(move |number| numbered(topic, number, 32).qos(qos))
}

#[track_caller]
fn retained(node: &Broker, topic: &str) -> Publish {
    let mut client = visitor(node);
    client.subscribe(topic, QOS_1);
    client.receive()
}

#[track_caller]
fn status(node: &Broker) -> Value {
    node.api().get("/api/v1/cluster").expect(200)
}

#[track_caller]
fn health(node: &Broker, route: &str) -> u16 {
    node.api().exchange("GET", route, "").0[9..12].parse().unwrap()
}

#[track_caller]
fn metrics(node: &Broker) -> String {
    String::from_utf8(node.api().download("/metrics")).unwrap()
}

#[track_caller]
fn metric(node: &Broker, name: &str) -> u64 {
    let (text, start) = (metrics(node), format!("caddis_{name} "));
    text.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok()).expect(name)
}
