//! Whose client certificates a listener accepts.

use std::cmp::Reverse;
use std::sync::Arc;

use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{ClientCertVerifierBuilder, WebPkiClientVerifier};
use x509_cert::certificate::Raw;
use x509_cert::crl::CertificateList;
use x509_cert::der::Decode;

use super::source::Source;
use super::{explain, provider};
use crate::config::pem::Certificate;
use crate::config::{ConfigError, pem};
use crate::events::CertificateFault;

pub(super) struct Trust {
    /// Checks the chain. With `crl`, the client's own issuer must have a list there.
    pub(super) verifier: Arc<dyn ClientCertVerifier>,
    /// Looks the intermediate authorities up too, in whichever lists there are for them.
    issuer_verifier: Option<Arc<dyn ClientCertVerifier>>,
}

impl Trust {
    pub(super) fn parse(
        authorities: &Source,
        crl: Option<&Source>,
        is_required: bool,
    ) -> Result<Self, ConfigError> {
        let mut roots = RootCertStore::empty();
        for der in authorities.parse(pem::certificates)? {
            let malformed = |error| authorities.refuse(format!("has a bad certificate: {error}"));
            roots.add(der).map_err(malformed)?;
        }
        let mut lists = crl.map(|crl| crl.parse(pem::revocation_lists)).transpose()?;
        if let Some(lists) = &mut lists {
            // Only an authority's first list is consulted, and a new one may have been appended.
            lists.reverse();
            lists.sort_by_cached_key(|list| Reverse(issue_time(list)));
        }
        let mut builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
            .with_crls(lists.into_iter().flatten());
        if !is_required {
            builder = builder.allow_unauthenticated();
        }
        let build = |builder: ClientCertVerifierBuilder| {
            builder.build().map_err(|error| {
                crl.unwrap_or(authorities).refuse(format!(
                    "{error}; a revocation list must be version 2, which openssl ca writes once \
                     its settings have crlnumber"
                ))
            })
        };
        let lenient = crl.map(|_| build(builder.clone().allow_unknown_revocation_status()));
        Ok(Self {
            issuer_verifier: lenient.transpose()?,
            verifier: build(builder.only_check_end_entity_revocation())?,
        })
    }

    /// Whether `verify` looks at more of this chain than the handshake did.
    pub(super) fn has_more_to_check(&self, chain: &[CertificateDer<'_>]) -> bool {
        self.issuer_verifier.is_some() && chain.len() > 1
    }

    pub(super) fn verify(&self, chain: &[CertificateDer<'_>]) -> Result<(), CertificateFault> {
        let (own, issuers) = chain.split_first().ok_or(CertificateFault::Untrusted)?;
        let second = self.issuer_verifier.as_ref().filter(|_| self.has_more_to_check(chain));
        for verifier in [&self.verifier].into_iter().chain(second) {
            let verdict = verifier.verify_client_cert(own, issuers, UnixTime::now());
            verdict.map_err(|error| explain::certificate(&error))?;
        }
        Ok(())
    }
}

fn issue_time(list: &CertificateRevocationListDer<'_>) -> Option<std::time::Duration> {
    let list = CertificateList::<Raw>::from_der(list).ok()?;
    Some(list.tbs_cert_list.this_update.to_unix_duration())
}

/// The common name, or else the first DNS name, if it could be an MQTT user name.
pub(super) fn name_in(der: &CertificateDer<'_>) -> Option<String> {
    let name = match Certificate::from_der(der).ok()?.tbs_certificate().subject().common_name() {
        Ok(Some(name)) => name.value().into_owned(),
        Ok(None) => webpki::EndEntityCert::try_from(der).ok()?.valid_dns_names().next()?.to_owned(),
        Err(_) => return None,
    };
    let is_usable = (1..=usize::from(u16::MAX)).contains(&name.len());
    (is_usable && !name.contains(char::is_control)).then_some(name)
}
