//! Taking a connection to the owner, whether that is this node or another.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::Node;
use super::dispatch::Start;
use super::links::tasks::spawn_receiver;
use super::members::ListenerTerms;
use super::relay::{Link, RelayStream, Tenure, relay};
use crate::auth::Handshake;
use crate::connection::{self, Shared, TaskGuard};
use crate::events::{ClientCertificate, Event, Peer};
use crate::message::{Partition, Time, mix};
use crate::protocol::Arrival;
use crate::transport::Stream;

/// How long a client or a request waits for the cluster to have an owner.
const CLIENT_WAIT: Duration = Duration::from_secs(10);
const REQUEST_WAIT: Duration = Duration::from_secs(2);
const PIPE_SIZE: usize = 64 * 1024;
const NO_OWNER: &str = "this node cannot reach the cluster's owner at the moment";
pub(super) const NO_LISTENER: &str = "the cluster's owner has no listener with the logins and rules of this one; give all nodes the same settings";
const LONG_NAME: &str = "the name in the client's certificate is too long to be relayed";

/// The broker that a node runs for as long as it is the owner.
pub(crate) struct Core {
    pub(super) shared: Arc<Shared>,
    pub(super) epoch: u64,
    serve_api: Box<dyn Fn(Box<dyn Stream>) + Send + Sync>,
}

#[derive(Clone)]
pub(super) enum Route {
    Nowhere,
    Here(Arc<Core>),
    Via(Arc<Link>, Tenure),
}

/// What the relaying node knows of a connection.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
enum Greeting {
    Mqtt {
        /// Nothing for a Unix socket.
        address: Option<SocketAddr>,
        listener: usize,
        terms: ListenerTerms,
        certificate: Option<RelayedCertificate>,
        /// How much of the connect timeout its handshakes have taken.
        spent_ms: u64,
    },
    /// Its token has been checked.
    Http,
    /// From the owner of this partition and epoch.
    Link(u16, u64),
}

/// The relaying node has verified it, and says so if it is revoked.
#[derive(Deserialize, Serialize)]
struct RelayedCertificate {
    name: Option<Box<str>>,
}

impl ClientCertificate for RelayedCertificate {
    fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    fn check(&self) -> Result<(), String> {
        Ok(())
    }
}

impl Core {
    /// For a stream that is no client's.
    fn accept(&self, stream: Box<dyn Stream>, greeting: &Greeting) {
        match *greeting {
            Greeting::Http => (self.serve_api)(stream),
            Greeting::Link(from, epoch) => spawn_receiver(self, stream, (from, epoch)),
            Greeting::Mqtt { .. } => {}
        }
    }

    pub(crate) fn new(
        shared: Arc<Shared>,
        epoch: u64,
        serve_api: impl Fn(Box<dyn Stream>) + Send + Sync + 'static,
    ) -> Self {
        Self { shared, epoch, serve_api: Box::new(serve_api) }
    }
}

fn open(link: &Arc<Link>, tenure: Tenure, greeting: &Greeting) -> Option<RelayStream> {
    let stream = link.open(&serde_json::to_vec(&(tenure, greeting)).unwrap_or_default())?;
    stream.set_tenure(tenure);
    Some(stream)
}

/// The limits on handshakes are the owner's, so they hold for the whole partition.
fn serve(
    shared: &Arc<Shared>,
    stream: impl Stream + 'static,
    (mut arrival, spent): (Arrival, Duration),
    refusal: Option<&'static str>,
) {
    let (cx, peer) = (&shared.services.router.cx, arrival.peer);
    arrival.handshake = None;
    let handshake = Handshake::begin(&shared.services.access.handshakes, &cx.config.limits)
        .and_then(|mut it| {
            refusal.inspect(|why| it.refuse(why));
            let Peer::Network(address) = peer else { return Ok(it) };
            it.locate(address.ip(), &cx.config.limits).map(|()| it)
        });
    cx.stats.sockets.fetch_add(1, Relaxed);
    match handshake {
        Ok(handshake) => {
            arrival.handshake = Some(handshake);
            let (now, skipped) = shared.clock.read();
            let began = Time::START + now.since(Time::START + spent);
            tokio::spawn(connection::serve(stream, arrival, (began, skipped), shared));
        }
        Err(cause) => {
            cx.report(&Event::Closed { client_id: None, peer, accepted: false, cause: &cause })
        }
    }
}

