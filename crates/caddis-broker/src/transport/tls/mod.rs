//! TLS 1.2 and 1.3, with settings that can be replaced under running connections.

mod explain;
mod identity;
pub(super) mod records;
mod renewal;
mod source;

use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::{Accepted, Acceptor, NoServerSessionStorage};
use tokio_rustls::rustls::sign::SingleCertAndKey;
use tokio_rustls::server::{StartHandshake, TlsStream};

use super::handshake::{Failure, Opened};
use super::{Files, Stream};
use crate::config::{ConfigError, Listener};
use crate::events::{CertificateFault, ClientCertificate, CloseCause, HandshakeFault, Opening};
use crate::pki::{self, Certificate, Leniency, Revocations, Trust, pem, provider, versions_from};
use identity::Identity;
pub(crate) use renewal::Watch;
use source::{FileSet, Fingerprint, Parsed};

/// The TLS side of one listener.
pub(crate) struct Tls {
    files: Files,
    current: Mutex<Arc<Loaded>>,
}

/// A listener's files, read and checked.
pub(crate) struct Loaded {
    listener: Listener,
    identity: Parsed<Identity>,
    trust: Parsed<Option<Arc<Trust>>>,
    config: Arc<ServerConfig>,
}

/// The chain that a client has shown.
pub(super) struct Presented {
    tls: Arc<Tls>,
    chain: Box<[CertificateDer<'static>]>,
    name: Option<Box<str>>,
    /// The files that it last passed under. While they stay, a review costs no signature check.
    passed: Mutex<Fingerprint>,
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

    /// The earliest end in the listener's own chain, and among the authorities of its clients.
    pub(crate) fn expiries(&self) -> (Option<SystemTime>, Option<SystemTime>) {
        let Loaded { identity, trust, .. } = &*self.current();
        (identity.value.expiry(), trust.value.as_deref().and_then(Trust::expiry))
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
        let mut stream = shake_hands(socket, &loaded).await?;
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
        let Listener { cert_as_user, subject_as_user, .. } = loaded.listener;
        let name = || {
            let own = Certificate::parse(chain.first()?).ok()?;
            if subject_as_user { pki::subject_of(&own) } else { pki::user_in(&own) }
        };
        let name = cert_as_user.then(|| name().ok_or(CertificateFault::Nameless)).transpose()?;
        Ok(Presented {
            tls: self.clone(),
            chain: chain.into(),
            name: name.map(String::into_boxed_str),
            passed: Mutex::new(loaded.trust.fingerprint),
        })
    }
}

/// The ClientHello, and all the bytes that were read for it. rustls bounds their number.
async fn read_hello(mut socket: TcpStream) -> Result<(TcpStream, Accepted, Vec<u8>), Failure> {
    let (mut acceptor, mut input, mut used) = (Acceptor::default(), Vec::with_capacity(512), 0);
    loop {
        if used == input.len()
            && socket.read_buf(&mut input).await.map_err(explain::handshake)? == 0
        {
            return Err(explain::handshake(std::io::ErrorKind::UnexpectedEof.into()).into());
        }
        used += acceptor.read_tls(&mut &input[used..]).map_err(explain::handshake)?;
        match acceptor.accept() {
            Ok(Some(hello)) if used == input.len() => return Ok((socket, hello, input)),
            Ok(Some(_)) => {
                let words = "the client sent more before it was answered".to_owned();
                return Err(Failure::new(HandshakeFault::Tls(words), socket));
            }
            Ok(None) => {}
            Err((error, mut alert)) => {
                let (cause, mut reply) =
                    (explain::handshake(std::io::Error::other(error)), Vec::new());
                let _ = alert.write_all(&mut reply);
                return Err(Failure::new(cause, socket).with_reply(reply));
            }
        }
    }
}

async fn shake_hands(socket: TcpStream, loaded: &Loaded) -> Result<TlsStream<TcpStream>, Failure> {
    let (socket, hello, input) = read_hello(socket).await?;
    let limit =
        records::asked_size(&input).into_iter().chain(loaded.listener.max_record_size).min();
    drop(input);
    let (mut config, mut flight) = (loaded.config.clone(), Vec::new());
    if let Some(limit) = limit {
        Arc::make_mut(&mut config).max_fragment_size = Some(records::fragment_size(limit));
    }
    let mut accepting =
        StartHandshake::from_parts(hello, socket).into_stream_with(config, |session| {
            while limit.is_some() && session.write_tls(&mut flight).is_ok_and(|length| length > 0) {
            }
        });
    if let (Some(limit), Some(socket)) = (limit, accepting.get_mut()) {
        socket.write_all(&records::reframe(&flight, limit)).await.map_err(explain::handshake)?;
    }
    let accepted = accepting.into_fallible().await;
    accepted.map_err(|(error, socket)| Failure::new(explain::handshake(error), socket))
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
        if *passed != fingerprint {
            let both = trust.as_ref().as_ref().zip(self.chain.split_first());
            let (trust, (own, issuers)) = both.ok_or(CertificateFault::Untrusted)?;
            trust.verify_client(own, issuers, UnixTime::now())?;
            *passed = fingerprint;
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
        let [identity, trust] = read_sets(listener, files);
        Self::new(listener, parse_identity(listener, &identity)?, parse_trust(listener, &trust)?)
    }

    fn new(
        listener: &Listener,
        identity: Parsed<Identity>,
        trust: Parsed<Option<Arc<Trust>>>,
    ) -> Result<Self, ConfigError> {
        let failed = |error| ConfigError::new(format!("{listener} cannot set up TLS: {error}"));
        let builder = ServerConfig::builder_with_provider(provider());
        let builder = builder
            .with_protocol_versions(versions_from(listener.min_tls_version))
            .map_err(failed)?;
        let builder = match &*trust.value {
            Some(trust) => builder.with_client_cert_verifier(trust.clone()),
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

fn read_sets(listener: &Listener, files: &Files) -> [FileSet; 2] {
    let Listener { cert, key, chain, client_ca, crl, .. } = listener;
    [[cert, key, chain], [client_ca, crl, &None]].map(|paths| FileSet::read(paths, files))
}

fn parse_identity(listener: &Listener, set: &FileSet) -> Result<Parsed<Identity>, ConfigError> {
    let [Some(cert), Some(key), issuers] = &set.0 else {
        let problem = "needs cert and key, under [[listeners]] in the settings file";
        return Err(ConfigError::new(format!("{listener} {problem}")));
    };
    Ok(Parsed::new(Identity::parse(cert, key, issuers.as_ref())?, set))
}

fn parse_trust(
    listener: &Listener,
    set: &FileSet,
) -> Result<Parsed<Option<Arc<Trust>>>, ConfigError> {
    let [Some(authorities), crl, _] = &set.0 else { return Ok(Parsed::new(None, set)) };
    let leniency = Leniency {
        legacy: listener.legacy_certs,
        weak: listener.weak_certs,
        any_date: !listener.verify_dates,
        no_certificate: !listener.require_client_cert,
        ..Leniency::default()
    };
    let trusted = authorities.parse(pem::certificates)?;
    let lists = |text: &str| Revocations::parse(&pem::revocation_lists(text)?);
    let trust =
        Trust::new(&trusted, crl.as_ref().map(|crl| crl.parse(lists)).transpose()?, leniency);
    let trust = trust.map_err(|problem| authorities.refuse(problem))?;
    Ok(Parsed::new(Some(Arc::new(trust)), set))
}
