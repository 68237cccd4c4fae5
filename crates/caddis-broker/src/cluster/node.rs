//! What the tasks of one node share, and what it does with each message from another.

use std::sync::Arc;
use std::time::Duration;

use async_nats::{HeaderMap, Message, Subject};
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};

use super::clients::{Core, Route};
use super::log::{Appends, FORMAT};
use super::members::{ListenerTerms, Member, Members};
use super::metrics::Counters;
use super::nats::Nats;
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
    pub(super) nats: Nats,
    /// It has this process's listeners, logins and tasks, and a router that stays empty.
    pub(super) front: Arc<Shared>,
    pub(super) members: Members,
    pub(super) own: Mutex<Member>,
    /// There while it is the owner.
    pub(super) core: Mutex<Option<Arc<Core>>>,
    /// There while it relays.
    pub(super) uplink: Mutex<Option<Arc<Link>>>,
    /// Where a new client goes.
    pub(super) route: watch::Sender<Route>,
    pub(super) is_ready: watch::Sender<bool>,
    pub(super) appends: Appends,
    pub(super) counters: Counters,
    /// These wake the monitor, and a standby.
    pub(super) has_changed: Notify,
    pub(super) has_news: Notify,
    pub(super) is_asked: std::sync::atomic::AtomicBool,
}

impl Node {
    /// It reads the files of logins and rules.
    pub(crate) fn new(front: Arc<Shared>) -> Arc<Self> {
        let config = &front.services.router.cx.config;
        let (nats, host) = (Nats::new(config.cluster.clone()), gethostname::gethostname());
        let own = Member {
            instance: nats.instance,
            name: config.cluster.node.clone().unwrap_or_else(|| host.display().to_string()),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            format: FORMAT,
            started_at: unix_micros(),
            unserved: Some("this node is starting".to_owned()),
            ..Member::default()
        };
        let node = Self {
            nats,
            front: front.clone(),
            members: Members::default(),
            own: own.into(),
            core: Mutex::default(),
            uplink: Mutex::default(),
            route: watch::Sender::new(Route::Nowhere),
            is_ready: watch::Sender::new(false),
            appends: Appends::default(),
            counters: Counters::default(),
            has_changed: Notify::new(),
            has_news: Notify::new(),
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

    pub(crate) fn status(&self) -> Status {
        Status::of(&self.nats, &self.members, Some(self.own()))
    }

    /// Why it can serve no client at the moment.
    pub(crate) fn unserved(&self) -> Option<String> {
        self.own.lock().unserved.clone()
    }

    pub(crate) fn is_owner(&self) -> bool {
        matches!(*self.route.borrow(), Route::Here(_))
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
                let (header, link) = (Header::decode(&mut payload), self.uplink.lock().clone());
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
        let is_new = member.filter(|it| it.instance != self.nats.instance).is_some_and(|member| {
            member.server.iter().for_each(|server| self.nats.note_heard_from(server));
            if member.role == super::members::Role::Stopped {
                self.has_news.notify_one();
            }
            // So that it is still known when that node is gone.
            let moved = &mut self.own.lock().moved;
            *moved = moved.take().max(member.moved.clone());
            self.members.note(member, unix_micros())
        });
        self.is_asked.fetch_or(is_new || payload.is_empty(), std::sync::atomic::Ordering::Relaxed);
        self.has_changed.notify_one();
    }

    fn receive_up(self: &Arc<Self>, header: Header, frame: &Bytes) {
        let core = self.core.lock().clone().filter(|core| core.epoch == header.epoch);
        let link = core
            .as_ref()
            .and_then(|core| core.link(header, || self.start_link(header, header.relay, DOWN)));
        match core.zip(link) {
            Some((core, link)) => {
                for (stream, greeting) in link.receive(header, frame) {
                    self.accept_relayed(&core, stream, &greeting);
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
        use super::log::Engine;
        let header = Header::new(of.relay, of.link, of.epoch);
        let link = Link::new(header, self.nats.chunk_size().min(MAX_FRAME));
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
        let ask = |member: Member| async move {
            let subject = self.nats.subject_of(member.instance, "reload");
            let answer =
                self.nats.request(subject, HeaderMap::new(), Bytes::new(), RELOAD_TIMEOUT).await;
            let outcome =
                answer.ok().and_then(|answer| serde_json::from_slice(&answer.payload).ok());
            (member.name, outcome.unwrap_or_else(|| Err("it did not answer".to_owned())))
        };
        join_all(self.members.live().into_iter().map(ask)).await
    }
}
