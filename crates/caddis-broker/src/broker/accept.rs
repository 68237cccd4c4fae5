//! From a listening socket to a connection's task.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tracing::{error, info};

use super::Harness;
use super::listeners::Entrance;
use crate::auth::Handshake;
use crate::config::Limits;
use crate::connection::{self, Reading, Shared, TaskGuard};
use crate::events::{CloseCause, Event, Peer};
use crate::handle::Control;
use crate::message::Time;
use crate::protocol::Arrival;
use crate::transport::{Accepted, Failure, Opened, PacketPerWrite, Port, Shift, Stream};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);
const ACCEPT_ERROR_INTERVAL: Duration = Duration::from_secs(10);
/// What clients leave for the admin address, so that a broker that is full is not taken for dead.
const SPARE_DESCRIPTORS: usize = 6;

const NODE_UNSERVED: &str = "this node cannot serve clients at the moment, and its log says why";

/// Takes the clients of one port.
pub(super) struct Acceptor {
    pub(super) port: Arc<Port>,
    pub(super) entrance: Arc<Entrance>,
    pub(super) shared: Arc<Shared>,
    pub(super) control: Control,
    pub(super) harness: Option<Arc<dyn Harness>>,
}

impl Acceptor {
    pub(super) fn spawn(self) {
        let (guard, this) = (TaskGuard::new(&self.shared), Arc::new(self));
        tokio::spawn(async move {
            let welcome = |socket, shift| this.accepted(socket, shift);
            let has_admin = this.shared.services.router.cx.config.admin.listen.is_some();
            let spares = if has_admin { SPARE_DESCRIPTORS } else { 0 };
            guard.until_shutdown(accept(&this.port, &this.shared, spares, welcome)).await;
        });
    }

    /// Every socket starts here, on the accept loop, which must never wait for a client.
    fn accepted(self: &Arc<Self>, socket: Accepted, shift: Shift) {
        let began = self.shared.clock.read();
        self.shared.services.router.cx.stats.sockets.fetch_add(1, Ordering::Relaxed);
        let peer = match &socket {
            Accepted::Tcp(_, address) => Peer::Network(*address),
            Accepted::Unix(_) => Peer::next_unix(),
        };
        let mut arrival = Arrival::new(peer, self.entrance.index);
        match Handshake::begin(&self.shared.services.access.handshakes, self.limits()) {
            Ok(handshake) => arrival.handshake = Some(handshake),
            Err(cause) => return self.report(peer, &cause),
        }
        match socket {
            Accepted::Unix(stream) => self.serve(Opened::Wrapped(stream, None), arrival, began),
            Accepted::Tcp(socket, address) if self.entrance.layers.is_empty() => {
                match self.locate(&mut arrival, address) {
                    Ok(()) => self.serve(Opened::Plain(socket), arrival, began),
                    Err(cause) => self.report(peer, &cause),
                }
            }
            Accepted::Tcp(socket, address) => {
                let (guard, this) = (TaskGuard::new(&self.shared), self.clone());
                tokio::spawn(async move {
                    guard
                        .until_shutdown(this.shake_hands(socket, address, arrival, shift, began))
                        .await;
                });
            }
        }
    }

    fn limits(&self) -> &Limits {
        &self.shared.services.router.cx.config.limits
    }

    /// Every TCP client passes here once its true address is known.
    fn locate(&self, arrival: &mut Arrival, address: SocketAddr) -> Result<(), CloseCause> {
        arrival.peer = Peer::Network(address);
        arrival
            .handshake
            .as_mut()
            .map_or(Ok(()), |handshake| handshake.locate(address.ip(), self.limits()))
    }

    fn report(&self, peer: Peer, cause: &CloseCause) {
        let closed = Event::Closed { client_id: None, peer, accepted: false, cause };
        self.shared.services.router.cx.report(&closed);
    }

