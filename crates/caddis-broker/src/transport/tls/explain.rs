//! From the errors of rustls to causes that say what to mend.

use std::io;
use std::time::{Duration, SystemTime};

use tokio_rustls::rustls::pki_types::UnixTime;
use tokio_rustls::rustls::{AlertDescription, CertificateError, Error};

use crate::events::{CertificateFault, CloseCause, HandshakeFault};
use crate::transport::handshake::interrupted;

/// The end of the year 9999, after which a time cannot be written.
const LAST_SECOND: u64 = 253_402_300_799;

pub(super) fn handshake(error: io::Error) -> CloseCause {
    let error = match error.downcast::<Error>() {
        Ok(error) => error,
        Err(error) => return interrupted(error, "the TLS handshake"),
    };
    CloseCause::Handshake(match error {
        Error::NoCertificatesPresented => HandshakeFault::NoCertificate,
        Error::InvalidCertificate(_) | Error::InvalidCertRevocationList(_) => {
            certificate(&error).into()
        }
        Error::AlertReceived(AlertDescription::UnknownCA) => HandshakeFault::Distrusted(
            "since it does not trust the authority, or cert lacks the chain",
        ),
        Error::AlertReceived(AlertDescription::CertificateExpired) => {
            HandshakeFault::Distrusted("as expired")
        }
        Error::AlertReceived(
            AlertDescription::BadCertificate
            | AlertDescription::CertificateUnknown
            | AlertDescription::UnsupportedCertificate,
        ) => HandshakeFault::Distrusted("perhaps for its host name, its dates or its authority"),
        Error::PeerIncompatible(why) => HandshakeFault::Incompatible(format!("{why:?}")),
        _ => HandshakeFault::Tls(error.to_string()),
    })
}

pub(in crate::transport) fn certificate(error: &Error) -> CertificateFault {
    let time = |time: &UnixTime| {
        SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs().min(LAST_SECOND))
    };
    let error = match error {
        Error::InvalidCertificate(error) => error,
        Error::InvalidCertRevocationList(error) => {
            return CertificateFault::BadRevocationList(format!("{error:?}"));
        }
        _ => return CertificateFault::Other(error.to_string()),
    };
    match error {
        CertificateError::ExpiredContext { not_after, .. } => {
            CertificateFault::Expired(time(not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => {
            CertificateFault::NotYetValid(time(not_before))
        }
        CertificateError::Revoked => CertificateFault::Revoked,
        CertificateError::UnknownRevocationStatus => CertificateFault::NoRevocationList,
        CertificateError::UnknownIssuer => CertificateFault::Untrusted,
        CertificateError::InvalidPurposeContext { .. } => CertificateFault::WrongPurpose,
        CertificateError::BadSignature
        | CertificateError::UnsupportedSignatureAlgorithmContext { .. }
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            CertificateFault::BadSignature
        }
        CertificateError::Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::UnsupportedCertVersion) => CertificateFault::Version1,
            Some(webpki::Error::CaUsedAsEndEntity) => CertificateFault::IsAuthority,
            _ => CertificateFault::Other(other.to_string()),
        },
        _ => CertificateFault::Other(error.to_string()),
    }
}
