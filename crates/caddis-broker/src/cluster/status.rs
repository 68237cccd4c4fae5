//! The whole cluster as one node sees it.

use std::time::{Duration, UNIX_EPOCH};

use serde::Serialize;
use utoipa::ToSchema;

use super::log::Bounds;
use super::members::{Held, Member, Members, Role};
use super::nats::{Log, Nats};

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
    /// From here on, as NATS last gave them for the logs that this node owns or follows. No replica counts as current while it does not answer.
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
    /// The nodes that follow its log.
    standbys: Vec<String>,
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
    /// How many it owns.
    partitions: usize,
    /// The entries of its logs that it has yet to read.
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
    pub(super) fn of(nats: &Nats, logs: &[&Log], members: &Members, own: Option<Member>) -> Self {
        let mut all = members.latest();
        all.retain(|(other, _)| own.as_ref().is_none_or(|own| own.name != other.name));
        all.extend(own.clone().map(|own| (own, Duration::ZERO)));
        all.sort_by(|a, b| a.0.name.cmp(&b.0.name));

        let each = || all.iter().map(|(member, _)| member);
        let partition = |(at, log): (usize, &&Log)| {
            let held = || each().filter_map(move |member| member.parts.get(at));
            let epoch = held().map(|held| held.epoch).max().unwrap_or(0);
            let read = each().map(|member| member.place_in(at).sequence).max().unwrap_or(0);
            let with_role = |role| each().filter(move |member| member.role_in(at) == Some(role));
            let owner = with_role(Role::Owner).find(|member| member.parts[at].epoch == epoch);
            let moved = held().filter_map(|held| held.moved.clone()).max();
            PartitionStatus {
                number: at as u16,
                owner: owner.map(|owner| owner.name.clone()),
                standbys: with_role(Role::Standby).map(|member| member.name.clone()).collect(),
                epoch,
                sequence: read.max(log.state.lock().as_ref().map_or(0, |log| log.bounds.last)),
                moved_at: moved.as_ref().and_then(|(_, at, _)| date(*at)),
                moved_because: moved.map(|(.., why)| why),
            }
        };
        let partitions: Vec<_> = logs.iter().enumerate().map(partition).collect();
        let owner = each().find(|it| partitions[0].owner.as_ref() == Some(&it.name));
        let access = owner.or(own.as_ref()).map(|member| member.access);

        let node = |(member, silence): &(Member, Duration)| {
            let owned =
                partitions.iter().filter(|it| it.owner.as_ref() == Some(&member.name)).count();
            let is_deposed = member.role == Role::Owner && owned == 0;
            let is_away = matches!(member.role, Role::Lost | Role::Stopped);
            let lag = |(at, (held, partition)): (usize, (&Held, &PartitionStatus))| match held.role
            {
                Some(_) if is_away || is_deposed => {
                    partition.sequence - member.place_in(at).sequence
                }
                _ => member.place_in(at).lag,
            };
            let trouble = member.parts.iter().find_map(|held| held.trouble.clone());
            NodeStatus {
                name: member.name.clone(),
                version: member.version.clone(),
                role: if is_deposed { Role::CatchingUp } else { member.role },
                partitions: owned,
                lag: member.parts.iter().zip(&partitions).enumerate().map(lag).sum(),
                relayed_clients: if is_away { 0 } else { member.counts.relayed_clients },
                server: member.server.clone(),
                last_heard_ms: silence.as_millis() as u64,
                access_differs: !is_away && access.is_some_and(|access| access != member.access),
                trouble: trouble.or(member.unserved.clone()).filter(|_| !is_away),
            }
        };
        let is_watched = |at: &usize| own.as_ref().is_none_or(|own| own.parts[*at].role.is_some());
        let states: Vec<_> = (0..logs.len())
            .filter(is_watched)
            .filter_map(|at| logs[at].state.lock().clone())
            .collect();
        let worst = states.iter().min_by_key(|log| log.replicas_current).cloned();
        let entries = |it: Bounds| (it.last + 1).saturating_sub(it.first.max(1));
        let engine = worst.map_or_else(EngineStatus::default, |log| EngineStatus {
            replicas: log.replicas,
            replicas_current: log.replicas_current,
            servers_behind: log.servers_behind,
            leader: log.leader,
            log_bytes: states.iter().map(|log| log.bounds.bytes).sum(),
            log_entries: states.iter().map(|log| entries(log.bounds)).sum(),
            ..EngineStatus::default()
        });
        let (connection, nodes) = (nats.connection(), all.iter().map(node).collect());
        Self {
            name: nats.settings.name.clone(),
            format: members.format(),
            engine: EngineStatus {
                server: connection.as_ref().map(|it| it.info.server_name.clone()),
                version: connection.map(|it| it.info.version.clone()),
                ..engine
            },
            partitions,
            nodes,
            trouble: own.as_ref().and_then(|own| own.unserved.clone()),
            node: own.map(|own| own.name),
        }
    }
}
