//! The whole cluster as one node sees it.

use std::time::{Duration, UNIX_EPOCH};

use serde::Serialize;
use utoipa::ToSchema;

use super::members::{Member, Members, Role};
use super::nats::Nats;

#[derive(Serialize, ToSchema)]
#[schema(as = Cluster)]
pub(crate) struct Status {
    name: String,
    /// The node that answers.
    node: Option<String>,
    /// The format of the log, which every live node reads.
    format: u8,
    /// Why this node can serve no client at the moment.
    trouble: Option<String>,
    pub(super) engine: EngineStatus,
    pub(super) partitions: Vec<PartitionStatus>,
    pub(super) nodes: Vec<NodeStatus>,
}

#[derive(Default, Serialize, ToSchema)]
pub(super) struct EngineStatus {
    /// The NATS server that this node is connected to.
    pub(super) server: Option<String>,
    version: Option<String>,
    /// From here on, as NATS last gave them. No replica counts as current while it does not answer.
    pub(super) replicas: u64,
    pub(super) replicas_current: u64,
    /// The servers of the replicas that are down or behind.
    servers_behind: Vec<String>,
    /// The server that leads the log.
    leader: Option<String>,
    pub(super) log_bytes: u64,
    pub(super) log_entries: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct PartitionStatus {
    number: u16,
    pub(super) owner: Option<String>,
    /// Rises with each change of owner.
    pub(super) epoch: u64,
    /// The number of the log's last entry.
    sequence: u64,
    moved_at: Option<String>,
    moved_because: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct NodeStatus {
    name: String,
    version: String,
    pub(super) role: Role,
    /// The entries of the log that it has yet to read.
    lag: u64,
    relayed_clients: usize,
    server: Option<String>,
    last_heard_ms: u64,
    /// Whether its logins or rules are other than the owner's.
    pub(super) access_differs: bool,
    trouble: Option<String>,
}

fn date(unix_micros: u64) -> Option<String> {
    // humantime cannot write a year of five digits.
    let time = Some(Duration::from_micros(unix_micros)).filter(|it| it.as_secs() < 1 << 37)?;
    Some(humantime::format_rfc3339_seconds(UNIX_EPOCH + time).to_string())
}

impl Status {
    pub(super) fn of(nats: &Nats, members: &Members, own: Option<Member>) -> Self {
        let mut all = members.latest();
        all.retain(|(other, _)| own.as_ref().is_none_or(|own| own.name != other.name));
        all.extend(own.clone().map(|own| (own, Duration::ZERO)));
        all.sort_by(|a, b| a.0.name.cmp(&b.0.name));

        let (connection, log) = (nats.connection(), nats.log_state.lock().clone());
        let each = || all.iter().map(|(member, _)| member);
        let epoch = each().map(|member| member.epoch).max().unwrap_or(0);
        let read = each().map(|member| member.counts.sequence).max().unwrap_or(0);
        let sequence = read.max(log.as_ref().map_or(0, |log| log.bounds.last));
        let owner = each().find(|member| member.role == Role::Owner && member.epoch == epoch);
        let moved = each().filter_map(|member| member.moved.clone()).max();
        let access = owner.or(own.as_ref()).map(|member| member.access);

        let node = |(member, silence): &(Member, Duration)| {
            let Member { name, version, server, trouble, unserved, counts, .. } = member.clone();
            let is_deposed = member.role == Role::Owner && member.epoch < epoch;
            let is_away = matches!(member.role, Role::Lost | Role::Stopped);
            NodeStatus {
                name,
                version,
                role: if is_deposed { Role::CatchingUp } else { member.role },
                lag: if is_away || is_deposed { sequence - counts.sequence } else { counts.lag },
                relayed_clients: if is_away { 0 } else { counts.relayed_clients },
                server,
                last_heard_ms: silence.as_millis() as u64,
                access_differs: !is_away && access.is_some_and(|access| access != member.access),
                trouble: trouble.or(unserved).filter(|_| !is_away),
            }
        };
        let engine = log.map_or_else(EngineStatus::default, |log| EngineStatus {
            replicas: log.replicas,
            replicas_current: log.replicas_current,
            servers_behind: log.servers_behind,
            leader: log.leader,
            log_bytes: log.bounds.bytes,
            log_entries: (log.bounds.last + 1).saturating_sub(log.bounds.first.max(1)),
            ..EngineStatus::default()
        });
        Self {
            name: nats.settings.name.clone(),
            format: members.format(),
            engine: EngineStatus {
                server: connection.as_ref().map(|it| it.info.server_name.clone()),
                version: connection.map(|it| it.info.version.clone()),
                ..engine
            },
            partitions: vec![PartitionStatus {
                number: 0,
                owner: owner.map(|owner| owner.name.clone()),
                epoch,
                sequence,
                moved_at: moved.as_ref().and_then(|(_, at, _)| date(*at)),
                moved_because: moved.map(|(.., why)| why),
            }],
            nodes: all.iter().map(node).collect(),
            trouble: own.as_ref().and_then(|own| own.unserved.clone()),
            node: own.map(|own| own.name),
        }
    }
}
