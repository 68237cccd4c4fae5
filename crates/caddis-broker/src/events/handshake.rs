//! What can go wrong below MQTT: in a PROXY header, in TLS or in WebSocket.

use std::fmt;
use std::time::SystemTime;

use caddis_codec::wire::Quoted;
use humantime::format_rfc3339_seconds;

/// Why a connection did not get as far as MQTT.
#[derive(Debug, thiserror::Error)]
#[doc(hidden)]
pub enum HandshakeFault {
    #[error("the client {found}, but the listener expects {expected}")]
    Mismatch { found: Opening, expected: &'static str },
    #[error("the client closed the connection in the middle of {0}")]
    Abandoned(&'static str),

    #[error("the listener takes clients only through its proxies, and this address is not one")]
    NotAProxy,
    #[error("the listener has proxies, so it expects a PROXY header, but the proxy {0}")]
    NoProxyHeader(Opening),
    #[error("the proxy's X-Forwarded-For header is malformed (forwarded_for)")]
    BadForwardedFor,
    #[error("the PROXY header is malformed")]
    BadProxyHeader,

    #[error("the client's certificate {0}")]
    Certificate(#[from] CertificateFault),
    #[error("the client sent no certificate, and the listener requires one (require_client_cert)")]
    NoCertificate,
    #[error("the client refused the broker's certificate, {0}")]
    Distrusted(&'static str),
    #[error(
        "the client has no TLS version or cipher in common with the broker, which needs TLS 1.2 or \
         1.3 with ECDHE and AES-GCM or ChaCha20 ({0})"
    )]
    Incompatible(String),
    #[error("the TLS handshake failed: {0}")]
    Tls(String),

    #[error("the HTTP request is not a WebSocket upgrade: {}", Quoted(.0))]
    NotAnUpgrade(String),
    #[error("the HTTP request is larger than {0} bytes")]
    RequestTooLarge(usize),
    #[error("the client offers the WebSocket subprotocols {}, and not mqtt or mqttv3.1", Quoted(.0))]
    Subprotocols(String),
    #[error("the origin {} is not among the listener's origins", Quoted(.0))]
    OriginNotListed(String),
    #[error(
        "a page from {} may not use a loopback listener that asks for no login; to allow it, add \
         it to the listener's origins",
        Quoted(.0)
    )]
    ForeignOrigin(String),
}

/// What is wrong with a peer's certificate.
#[derive(Clone, Debug, thiserror::Error)]
#[doc(hidden)]
pub enum CertificateFault {
    #[error("expired at {}", format_rfc3339_seconds(*.0))]
    Expired(SystemTime),
    #[error("is not valid until {}", format_rfc3339_seconds(*.0))]
    NotYetValid(SystemTime),
    #[error("has been revoked (crl)")]
    Revoked,
    #[error("is from an authority that has no revocation list in crl")]
    NoRevocationList,
    #[error("was not issued by an authority in client_ca")]
    Untrusted,
    #[error("comes from one that {0}")]
    Issuer(Box<Self>),
    #[error("comes from one that may not issue certificates")]
    IssuerIsNoAuthority,
    #[error("is X.509 version 1; to accept it, set legacy_certs = true")]
    Version1,
    #[error("is marked as an authority's (CA:TRUE); to accept it, set legacy_certs = true")]
    IsAuthority,
    #[error(
        "has an unusual critical extension; legacy_certs = true accepts certificatePolicies and nsCertType"
    )]
    CriticalExtension,
    #[error("is meant for something else: its extendedKeyUsage lacks {0}")]
    WrongPurpose(&'static str),
    #[error(
        "has a signature that is wrong, or of a kind that is not accepted; if it rests on SHA-1 or on \
         1024-bit RSA, set weak_certs = true"
    )]
    BadSignature,
    #[error(
        "does not have the URL's host among its Subject Alternative Names; {}",
        if *is_in_common_name {
            "it has it in an older form, which legacy_certs = true accepts"
        } else {
            "verify_name = false checks only who issued it"
        }
    )]
    WrongName { is_in_common_name: bool },
    #[error("has no common name or DNS name that could be a user (cert_as_user)")]
    Nameless,
    #[error("is not acceptable: {0}")]
    Other(String),
}

/// A WebSocket frame that ends its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[doc(hidden)]
pub enum FrameFault {
    #[error(
        "MQTT must be sent in binary WebSocket frames, and this is a text frame [MQTT-6.0.0-1]"
    )]
    Text,
    #[error("a WebSocket frame {0} [RFC 6455, section 5]")]
    Malformed(&'static str),
}

/// The protocol that a connection's first bytes suggest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Opening {
    Mqtt,
    Tls,
    Http,
    Proxy,
    Unknown,
}

impl Opening {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0x16, ..] => Self::Tls,
            [0x10..=0x1F, ..] => Self::Mqtt,
            [b'\r', ..] | [b'P'] | [b'P', b'R'] | [b'P', b'R', b'O', ..] => Self::Proxy,
            [b'A'..=b'Z', ..] => Self::Http,
            _ => Self::Unknown,
        }
    }
}

impl fmt::Display for Opening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mqtt => "speaks plain MQTT",
            Self::Tls => "speaks TLS",
            Self::Http => "speaks HTTP or WebSocket",
            Self::Proxy => "sends a PROXY header (see the listener's proxies)",
            Self::Unknown => "speaks an unknown protocol",
        })
    }
}
