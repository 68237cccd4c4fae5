//! The tasks that are not connections.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::time::{sleep, sleep_until};
use tokio_util::sync::DropGuard;
use tracing::{error, info};

use crate::connection::{self, Seat, Shared};
use crate::events::{Logger, Peer};
use crate::message::Time;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);
const ACCEPT_ERROR_INTERVAL: Duration = Duration::from_secs(10);
/// Session and will intervals are whole seconds, so one that starts between two rounds is never
/// due before the next, and nobody has to wake this task.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

pub(super) async fn accept(socket: TcpListener, address: SocketAddr, seat: Seat) {
    seat.until_shutdown(accept_forever(socket, address, seat.shared())).await;
}

async fn accept_forever(socket: TcpListener, address: SocketAddr, shared: &Arc<Shared>) {
    let mut backoff = FIRST_BACKOFF;
    let (mut quiet_until, mut is_reported) = (Time::START, false);
    loop {
        match socket.accept().await {
            Ok((stream, peer)) => {
                if std::mem::take(&mut is_reported) {
                    info!("accepting connections on {address} again");
                }
                backoff = FIRST_BACKOFF;
                // Writes are batched already. If this fails the peer has gone, as the first read shows.
                let _ = stream.set_nodelay(true);
                let peer = Peer::Network(SocketAddr::new(peer.ip().to_canonical(), peer.port()));
                tokio::spawn(connection::serve(stream, peer, shared));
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

/// Runs the router's timers and writes the log's sums. At shutdown it is the last task to end.
pub(super) async fn keep_house(seat: Seat, logger: Arc<Logger>, _stopped: DropGuard) {
    let shared = seat.shared().clone();
    let Shared { services, clock, roster } = &*shared;
    let rounds = async {
        let mut flush_at = Time::START;
        loop {
            let now = clock.now();
            if now >= flush_at {
                logger.flush();
                flush_at = now + HOUSEKEEPING_INTERVAL;
            }
            match services.router.run_timers(now) {
                Some(next) if next <= now => tokio::task::yield_now().await,
                next => {
                    sleep_until(clock.instant(next.map_or(flush_at, |next| next.min(flush_at))))
                        .await
                }
            }
        }
    };
    seat.until_shutdown(rounds).await;
    drop(seat);
    roster.emptied().await;
    services.router.end_all(clock.now());
    logger.flush();
}
