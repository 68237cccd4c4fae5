//! The tasks that are not connections.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::DropGuard;
use tracing::{error, info};

use super::{Control, Harness};
use crate::connection::{self, Seat, Shared};
use crate::events::{Arrival, DropCause, Logger, Peer};
use crate::message::Time;
use crate::session::Journal;
use crate::transport::Port;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);
const ACCEPT_ERROR_INTERVAL: Duration = Duration::from_secs(10);
/// Session and will intervals are whole seconds, so one that starts between two rounds is never
/// due before the next, and nobody has to wake this task.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

pub(super) async fn accept_clients(port: Arc<Port>, seat: Seat, harness: Option<Arc<dyn Harness>>) {
    let shared = seat.shared();
    let welcome = |stream: TcpStream, address: SocketAddr| {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        let peer = Arrival { peer: Peer::Network(address), listener: Some(0), certificate: None };
        match harness.clone() {
            None => tokio::spawn(connection::serve(stream, peer, shared)),
            Some(harness) => tokio::spawn(connection::serve(
                harness.interpose(Box::new(stream), address),
                peer,
                shared,
            )),
        };
    };
    seat.until_shutdown(accept(&port, shared, welcome)).await;
}

#[cfg(feature = "admin")]
pub(super) async fn accept_requests(port: Arc<Port>, seat: Seat, api: crate::admin::Api) {
    let welcome = |stream: TcpStream, _| {
        let (seat, serving) = (Seat::take(seat.shared()), api.serve(stream));
        tokio::spawn(async move { seat.until_shutdown(serving).await });
    };
    seat.until_shutdown(accept(&port, seat.shared(), welcome)).await;
}

async fn accept(port: &Port, shared: &Shared, welcome: impl Fn(TcpStream, SocketAddr)) {
    let address = port.address();
    let welcome = |stream: TcpStream, peer: SocketAddr| {
        // Writes are batched already. If this fails the peer has gone, as the first read shows.
        let _ = stream.set_nodelay(true);
        welcome(stream, peer);
    };
    let mut backoff = FIRST_BACKOFF;
    let (mut quiet_until, mut is_reported) = (Time::START, false);
    loop {
        match poll_fn(|cx| port.poll_accept(cx, welcome)).await {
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

/// Dropped when the last task ends, or its runtime does. The saving thread is the last to hold the guard.
pub(super) struct Ending {
    pub(super) journal: Option<Arc<Journal>>,
    pub(super) stopped: Arc<DropGuard>,
}

impl Drop for Ending {
    fn drop(&mut self) {
        if let Some(journal) = &self.journal {
            journal.close();
        }
    }
}

/// Runs the router's timers and writes the log's sums. At shutdown it is the last task to end.
pub(super) async fn keep_house(control: Control, seat: Seat, logger: Arc<Logger>, _ending: Ending) {
    let Shared { services, clock, roster } = &*control.0.shared;
    let rounds = async {
        let mut flush_at = Instant::now();
        loop {
            if Instant::now() >= flush_at {
                logger.flush();
                flush_at = Instant::now() + HOUSEKEEPING_INTERVAL;
            }
            let next =
                control.run_timers().map_or(flush_at, |next| clock.instant(next).min(flush_at));
            if next <= Instant::now() {
                tokio::task::yield_now().await;
            } else {
                let _ = timeout_at(next, control.0.clock_moved.notified()).await;
            }
        }
    };
    seat.until_shutdown(rounds).await;
    drop(seat);
    roster.emptied().await;
    if services.router.cx.journal.is_none() {
        services.router.wipe(DropCause::Shutdown, clock.now());
    }
    logger.flush();
}
