//! The public handle, and the tasks behind it.

mod accept;
mod builder;
#[cfg(feature = "tls")]
mod certificates;
#[cfg(feature = "cluster")]
mod cluster;
mod error;
mod harness;
mod housekeeping;
mod listeners;
mod reload;
mod reports;
mod subscription;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::config::{Config, ConfigError};
use crate::handle::{Control, RequestError};
use crate::message::Message;
pub use builder::Builder;
pub use error::StartError;
pub use harness::Harness;
use reload::Reloader;
pub use subscription::Subscription;

/// A running broker. Dropping it closes its ports and starts a shutdown;
/// [`shutdown`](Self::shutdown) also waits for that.
pub struct Broker {
    control: Control,
    reloader: Arc<Reloader>,
    addresses: Vec<SocketAddr>,
    admin_addresses: Vec<SocketAddr>,
    urls: Vec<String>,
}

impl Broker {
    /// Starts a broker on the current Tokio runtime, and returns once every listener is bound.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::builder(config).start().await
    }

    /// For a broker with more than its settings can say.
    pub fn builder(config: Config) -> Builder {
        Builder::new(config)
    }

    /// The bound TCP addresses, in the order of the listeners, with the ports that port 0 picked.
    /// Unix sockets are not among them.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The bound URLs, such as `mqtt://127.0.0.1:1883`, in the order of the listeners, and then
    /// those of the admin API as `http://`.
    pub fn urls(&self) -> Vec<String> {
        self.urls.clone()
    }

    /// Where the admin API is served, if `admin.listen` is set.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_addresses.first().copied()
    }

    #[doc(hidden)]
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Publishes as a client would, and returns when a client would get its acknowledgement. That
    /// is after any wait for a full queue. Unlike a client, it may publish under `$SYS/`.
    ///
    /// A cluster's node refuses this, and `subscribe` too.
    pub async fn publish(&self, message: Message) -> Result<(), RequestError> {
        self.check_is_single()?;
        self.control.publish(message).await
    }

    /// Subscribes as a 5.0 client would at QoS 2, and returns once the subscription exists.
    pub async fn subscribe(&self, filter: &str) -> Result<Subscription, RequestError> {
        self.check_is_single()?;
        Subscription::open(&self.control.0.shared, &self.control.0.runtime, filter).await
    }

    fn check_is_single(&self) -> Result<(), RequestError> {
        if self.control.is_node() { Err(RequestError::of_node()) } else { Ok(()) }
    }

    /// Puts the users, rules, certificates and bridges of `config` in force, reading their files again, and
    /// applies them to connected clients. On an error nothing changes. Other settings take a restart,
    /// which the log says if they differ.
    pub async fn reload(&self, config: Config) -> Result<(), ConfigError> {
        self.reload_and_report(config).await.map(drop)
    }

    /// Gives the changes that take a restart.
    #[doc(hidden)]
    pub async fn reload_and_report(&self, config: Config) -> Result<Vec<String>, ConfigError> {
        let reloader = self.reloader.clone();
        let reloading = self.control.0.runtime.spawn_blocking(move || reloader.reload(config));
        reloading.await.unwrap_or_else(|_| Err(ConfigError::new("the broker has stopped")))
    }

    /// Stops listening, tells 5.0 clients why, and returns when every connection has closed and
    /// the store, if there is one, is saved and free for another broker.
    pub async fn shutdown(self) {
        self.control.stop();
        self.control.stopped().await;
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.control.stop();
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broker").field("urls", &self.urls()).finish_non_exhaustive()
    }
}
