//! What the public handle, the admin API and the test kit may do to a running broker.

mod error;
mod operate;
mod publish;

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::connection::Shared;
use crate::events::DropCause;
use crate::message::Time;
use crate::transaction::{CommitToken, Urgency};
use crate::transport::Port;
pub use error::RequestError;
pub use operate::ReloadRequest;
pub(crate) use publish::encoded_len;

/// A share in a running broker that does not keep it running.
#[doc(hidden)]
#[derive(Clone)]
pub struct Control(pub(crate) Arc<Parts>);

pub(crate) struct Parts {
    pub(crate) shared: Arc<Shared>,
    pub(crate) runtime: Handle,
    pub(crate) mqtt_ports: Vec<Arc<Port>>,
    pub(crate) admin_ports: Vec<Arc<Port>>,

    #[cfg(feature = "bridge")]
    pub(crate) bridges: crate::bridge::Bridges,
    pub(crate) listener_urls: Vec<String>,
    /// The listeners that have TLS, by their bound URLs.
    #[cfg(feature = "tls")]
    pub(crate) tls: Vec<(String, Arc<crate::transport::Tls>)>,
    /// There once the program that has the settings has offered to read them again.
    pub(crate) reloads: Mutex<Option<mpsc::Sender<ReloadRequest>>>,
    pub(crate) started_at: Time,
    /// Held while timers run, so that whoever moves the clock finds none half done.
    pub(crate) running_timers: Mutex<()>,

    pub(crate) stopped: CancellationToken,
    /// The committing thread owns it, so that the directory is free once that has ended.
    #[cfg(feature = "storage")]
    pub(crate) disk: std::sync::Weak<crate::storage::Disk>,
    #[cfg(feature = "cluster")]
    pub(crate) cluster: Option<Arc<crate::cluster::Node>>,
}

impl Parts {
    /// With no ports and no store. It must be called within the runtime.
    pub(crate) fn new(shared: Arc<Shared>, stopped: CancellationToken) -> Self {
        Self {
            runtime: Handle::current(),
            mqtt_ports: Vec::new(),
            admin_ports: Vec::new(),
            #[cfg(feature = "bridge")]
            bridges: Default::default(),
            listener_urls: Vec::new(),
            #[cfg(feature = "tls")]
            tls: Vec::new(),
            reloads: Mutex::default(),
            started_at: shared.clock.now(),
            running_timers: Mutex::default(),
            stopped,
            #[cfg(feature = "storage")]
            disk: Default::default(),
            #[cfg(feature = "cluster")]
            cluster: None,
            shared,
        }
    }
}

#[doc(hidden)]
impl Control {
    pub fn is_serving(&self) -> bool {
        !self.0.shared.tasks.is_closing() && self.0.mqtt_ports.iter().all(|port| port.is_up())
    }

    /// Why nothing can be saved at the moment.
    pub fn storage_failure(&self) -> Option<String> {
        let cx = &self.0.shared.services.router.cx;
        cx.fatal_error().map(str::to_owned).or_else(|| cx.journal.as_ref()?.failure())
    }

    /// Returns once the broker has stopped, which it does by itself after a fatal error.
    pub async fn stopped(&self) {
        self.0.stopped.cancelled().await;
    }

    pub fn has_storage(&self) -> bool {
        self.0.shared.services.router.cx.journal.is_some() || self.is_node()
    }

    /// A cluster's node takes that long. Any other broker is ready once it has started.
    pub async fn until_ready(&self) {
        #[cfg(feature = "cluster")]
        if let Some(node) = &self.0.cluster {
            node.until_ready().await;
        }
    }

    pub(crate) fn is_node(&self) -> bool {
        self.0.shared.services.router.cx.config.cluster.is_on()
    }

    /// Why a cluster's node can serve no client at the moment.
    pub(crate) fn cluster_trouble(&self) -> Option<String> {
        #[cfg(feature = "cluster")]
        if let Some(node) = &self.0.cluster {
            return node.unserved();
        }
        None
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
        self.0.shared.timers_moved.notify_one();
        // A client's token may have expired.
        self.0.shared.tasks.wake_all();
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
        let token = {
            let _running = self.0.running_timers.lock();
            router.wipe(DropCause::Wiped, self.0.shared.clock.now())
        };
        self.until_committed(token).await;
    }

    /// Gives nothing if the broker stops first.
    pub(crate) async fn until_committed(&self, token: CommitToken) -> Option<()> {
        let Some(journal) = &self.0.shared.services.router.cx.journal else { return Some(()) };
        let is_saved = poll_fn(|cx| journal.poll_allows(token, Urgency::Now, cx.waker()));
        self.0.stopped.run_until_cancelled(is_saved).await
    }

    /// Runs some of the timers that are due, and says when the next one is.
    pub(crate) fn run_timers(&self) -> Option<Time> {
        let _running = self.0.running_timers.lock();

        self.0.shared.services.router.run_timers(self.0.shared.clock.now())
    }

    pub(crate) fn stop(&self) {
        self.0.mqtt_ports.iter().chain(&self.0.admin_ports).for_each(|port| port.close());
        self.0.shared.begin_shutdown();
    }
}
