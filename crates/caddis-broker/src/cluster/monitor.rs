//! A node's view of the cluster, kept current: where clients go, whether it is healthy, and what it announces.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::clients::{Core, NO_LISTENER, Route};
use super::log::{Engine, Ping};
use super::members::{Counts, Member, Role};
use super::node::{Node, UP};
use super::relay::{Header, Link};
use crate::message::unix_micros;

const TICK: Duration = Duration::from_millis(100);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a node listens for another of its name, before it may claim.
const JOINING_TIME: Duration = Duration::from_millis(300);
/// Shorter troubles are part of a hand-over or a reconnect, and stay out of the log.
const BRIEF: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);
/// An append that takes this long makes the node unhealthy.
const STALL_SHOWN: Duration = Duration::from_secs(3);
/// After this, which no election takes, new clients are refused.
const STALL_REFUSES: Duration = Duration::from_secs(10);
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
    last_link: u64,
    /// While clients have nowhere to go: since when, and the last entry read then.
    unrouted: Option<(Instant, u64)>,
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
        last_link: 0,
        unrouted: None,
        reviews: 0,
        unserved_since: None,
        logged: None,
    };
    loop {
        monitor.follow_connection();
        let (route, owner) = monitor.route();
        monitor.look_for_owner(&route);
        let unserved = monitor.unserved(&route, owner);
        monitor.log(unserved.as_deref());
        let node = monitor.node.clone();
        let is_ready = unserved.is_none() || !matches!(route, Route::Nowhere);
        node.own.lock().unserved = unserved;
        node.route.send_if_modified(|old| {
            matches!(std::mem::replace(old, route), Route::Nowhere)
                && !matches!(old, Route::Nowhere)
        });
        let own = monitor.announce().await;
        if is_ready && own.has_joined && matches!(own.role, Role::Owner | Role::Standby) {
            node.is_ready.send_if_modified(|was_ready| !std::mem::replace(was_ready, true));
        }
        if monitor.has_twin(&own).await {
            return format!(
                "another node of this cluster is named {}; give each a name of its own with --node or cluster.node",
                Quoted(&own.name)
            );
        }
        let _ = timeout(TICK, node.has_changed.notified()).await;
    }
}

