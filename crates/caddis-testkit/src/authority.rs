//! A certificate authority that lives as long as one test broker.

use std::fmt;
use std::path::PathBuf;

use caddis_broker::config::Listener;
use caddis_broker::internal::Files;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};

/// Stand-ins for paths. The broker finds their texts in memory.
const CA_FILE: &str = "(generated ca)";
const CERT_FILE: &str = "(generated cert)";
const KEY_FILE: &str = "(generated key)";

/// A certificate that a [`TestBroker`](crate::TestBroker) trusts, with its key.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClientCertificate {
    /// The certificate, in PEM.
    pub cert_pem: String,
    /// Its P-256 key, as PKCS#8 in PEM.
    pub key_pem: String,
}

impl fmt::Debug for ClientCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientCertificate").finish_non_exhaustive()
    }
}

pub(crate) struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    pub(crate) pem: String,
    pub(crate) files: Files,
}

impl Authority {
    /// Gives a certificate to each TLS listener that has none, and asks for `client_certificates`
    /// on the first. Nothing is made if no listener needs it.
    pub(crate) fn equip(listeners: &mut [Listener], client_certificates: bool) -> Option<Self> {
        if let Some(first) = listeners.first_mut().filter(|_| client_certificates) {
            (first.client_ca, first.cert_as_user) = (Some(CA_FILE.into()), true);
        }
        let mut hosts = Vec::new();
        for listener in listeners {
            if listener.scheme().has_tls() && listener.cert.is_none() && listener.key.is_none() {
                (listener.cert, listener.key) = (Some(CERT_FILE.into()), Some(KEY_FILE.into()));
                hosts.push(listener.host().to_owned());
            }
        }
        (client_certificates || !hosts.is_empty()).then(|| made(Self::new(hosts)))
    }

    fn new(mut hosts: Vec<String>) -> Result<Self, rcgen::Error> {
        let mut params = named("Caddis test authority", Vec::new())?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;
        let mut this = Self { pem: issuer.pem(), issuer, files: Files::new() };

        hosts.retain(|host| host != "*");
        hosts.extend(["localhost", "127.0.0.1", "::1"].map(str::to_owned));
        hosts.sort_unstable();
        hosts.dedup();
        let (cert, key) = this.issue("localhost", hosts, ExtendedKeyUsagePurpose::ServerAuth)?;
        let files = [(CA_FILE, this.pem.clone()), (CERT_FILE, cert), (KEY_FILE, key)];
        this.files = files.map(|(name, text)| (PathBuf::from(name), text)).into();
        Ok(this)
    }

    pub(crate) fn client_certificate(&self, name: &str) -> ClientCertificate {
        let issued = self.issue(name, Vec::new(), ExtendedKeyUsagePurpose::ClientAuth);
        let (cert_pem, key_pem) = made(issued);
        ClientCertificate { cert_pem, key_pem }
    }

    fn issue(
        &self,
        name: &str,
        hosts: Vec<String>,
        purpose: ExtendedKeyUsagePurpose,
    ) -> Result<(String, String), rcgen::Error> {
        let (mut params, key) = (named(name, hosts)?, KeyPair::generate()?);
        params.extended_key_usages = vec![purpose];
        // Strict clients, such as Python from 3.13, insist on these.
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        Ok((params.signed_by(&key, &self.issuer)?.pem(), key.serialize_pem()))
    }
}

fn named(name: &str, hosts: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

/// Hosts are ASCII, so only a system without randomness can fail.
fn made<T>(outcome: Result<T, rcgen::Error>) -> T {
    outcome.unwrap_or_else(|error| panic!("cannot make a certificate: {error}"))
}
