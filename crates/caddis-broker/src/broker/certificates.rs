//! Keeping the listeners' TLS files current: by themselves, and at a reload.

use std::sync::Arc;
use std::time::Duration;

use super::listeners::Entrance;
use crate::config::{Config, ConfigError};
use crate::connection::{Shared, TaskGuard};
use crate::transport::{Loaded, Tls, Watch};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// How long changed files must stay the same before they are used.
const SETTLING_TIME: Duration = Duration::from_millis(250);

/// The TLS listeners, each with its place in the settings.
pub(super) struct Certificates(Vec<(usize, Arc<Tls>)>);

/// Files that have passed every check, and are not in use yet.
#[must_use]
pub(super) struct Renewal(Vec<(Arc<Tls>, Loaded)>);

impl Certificates {
    /// Starts to watch the files.
    pub(super) fn watch(entrances: &[Arc<Entrance>], shared: &Arc<Shared>) -> Self {
        let all: Vec<_> = entrances
            .iter()
            .filter_map(|each| Some((each.index, each.layers.tls.clone()?)))
            .collect();
        for (_, tls) in &all {
            let (guard, watch) = (TaskGuard::new(shared), Watch::new(tls.clone()));
            tokio::spawn(async move { guard.until_shutdown(renew(watch, guard.shared())).await });
        }
        Self(all)
    }

    /// Reads the files that `config` names, and so blocks. It must have the listeners that are running.
    pub(super) fn load(&self, config: &Config) -> Result<Renewal, ConfigError> {
        let load = |(index, tls): &(usize, Arc<Tls>)| {
            Ok((tls.clone(), tls.load(&config.listeners[*index])?))
        };
        self.0.iter().map(load).collect::<Result<_, _>>().map(Renewal)
    }
}

impl Renewal {
    /// New handshakes use the files from now on. Connected clients are left to `Shared::review`.
    pub(super) fn install(self) {
        self.0.into_iter().for_each(|(tls, loaded)| tls.install(loaded));
    }
}

async fn renew(mut watch: Watch, shared: &Shared) {
    loop {
        let look = tokio::task::spawn_blocking(move || (watch.look(), watch));
        let Ok((has_new_trust, returned)) = look.await else { return };
        watch = returned;
        if has_new_trust {
            shared.review();
        }
        tokio::time::sleep(if watch.is_unsettled() { SETTLING_TIME } else { LOOK_INTERVAL }).await;
    }
}
