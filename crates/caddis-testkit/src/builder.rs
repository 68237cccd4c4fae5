use std::sync::Arc;

use caddis_broker::config::{Listener, User};
use caddis_broker::{Broker, Config, ConfigError, StartError};

use crate::rig::Rig;
use crate::stage::Stage;
use crate::{TestBroker, blocking};

const DEFAULT_RECORDING_LIMIT: usize = 64 * 1024 * 1024;

/// A test broker that has not started yet.
#[derive(Debug)]
#[must_use]
pub struct Builder {
    config: Config,
    recording_limit: usize,
    tls: bool,
    websocket: bool,
    #[cfg(feature = "tls")]
    client_certificates: bool,
}

fn loopback() -> Option<Listener> {
    "mqtt://127.0.0.1:0".parse().ok()
}

impl Builder {
    pub(crate) fn new() -> Self {
        let mut config = Config::default();
        config.listeners = loopback().into_iter().collect();
        Self {
            config,
            recording_limit: DEFAULT_RECORDING_LIMIT,
            tls: false,
            websocket: false,
            #[cfg(feature = "tls")]
            client_certificates: false,
        }
    }

    /// Changes settings. They start as the broker's defaults, on a free port of 127.0.0.1.
    pub fn configure(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    /// Adds a login. From then on a client without one is refused.
    pub fn user(self, name: &str, password: &str) -> Self {
        self.configure(|config| config.users.push(User::new(name, password)))
    }

    /// Has the first listener speak TLS. Clients must trust [`TestBroker::ca_pem`].
    #[cfg(feature = "tls")]
    pub fn tls(self) -> Self {
        Self { tls: true, ..self }
    }

    /// As [`tls`](Self::tls), and each client must show a [`TestBroker::client_certificate`],
    /// whose name is then its user.
    #[cfg(feature = "tls")]
    pub fn mutual_tls(self) -> Self {
        Self { client_certificates: true, ..self.tls() }
    }

    /// Has the first listener speak WebSocket, inside TLS if it has that too.
    #[cfg(feature = "websocket")]
    pub fn websocket(self) -> Self {
        Self { websocket: true, ..self }
    }

    /// How much memory the recording may take before it forgets its oldest entries. The default is 64 MiB.
    pub fn recording_limit(self, bytes: usize) -> Self {
        Self { recording_limit: bytes, ..self }
    }

    /// Starts the broker on the current Tokio runtime.
    pub async fn start(mut self) -> Result<TestBroker, StartError> {
        let listeners = &mut self.config.listeners;
        if let Some(first) = listeners.first_mut() {
            *first = std::mem::take(first).wrapped(self.tls, self.websocket);
            // A test broker always has a host and port.
            if listeners.iter().all(|listener| listener.path().is_some()) {
                listeners.extend(loopback());
            }
        }
        let rig = Arc::new({
            #[cfg_attr(not(feature = "tls"), expect(unused_mut))]
            let mut rig = Rig::new(self.config.limits.clone(), self.recording_limit);
            #[cfg(feature = "tls")]
            {
                rig.authority =
                    crate::authority::Authority::equip(listeners, self.client_certificates);
            }
            rig
        });
        let broker = Broker::builder(self.config).harness(rig.clone()).start().await?;
        let address = *broker.addresses().first().ok_or_else(ConfigError::no_listeners)?;
        let stage = Stage { control: broker.control().clone(), rig };
        Ok(TestBroker::new(broker, stage, address))
    }

    /// Starts the broker on a thread of its own.
    ///
    /// # Panics
    ///
    /// If the thread cannot be started, or this is called from asynchronous code.
    pub fn start_blocking(self) -> Result<blocking::TestBroker, StartError> {
        blocking::TestBroker::start_from(self)
    }
}