    /// This task ends with the handshakes, so that their state is no part of an idle connection.
    async fn shake_hands(
        &self,
        socket: TcpStream,
        from: SocketAddr,
        mut arrival: Arrival,
        shift: Shift,
        began: Reading,
    ) {
        let (access, entrance) = (&self.shared.services.access, &self.entrance);
        let steps = async {
            let (socket, address) = entrance.layers.locate(socket, from).await?;
            let is_proxied = entrance.layers.is_http_proxy(address.ip());
            if !is_proxied {
                self.locate(&mut arrival, address)?;
            }
            let is_unguarded = || entrance.is_local && access.admits_anonymous(entrance.index);
            let (opened, client) = entrance.layers.open(socket, address.ip(), is_unguarded).await?;
            if is_proxied {
                self.locate(&mut arrival, client.map_or(address, |ip| SocketAddr::new(ip, 0)))?;
            }
            Ok(opened)
        };
        let limit = self.limits().connect_timeout;
        let too_late = |_| Err(Failure::from(CloseCause::ConnectTimeout(limit)));
        match timeout(limit, steps).await.unwrap_or_else(too_late) {
            Ok(opened) => {
                self.port.if_still_open(shift, || self.serve(opened, arrival, began));
            }
            Err(failure) => {
                let unserved = || self.control.cluster_trouble().map(|_| NODE_UNSERVED);
                let failure =
                    failure.with_health(|| self.shared.services.router.trouble().or_else(unserved));
                self.report(arrival.peer, &failure.cause);
                failure.see_out().await;
            }
        }
    }

    fn serve(&self, opened: Opened, mut arrival: Arrival, began: Reading) {
        let packet_per_write = self.entrance.layers.packet_per_write;
        let mut stream = match opened {
            Opened::Plain(socket) if self.harness.is_none() && !packet_per_write => {
                return self.hand_over(socket, arrival, began);
            }
            Opened::Plain(socket) => Box::new(socket),
            Opened::Wrapped(stream, certificate) => {
                arrival.certificate = certificate;
                stream
            }
        };
        if packet_per_write {
            stream = Box::new(PacketPerWrite::new(stream));
        }
        if let Some(harness) = self.harness.clone() {
            stream = harness.interpose(stream, arrival.peer);
        }
        self.hand_over(stream, arrival, began);
    }

    fn hand_over(&self, stream: impl Stream + 'static, arrival: Arrival, began: Reading) {
        #[cfg(feature = "cluster")]
        if let Some(node) = &self.control.0.cluster {
            return node.serve(stream, arrival, self.shared.clock.now().since(began.0));
        }
        tokio::spawn(connection::serve(stream, arrival, began, &self.shared));
    }
}

#[cfg(feature = "admin")]
pub(super) async fn accept_requests(port: Arc<Port>, guard: TaskGuard, api: crate::admin::Api) {
    let welcome = |socket, _| {
        if let Accepted::Tcp(stream, _) = socket {
            api.spawn(Box::new(stream), guard.shared());
        }
    };
    guard.until_shutdown(accept(&port, guard.shared(), 0, welcome)).await;
}

/// It accepts only while it holds `spare_count` descriptors, and lets go of them when there are no more.
async fn accept(
    port: &Port,
    shared: &Shared,
    spare_count: usize,
    welcome: impl Fn(Accepted, Shift),
) {
    let (address, mut spares) = (port.address(), Vec::new());
    let mut backoff = FIRST_BACKOFF;
    let (mut quiet_until, mut is_reported) = (Time::START, false);
    loop {
        let reserved = (spares.len()..spare_count).try_for_each(|_| {
            Socket::new(Domain::IPV4, Type::STREAM, None).map(|spare| spares.push(spare))
        });
        let accepted = match reserved {
            Ok(()) => poll_fn(|cx| port.poll_accept(cx, &welcome)).await,
            Err(error) => Err(error),
        };
        match accepted {
            Ok(()) => {
                if std::mem::take(&mut is_reported) {
                    info!("accepting connections on {address} again");
                }
                backoff = FIRST_BACKOFF;
            }
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset
                ) => {}
            Err(error) => {
                spares.clear();
                let now = shared.clock.now();
                if now >= quiet_until {
                    error!("cannot accept connections on {address}, and will keep trying: {error}");
                    (quiet_until, is_reported) = (now + ACCEPT_ERROR_INTERVAL, true);
                }
                sleep(backoff).await;
                backoff = (backoff * 2).min(LONGEST_BACKOFF);
            }
        }
    }
}