impl Node {
    /// Takes a client of one of this node's listeners, whose handshakes have taken `spent`.
    pub(crate) fn serve(
        self: &Arc<Self>,
        stream: impl Stream + 'static,
        arrival: Arrival,
        spent: Duration,
    ) {
        let route = self.parts[0].route.borrow().clone();
        if self.parts.len() == 1 && !matches!(route, Route::Nowhere) {
            return self.send_along(route, stream, arrival, spent);
        }
        let (node, guard) = (self.clone(), TaskGuard::new(&self.front));
        tokio::spawn(node.find_owner(Box::new(stream), (arrival, spent), guard));
    }

    async fn find_owner(
        self: Arc<Self>,
        mut stream: Box<dyn Stream>,
        (arrival, mut spent): (Arrival, Duration),
        guard: TaskGuard,
    ) {
        let (config, count) = (&self.front.services.router.cx.config, self.partitions().end);
        let (mut start, mut route) = (Start::default(), Route::Nowhere);
        let find = async {
            let (began, mut partition) = (Instant::now(), 0);
            if count > 1 {
                let limit = config.limits.connect_timeout.saturating_sub(spent);
                let id = timeout(limit, start.read_client_id(&mut stream, &arrival, config)).await;
                spent += began.elapsed();
                partition = id
                    .ok()
                    .flatten()
                    .map_or_else(|| self.any_partition(), |id| Partition::of(&id, count).number);
            }
            route =
                self.route_within(partition, CLIENT_WAIT.min(config.limits.connect_timeout)).await;
        };
        guard.until_shutdown(find).await;
        self.send_along(route, start.followed_by(stream), arrival, spent);
    }

    /// One of its own if it can, and else one that has an owner.
    fn any_partition(&self) -> u16 {
        let turn = self.counters.turns.fetch_add(1, Relaxed);
        let rank = |number: &u16| match *self.parts[usize::from(*number)].route.borrow() {
            Route::Here(_) => (0, mix(turn << 16 | u64::from(*number))),
            Route::Via(..) => (1, mix(turn << 16 | u64::from(*number))),
            Route::Nowhere => (2, 0),
        };
        self.partitions().min_by_key(rank).unwrap_or(0)
    }

    /// The partitions whose owners it can reach.
    pub(crate) fn served(&self) -> impl Iterator<Item = u16> {
        let served = self.parts.iter().filter(|it| !matches!(*it.route.borrow(), Route::Nowhere));
        served.map(|part| part.number)
    }

    pub(crate) async fn until_unserved(&self, partition: u16) {
        let mut routes = self.parts[usize::from(partition)].route.subscribe();
        let _ = routes.wait_for(|route| matches!(route, Route::Nowhere)).await;
    }

    async fn route_within(&self, partition: u16, wait: Duration) -> Route {
        let mut routes = self.parts[usize::from(partition)].route.subscribe();
        let found = timeout(wait, routes.wait_for(|route| !matches!(route, Route::Nowhere))).await;
        found.ok().and_then(Result::ok).map_or(Route::Nowhere, |route| route.clone())
    }

