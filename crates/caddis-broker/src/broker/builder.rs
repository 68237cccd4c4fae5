//! From settings to a running broker.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{Broker, StartError, tasks};
use crate::auth::{Access, AuthMethod};
use crate::config::{Config, ConfigError, Listener};
use crate::connection::{Clock, Roster, Seat, Shared};
use crate::events::Logger;
use crate::protocol::Services;
use crate::router::Router;
use crate::transport;

/// A broker that has not started yet.
#[must_use]
pub struct Builder {
    config: Config,
    auth_methods: Vec<Arc<dyn AuthMethod>>,
}

impl Builder {
    pub(super) fn new(config: Config) -> Self {
        Self { config, auth_methods: Vec::new() }
    }

    /// Offers a method for the 5.0 AUTH exchange. From then on, a client that uses none is refused
    /// unless `auth.allow_anonymous` is set.
    pub fn auth_method(mut self, method: impl AuthMethod) -> Self {
        self.auth_methods.push(Arc::new(method));
        self
    }

    /// Finds whatever [`start`](Self::start) would refuse, short of binding the ports.
    pub async fn check(&self) -> Result<(), StartError> {
        self.resolve().await.map(drop)
    }

    /// Starts the broker on the current Tokio runtime, and returns once every listener is bound.
    pub async fn start(self) -> Result<Broker, StartError> {
        let resolved = self.resolve().await?;
        let mut sockets = Vec::new();
        for (listener, addresses) in &resolved {
            let port = listener.port;
            let has_v4_twin = resolved.iter().any(|(other, addresses)| {
                port != 0 && other.port == port && addresses.iter().any(IpAddr::is_ipv4)
            });
            let bound =
                transport::bind_all(addresses, port, has_v4_twin).map_err(|(address, error)| {
                    StartError::Listen { url: format!("mqtt://{address}"), error }
                })?;
            sockets.extend(bound);
        }

        let logger = Arc::new(Logger::default());
        let services =
            Services { access: self.access(), router: Router::new(self.config, logger.clone()) };
        let shared = Arc::new(Shared {
            services: Arc::new(services),
            clock: Clock::start(),
            roster: Roster::default(),
        });
        let addresses = sockets.iter().map(|(address, _)| *address).collect();
        for (address, socket) in sockets {
            tokio::spawn(tasks::accept(socket, address, Seat::take(&shared)));
        }
        let stopped = CancellationToken::new();
        tokio::spawn(tasks::keep_house(Seat::take(&shared), logger, stopped.clone().drop_guard()));
        Ok(Broker { shared, addresses, runtime: Handle::current(), stopped })
    }

    fn access(&self) -> Access {
        Access::new(self.auth_methods.clone(), self.config.auth.allow_anonymous)
    }

    async fn resolve(&self) -> Result<Vec<(Listener, Vec<IpAddr>)>, StartError> {
        self.config.validate()?;
        let mut resolved: Vec<(Listener, Vec<IpAddr>)> = Vec::new();
        for listener in &self.config.listeners {
            if listener.port != 0 && resolved.iter().any(|(earlier, _)| earlier == listener) {
                return Err(ConfigError::new(format!("{listener} is listed twice")).into());
            }
            let addresses = transport::resolve(listener)
                .await
                .map_err(|error| StartError::Listen { url: listener.to_string(), error })?;
            let is_loopback = addresses.iter().all(|address| address.to_canonical().is_loopback());
            if !is_loopback && !self.access().is_decided() {
                return Err(undecided(listener).into());
            }
            resolved.push((listener.clone(), addresses));
        }
        Ok(resolved)
    }
}

fn undecided(listener: &Listener) -> ConfigError {
    ConfigError::new(format!(
        "{listener} can be reached from other machines, and nothing says who gets in. Either\n  \
         - let anyone in, with --allow-anonymous, CADDIS_ALLOW_ANONYMOUS=true, \
         or allow_anonymous = true under [auth]; or\n  \
         - configure authentication."
    ))
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("config", &self.config).finish_non_exhaustive()
    }
}
