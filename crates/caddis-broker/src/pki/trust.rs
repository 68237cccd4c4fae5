//! Whose certificates are accepted, from clients and from servers alike.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage};

use super::legacy::{Checker, Role};
use super::signatures::{self, Algorithms};
use super::{Certificate, Revocations, names};
use crate::events::CertificateFault;

/// More than any path has, with room for a peer that sends its whole bundle.
const MAX_SHOWN: usize = 32;
/// The end of the year 9999, after which a time cannot be written.
const LAST_SECOND: u64 = 253_402_300_799;

/// The checks that the settings give up. docs/security.md says what each costs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Leniency {
    pub(crate) legacy: bool,
    pub(crate) weak: bool,
    pub(crate) any_date: bool,
    pub(crate) any_name: bool,
    pub(crate) no_certificate: bool,
}

pub(crate) struct Trust {
    /// Empty if it is the public authorities that are trusted.
    certificates: Vec<Certificate>,
    anchors: Vec<TrustAnchor<'static>>,
    hints: Vec<DistinguishedName>,
    revocations: Option<Revocations>,
    leniency: Leniency,
    algorithms: Algorithms,
}

impl Trust {
    pub(crate) fn expiry(&self) -> Option<SystemTime> {
        self.certificates.iter().map(|certificate| certificate.term().1).min()
    }

    /// The error is worded to follow the name of the file.
    pub(crate) fn new(
        trusted: &[CertificateDer<'_>],
        revocations: Option<Revocations>,
        leniency: Leniency,
    ) -> Result<Self, String> {
        let mut trust = Self { revocations, ..Self::of_anchors(Vec::new(), leniency) };
        for der in trusted {
            let (anchor, parsed) = (webpki::anchor_from_trusted_cert(der), Certificate::parse(der));
            // One that says that it is no authority is trusted only as itself.
            let may_issue = parsed.as_ref().map_or(true, |it| it.is_authority() != Some(false));
            if let Ok(anchor) = anchor {
                trust.hints.push(DistinguishedName::in_sequence(&anchor.subject));
                trust.anchors.extend(may_issue.then(|| anchor.to_owned()));
            }
            trust.certificates.extend(parsed);
        }
        if trust.anchors.is_empty() && trust.certificates.is_empty() {
            return Err("holds no certificate that can be used".to_owned());
        }
        // A request that names them all must fit in a handshake message.
        if trust.hints.iter().map(|name| name.as_ref().len() + 2).sum::<usize>() > 60_000 {
            trust.hints.clear();
        }
        Ok(trust)
    }

    pub(super) fn of_anchors(anchors: Vec<TrustAnchor<'static>>, leniency: Leniency) -> Self {
        let (certificates, hints, revocations) = Default::default();
        let algorithms = Algorithms::new(leniency.weak);
        Self { certificates, anchors, hints, revocations, leniency, algorithms }
    }

    pub(crate) fn verify_client(
        &self,
        own: &CertificateDer<'_>,
        shown: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), CertificateFault> {
        self.verify(own, shown, Role::Client, now).map(drop)
    }

    fn checker(&self, role: Role, now: UnixTime) -> Checker<'_> {
        let now = (!self.leniency.any_date).then(|| time_of(now));
        Checker { authorities: &self.certificates, algorithms: self.algorithms, role, now }
    }

