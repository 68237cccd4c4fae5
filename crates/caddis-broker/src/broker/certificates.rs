//! Keeping the listeners' TLS files current: by themselves, and at a reload.

use std::sync::Arc;
use std::time::Duration;

use super::listeners::Entrance;
use crate::config::{Config, ConfigError, Listener};
use crate::connection::{Seat, Shared};
use crate::transport::{Loaded, Tls, Watch};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// How long changed files must stay the same before they are used.
const SETTLING_TIME: Duration = Duration::from_millis(250);

/// The TLS listeners, each with its URL as the settings spell it.
pub(super) struct Certificates(Vec<(String, Arc<Tls>)>);

/// Files that have passed every check, and are not in use yet.
#[must_use]
pub(super) struct Renewal(Vec<(Arc<Tls>, Loaded)>);

impl Certificates {
    /// Starts to watch the files.
    pub(super) fn watch(entrances: &[Arc<Entrance>], shared: &Arc<Shared>) -> Self {
        let listeners = &shared.services.router.cx.config.listeners;
        let with_url = |(entrance, listener): (&Arc<Entrance>, &Listener)| {
            Some((listener.to_string(), entrance.layers.tls.clone()?))
        };
        let all: Vec<_> = entrances.iter().zip(listeners).filter_map(with_url).collect();
        for (_, tls) in &all {
            let (seat, watch) = (Seat::take(shared), Watch::new(tls.clone()));
            tokio::spawn(async move { seat.until_shutdown(renew(watch, seat.shared())).await });
        }
        Self(all)
    }

    /// Reads the files that `config` names for the running listeners, and so blocks. A listener
    /// that it no longer has keeps what it had.
    #[expect(dead_code)]
    pub(super) fn load(&self, config: &Config) -> Result<Renewal, ConfigError> {
        // With port 0 several listeners may have one URL, and are then matched in order.
        let mut unmatched: Vec<&Listener> = config.listeners.iter().collect();
        let mut loaded = Vec::new();
        for (url, tls) in &self.0 {
            if let Some(at) = unmatched.iter().position(|listener| listener.to_string() == *url) {
                loaded.push((tls.clone(), tls.load(unmatched.remove(at))?));
            }
        }
        Ok(Renewal(loaded))
    }
}

impl Renewal {
    /// New handshakes use the files from now on. Connected clients are left to `Shared::review`.
    #[expect(dead_code)]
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
