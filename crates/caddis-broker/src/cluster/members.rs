//! What the nodes tell each other of themselves. It guides clients and operators, and no promise rests on it.

use std::sync::Arc;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tracing::{info, warn};
use utoipa::ToSchema;

use super::log::FORMAT;
use super::placement::Plan;

/// Nodes announce themselves every second.
const OVERDUE_AFTER: Duration = Duration::from_millis(1500);
const LOST_AFTER: Duration = Duration::from_secs(4);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(15 * 60);
const MAX_MEMBERS: usize = 1024;
/// A reload reaches the nodes one after another.
const ACCESS_GRACE: Duration = Duration::from_secs(2);
/// How long a node must be up before partitions move to it. Each time that it has gone lately multiplies that.
const STEADY_AFTER: Duration = Duration::from_secs(2);
const STEADY_FACTOR: u32 = 5;
const MAX_CLOCK_GAP: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    Owner,
    Standby,
    Stopped,
    /// It has gone silent.
    Lost,
    #[default]
    #[serde(other)]
    CatchingUp,
}

/// A later version may add fields.
#[derive(Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Member {
    pub(super) instance: u64,
    pub(super) name: String,
    pub(super) version: String,
    /// The newest that it reads.
    pub(super) format: u8,
    /// Times are microseconds since 1970.
    pub(super) started_at: u64,
    /// It has found no other node of its name.
    pub(super) has_joined: bool,
    /// That of an owner if it owns any partition.
    pub(super) role: Role,
    pub(super) parts: Vec<Held>,
    /// The oldest node's, as this one last heard it.
    pub(super) plan: Plan,
    pub(super) server: Option<String>,
    pub(super) access: u64,
    pub(super) listeners: Vec<ListenerTerms>,
    /// Why it can serve no client.
    pub(super) unserved: Option<String>,
    /// The nodes that it finds unsteady. None can judge that of itself.
    pub(super) unsteady: Vec<u64>,
    /// It knows of no reason why partitions may not go idle.
    pub(super) is_untroubled: bool,
    pub(super) counts: Counts,
}

/// What a node is to one partition.
#[derive(Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Held {
    /// Nothing if it neither owns nor follows it.
    pub(super) role: Option<Role>,
    pub(super) log_id: u64,
    pub(super) epoch: u64,
    /// What keeps it from following the log.
    pub(super) trouble: Option<String>,
    /// Why it can serve no client of this partition.
    pub(super) unserved: Option<String>,
    /// To which epoch, when and why the owner last changed.
    pub(super) moved: Option<(u64, u64, String)>,
}

impl Member {
    pub(super) fn role_in(&self, partition: usize) -> Option<Role> {
        self.parts.get(partition)?.role.filter(|_| !matches!(self.role, Role::Stopped | Role::Lost))
    }

    pub(super) fn has_read_a_log(&self) -> bool {
        self.parts.iter().any(|held| held.log_id != 0)
    }

    pub(super) fn place_in(&self, partition: usize) -> Place {
        self.counts.places.get(partition).copied().unwrap_or_default()
    }
}

/// A partition's owner of the latest epoch, unless that is before `epoch`.
pub(super) fn owner(live: &[Arc<Member>], partition: usize, epoch: u64) -> Option<&Arc<Member>> {
    let owners = live.iter().filter(|it| it.role_in(partition) == Some(Role::Owner));
    owners
        .max_by_key(|it| it.parts[partition].epoch)
        .filter(|it| it.parts[partition].epoch >= epoch)
}

/// What a listener asks of its clients.
#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
pub(super) struct ListenerTerms {
    pub(super) profile: u64,
    pub(super) admits_anonymous: bool,
}

impl ListenerTerms {
    /// Whether it may serve the clients of another node's. It must not let more in.
    pub(super) fn stands_for(self, other: Self) -> bool {
        self.profile == other.profile && (other.admits_anonymous || !self.admits_anonymous)
    }
}

/// What changes too often to be announced at once.
#[derive(Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Counts {
    /// Rises with each announcement, since a server that was stopped delivers old ones.
    pub(super) serial: u64,
    pub(super) sent_at: u64,
    /// By partition.
    pub(super) places: Vec<Place>,
    pub(super) relayed_clients: usize,
    /// Its open links, each by its relay, number and owner.
    pub(super) links: Vec<(u64, u64, u64)>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Place {
    pub(super) sequence: u64,
    /// The entries that it lacked when it last looked at the log's end.
    pub(super) lag: u64,
    /// It is the owner, and has stopped its heartbeats.
    pub(super) is_idle: bool,
}

/// What an announcement has told.
#[derive(PartialEq, Eq)]
pub(super) enum News {
    Nothing,
    Change,
    Arrival,
}

struct Known {
    member: Arc<Member>,
    /// Since when it has been heard without a gap, and how many gaps there have been.
    up: (Instant, u32),
    heard_at: Instant,
    is_lost: bool,
    differs_since: Option<Instant>,
    has_warned: bool,
}

/// The other nodes.
#[derive(Default)]
pub(super) struct Members(Mutex<HashMap<u64, Known>>);

/// Not one that may yet be refused for its name.
fn greet(member: &Member, unix_micros: u64) {
    if !member.has_joined {
        return;
    }
    let name = Quoted(&member.name);
    info!("the node {name} is in the cluster, with Caddis {}", member.version.escape_debug());
    let gap = Duration::from_micros(unix_micros.abs_diff(member.counts.sent_at));
    if gap > MAX_CLOCK_GAP {
        warn!(
            "the clock of the node {name} is {} s from this one's, so expiry is off by that after a failover",
            gap.as_secs()
        );
    }
}