    /// True if it is trusted as itself, and not for its issuer.
    fn verify(
        &self,
        own: &CertificateDer<'_>,
        shown: &[CertificateDer<'_>],
        role: Role,
        now: UnixTime,
    ) -> Result<bool, CertificateFault> {
        let shown = &shown[..shown.len().min(MAX_SHOWN)];
        let checker = self.checker(role, now);
        // A listener's file may hold a client's certificate by accident, in a chain.
        let itself = self.certificates.iter().find(|it| it.der == **own);
        if let Some(own) = itself.filter(|it| role == Role::Server || it.names_as_issuer(it)) {
            checker.check(own)?;
            return self.check_revocation(&[own, own]).map(|()| true);
        }

        let fault = match self.verify_strictly(own, shown, role, now) {
            Ok(()) => return Ok(false),
            Err(fault) => fault,
        };
        let deserves_another_look = match fault {
            CertificateFault::Version1
            | CertificateFault::IsAuthority
            | CertificateFault::CriticalExtension
            | CertificateFault::Untrusted => self.leniency.legacy,
            CertificateFault::Expired(_) | CertificateFault::NotYetValid(_) => {
                self.leniency.any_date
            }
            _ => false,
        };
        // Nobody should be told to set legacy_certs for a server that it would not let pass.
        let is_of_form =
            matches!(fault, CertificateFault::Version1 | CertificateFault::IsAuthority);
        let needs_path = deserves_another_look || (is_of_form && role == Role::Server);
        let Some(own) = needs_path.then(|| Certificate::parse(own).ok()).flatten() else {
            return Err(fault);
        };
        let shown: Vec<_> = shown.iter().filter_map(|der| Certificate::parse(der).ok()).collect();
        if !deserves_another_look {
            return Err(checker.find_path(&own, &shown).err().unwrap_or(fault));
        }
        // webpki stops at the dates, before it would come to this.
        if !self.leniency.legacy && own.is_authority() == Some(true) {
            return Err(CertificateFault::IsAuthority);
        }
        self.check_revocation(&checker.find_path(&own, &shown)?).map(|()| false)
    }

    fn verify_strictly(
        &self,
        own: &CertificateDer<'_>,
        shown: &[CertificateDer<'_>],
        role: Role,
        now: UnixTime,
    ) -> Result<(), CertificateFault> {
        let explain = |error| {
            // webpki gives no dates for a certificate that ends before it begins.
            let parsed = || Certificate::parse(own).ok();
            let own = (error == webpki::Error::InvalidCertValidity).then(parsed).flatten();
            own.and_then(|it| it.check_dates(time_of(now)).err())
                .unwrap_or_else(|| explain(error, role))
        };
        let usage =
            if role == Role::Client { KeyUsage::client_auth() } else { KeyUsage::server_auth() };
        let entity = EndEntityCert::try_from(own).map_err(explain)?;
        let path = entity.verify_for_usage(
            self.algorithms.0,
            &self.anchors,
            shown,
            now,
            usage,
            None,
            None,
        );
        let path = path.map_err(explain)?;
        if self.revocations.is_none() && !self.leniency.legacy {
            return Ok(());
        }

        let issuers = path.intermediate_certificates().map(|it| it.der());
        let below = [entity.der()].into_iter().chain(issuers).map(|der| Certificate::parse(&der));
        let below: Result<Vec<_>, _> = below.collect();
        let below = below.map_err(|error| CertificateFault::Other(error.to_string()))?;
        let is_anchor = |it: &&Certificate| {
            let der = CertificateDer::from(it.der.as_slice());
            it.key.ends_with(&path.anchor().subject_public_key_info)
                && webpki::anchor_from_trusted_cert(&der).is_ok_and(|it| it == *path.anchor())
        };
        // An authority may be listed both as it was and as it was renewed.
        let mut outcome = Err(CertificateFault::NoRevocationList);
        for anchor in self.certificates.iter().filter(is_anchor) {
            let path: Vec<_> = below.iter().chain([anchor]).collect();
            let checker = Some(self.checker(role, now)).filter(|_| self.leniency.legacy);
            outcome = checker.map_or(Ok(()), |checker| checker.check_as_openssl(&path));
            if outcome.is_ok() {
                return self.check_revocation(&path);
            }
        }
        outcome
    }

    fn check_revocation(&self, path: &[&Certificate]) -> Result<(), CertificateFault> {
        self.revocations.as_ref().map_or(Ok(()), |lists| lists.check(path))
    }

    fn verify_handshake(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
        is_tls_1_3: bool,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = match EndEntityCert::try_from(own) {
            Ok(entity) => entity.subject_public_key_info().to_vec(),
            Err(_) => Certificate::parse(own).map_err(|_| CertificateError::BadEncoding)?.key,
        };
        let scheme = (signed.scheme, is_tls_1_3);
        let is_right = self.algorithms.verify_handshake(&key, scheme, message, signed.signature());
        is_right
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateFault::BadSignature.into())
    }
}

/// What rustls asks of a verifier of either side.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            own: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify_handshake(message, own, signed, false)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            own: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify_handshake(message, own, signed, true)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            signatures::schemes()
        }
    };
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        !self.leniency.no_certificate
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        shown: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify_client(own, shown, now)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        shown: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let is_itself_trusted = self.verify(own, shown, Role::Server, now)?;
        let has_name = EndEntityCert::try_from(own)
            .is_ok_and(|entity| entity.verify_is_valid_for_subject_name(host).is_ok());
        // webpki applies no name constraint to a common name.
        let is_constrained = || {
            let mut shown = shown.iter().map(|der| webpki::anchor_from_trusted_cert(der));
            shown.any(|it| it.is_ok_and(|it| it.name_constraints.is_some()))
                || (!self.certificates.is_empty()
                    && self.anchors.iter().any(|it| it.name_constraints.is_some()))
        };
        let is_lenient = || {
            is_itself_trusted
                || (self.leniency.legacy && !self.certificates.is_empty() && !is_constrained())
        };
        let has_it_elsewhere =
            || Certificate::parse(own).is_ok_and(|own| names::is_for_host(&own, &host.to_str()));
        if self.leniency.any_name || has_name || (is_lenient() && has_it_elsewhere()) {
            return Ok(ServerCertVerified::assertion());
        }
        Err(CertificateFault::WrongName { is_in_common_name: has_it_elsewhere() }.into())
    }

    handshake_signatures!();
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trust").finish_non_exhaustive()
    }
}

