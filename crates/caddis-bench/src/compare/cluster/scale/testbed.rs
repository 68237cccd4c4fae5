//! A fresh cluster, and what each of its processes uses.

use std::fmt;
use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::PARTITIONS;
use crate::compare::broker::Installed;
use crate::compare::cluster::engine::Engine;
use crate::compare::cluster::nodes::Nodes;
use crate::compare::crowd::Crowd;
use crate::compare::instance::Instance;
use crate::stats::mebibytes;
use crate::usage::{CpuTime, resident_bytes};

pub(super) struct Testbed {
    nodes: Nodes,
    engine: Engine,
}

/// What a piece of work took.
pub(super) struct Usage {
    pub(super) seconds: f64,
    pub(super) nodes: Vec<Process>,
    pub(super) servers: Vec<Process>,
}

pub(super) struct Process {
    /// In seconds.
    cpu: f64,
    /// When the work was done.
    resident_bytes: u64,
}

impl Testbed {
    /// Runs `work` on a new cluster, and fails if a partition moved meanwhile.
    pub(super) fn with<T>(
        caddis: &Installed,
        nodes: usize,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let engine = Engine::start(None)?;
        engine.delete_bare_stream()?;
        let nodes = Nodes::start(&caddis.program, &engine, nodes, PARTITIONS)?;
        let testbed = Self { nodes, engine };
        let Self { nodes, engine } = &testbed;
        let epochs = nodes.epochs()?;
        let outcome = work(&testbed).and_then(|outcome| {
            ensure!(nodes.epochs()? == epochs, "a partition moved during the run");
            Ok(outcome)
        });
        outcome.inspect_err(|_| eprintln!("{}{}", engine.last_output(), nodes.last_output()))
    }

    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.nodes.instances().map(|node| node.target().address).collect()
    }

    pub(super) fn crowd(&self) -> Result<Crowd> {
        Crowd::spread_over(self.addresses())
    }

    pub(super) fn measure(&self, work: impl FnOnce() -> Result<()>) -> Result<Usage> {
        let nodes: Vec<_> = self.nodes.instances().map(Instance::pid).collect();
        Usage::of(&nodes, &self.engine.pids(), work)
    }
}

impl Usage {
    pub(super) fn of(
        nodes: &[u32],
        servers: &[u32],
        work: impl FnOnce() -> Result<()>,
    ) -> Result<Self> {
        let pids = [nodes, servers].concat();
        let before = pids.iter().map(|&pid| CpuTime::of(pid)).collect::<Result<Vec<_>>>()?;
        let start = Instant::now();
        work()?;
        let seconds = start.elapsed().as_secs_f64();
        let processes = pids.iter().zip(&before).map(|(&pid, before)| {
            let cpu = CpuTime::of(pid)?.since(before).as_secs_f64();
            Ok(Process { cpu, resident_bytes: resident_bytes(pid)? })
        });
        let mut processes = processes.collect::<Result<Vec<_>>>()?;
        Ok(Self { seconds, servers: processes.split_off(nodes.len()), nodes: processes })
    }

    pub(super) fn busiest_node_cpu(&self) -> f64 {
        self.nodes.iter().map(|node| node.cpu).fold(0.0, f64::max)
    }

    pub(super) fn nodes_cpu(&self) -> f64 {
        self.nodes.iter().map(|node| node.cpu).sum()
    }

    pub(super) fn servers_cpu(&self) -> f64 {
        self.servers.iter().map(|server| server.cpu).sum()
    }

    pub(super) fn total_cpu(&self) -> f64 {
        self.nodes_cpu() + self.servers_cpu()
    }

    pub(super) fn nodes_bytes(&self) -> u64 {
        self.nodes.iter().map(|node| node.resident_bytes).sum()
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} s", self.seconds)?;
        for (kind, processes) in [("nodes", &self.nodes), ("NATS", &self.servers)] {
            for (place, Process { cpu, resident_bytes }) in processes.iter().enumerate() {
                let lead = if place == 0 { format!("; {kind}") } else { ",".to_owned() };
                let (percent, memory) = (cpu / self.seconds * 100.0, mebibytes(*resident_bytes));
                write!(f, "{lead} {percent:.1}% {memory:.0} MiB")?;
            }
        }
        Ok(())
    }
}
