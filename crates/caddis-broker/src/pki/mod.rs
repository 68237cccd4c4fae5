//! Certificates: reading them, and judging those that a peer shows.
//!
//! webpki judges every chain first. What it turns down for its form alone gets a second look, if the
//! settings allow that. Every signature is checked by ring or RustCrypto.

mod certificate;
#[cfg(any(feature = "bridge", feature = "callback"))]
mod client;
mod legacy;
mod names;
mod p521_key;
pub(crate) mod pem;
mod revocation;
mod signatures;
mod trust;

use std::sync::Arc;

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::{ALL_VERSIONS, SupportedProtocolVersion, version};

use crate::config::TlsVersion;
pub(crate) use certificate::Certificate;
#[cfg(feature = "bridge")]
pub(crate) use client::expiry_in;
#[cfg(any(feature = "bridge", feature = "callback"))]
pub(crate) use client::{ClientOptions, client_settings};
pub(crate) use names::{subject_of, user_in};
pub(crate) use revocation::Revocations;
pub(crate) use trust::{Leniency, Trust, fault_of};

// ring has no post-quantum key exchange, but needs no build tools beyond a C compiler.
#[allow(deprecated)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub(crate) fn versions_from(lowest: TlsVersion) -> &'static [&'static SupportedProtocolVersion] {
    static ONLY_1_3: [&SupportedProtocolVersion; 1] = [&version::TLS13];
    match lowest {
        TlsVersion::V1_2 => ALL_VERSIONS,
        TlsVersion::V1_3 => &ONLY_1_3,
    }
}
