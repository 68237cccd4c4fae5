//! What the tasks of one node share, and what it does with each message from another.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::{HeaderMap, Message, Subject};
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};

use super::clients::{Core, Route};
use super::idle::Idle;
use super::log::{Appends, Engine, FORMAT};
use super::members::{Counts, Held, ListenerTerms, Member, Members, News, Place, Role};
use super::metrics::Counters;
use super::nats::{Log, Nats};
use super::relay::{Header, Link};
use super::status::Status;
use crate::config::{Config, Listener};
use crate::connection::Shared;
use crate::message::unix_micros;

const MAX_FRAME: usize = 128 * 1024;
const RELOAD_TIMEOUT: Duration = Duration::from_secs(20);
/// The last words of the subjects of frames: to the owner, and from it.
pub(super) const UP: &str = "up";
pub(super) const DOWN: &str = "down";

/// The changes that take a restart, or why nothing changed.
pub(crate) type Reloaded = Result<Vec<String>, String>;

pub(crate) struct Node {
    pub(super) nats: Arc<Nats>,
    /// It has this process's listeners, logins and tasks, and a router that stays empty.
    pub(super) front: Arc<Shared>,
    pub(super) members: Members,
    pub(super) own: Mutex<Member>,
    pub(super) parts: Vec<Part>,
    /// By the node that they lead to.
    pub(super) uplinks: Mutex<HashMap<u64, Arc<Link>>>,
    /// The latest from each node. It stays when it has closed, so that late frames open no other.
    pub(super) downlinks: Mutex<HashMap<u64, Arc<Link>>>,
    /// Each stream of an uplink that links two partitions has a clone.
    pub(super) link_streams: Arc<()>,
    /// They are there, and as many as its settings say.
    pub(super) has_found_logs: AtomicBool,
    pub(super) is_ready: watch::Sender<bool>,
    pub(super) counters: Counters,
    /// It wakes the monitor.
    pub(super) has_changed: Notify,
    pub(super) is_asked: AtomicBool,
}

/// What a node has of each partition.
pub(super) struct Part {
    pub(super) number: u16,
    pub(super) log: Log,
    pub(super) appends: Appends,
    /// There while it is the owner.
    pub(super) core: Mutex<Option<Arc<Core>>>,
    /// Where a new client goes.
    pub(super) route: watch::Sender<Route>,
    pub(super) duty: watch::Sender<Duty>,
    /// It wakes a standby.
    pub(super) has_news: Notify,
    pub(super) idle: Idle,
}

/// What the plan asks of a node for one partition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Duty {
    Nothing,
    StandBy,
    /// It was the last owner, and claims the log again only if the standby does not.
    FallBack,
    /// For the owner of this epoch.
    HandOver(u64),
}

impl Node {
    /// It reads the files of logins and rules.
    pub(crate) fn new(front: Arc<Shared>) -> Arc<Self> {
        let config = &front.services.router.cx.config;
        let (nats, host) =
            (Arc::new(Nats::new(config.cluster.clone())), gethostname::gethostname());
        let count = config.cluster.partitions;
        let part = |number| Part {
            number,
            log: Log::new(&nats, number),
            appends: Appends::default(),
            core: Mutex::default(),
            route: watch::Sender::new(Route::Nowhere),
            // With one partition, every node stands by.
            duty: watch::Sender::new(if count == 1 { Duty::StandBy } else { Duty::Nothing }),
            has_news: Notify::new(),
            idle: Idle::default(),
        };
        let held = Held { role: (count == 1).then_some(Role::CatchingUp), ..Held::default() };
        let own = Member {
            instance: nats.instance,
            name: config.cluster.node.clone().unwrap_or_else(|| host.display().to_string()),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            format: FORMAT,
            started_at: unix_micros(),
            unserved: Some("this node is starting".to_owned()),
            parts: vec![held; count.into()],
            counts: Counts { places: vec![Place::default(); count.into()], ..Counts::default() },
            ..Member::default()
        };
        let node = Self {
            parts: (0..count).map(part).collect(),
            nats,
            front: front.clone(),
            members: Members::default(),
            own: own.into(),
            uplinks: Mutex::default(),
            downlinks: Mutex::default(),
            link_streams: Arc::default(),
            has_found_logs: false.into(),
            is_ready: watch::Sender::new(false),
            counters: Counters::default(),
            has_changed: Notify::new(),
            is_asked: false.into(),
        };
        node.note_settings(config);
        Arc::new(node)
    }

    /// At the start and at each reload. It reads the files of logins and rules.
    pub(crate) fn note_settings(&self, config: &Config) {
        let terms = |(index, listener): (usize, &Listener)| ListenerTerms {
            profile: listener.profile(),
            admits_anonymous: self.front.services.access.admits_anonymous(index),
        };
        let listeners = config.listeners.iter().enumerate().map(terms).collect();
        let access = config.access_digest();
        self.update(|own| (own.access, own.listeners) = (access, listeners));
    }

