//! A node's view of the cluster, kept current: where clients go, whether it is healthy, and what it announces.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use tokio::time::{Instant, timeout_at};
use tracing::{debug, info, warn};

use super::clients::Route;
use super::idle;
use super::log::Ping;
use super::members::{self, Member, Role};
use super::node::{Duty, Node};
use super::placement::{Candidate, Holding};
use super::relay::Link;
use super::routing::{Routing, STALL_REFUSES, Way};
use crate::connection::next_multiple;
use crate::message::unix_micros;

const TICK: Duration = Duration::from_millis(100);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a node listens for another of its name, before it may claim.
const JOINING_TIME: Duration = Duration::from_millis(300);
/// Shorter troubles are part of a hand-over or a reconnect, and stay out of the log.
const BRIEF: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);
const LINK_DOUBTED: Duration = Duration::from_millis(2500);
/// How long the log may grow with no word from the owner. NATS passes nothing on through a third
/// server, so the route between this node's and the owner's may be what is cut.
const OWNER_UNHEARD: Duration = Duration::from_secs(3);

struct Monitor {
    node: Arc<Node>,
    announced: Member,
    announce_at: Instant,
    /// When the connection to NATS was made or lost, and how many there have been.
    connection: (Instant, bool, u64),
    /// When it last ran, and since when it has done so without a gap.
    running: (Instant, Instant),
    routing: Routing,
    /// While a partition's clients have nowhere to go: which, since when, and the last entry read then.
    unrouted: Option<(usize, Instant, u64)>,
    reviews: u64,
    unserved_since: Option<Instant>,
    logged: Option<(String, Instant)>,
}

/// Ends only if another node has this one's name, and has the better right to it.
pub(super) async fn run(node: Arc<Node>) -> String {
    let now = Instant::now();
    let mut monitor = Monitor {
        node,
        announced: Member::default(),
        announce_at: now,
        connection: (now, false, 0),
        running: (now, now),
        routing: Routing::default(),
        unrouted: None,
        reviews: 0,
        unserved_since: None,
        logged: None,
    };
    let mut is_idle = false;
    loop {
        monitor.follow_connection();
        let (node, live) = (monitor.node.clone(), monitor.node.members.live());
        node.own.lock().unsteady = node.members.unsteady();
        let mut own = node.own();
        let ways = monitor.routing.find(&node, &own, &live);
        monitor.look_for_owner(&own, &ways);
        monitor.look_after(&ways);
        let is_routed = ways.iter().all(|way| !matches!(way.route, Route::Nowhere));
        monitor.publish(&own, ways);
        if node.parts.len() > 1 && own.has_joined && own.role != Role::Stopped {
            monitor.follow_plan(&own, live.clone());
        }
        let was_idle = std::mem::replace(&mut is_idle, idle::review(&node, &own, &live));
        if is_idle && !was_idle {
            debug!("all partitions of this node are idle");
        }
        own = monitor.announce().await;
        let is_current = own.parts.iter().all(|held| held.role != Some(Role::CatchingUp));
        if is_routed && is_current && own.has_joined && own.role != Role::Stopped {
            node.is_ready.send_if_modified(|was_ready| !std::mem::replace(was_ready, true));
        }
        if monitor.has_twin(&own).await {
            return format!(
                "another node of this cluster is named {}; give each a name of its own with --node or cluster.node",
                Quoted(&own.name)
            );
        }
        let tick = next_multiple(if is_idle { ANNOUNCE_INTERVAL } else { TICK });
        let _ = timeout_at(tick.min(monitor.announce_at), node.has_changed.notified()).await;
    }
}

impl Monitor {
    fn links(&self) -> Vec<Arc<Link>> {
        let mut links = self.node.downlinks();
        links.extend(self.node.uplinks.lock().values().cloned());
        links
    }

    fn follow_connection(&mut self) {
        let (nats, links) = (&self.node.nats, self.links());
        let state = (nats.connection().is_some(), nats.connections.load(Relaxed));
        if state != (self.connection.1, self.connection.2) {
            (self.connection, self.announce_at) =
                ((Instant::now(), state.0, state.1), Instant::now());
            links.iter().for_each(|link| link.resend());
        }
        self.node
            .counters
            .resends
            .fetch_add(links.iter().map(|it| it.take_resends()).sum(), Relaxed);
    }