fn time_of(time: UnixTime) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs().min(LAST_SECOND))
}

fn explain(error: webpki::Error, role: Role) -> CertificateFault {
    use webpki::Error::*;
    match error {
        CertExpired { not_after, .. } => CertificateFault::Expired(time_of(not_after)),
        CertNotValidYet { not_before, .. } => CertificateFault::NotYetValid(time_of(not_before)),
        UnknownIssuer => CertificateFault::Untrusted,
        RequiredEkuNotFoundContext(_) => CertificateFault::WrongPurpose(if role == Role::Client {
            "clientAuth"
        } else {
            "serverAuth"
        }),
        InvalidSignatureForPublicKey
        | UnsupportedSignatureAlgorithmContext(_)
        | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => CertificateFault::BadSignature,
        UnsupportedCertVersion => CertificateFault::Version1,
        UnsupportedCriticalExtension => CertificateFault::CriticalExtension,
        CaUsedAsEndEntity => CertificateFault::IsAuthority,
        EndEntityUsedAsCa => CertificateFault::IssuerIsNoAuthority,
        _ => CertificateFault::Other(error.to_string()),
    }
}

/// rustls chooses the alert by its own errors, so those stand for the faults that they can.
impl From<CertificateFault> for Error {
    fn from(fault: CertificateFault) -> Self {
        let unix = |time: SystemTime| {
            UnixTime::since_unix_epoch(
                time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
            )
        };
        Self::InvalidCertificate(match fault {
            CertificateFault::Expired(end) => {
                CertificateError::ExpiredContext { time: UnixTime::now(), not_after: unix(end) }
            }
            CertificateFault::Revoked => CertificateError::Revoked,
            CertificateFault::Untrusted => CertificateError::UnknownIssuer,
            CertificateFault::BadSignature => CertificateError::BadSignature,
            _ => CertificateError::Other(OtherError(Arc::new(fault))),
        })
    }
}

pub(crate) fn fault_of(error: &CertificateError) -> CertificateFault {
    match error {
        CertificateError::ExpiredContext { not_after, .. } => {
            CertificateFault::Expired(time_of(*not_after))
        }
        CertificateError::Revoked => CertificateFault::Revoked,
        CertificateError::UnknownIssuer => CertificateFault::Untrusted,
        CertificateError::BadSignature => CertificateFault::BadSignature,
        CertificateError::Other(other) => {
            other.0.downcast_ref().cloned().unwrap_or(CertificateFault::Other(other.to_string()))
        }
        _ => CertificateFault::Other(error.to_string()),
    }
}