impl Monitor {
    fn links(&self) -> Vec<Arc<Link>> {
        let mut links = self.node.core.lock().as_deref().map(Core::links).unwrap_or_default();
        links.extend(self.node.uplink.lock().clone());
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

    /// With it comes the owner, if that is another node.
    fn route(&mut self) -> (Route, Option<Member>) {
        let (node, own) = (self.node.clone(), self.node.own());
        let owner = node
            .members
            .owner(own.epoch)
            .filter(|it| own.role != Role::Owner || it.epoch > own.epoch);
        let epoch = owner.as_ref().map_or(own.epoch, |owner| owner.epoch);
        let mut uplink = node.uplink.lock();
        if let Some(link) = uplink.take_if(|link| link.is_closed() || link.header.epoch < epoch) {
            let why = if link.header.epoch < epoch {
                "there is a new owner"
            } else {
                "the link to the owner has ended"
            };
            if let clients @ 1.. = link.stream_count() {
                warn!(
                    "closing {}, since {why}",
                    crate::storage::counted(clients, "relayed connection")
                );
            }
            link.close();
        }
        if node.front.tasks.is_closing() {
            return (Route::Nowhere, None);
        }
        let Some(owner) = owner else {
            let core = node.core.lock().clone().filter(|core| !core.shared.tasks.is_closing());
            core.iter().for_each(|core| self.look_after(core));
            if uplink.as_ref().is_some_and(|link| link.silence() >= LINK_DOUBTED) {
                node.nats.doubt_server();
            }
            return (core.map_or(Route::Nowhere, Route::Here), None);
        };
        let link = uplink.get_or_insert_with(|| {
            self.last_link += 1;
            info!("relaying clients to the owner, {}", Quoted(&owner.name));
            node.start_link(
                Header::new(own.instance, self.last_link, owner.epoch),
                owner.instance,
                UP,
            )
        });
        if link.silence() >= LINK_DOUBTED {
            node.nats.doubt_server();
        }
        let is_usable = link.is_up() && self.connection.1 && link.header.epoch == owner.epoch;
        (if is_usable { Route::Via(link.clone()) } else { Route::Nowhere }, Some(owner))
    }

    fn look_for_owner(&mut self, route: &Route) {
        let (own, nats) = (self.node.own(), &self.node.nats);
        let is_unrouted = matches!(route, Route::Nowhere) && own.role == Role::Standby;
        let (now, read) = (Instant::now(), own.counts.sequence);
        self.unrouted = is_unrouted.then(|| self.unrouted.unwrap_or((now, read)));
        let due = self.unrouted.take_if(|(since, _)| since.elapsed() >= OWNER_UNHEARD);
        if due.is_some_and(|(_, read_then)| read >= read_then + 2) {
            nats.connection().inspect(|connection| nats.leave(connection));
        }
    }

    /// Passes on to the owner's broker what the node has learned.
    fn look_after(&mut self, core: &Core) {
        let reviews = self.node.front.services.access.reviews();
        if std::mem::replace(&mut self.reviews, reviews) != reviews {
            core.shared.review();
        }
        let failure = self.stall(STALL_REFUSES);
        let journal = core.shared.services.router.cx.journal.as_ref();
        journal
            .filter(|it| it.is_failing() != failure.is_some())
            .inspect(|it| it.report_failure(failure));
    }

    fn stall(&self, longer_than: Duration) -> Option<String> {
        let (began, why, is_full) = self.node.appends.stall.lock().clone()?;
        let is_long = is_full || self.node.nats.now().since(began) >= longer_than;
        is_long.then(|| format!("nothing can be saved or acknowledged, since {why}"))
    }

    fn unserved(&self, route: &Route, owner: Option<Member>) -> Option<String> {
        let (node, (since, is_connected, _)) = (&self.node, self.connection);
        if node.front.tasks.is_closing() {
            return Some("this node is shutting down".to_owned());
        } else if !is_connected && (since.elapsed() >= BRIEF || matches!(route, Route::Nowhere)) {
            return Some(node.nats.out_of_reach());
        }
        match (route, owner) {
            (Route::Here(core), _) => {
                let services = &core.shared.services;
                let is_draining = services.access.redirect.read().server.is_some();
                let draining =
                    is_draining.then_some("the broker is sending its clients to another server");
                self.stall(STALL_SHOWN)
                    .or_else(|| services.router.trouble().or(draining).map(str::to_owned))
            }
            (Route::Via(_), Some(owner)) => {
                let is_served = |own: &_| owner.listeners.iter().any(|it| it.stands_for(*own));
                let has_any = node.own.lock().listeners.iter().any(is_served);
                owner.unserved.or_else(|| (!has_any).then(|| NO_LISTENER.to_owned()))
            }
            (_, Some(owner)) if !node.uplink.lock().as_deref().is_some_and(Link::is_new) => {
                Some(format!("the owner, {}, does not answer", Quoted(&owner.name)))
            }
            _ => Some(match &node.own.lock().trouble {
                Some(trouble) => format!("the cluster has no owner: {trouble}"),
                None => "the cluster has no owner at the moment".to_owned(),
            }),
        }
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
            warn!(
                "this node cannot serve clients, and keeps trying: {}",
                words.replace(char::is_control, " ")
            );
            self.logged = Some((words.to_owned(), Instant::now()));
        }
    }

    async fn announce(&mut self) -> Member {
        let (node, (since, is_connected, _)) = (&self.node, self.connection);
        let relayed_clients = node.uplink.lock().as_ref().map_or(0, |link| link.stream_count());
        let own = {
            let mut own = node.own.lock();
            own.server = node.nats.connection().map(|it| it.info.server_name.clone());
            own.has_joined |=
                is_connected && since.elapsed() >= JOINING_TIME && self.twins(&own).is_empty();
            let serial = own.counts.serial + 1;
            own.counts = Counts { serial, sent_at: unix_micros(), relayed_clients, ..own.counts };
            own.clone()
        };
        self.announced.counts = own.counts;
        if own != self.announced
            || node.is_asked.swap(false, Relaxed)
            || Instant::now() >= self.announce_at
        {
            (self.announced, self.announce_at) = (own.clone(), Instant::now() + ANNOUNCE_INTERVAL);
            let message = serde_json::to_vec(&own).unwrap_or_default();
            node.nats.send(node.nats.broadcast_subject(), message.into()).await;
        }
        if is_connected && since.elapsed() >= 2 * ANNOUNCE_INTERVAL {
            node.members.review(&own);
        }
        own
    }

    /// The nodes of its name that have joined before it, or else started before it.
    fn twins(&self, own: &Member) -> Vec<Member> {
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
