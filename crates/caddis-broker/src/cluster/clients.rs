//! Taking a connection to the owner, whether that is this node or another.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Node;
use super::members::ListenerTerms;
use super::relay::{Header, Link, RelayStream, relay};
use crate::auth::Handshake;
use crate::connection::{self, Shared, TaskGuard};
use crate::events::{ClientCertificate, Event, Peer};
use crate::message::Time;
use crate::protocol::Arrival;
use crate::transport::Stream;

/// How long a client or a request waits for the cluster to have an owner.
const CLIENT_WAIT: Duration = Duration::from_secs(10);
const REQUEST_WAIT: Duration = Duration::from_secs(2);
const REQUEST_BUFFER: usize = 64 * 1024;
const NO_OWNER: &str = "this node cannot reach the cluster's owner at the moment";
pub(super) const NO_LISTENER: &str = "the cluster's owner has no listener with the logins and rules of this one; give all nodes the same settings";
const LONG_NAME: &str = "the name in the client's certificate is too long to be relayed";

/// The broker that a node runs for as long as it is the owner.
pub(crate) struct Core {
    pub(super) shared: Arc<Shared>,
    pub(super) epoch: u64,
    serve_api: Box<dyn Fn(Box<dyn Stream>) + Send + Sync>,
    /// The latest of each relaying node. It stays when it has closed, so that late frames open no other.
    links: Mutex<HashMap<u64, Arc<Link>>>,
}

#[derive(Clone)]
pub(super) enum Route {
    Nowhere,
    Here(Arc<Core>),
    Via(Arc<Link>),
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
    pub(crate) fn new(
        shared: Arc<Shared>,
        epoch: u64,
        serve_api: impl Fn(Box<dyn Stream>) + Send + Sync + 'static,
    ) -> Self {
        Self { shared, epoch, serve_api: Box::new(serve_api), links: Mutex::default() }
    }

    /// Nothing if the frame is of a link that is over.
    pub(super) fn link(
        &self,
        header: Header,
        start: impl FnOnce() -> Arc<Link>,
    ) -> Option<Arc<Link>> {
        let mut links = self.links.lock();
        if links.get(&header.relay).is_none_or(|old| old.header.link < header.link) {
            links.insert(header.relay, start()).inspect(|old| old.close());
        }
        links
            .get(&header.relay)
            .filter(|it| it.header.link == header.link && !it.is_closed())
            .cloned()
    }

    pub(super) fn links(&self) -> Vec<Arc<Link>> {
        self.links.lock().values().filter(|link| !link.is_closed()).cloned().collect()
    }
}

/// The limits on handshakes are the owner's, so they hold for the whole cluster.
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
        let route = self.route.borrow().clone();
        if !matches!(route, Route::Nowhere) {
            return self.send_along(route, stream, arrival, spent);
        }
        let (node, guard) = (self.clone(), TaskGuard::new(&self.front));
        let wait = CLIENT_WAIT.min(self.front.services.router.cx.config.limits.connect_timeout);
        tokio::spawn(async move {
            let mut route = Route::Nowhere;
            guard.until_shutdown(async { route = node.route_within(wait).await }).await;
            node.send_along(route, stream, arrival, spent);
        });
    }

    async fn route_within(&self, wait: Duration) -> Route {
        let mut routes = self.route.subscribe();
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
        let link = match route {
            Route::Nowhere => {
                return serve(&self.front, socket, (arrival, Duration::ZERO), Some(NO_OWNER));
            }
            Route::Here(core) => return serve(&core.shared, socket, (arrival, spent), None),
            Route::Via(link) => link,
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
        let Some(stream) = link.open(&serde_json::to_vec(&greeting).unwrap_or_default()) else {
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

    pub(super) fn accept_relayed(&self, core: &Core, stream: RelayStream, greeting: &[u8]) {
        match serde_json::from_slice(greeting) {
            Ok(Greeting::Mqtt { address, listener, terms, certificate, spent_ms }) => {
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
            Ok(Greeting::Http) => (core.serve_api)(Box::new(stream)),
            Err(_) => {}
        }
    }

    /// The listener here that stands for another node's.
    fn listener_like(&self, index: usize, terms: ListenerTerms) -> Option<usize> {
        let own = &self.own.lock().listeners;
        let alike = (0..own.len()).filter(|at| own[*at].stands_for(terms));
        alike.min_by_key(|at| (own[*at] != terms, *at != index))
    }

    /// A connection to the owner's API, which asks for no token.
    pub(crate) async fn open_api(&self) -> Result<Box<dyn Stream>, String> {
        let opened: Option<Box<dyn Stream>> = match self.route_within(REQUEST_WAIT).await {
            Route::Nowhere => None,
            Route::Here(core) => {
                let (near, far) = tokio::io::duplex(REQUEST_BUFFER);
                (core.serve_api)(Box::new(far));
                Some(Box::new(near))
            }
            Route::Via(link) => link
                .open(&serde_json::to_vec(&Greeting::Http).unwrap_or_default())
                .map(|it| Box::new(it) as _),
        };
        opened.ok_or_else(|| self.unserved().unwrap_or_else(|| NO_OWNER.to_owned()))
    }
}