    fn look_for_owner(&mut self, own: &Member, ways: &[Way]) {
        let nats = &self.node.nats;
        if self.node.uplinks.lock().values().any(|link| link.silence() >= LINK_DOUBTED) {
            nats.doubt_server();
        }
        let is_unrouted = |at: &usize| {
            matches!(ways[*at].route, Route::Nowhere) && own.role_in(*at) == Some(Role::Standby)
        };
        let first = || {
            (0..ways.len())
                .find(is_unrouted)
                .map(|at| (at, Instant::now(), own.place_in(at).sequence))
        };
        self.unrouted = self.unrouted.filter(|(at, ..)| is_unrouted(at)).or_else(first);
        let due = self.unrouted.take_if(|(_, since, _)| since.elapsed() >= OWNER_UNHEARD);
        if due.is_some_and(|(at, _, read_then)| own.place_in(at).sequence >= read_then + 2) {
            nats.connection().inspect(|connection| nats.leave(connection));
        }
    }

    /// Passes on to the brokers that it runs what the node has learned.
    fn look_after(&mut self, ways: &[Way]) {
        let reviews = self.node.front.services.access.reviews();
        let must_review = std::mem::replace(&mut self.reviews, reviews) != reviews;
        for (part, way) in self.node.parts.iter().zip(ways) {
            let Route::Here(core) = &way.route else { continue };
            if must_review {
                core.shared.review();
            }
            let failure = part.stall(STALL_REFUSES);
            let journal = core.shared.services.router.cx.journal.as_ref();
            journal
                .filter(|it| it.is_failing() != failure.is_some())
                .inspect(|it| it.report_failure(failure));
        }
    }

    /// Lets clients take these ways. The node is healthy while any of them works.
    fn publish(&mut self, own: &Member, ways: Vec<Way>) {
        let (node, (since, is_connected, _)) = (self.node.clone(), self.connection);
        let mut reasons = Vec::new();
        for (part, way) in node.parts.iter().zip(ways) {
            let is_nowhere = matches!(way.route, Route::Nowhere);
            reasons.push(if node.front.tasks.is_closing() {
                Some("this node is shutting down".to_owned())
            } else if !is_connected && (since.elapsed() >= BRIEF || is_nowhere) {
                Some(node.nats.out_of_reach())
            } else {
                way.unserved(part, own)
            });
            part.route.send_if_modified(|old| {
                matches!(std::mem::replace(old, way.route), Route::Nowhere) != is_nowhere
            });
        }
        let first = reasons.iter().enumerate().find_map(|(at, why)| Some((at, why.as_ref()?)));
        let all = first.filter(|_| reasons.iter().all(Option::is_some)).map(|(_, why)| why.clone());
        let some = || {
            first.map(|(at, why)| format!("the clients of partition {at}, and keeps trying: {why}"))
        };
        let none = all.as_ref().map(|why| format!("clients, and keeps trying: {why}"));
        self.log(none.or_else(some).as_deref());
        let mut own = node.own.lock();
        own.unserved = all;
        own.parts.iter_mut().zip(reasons).for_each(|(held, why)| held.unserved = why);
    }

    /// The oldest node makes the plan.
    fn follow_plan(&self, own: &Member, mut live: Vec<Arc<Member>>) {
        let (node, own) = (&self.node, Arc::new(own.clone()));
        live.retain(|it| it.has_joined && it.parts.len() == own.parts.len());
        live.push(own.clone());
        live.sort_by_key(|it| (it.started_at, it.instance));
        let has_role = |instance: Option<&Option<u64>>, at, role| {
            live.iter()
                .any(|it| instance == Some(&Some(it.instance)) && it.role_in(at) == Some(role))
        };
        let plan = if live[0].instance == own.instance {
            let is_working = |it: &Member| it.parts.iter().all(|held| held.trouble.is_none());
            let candidate = |it: &Arc<Member>| Candidate {
                instance: it.instance,
                is_steady: is_working(it)
                    && live.iter().all(|other| !other.unsteady.contains(&it.instance)),
            };
            let holding = |at| Holding {
                owner: members::owner(&live, at, 0).map(|it| (it.instance, it.parts[at].epoch)),
                is_standby_current: has_role(own.plan.standbys.get(at), at, Role::Standby),
            };
            let (nodes, partitions): (Vec<_>, Vec<_>) =
                (live.iter().map(candidate).collect(), (0..own.parts.len()).map(holding).collect());
            own.plan.next(&nodes, &partitions)
        } else if live[0].plan.standbys.is_empty() {
            own.plan.clone()
        } else {
            live[0].plan.clone()
        };
        for (at, part) in node.parts.iter().enumerate() {
            let (standby, owner) = (plan.standbys.get(at), members::owner(&live, at, 0));
            let duty = match plan.moving {
                _ if standby == Some(&Some(own.instance)) => Duty::StandBy,
                Some((moving, epoch))
                    if moving == at
                        && own.role_in(at) == Some(Role::Owner)
                        && has_role(standby, at, Role::Standby) =>
                {
                    Duty::HandOver(epoch)
                }
                _ if own.role_in(at).is_some()
                    && owner.is_none_or(|it| it.instance == own.instance) =>
                {
                    Duty::FallBack
                }
                _ => Duty::Nothing,
            };
            part.duty.send_if_modified(|old| std::mem::replace(old, duty) != duty);
        }
        node.own.lock().plan = plan;
    }

