//! The broker's own certificate chain and key.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use humantime::format_rfc3339_seconds;
use tokio_rustls::rustls::sign::CertifiedKey;

use super::source::Source;
use crate::config::{ConfigError, pem};

pub(super) struct Identity {
    pub(super) key: Arc<CertifiedKey>,
    /// When each certificate of the chain starts and ends.
    terms: Vec<(SystemTime, SystemTime)>,
}

impl Identity {
    pub(super) fn parse(cert: &Source, key: &Source) -> Result<Self, ConfigError> {
        let chain = cert.parse(pem::certificates)?;
        let (key, parsed) =
            pem::certified_key(chain, &cert.path, &key.parse(pem::private_key)?, &key.path)?;
        let terms = parsed.iter().map(|each| each.tbs_certificate().validity());
        let terms =
            terms.map(|term| (term.not_before.to_system_time(), term.not_after.to_system_time()));
        Ok(Self { key: Arc::new(key), terms: terms.collect() })
    }

    /// Why clients will refuse the chain at the moment, if its dates say that they will.
    pub(super) fn lapse(&self, path: &Path) -> Option<String> {
        let now = SystemTime::now();
        self.terms.iter().enumerate().find_map(|(index, &(start, end))| {
            let which = if index == 0 { "the certificate" } else { "an issuer's certificate" };
            let (problem, time) = match now {
                _ if now > end => ("expired at", end),
                _ if now < start => ("is not valid until", start),
                _ => return None,
            };
            Some(format!(
                "{which} in {} {problem} {}",
                path.display(),
                format_rfc3339_seconds(time)
            ))
        })
    }
}
