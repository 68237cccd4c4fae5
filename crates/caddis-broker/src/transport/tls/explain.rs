//! From the errors of rustls to causes that say what to mend.

use std::io;

use tokio_rustls::rustls::{AlertDescription, Error};

use crate::events::{CloseCause, HandshakeFault};
use crate::pki::fault_of;
use crate::transport::handshake::interrupted;

pub(super) fn handshake(error: io::Error) -> CloseCause {
    let error = match error.downcast::<Error>() {
        Ok(error) => error,
        Err(error) => return interrupted(error, "the TLS handshake"),
    };
    CloseCause::Handshake(match error {
        Error::NoCertificatesPresented => HandshakeFault::NoCertificate,
        Error::InvalidCertificate(error) => fault_of(&error).into(),
        Error::AlertReceived(AlertDescription::UnknownCA) => HandshakeFault::Distrusted(
            "since it does not trust the authority, or the issuers are in neither cert nor chain",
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