    fn log(&mut self, unserved: Option<&str>) {
        self.unserved_since = unserved.map(|_| self.unserved_since.unwrap_or_else(Instant::now));
        let Some((words, since)) = unserved.zip(self.unserved_since) else {
            self.logged.take().inspect(|_| info!("this node serves clients"));
            return;
        };
        let is_due = |(logged, at): &(String, Instant)| {
            at.elapsed() >= if logged == words { REMINDER_INTERVAL } else { 2 * BRIEF }
        };
        // A first start has elections to wait for, and streams to make.
        let is_starting = !*self.node.is_ready.borrow() && self.connection.1;
        if since.elapsed() >= if is_starting { 3 * BRIEF } else { BRIEF }
            && self.logged.as_ref().is_none_or(is_due)
            && !self.node.front.tasks.is_closing()
        {
            warn!("this node cannot serve {}", words.replace(char::is_control, " "));
            self.logged = Some((words.to_owned(), Instant::now()));
        }
    }

    async fn announce(&mut self) -> Member {
        let (node, (since, is_connected, _)) = (&self.node, self.connection);
        let streams: usize = node.uplinks.lock().values().map(|link| link.stream_count()).sum();
        let relayed_clients = streams.saturating_sub(Arc::strong_count(&node.link_streams) - 1);
        let open = self.links().into_iter().filter(|link| !link.is_closed());
        let links = open.map(|it| (it.header.relay, it.header.link, it.header.owner)).collect();
        let own = {
            let mut own = node.own.lock();
            own.counts.links = links;
            own.server = node.nats.connection().map(|it| it.info.server_name.clone());
            own.has_joined |=
                is_connected && since.elapsed() >= JOINING_TIME && self.twins(&own).is_empty();
            own.counts.serial += 1;
            (own.counts.sent_at, own.counts.relayed_clients) = (unix_micros(), relayed_clients);
            let has = |role| own.parts.iter().any(|held| held.role == Some(role));
            own.role = match own.role {
                Role::Stopped => Role::Stopped,
                _ if has(Role::Owner) => Role::Owner,
                _ if has(Role::CatchingUp) || has(Role::Stopped) => Role::CatchingUp,
                _ => Role::Standby,
            };
            own.clone()
        };
        self.announced.counts.clone_from(&own.counts);
        if own != self.announced
            || node.is_asked.swap(false, Relaxed)
            || Instant::now() >= self.announce_at
        {
            (self.announced, self.announce_at) = (own.clone(), next_multiple(ANNOUNCE_INTERVAL));
            let message = serde_json::to_vec(&own).unwrap_or_default();
            node.nats.send(node.nats.broadcast_subject(), message.into()).await;
        }
        // While this node was stopped or cut off, it was not the others that were silent.
        let (now, (ran_at, running_since)) = (Instant::now(), self.running);
        self.running =
            (now, if now - ran_at >= 2 * ANNOUNCE_INTERVAL { now } else { running_since });
        if is_connected && since.max(self.running.1).elapsed() >= 2 * ANNOUNCE_INTERVAL {
            node.members.review(&own);
        }
        own
    }

    /// The nodes of its name that have joined before it, or else started before it.
    fn twins(&self, own: &Member) -> Vec<Arc<Member>> {
        let rank = |it: &Member| (!it.has_joined, it.started_at, it.instance);
        let mut twins = self.node.members.live();
        twins.retain(|other| other.name == own.name && rank(other) < rank(own));
        twins
    }

    /// A node that has been killed and started again has heard of itself, but gets no answer.
    async fn has_twin(&self, own: &Member) -> bool {
        for twin in self.twins(own) {
            match self.node.nats.ping(twin.instance).await {
                Ping::Answered => return true,
                Ping::Gone => self.node.members.forget(twin.instance),
                Ping::Silent | Ping::Unsent => {}
            }
        }
        false
    }
}
