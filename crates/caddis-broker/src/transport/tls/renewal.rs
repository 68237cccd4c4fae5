//! Picking up renewed files. Their contents are compared, so it does not matter how they changed.

use std::sync::Arc;

use tracing::{info, warn};

use super::source::{FileSet, Fingerprint, Parsed};
use super::{Loaded, Tls, parse_identity, parse_trust, read_sets};
use crate::config::{ConfigError, Listener};

/// What has been seen of one listener's files.
pub(crate) struct Watch {
    tls: Arc<Tls>,
    identity: Sighting,
    trust: Sighting,
    /// What the log last said of the certificate's dates.
    lapse: Option<String>,
}

/// Files that differ from those in use.
#[derive(Default)]
struct Sighting {
    seen: Option<Fingerprint>,
    is_tried: bool,
}

impl Watch {
    pub(crate) fn new(tls: Arc<Tls>) -> Self {
        Self { tls, identity: Sighting::default(), trust: Sighting::default(), lapse: None }
    }

    /// Whether a change has been seen once, and waits for a second look.
    pub(crate) fn is_unsettled(&self) -> bool {
        [&self.identity, &self.trust].iter().any(|files| files.seen.is_some() && !files.is_tried)
    }

    /// Reads the files, and so blocks. True if connected clients must be checked again.
    pub(crate) fn look(&mut self) -> bool {
        let old = self.tls.current();
        let listener = &old.listener;
        // Each set stands alone, so that a broken key does not hold up a revocation.
        let [identity, trust] = read_sets(listener, &self.tls.files);
        let identity = self.identity.renew(listener, &old.identity, &identity, parse_identity);
        let trust = self.trust.renew(listener, &old.trust, &trust, parse_trust);
        let (has_new_identity, has_new_trust) = (identity.is_some(), trust.is_some());
        if has_new_identity || has_new_trust {
            let identity = identity.unwrap_or_else(|| old.identity.clone());
            let trust = trust.unwrap_or_else(|| old.trust.clone());
            let loaded = Loaded::new(listener, identity, trust);
            // Whether it goes in or not, the next look starts afresh.
            (self.identity.seen, self.trust.seen) = (None, None);
            let mut current = self.tls.current.lock();
            match loaded {
                Ok(loaded) if Arc::ptr_eq(&current, &old) => *current = Arc::new(loaded),
                // A reload came first.
                Ok(_) => return false,
                Err(error) => {
                    warn!("{error}");
                    return false;
                }
            }
        }
        if has_new_identity {
            info!("{listener} has picked up a new certificate");
        }
        if has_new_trust {
            info!("{listener} has picked up a new client_ca or crl");
        }
        self.note_dates();
        has_new_trust
    }

    fn note_dates(&mut self) {
        let Loaded { listener, identity, .. } = &*self.tls.current();
        let lapse = listener.cert.as_deref().and_then(|path| identity.value.lapse(path));
        if let Some(lapse) = lapse.as_ref().filter(|_| lapse != self.lapse) {
            warn!("{lapse}, so clients of {listener} that check it will refuse to connect");
        }
        self.lapse = lapse;
    }
}

impl Sighting {
    /// A change counts when two looks agree on it, since the first may catch a file half written.
    fn renew<T>(
        &mut self,
        listener: &Listener,
        in_use: &Parsed<T>,
        set: &FileSet,
        parse: fn(&Listener, &FileSet) -> Result<Parsed<T>, ConfigError>,
    ) -> Option<Parsed<T>> {
        let seen = Some(set.fingerprint()).filter(|seen| *seen != in_use.fingerprint);
        if seen.is_none() || seen != self.seen {
            *self = Self { seen, is_tried: false };
            return None;
        }
        if std::mem::replace(&mut self.is_tried, true) {
            return None;
        }
        let keep = |error: &ConfigError| warn!("{listener} keeps the files that it has: {error}");
        parse(listener, set).inspect_err(keep).ok()
    }
}
