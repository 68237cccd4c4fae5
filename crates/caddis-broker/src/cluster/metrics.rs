//! A node's figures on the cluster and its engine.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Node;
use super::log::Appends;
use super::members::Role;

#[derive(Default)]
pub(super) struct Counters {
    pub(super) claims: AtomicU64,
    pub(super) checkpoints: AtomicU64,
    pub(super) checkpoint_bytes: AtomicU64,
    pub(super) resends: AtomicU64,
    /// Of the clients that any partition could take.
    pub(super) turns: AtomicU64,
}

impl Node {
    /// Each one's name, help and value.
    pub(crate) fn metrics(&self) -> Vec<(&'static str, &'static str, u64)> {
        let (status, own, counters) = (self.status(), self.own(), &self.counters);
        let (engine, partitions) = (&status.engine, || status.partitions.iter());
        let live = status.nodes.iter().filter(|it| !matches!(it.role, Role::Lost | Role::Stopped));
        let differing = status.nodes.iter().filter(|node| node.access_differs);
        vec![
            ("cluster_nodes", "Live nodes that this one knows of.", live.count() as u64),
            (
                "cluster_nodes_access_differs",
                "Those with other logins or rules than the owner.",
                differing.count() as u64,
            ),
            (
                "cluster_serving",
                "1 while this node can serve clients.",
                own.unserved.is_none().into(),
            ),
            (
                "cluster_partitions_owned",
                "Partitions that this node owns.",
                own.parts.iter().filter(|held| held.role == Some(Role::Owner)).count() as u64,
            ),
            (
                "cluster_partitions_without_owner",
                "Partitions that have no owner.",
                partitions().filter(|it| it.owner.is_none()).count() as u64,
            ),
            (
                "cluster_epoch",
                "Rises with each change of owner.",
                partitions().map(|it| it.epoch).sum(),
            ),
            (
                "cluster_claims_total",
                "Times that this node became an owner.",
                counters.claims.load(Relaxed),
            ),
            (
                "cluster_lag_entries",
                "Entries of the log that this node has yet to read.",
                own.counts.places.iter().map(|place| place.lag).sum(),
            ),
            (
                "cluster_relayed_clients",
                "Clients that this node relays to an owner.",
                own.counts.relayed_clients as u64,
            ),
            (
                "cluster_relay_resends_total",
                "Frames that this node sent again.",
                counters.resends.load(Relaxed),
            ),
            (
                "cluster_nats_connected",
                "1 while this node has a connection to NATS.",
                engine.server.is_some().into(),
            ),
            (
                "cluster_nats_connections_total",
                "Connections that it has made to NATS.",
                self.nats.connections.load(Relaxed),
            ),
            ("cluster_log_replicas", "Copies that the log should have.", engine.replicas),
            ("cluster_log_replicas_current", "Those that are up to date.", engine.replicas_current),
            ("cluster_log_bytes", "The size of the log.", engine.log_bytes),
            ("cluster_log_entries", "Entries in the log.", engine.log_entries),
            (
                "cluster_appended_bytes_total",
                "Bytes that this node appended.",
                self.appended(|it| &it.bytes),
            ),
            (
                "cluster_append_retries_total",
                "Appends that it had to try again.",
                self.appended(|it| &it.retries),
            ),
            (
                "cluster_checkpoints_total",
                "Checkpoints that it stored.",
                counters.checkpoints.load(Relaxed),
            ),
            (
                "cluster_checkpoint_bytes",
                "The size of the last of them.",
                counters.checkpoint_bytes.load(Relaxed),
            ),
        ]
    }

    fn appended(&self, count: fn(&Appends) -> &AtomicU64) -> u64 {
        self.parts.iter().map(|part| count(&part.appends).load(Relaxed)).sum()
    }

    /// How many appends have succeeded, and the seconds that they took.
    pub(crate) fn append_times(&self) -> (u64, f64) {
        (self.appended(|it| &it.count), self.appended(|it| &it.micros) as f64 / 1e6)
    }
}