impl Members {
    pub(super) fn note(&self, mut member: Member, unix_micros: u64) -> News {
        let (mut all, heard_at) = (self.0.lock(), Instant::now());
        if let Some(known) = all.get_mut(&member.instance) {
            let mut news = News::Nothing;
            if member.counts.serial > known.member.counts.serial {
                let counts = std::mem::replace(&mut member.counts, known.member.counts.clone());
                let is_same = member == *known.member && counts.places == member.counts.places;
                member.counts = counts;
                if !is_same || known.heard_at.elapsed() >= OVERDUE_AFTER {
                    news = News::Change;
                }
                if !known.member.has_joined {
                    greet(&member, unix_micros);
                } else if member.role == Role::Stopped && known.member.role != Role::Stopped {
                    info!("the node {} is shutting down", Quoted(&member.name));
                } else if std::mem::take(&mut known.is_lost) {
                    info!("the node {} is back", Quoted(&member.name));
                    let gaps = if known.up.0.elapsed() < FORGOTTEN_AFTER { known.up.1 } else { 0 };
                    known.up = (heard_at, gaps + 1);
                }
                (known.member, known.heard_at) = (member.into(), heard_at);
            }
            return news;
        }
        greet(&member, unix_micros);
        if all.len() < MAX_MEMBERS {
            let known = Known {
                member: member.into(),
                up: (heard_at, 0),
                heard_at,
                is_lost: false,
                differs_since: None,
                has_warned: false,
            };
            all.insert(known.member.instance, known);
        }
        News::Arrival
    }

    /// Whether every node that has not left is heard on time, and knows of no trouble. One that
    /// this node cannot hear may still read the log, and judges by that.
    pub(super) fn are_untroubled(&self) -> bool {
        let all = self.0.lock();
        let is_on_time = |it: &&Known| it.heard_at.elapsed() < OVERDUE_AFTER;
        let is_fine = |it: &Known| it.member.role != Role::Stopped && it.member.is_untroubled;
        let is_replaced = |old: &Known| {
            all.values().filter(is_on_time).any(|it| it.member.name == old.member.name)
        };
        all.values().all(|known| match is_on_time(&known) {
            true => is_fine(known),
            false => known.member.role == Role::Stopped || is_replaced(known),
        })
    }

    /// Logs who has gone silent, and whose logins or rules are not `own`'s.
    pub(super) fn review(&self, own: &Member) {
        let mut all = self.0.lock();
        all.retain(|_, known| known.heard_at.elapsed() < FORGOTTEN_AFTER);
        for known in all
            .values_mut()
            .filter(|it| !it.is_lost && it.member.role != Role::Stopped && it.member.has_joined)
        {
            let name = Quoted(&known.member.name);
            known.is_lost = known.heard_at.elapsed() >= LOST_AFTER;
            if known.is_lost {
                warn!("nothing has been heard from the node {name} for {} s", LOST_AFTER.as_secs());
            }
            let differs = known.member.access != own.access;
            known.differs_since = differs.then(|| known.differs_since.unwrap_or_else(Instant::now));
            let is_lasting =
                known.differs_since.is_some_and(|since| since.elapsed() >= ACCESS_GRACE);
            if !std::mem::replace(&mut known.has_warned, is_lasting) && is_lasting {
                warn!(
                    "the logins or rules of the node {name} differ from this node's. Only the owner checks logins, so give all nodes the same"
                );
            }
        }
    }

    pub(super) fn live(&self) -> Vec<Arc<Member>> {
        let is_live =
            |it: &&Known| it.heard_at.elapsed() < LOST_AFTER && it.member.role != Role::Stopped;
        self.0.lock().values().filter(is_live).map(|known| known.member.clone()).collect()
    }

    /// Those that have not been up for long enough to be given partitions. So a node that keeps
    /// failing or restarting makes none bounce.
    pub(super) fn unsteady(&self) -> Vec<u64> {
        let all = self.0.lock();
        let is_unsteady = |known: &&Known| {
            let namesakes = all.values().filter(|it| it.member.name == known.member.name);
            let absences = namesakes.map(|it| it.up.1 + 1).sum::<u32>().saturating_sub(1);
            known.is_lost
                || known.up.0.elapsed() < STEADY_AFTER * STEADY_FACTOR.pow(absences.min(3))
        };
        let running = all.values().filter(|it| it.member.role != Role::Stopped);
        let mut unsteady: Vec<_> =
            running.filter(is_unsteady).map(|it| it.member.instance).collect();
        unsteady.sort_unstable();
        unsteady
    }

    pub(super) fn forget(&self, instance: u64) {
        self.0.lock().remove(&instance);
    }

    pub(super) fn name_of(&self, instance: u64) -> Option<String> {
        Some(self.0.lock().get(&instance)?.member.name.clone())
    }

    /// The format that an owner may write: the newest that every live node reads.
    pub(super) fn format(&self) -> u8 {
        self.live().iter().map(|member| member.format).fold(FORMAT, u8::min)
    }

    /// The last heard of each name, with how long ago that was.
    pub(super) fn latest(&self) -> Vec<(Member, Duration)> {
        let mut all: Vec<_> = self
            .0
            .lock()
            .values()
            .map(|it| (Member::clone(&it.member), it.heard_at.elapsed()))
            .collect();
        for (member, silence) in &mut all {
            if *silence >= LOST_AFTER && member.role != Role::Stopped {
                member.role = Role::Lost;
            }
        }
        all.sort_by_key(|(it, silence)| {
            (it.name.clone(), it.role == Role::Stopped && *silence < LOST_AFTER, *silence)
        });
        all.dedup_by(|later, first| later.0.name == first.0.name);
        all
    }
}
