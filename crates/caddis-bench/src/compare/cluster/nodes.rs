//! The Caddis nodes, and which of them owns the one partition.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::engine::Engine;
use super::{SIZE, retry};
use crate::compare::client::PATIENCE;
use crate::compare::instance::{Instance, free_address, new_folder};
use crate::compare::wait::wait_until;
use crate::compare::{http, pinning};
use crate::load::Layer;

const NAMES: [&str; SIZE] = ["a", "b", "c"];

/// The owner comes first.
pub(super) struct Nodes(Vec<Node>);

pub(super) struct Node {
    name: &'static str,
    pub(super) instance: Instance,
    admin: SocketAddr,
}

#[derive(Deserialize)]
struct Status {
    partitions: Vec<Partition>,
    nodes: Vec<Member>,
    engine: Link,
}

#[derive(Deserialize)]
struct Partition {
    owner: Option<String>,
}

#[derive(Deserialize)]
struct Member {
    role: String,
}

/// The NATS server that a node is connected to, and the one that leads the log.
#[derive(Deserialize)]
struct Link {
    server: String,
    leader: String,
}

impl Nodes {
    /// Waits until one node is the owner and the others stand by.
    pub(super) fn start(caddis: &Path, engine: &Engine) -> Result<Self> {
        let start =
            |name| Node::start(name, caddis, engine).with_context(|| format!("node {name}"));
        let mut nodes = Self(NAMES.into_iter().map(start).collect::<Result<_>>()?);
        let owner = retry(|| nodes.settled_owner())
            .with_context(|| format!("the nodes formed no cluster\n{}", nodes.last_output()))?;
        nodes.0.swap(0, owner);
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
        ensure!(retry(|| self.settled_owner())? == 0, "the owner changed during the run");
        Ok(())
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

    fn settled_owner(&self) -> Result<usize> {
        let Status { partitions, nodes, .. } = self.0[0].status()?;
        let roles: Vec<_> = nodes.iter().map(|member| &*member.role).collect();
        let standbys = roles.iter().filter(|&&role| role == "standby").count();
        ensure!(standbys == SIZE - 1, "the roles are {roles:?}");
        let owner = partitions.first().and_then(|partition| partition.owner.as_deref());
        self.0.iter().position(|node| Some(node.name) == owner).context("there is no owner")
    }
}

impl Node {
    fn start(name: &'static str, caddis: &Path, engine: &Engine) -> Result<Self> {
        let (address, admin) = (free_address()?, free_address()?);
        let mut command = pinning::command(caddis, &[], None)?;
        command.args(["--cluster", &engine.urls(), "--node", name, "--data-dir", "data"]).args([
            "--listen",
            &format!("mqtt://{address}"),
            "--admin",
            &admin.to_string(),
        ]);
        let mut instance = Instance::spawn_in(new_folder()?, command, address, Layer::None)?;
        // It may listen before it can serve.
        wait_until(PATIENCE, || match instance.exit_status()? {
            Some(status) => bail!("it ended at its start ({status}){}", instance.last_output()),
            None => Ok(instance.log().contains("caddis ready")),
        })?
        .with_context(|| format!("it did not get ready{}", instance.last_output()))?;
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
