//! The broker's own certificate chain and key.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use humantime::format_rfc3339_seconds;
use tokio_rustls::rustls::crypto::ring::sign::any_supported_type;
use tokio_rustls::rustls::sign::CertifiedKey;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};

use super::source::Source;
use crate::config::{ConfigError, pem};

/// With none of RFC 5280's limits, which authorities break and other TLS libraries overlook.
pub(super) type Certificate = CertificateInner<Raw>;

pub(super) struct Identity {
    pub(super) key: Arc<CertifiedKey>,
    /// When each certificate of the chain starts and ends.
    terms: Vec<(SystemTime, SystemTime)>,
}

impl Identity {
    pub(super) fn parse(cert: &Source, key: &Source) -> Result<Self, ConfigError> {
        let chain = cert.parse(pem::certificates)?;
        let parsed: Result<Vec<_>, _> =
            chain.iter().map(|der| Certificate::from_der(der)).collect();
        let parsed =
            parsed.map_err(|error| cert.refuse(format!("has a malformed certificate: {error}")))?;
        let signer = any_supported_type(&key.parse(pem::private_key)?).map_err(|_| {
            key.refuse("is not a key for RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
        })?;

        // rustls can compare them too, but not for a version 1 certificate, which it can serve.
        let certified = parsed.first().map(Certificate::tbs_certificate);
        let certified = certified.and_then(|first| first.subject_public_key_info().to_der().ok());
        if signer.public_key().is_some_and(|own| Some(own.as_ref()) != certified.as_deref()) {
            return Err(key.refuse(format!(
                "the key does not match the first certificate in {}",
                cert.path.display()
            )));
        }
        let terms = parsed.iter().map(|each| each.tbs_certificate().validity());
        let terms =
            terms.map(|term| (term.not_before.to_system_time(), term.not_after.to_system_time()));
        Ok(Self { key: Arc::new(CertifiedKey::new(chain, signer)), terms: terms.collect() })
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
