//! TLS 1.2 and 1.3, with settings that can be replaced under running connections.

pub(super) mod explain;
mod identity;
mod renewal;
mod source;
mod trust;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::server::NoServerSessionStorage;
use tokio_rustls::rustls::sign::SingleCertAndKey;
use tokio_rustls::server::TlsStream;

use super::handshake::{Failure, Opened};
use super::{Files, Stream};
use crate::config::pem::provider;
use crate::config::{ConfigError, Listener};
use crate::events::{CertificateFault, ClientCertificate, CloseCause, HandshakeFault, Opening};
use identity::Identity;
pub(crate) use renewal::Watch;
use source::{Fingerprint, Pair, Parsed};
use trust::Trust;

/// The TLS side of one listener.
pub(crate) struct Tls {
    files: Files,
    current: Mutex<Arc<Loaded>>,
}

/// A listener's files, read and checked.
pub(crate) struct Loaded {
    listener: Listener,
    identity: Parsed<Identity>,
    trust: Parsed<Option<Trust>>,
    config: Arc<ServerConfig>,
}

/// The chain that a client has shown.
pub(super) struct Presented {
    tls: Arc<Tls>,
    chain: Box<[CertificateDer<'static>]>,
    name: Option<Box<str>>,
    /// The files that it last passed under. While they stay, a review costs no signature check.
    passed: Mutex<Option<Fingerprint>>,
}

impl Tls {
    pub(super) fn new(listener: &Listener, files: &Files) -> Result<Arc<Self>, ConfigError> {
        let current = Mutex::new(Arc::new(Loaded::read(listener, files)?));
        Ok(Arc::new(Self { files: files.clone(), current }))
    }

    /// Reads the files that `listener` names, and changes nothing.
    pub(crate) fn load(&self, listener: &Listener) -> Result<Loaded, ConfigError> {
        Loaded::read(listener, &self.files)
    }

    pub(crate) fn install(&self, loaded: Loaded) {
        *self.current.lock() = Arc::new(loaded);
    }

    fn current(&self) -> Arc<Loaded> {
        self.current.lock().clone()
    }

    /// Runs the handshake, and waits for the first bytes inside it.
    pub(super) async fn accept(
        self: &Arc<Self>,
        socket: TcpStream,
    ) -> Result<(TlsStream<TcpStream>, Opening, Option<Presented>), Failure> {
        let loaded = self.current();
        let accepting = TlsAcceptor::from(loaded.config.clone()).accept(socket).into_fallible();
        let mut stream = accepting
            .await
            .map_err(|(error, socket)| Failure::new(explain::handshake(error), socket))?;
        let chain = stream.get_ref().1.peer_certificates();
        let presented = match chain.map(|chain| self.present(chain, &loaded)).transpose() {
            Ok(presented) => presented,
            Err(fault) => return Err(Failure::new(HandshakeFault::from(fault), stream)),
        };
        let opening = match stream.fill_buf().await {
            Ok(bytes @ [_, ..]) => Opening::of(bytes),
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                return Err(explain::handshake(error).into());
            }
            _ => return Err(CloseCause::Silent.into()),
        };
        Ok((stream, opening, presented))
    }

    fn present(
        self: &Arc<Self>,
        chain: &[CertificateDer<'static>],
        loaded: &Loaded,
    ) -> Result<Presented, CertificateFault> {
        let name = || chain.first().and_then(trust::name_in).ok_or(CertificateFault::Nameless);
        let name = loaded.listener.cert_as_user.then(name).transpose()?;
        let is_checked =
            loaded.trust.value.as_ref().as_ref().is_some_and(|by| !by.has_more_to_check(chain));
        Ok(Presented {
            tls: self.clone(),
            chain: chain.into(),
            name: name.map(String::into_boxed_str),
            passed: Mutex::new(is_checked.then_some(loaded.trust.fingerprint)),
        })
    }
}

/// Ends the handshakes. The certificate may have been revoked while the client dawdled.
pub(super) fn opened(
    stream: Box<dyn Stream>,
    presented: Option<Presented>,
) -> Result<Opened, Failure> {
    match presented.as_ref().map_or(Ok(()), Presented::verify) {
        Ok(()) => Ok(Opened::Wrapped(stream, presented.map(|chain| Arc::new(chain) as _))),
        Err(fault) => Err(Failure::new(HandshakeFault::from(fault), stream)),
    }
}

impl Presented {
    fn verify(&self) -> Result<(), CertificateFault> {
        let Parsed { value: trust, fingerprint } = self.tls.current().trust.clone();
        let mut passed = self.passed.lock();
        if *passed != Some(fingerprint) {
            trust.as_ref().as_ref().ok_or(CertificateFault::Untrusted)?.verify(&self.chain)?;
            *passed = Some(fingerprint);
        }
        Ok(())
    }
}

impl ClientCertificate for Presented {
    fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    fn check(&self) -> Result<(), String> {
        self.verify().map_err(|fault| HandshakeFault::from(fault).to_string())
    }
}

impl Loaded {
    fn read(listener: &Listener, files: &Files) -> Result<Self, ConfigError> {
        let [identity, trust] = read_pairs(listener, files);
        Self::new(listener, parse_identity(listener, &identity)?, parse_trust(listener, &trust)?)
    }

    fn new(
        listener: &Listener,
        identity: Parsed<Identity>,
        trust: Parsed<Option<Trust>>,
    ) -> Result<Self, ConfigError> {
        let failed = |error| ConfigError::new(format!("{listener} cannot set up TLS: {error}"));
        let builder = ServerConfig::builder_with_provider(provider());
        let builder = builder.with_safe_default_protocol_versions().map_err(failed)?;
        let builder = match &*trust.value {
            Some(trust) => builder.with_client_cert_verifier(trust.verifier.clone()),
            None => builder.with_no_client_auth(),
        };
        let key = SingleCertAndKey::from(identity.value.key.clone());
        let mut config = builder.with_cert_resolver(Arc::new(key));
        config.session_storage = Arc::new(NoServerSessionStorage {});
        // A resumed session shows no certificate, so it would outlive revocation and expiry.
        config.send_tls13_tickets = usize::from(trust.value.is_none());
        if trust.value.is_none() {
            config.ticketer = ring::Ticketer::new().map_err(failed)?;
        }
        Ok(Self { listener: listener.clone(), identity, trust, config: Arc::new(config) })
    }
}

fn read_pairs(listener: &Listener, files: &Files) -> [Pair; 2] {
    let Listener { cert, key, client_ca, crl, .. } = listener;
    [[cert, key], [client_ca, crl]].map(|paths| Pair::read(paths, files))
}

fn parse_identity(listener: &Listener, pair: &Pair) -> Result<Parsed<Identity>, ConfigError> {
    let [Some(cert), Some(key)] = &pair.0 else {
        let problem = "needs cert and key, under [[listeners]] in the settings file";
        return Err(ConfigError::new(format!("{listener} {problem}")));
    };
    Ok(Parsed::new(Identity::parse(cert, key)?, pair))
}

fn parse_trust(listener: &Listener, pair: &Pair) -> Result<Parsed<Option<Trust>>, ConfigError> {
    let [authorities, crl] = &pair.0;
    let parse = |authorities| Trust::parse(authorities, crl.as_ref(), listener.require_client_cert);
    Ok(Parsed::new(authorities.as_ref().map(parse).transpose()?, pair))
}