    pub(super) fn own(&self) -> Member {
        self.own.lock().clone()
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut Member)) {
        change(&mut self.own.lock());
        self.has_changed.notify_one();
    }

    /// The monitor is woken only by a change.
    pub(super) fn update_part(&self, part: &Part, change: impl FnOnce(&mut Held, &mut Place)) {
        let (own, at) = (&mut *self.own.lock(), usize::from(part.number));
        let before = own.parts[at].clone();
        change(&mut own.parts[at], &mut own.counts.places[at]);
        if own.parts[at] != before {
            self.has_changed.notify_one();
        }
    }

    pub(super) fn downlinks(&self) -> Vec<Arc<Link>> {
        self.downlinks.lock().values().filter(|link| !link.is_closed()).cloned().collect()
    }

    pub(crate) fn partitions(&self) -> std::ops::Range<u16> {
        0..self.parts.len() as u16
    }

    pub(crate) fn status(&self) -> Status {
        let logs: Vec<_> = self.parts.iter().map(|part| &part.log).collect();
        Status::of(&self.nats, &logs, &self.members, Some(self.own()))
    }

    /// Why it can serve no client at the moment.
    pub(crate) fn unserved(&self) -> Option<String> {
        self.own.lock().unserved.clone()
    }

    pub(crate) fn owns(&self, partition: u16) -> bool {
        matches!(*self.parts[usize::from(partition)].route.borrow(), Route::Here(_))
    }

    /// Returns once it has caught up with the log, and can serve a client.
    pub(crate) async fn until_ready(&self) {
        let _ = self.is_ready.subscribe().wait_for(|is_ready| *is_ready).await;
    }

    /// Requests for a reload go to `reloads`, with where to answer.
    pub(super) fn receive(
        self: &Arc<Self>,
        kind: &str,
        message: &Message,
        reloads: &mpsc::Sender<Subject>,
    ) {
        let mut payload = message.payload.clone();
        match kind {
            "nodes" => self.receive_member(&payload),
            "reload" => drop(message.reply.clone().map(|reply| reloads.try_send(reply))),
            UP => Header::decode(&mut payload)
                .into_iter()
                .for_each(|it| self.receive_up(it, &payload)),
            DOWN => {
                let header = Header::decode(&mut payload);
                let link = header.and_then(|it| self.uplinks.lock().get(&it.owner).cloned());
                if let Some((header, link)) =
                    header.zip(link).filter(|(it, link)| it.link == link.header.link)
                {
                    let was_up = link.is_up();
                    link.receive(header, &payload);
                    if link.is_up() != was_up {
                        self.has_changed.notify_one();
                    }
                }
            }
            _ => {}
        }
    }

    /// An empty message asks who is there.
    fn receive_member(&self, payload: &Bytes) {
        let member = serde_json::from_slice::<Member>(payload).ok();
        let news = member.filter(|it| it.instance != self.nats.instance).map(|member| {
            self.note_open_links(&member);
            member.server.iter().for_each(|server| self.nats.note_heard_from(server));
            let mut own = self.own.lock();
            for ((part, own), theirs) in self.parts.iter().zip(&mut own.parts).zip(&member.parts) {
                // So that it is still known when that node is gone.
                own.moved = own.moved.take().max(theirs.moved.clone());
                if theirs.role == Some(Role::Stopped) || member.role == Role::Stopped {
                    part.has_news.notify_one();
                }
            }
            drop(own);
            self.members.note(member, unix_micros())
        });
        let is_asked = news == Some(News::Arrival) || payload.is_empty();
        self.is_asked.fetch_or(is_asked, Relaxed);
        if news != Some(News::Nothing) {
            self.has_changed.notify_one();
        }
    }

    /// That another node lists a link does for a keep-alive on it.
    fn note_open_links(&self, member: &Member) {
        let own = self.nats.instance;
        for header in &member.counts.links {
            let link = match *header {
                (relay, _, owner) if relay == own => self.uplinks.lock().get(&owner).cloned(),
                (relay, _, owner) if owner == own => self.downlinks.lock().get(&relay).cloned(),
                _ => None,
            };
            link.filter(|link| link.header.link == header.1).inspect(|link| link.note_alive());
        }
    }

    fn receive_up(self: &Arc<Self>, header: Header, frame: &Bytes) {
        let mut links = self.downlinks.lock();
        if links.get(&header.relay).is_none_or(|old| old.header.link < header.link) {
            links.retain(|relay, it| !it.is_closed() || self.members.name_of(*relay).is_some());
            let link = self.start_link(header, header.relay, DOWN);
            links.insert(header.relay, link).inspect(|old| old.close());
        }
        let is_open = |link: &&Arc<Link>| link.header.link == header.link && !link.is_closed();
        let link = links.get(&header.relay).filter(is_open).cloned();
        drop(links);
        match link {
            Some(link) => {
                for (stream, greeting) in link.receive(header, frame) {
                    self.accept_relayed(stream, &greeting);
                }
            }
            None if header.is_reset => {}
            None => {
                let (node, subject) = (self.clone(), self.nats.subject_of(header.relay, DOWN));
                tokio::spawn(async move { node.nats.send(subject, header.reset()).await });
            }
        }
    }

    pub(super) fn start_link(
        self: &Arc<Self>,
        of: Header,
        peer: u64,
        direction: &str,
    ) -> Arc<Link> {
        let header = Header::new(of.relay, of.link, of.owner);
        let link = Link::new(header, self.parts[0].log.chunk_size().min(MAX_FRAME));
        let (node, running, subject) =
            (self.clone(), link.clone(), self.nats.subject_of(peer, direction));
        tokio::spawn(async move {
            let is_connected = || node.nats.connection().is_some();
            running.run(|frame| node.nats.send(subject.clone(), frame), is_connected).await;
            node.has_changed.notify_one();
        });
        link
    }

    /// Has every other live node reload, and gives the name and outcome of each.
    pub(crate) async fn reload_others(&self) -> Vec<(String, Reloaded)> {
        let ask = |member: Arc<Member>| async move {
            let subject = self.nats.subject_of(member.instance, "reload");
            let answer =
                self.nats.request(subject, HeaderMap::new(), Bytes::new(), RELOAD_TIMEOUT).await;
            let outcome =
                answer.ok().and_then(|answer| serde_json::from_slice(&answer.payload).ok());
            (member.name.clone(), outcome.unwrap_or_else(|| Err("it did not answer".to_owned())))
        };
        join_all(self.members.live().into_iter().map(ask)).await
    }
}
