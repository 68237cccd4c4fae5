//! The Caddis nodes, and which of them own the partitions.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::engine::Engine;
use super::retry;
use crate::compare::instance::{Instance, free_address, new_folder};
use crate::compare::{http, pinning};
use crate::load::Layer;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// The owner of the first partition comes first.
pub(super) struct Nodes(Vec<Node>);

pub(super) struct Node {
    name: &'static str,
    pub(super) instance: Instance,
    admin: SocketAddr,
}

#[derive(Deserialize)]
struct Status {
    partitions: Vec<Partition>,
    engine: Link,
}

#[derive(Deserialize)]
struct Partition {
    owner: Option<String>,
    standbys: Vec<String>,
    epoch: u64,
}

/// The NATS server that a node is connected to, and the one that leads the log.
#[derive(Deserialize)]
struct Link {
    server: String,
    leader: String,
}

impl Nodes {
    /// Waits until every partition has the owner that it will keep.
    pub(super) fn start(
        caddis: &Path,
        engine: &Engine,
        count: usize,
        partitions: usize,
    ) -> Result<Self> {
        let start = |name| {
            Node::start(name, caddis, engine, partitions).with_context(|| format!("node {name}"))
        };
        let mut nodes = Self(NAMES.into_iter().take(count).map(start).collect::<Result<_>>()?);
        let owners = retry(|| nodes.settled_owners())
            .with_context(|| format!("the nodes formed no cluster\n{}", nodes.last_output()))?;
        nodes.0.swap(0, owners[0]);
        Ok(nodes)
    }

    pub(super) fn owner(&self) -> &Node {
        &self.0[0]
    }

    pub(super) fn relay(&self) -> &Node {
        &self.0[1]
    }

    /// Fails if the partition has moved, since the figures then have the wrong names.
    pub(super) fn check_owner(&self) -> Result<()> {
        ensure!(retry(|| self.settled_owners())?[0] == 0, "the owner changed during the run");
        Ok(())
    }

    /// Each rises when its partition moves.
    pub(super) fn epochs(&self) -> Result<Vec<u64>> {
        Ok(self.0[0].status()?.partitions.iter().map(|partition| partition.epoch).collect())
    }

    pub(super) fn instances(&self) -> impl Iterator<Item = &Instance> {
        self.0.iter().map(|node| &node.instance)
    }

    /// Nodes pick their servers by chance, and each hop between servers shows in the figures.
    pub(super) fn describe(&self) -> Result<String> {
        let (Link { server, leader }, relay) = (self.owner().link()?, self.relay().link()?.server);
        Ok(format!(
            "The owner is connected to {server} and the relay to {relay}. {leader} leads the log."
        ))
    }

    pub(super) fn last_output(&self) -> String {
        let output = |node: &Node| format!("node {}:{}\n", node.name, node.instance.last_output());
        self.0.iter().map(output).collect()
    }

    /// The owners, once they are spread evenly and each partition has its standbys.
    fn settled_owners(&self) -> Result<Vec<usize>> {
        let Status { partitions, .. } = self.0[0].status()?;
        let (count, mut owners) = (self.0.len(), Vec::new());
        // A lone partition is followed by every other node.
        let followers = if partitions.len() == 1 { count - 1 } else { (count - 1).min(1) };
        for Partition { owner, standbys, .. } in &partitions {
            ensure!(standbys.len() == followers, "a partition has the standbys {standbys:?}");
            let place = self.0.iter().position(|node| Some(node.name) == owner.as_deref());
            owners.push(place.context("a partition has no owner")?);
        }
        let share = |node| owners.iter().filter(|&&owner| owner == node).count();
        let is_even = (0..count).all(|node| share(node) <= owners.len().div_ceil(count));
        ensure!(is_even && !owners.is_empty(), "the owners are {owners:?}");
        Ok(owners)
    }
}

impl Node {
    fn start(
        name: &'static str,
        caddis: &Path,
        engine: &Engine,
        partitions: usize,
    ) -> Result<Self> {
        let (address, admin) = (free_address()?, free_address()?);
        let mut command = pinning::command(caddis, &[], None)?;
        command.args(["--cluster", &engine.urls(), "--node", name, "--data-dir", "data"]).args([
            "--listen",
            &format!("mqtt://{address}"),
            "--admin",
            &admin.to_string(),
        ]);
        command.env("CADDIS_CLUSTER__PARTITIONS", partitions.to_string());
        let mut instance = Instance::spawn_in(new_folder()?, command, address, Layer::None)?;
        instance.wait_until_ready()?;
        Ok(Self { name, instance, admin })
    }

    /// Whether its appends reach the log's leader with no other server between.
    pub(super) fn is_on_leader(&self) -> Result<bool> {
        self.link().map(|Link { server, leader }| server == leader)
    }

    fn link(&self) -> Result<Link> {
        retry(|| Ok(self.status()?.engine))
    }

    fn status(&self) -> Result<Status> {
        http::get_json(self.admin, "/api/v1/cluster")
    }
}
