//! Putting changed settings in force while the broker runs.

use parking_lot::Mutex;
use tracing::warn;

use super::builder::undecided;
use crate::config::{Config, ConfigError, Listener};
use crate::handle::Control;

/// The tables that a reload takes up, and the key that is for the caller to.
const RELOADED: [&str; 4] = ["auth.", "jwt.", "callback.", "log.level"];

pub(super) struct Reloader {
    pub(super) control: Control,
    /// As the last reload left them. It is held during one.
    pub(super) listeners: Mutex<Vec<Listener>>,
    /// The places of the listeners that other machines can reach.
    pub(super) exposed: Vec<usize>,
    #[cfg(feature = "tls")]
    pub(super) certificates: super::certificates::Certificates,
    #[cfg(feature = "cluster")]
    pub(super) owner: Option<super::cluster::Owner>,
}

impl Reloader {
    /// Reads files, so it must not run on a worker. It changes everything or nothing, and
    /// gives the changes that take a restart.
    pub(super) fn reload(&self, mut config: Config) -> Result<Vec<String>, ConfigError> {
        let mut listeners = self.listeners.lock();
        let shared = &self.control.0.shared;
        let (access, router) = (&shared.services.access, &shared.services.router);
        config.validate()?;
        let mut left_out = router.cx.config.differences(&config);
        left_out.retain(|key| !RELOADED.iter().any(|start| key.starts_with(start)));
        left_out.extend(config.keep_listeners(&listeners));

        #[cfg(feature = "bridge")]
        let bridges = crate::bridge::Plan::all(&config, &router.cx.config)?;
        if !cfg!(feature = "bridge") && !config.bridges.is_empty() {
            left_out.push("the bridges".to_owned());
        }
        let policy = access.load_policy(&config)?;
        if let Some(index) = self.exposed.iter().find(|index| !policy.is_decided(**index)) {
            return Err(undecided(&config.listeners[*index]));
        }
        #[cfg(feature = "tls")]
        self.certificates.load(&config)?.install();
        let rules = policy.rules.clone();
        access.set_policy(policy);
        router.set_rules(rules);
        listeners.clone_from(&config.listeners);
        shared.review();
        #[cfg(feature = "bridge")]
        if !self.control.is_node() {
            self.control.0.runtime.block_on(self.control.0.bridges.apply(bridges, shared));
        }
        #[cfg(feature = "cluster")]
        if let Some((node, owner)) = self.control.0.cluster.as_ref().zip(self.owner.as_ref()) {
            node.note_settings(&config);
            self.control.0.runtime.block_on(owner.reload(config));
        }
        if !left_out.is_empty() {
            warn!("changes to {} take a restart", left_out.join(", "));
        }
        Ok(left_out)
    }
}
