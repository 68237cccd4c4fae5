//! The broker's own certificate chain and key.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use humantime::format_rfc3339_seconds;
use tokio_rustls::rustls::sign::CertifiedKey;

use super::source::Source;
use crate::config::ConfigError;
use crate::pki::{Certificate, pem};

pub(super) struct Identity {
    pub(super) key: Arc<CertifiedKey>,
    /// When each certificate of the chain starts and ends.
    terms: Vec<(SystemTime, SystemTime)>,
}

impl Identity {
    pub(super) fn parse(
        cert: &Source,
        key: &Source,
        issuers: Option<&Source>,
    ) -> Result<Self, ConfigError> {
        let (own, secret) = (cert.parse(pem::certificates)?, key.parse(pem::private_key)?);
        let issuers = issuers.map(|source| source.parse(pem::certificates)).transpose()?;
        let (key, chain) = pem::certified_key(
            (&own, &cert.path),
            &issuers.unwrap_or_default(),
            (&secret, &key.path),
        )?;
        Ok(Self { key: Arc::new(key), terms: chain.iter().map(Certificate::term).collect() })
    }

    pub(super) fn expiry(&self) -> Option<SystemTime> {
        self.terms.iter().map(|(_, end)| *end).min()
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
