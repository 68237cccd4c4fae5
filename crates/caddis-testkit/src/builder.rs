use std::sync::Arc;

use caddis_broker::config::Listener;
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
}

impl Builder {
    pub(crate) fn new() -> Self {
        let mut config = Config::default();
        config.listeners = "mqtt://127.0.0.1:0".parse::<Listener>().into_iter().collect();
        Self { config, recording_limit: DEFAULT_RECORDING_LIMIT }
    }

    /// Changes settings. They start as the broker's defaults, on a free port of 127.0.0.1.
    pub fn configure(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    /// How much memory the recording may take before it forgets its oldest entries. The default is 64 MiB.
    pub fn recording_limit(self, bytes: usize) -> Self {
        Self { recording_limit: bytes, ..self }
    }

    /// Starts the broker on the current Tokio runtime.
    pub async fn start(self) -> Result<TestBroker, StartError> {
        let rig = Arc::new(Rig::new(self.config.limits.clone(), self.recording_limit));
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