    fn send_along(
        &self,
        route: Route,
        socket: impl Stream + 'static,
        arrival: Arrival,
        spent: Duration,
    ) {
        let (link, tenure) = match route {
            Route::Nowhere => {
                return serve(&self.front, socket, (arrival, Duration::ZERO), Some(NO_OWNER));
            }
            Route::Here(core) => return serve(&core.shared, socket, (arrival, spent), None),
            Route::Via(link, tenure) => (link, tenure),
        };
        let (services, listener) = (&self.front.services, arrival.listener);
        let greeting = Greeting::Mqtt {
            address: if let Peer::Network(address) = arrival.peer { Some(address) } else { None },
            listener,
            terms: self.own.lock().listeners[listener],
            certificate: arrival
                .certificate
                .as_ref()
                .map(|it| RelayedCertificate { name: it.name().map(Into::into) }),
            spent_ms: spent.as_millis() as u64,
        };
        let Some(stream) = open(&link, tenure, &greeting) else {
            return serve(&self.front, socket, (arrival, spent), Some(LONG_NAME));
        };
        let in_packets = services.router.cx.config.listeners[listener].packet_per_write;
        tokio::spawn(relay(
            socket,
            stream,
            arrival.certificate,
            in_packets,
            TaskGuard::new(&self.front),
        ));
    }

    pub(super) fn accept_relayed(&self, stream: RelayStream, greeting: &[u8]) {
        let Ok((tenure, greeting)) = serde_json::from_slice::<(Tenure, _)>(greeting) else {
            return;
        };
        let core =
            self.parts.get(usize::from(tenure.partition())).and_then(|it| it.core.lock().clone());
        let Some(core) = core.filter(|core| core.epoch == tenure.epoch()) else { return };
        stream.set_tenure(tenure);
        match greeting {
            Greeting::Mqtt { address, listener, terms, certificate, spent_ms } => {
                let peer = address.map_or_else(Peer::next_unix, Peer::Network);
                let own = self.listener_like(listener, terms);
                let mut arrival = Arrival::new(peer, own.unwrap_or(usize::MAX));
                arrival.certificate = certificate.map(|certificate| Arc::new(certificate) as _);
                serve(
                    &core.shared,
                    stream,
                    (arrival, Duration::from_millis(spent_ms)),
                    own.is_none().then_some(NO_LISTENER),
                );
            }
            other => core.accept(Box::new(stream), &other),
        }
    }

    /// The listener here that stands for another node's.
    fn listener_like(&self, index: usize, terms: ListenerTerms) -> Option<usize> {
        let own = &self.own.lock().listeners;
        let alike = (0..own.len()).filter(|at| own[*at].stands_for(terms));
        alike.min_by_key(|at| (own[*at] != terms, *at != index))
    }

    /// With it comes whether it is relayed.
    async fn open_stream(
        &self,
        partition: u16,
        greeting: Greeting,
    ) -> Option<(Box<dyn Stream>, bool)> {
        match self.route_within(partition, REQUEST_WAIT).await {
            Route::Nowhere => None,
            Route::Here(core) => {
                let (near, far) = tokio::io::duplex(PIPE_SIZE);
                core.accept(Box::new(far), &greeting);
                Some((Box::new(near), false))
            }
            Route::Via(link, tenure) => Some((Box::new(open(&link, tenure, &greeting)?), true)),
        }
    }

    /// A connection to the API of a partition's owner, which asks for no token.
    pub(crate) async fn open_api(&self, partition: u16) -> Result<Box<dyn Stream>, String> {
        let opened = self.open_stream(partition, Greeting::Http).await;
        let why = || self.own.lock().parts[usize::from(partition)].unserved.clone();
        Ok(opened.ok_or_else(|| why().unwrap_or_else(|| NO_OWNER.to_owned()))?.0)
    }

    /// With it comes what keeps it from counting as a relayed client.
    pub(super) async fn open_link(
        &self,
        to: u16,
        (from, epoch): (u16, u64),
    ) -> Option<(Box<dyn Stream>, Option<Arc<()>>)> {
        let (stream, is_relayed) = self.open_stream(to, Greeting::Link(from, epoch)).await?;
        Some((stream, is_relayed.then(|| self.link_streams.clone())))
    }
}
