//! What the admin API and the test kit may do to a running broker.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::auth::Gate;
use crate::config::Listener;
use crate::connection::Shared;
use crate::events::{DropCause, Observer, Peer};
use crate::message::Time;
use crate::session::Journal;
use crate::transport::{Files, Port, Stream};

/// The test kit's hold on a broker. One without a harness runs none of this.
#[doc(hidden)]
pub trait Harness: Observer + Gate {
    /// Gets between the broker and a new client.
    fn interpose(self: Arc<Self>, stream: Box<dyn Stream>, peer: Peer) -> Box<dyn Stream>;

    /// The certificates and keys that it has made up for the listeners.
    fn files(&self) -> Files;

    /// More routes for the admin API.
    #[cfg(feature = "admin")]
    fn routes(self: Arc<Self>, _control: Control) -> crate::admin::Routes {
        crate::admin::Routes::new()
    }
}

/// A share in a running broker that does not keep it running.
#[doc(hidden)]
#[derive(Clone)]
pub struct Control(pub(super) Arc<Parts>);

pub(super) struct Parts {
    pub(super) shared: Arc<Shared>,
    pub(super) runtime: Handle,
    pub(super) mqtt_ports: Vec<Arc<Port>>,
    pub(super) admin_ports: Vec<Arc<Port>>,
    #[cfg(feature = "tls")]
    pub(super) certificates: super::certificates::Certificates,
    #[cfg(feature = "bridge")]
    pub(super) bridges: std::sync::OnceLock<Vec<Arc<crate::bridge::Status>>>,
    pub(super) listener_urls: Vec<String>,
    pub(super) started_at: Time,
    /// Held while timers run, so that whoever moves the clock finds none half done.
    pub(super) running_timers: Mutex<()>,
    /// As the last reload left them. It is held during one.
    pub(super) listeners: Mutex<Vec<Listener>>,
    /// The places of the listeners that other machines can reach.
    pub(super) exposed: Vec<usize>,
    pub(super) clock_moved: Notify,
    pub(super) stopped: CancellationToken,
    /// The saving thread owns it, so that the directory is free once that has ended.
    #[cfg(feature = "storage")]
    pub(super) disk: std::sync::Weak<super::keeper::Disk>,
}

#[doc(hidden)]
impl Control {
    pub fn is_serving(&self) -> bool {
        !self.0.shared.roster.is_closing() && self.0.mqtt_ports.iter().all(|port| port.is_up())
    }

    /// Why nothing can be saved at the moment.
    pub fn storage_failure(&self) -> Option<String> {
        self.0.shared.services.router.cx.journal.as_ref()?.failure()
    }

    pub fn has_storage(&self) -> bool {
        self.0.shared.services.router.cx.journal.is_some()
    }

    /// A copy of the store as of its last commit.
    pub async fn backup(&self) -> io::Result<std::fs::File> {
        #[cfg(feature = "storage")]
        if let Some(disk) = self.0.disk.upgrade() {
            return tokio::task::spawn_blocking(move || disk.copy().map_err(io::Error::other))
                .await?;
        }
        Err(io::Error::other("there is no store"))
    }

    pub fn max_packet_size(&self) -> usize {
        self.0.shared.services.router.cx.config.limits.max_packet_size
    }

    /// Moves the clock on, stopping at each will and expiry on the way, so that they keep their order.
    pub fn advance_clock(&self, span: Duration) {
        let _running = self.0.running_timers.lock();
        let Shared { services, clock, .. } = &*self.0.shared;
        let _scope = services.router.cx.enter();
        let mut left = span;
        loop {
            let now = clock.now();
            let step = match services.router.run_timers(now) {
                Some(next) if next <= now => continue,
                _ if left.is_zero() => break,
                next => next.map_or(left, |next| next.since(now).min(left)),
            };
            clock.skip(step);
            left -= step;
        }
        self.0.clock_moved.notify_one();
        // A client's token may have expired.
        self.0.shared.roster.wake_all();
    }

    /// New clients wait until `reopen`.
    pub fn hold_clients(&self) {
        self.0.mqtt_ports.iter().for_each(|port| port.hold());
    }

    /// New clients are refused until `reopen`.
    pub fn refuse_clients(&self) {
        self.0.mqtt_ports.iter().for_each(|port| port.go_down());
    }

    pub fn reopen(&self) -> io::Result<()> {
        let _runtime = self.0.runtime.enter();
        self.0.mqtt_ports.iter().try_for_each(|port| port.reopen())
    }

    /// Lifts every ban, and ends a drain.
    pub fn welcome_all(&self) {
        let services = &self.0.shared.services;
        services.access.bans.lift(None);
        *services.access.redirect.write() = services.router.cx.config.redirect.clone();
    }

    /// Ends every offline session, with no will, and forgets the retained messages.
    pub async fn wipe(&self) {
        let router = &self.0.shared.services.router;
        let batch = {
            let _running = self.0.running_timers.lock();
            let _scope = router.cx.enter();
            router.wipe(DropCause::Wiped, self.0.shared.clock.now());
            router.cx.journal.as_deref().map_or(0, Journal::dependency)
        };
        self.until_saved(batch).await;
    }

    /// Gives nothing if the broker stops first.
    pub(crate) async fn until_saved(&self, batch: u64) -> Option<()> {
        let Some(journal) = &self.0.shared.services.router.cx.journal else { return Some(()) };
        let is_saved = poll_fn(|cx| journal.poll_allows(batch, cx.waker()));
        self.0.stopped.run_until_cancelled(is_saved).await
    }

    /// Runs some of the timers that are due, and says when the next one is.
    pub(super) fn run_timers(&self) -> Option<Time> {
        let _running = self.0.running_timers.lock();
        let _scope = self.0.shared.services.router.cx.enter();
        self.0.shared.services.router.run_timers(self.0.shared.clock.now())
    }

    pub(super) fn stop(&self) {
        self.0.mqtt_ports.iter().chain(&self.0.admin_ports).for_each(|port| port.close());
        self.0.shared.roster.close();
    }
}
