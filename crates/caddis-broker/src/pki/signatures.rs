//! The signature algorithms: ring's, and from RustCrypto those that ring lacks.

use std::sync::LazyLock;

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use rsa::pkcs1::DecodeRsaPublicKey;
use rsa::traits::PublicKeyParts;
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio_rustls::rustls::SignatureScheme;
use tokio_rustls::rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
    alg_id,
};
use webpki::RawPublicKeyEntity;

use super::provider;

pub(super) type Algorithm = &'static dyn SignatureVerificationAlgorithm;
type Verify = fn(key: &[u8], message: &[u8], signature: &[u8]) -> Option<()>;

const ECDSA_SHA1: AlgorithmIdentifier =
    AlgorithmIdentifier::from_slice(b"\x06\x07\x2a\x86\x48\xce\x3d\x04\x01");
const RSA_PKCS1_SHA1: AlgorithmIdentifier =
    AlgorithmIdentifier::from_slice(b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x05\x05\x00");
const SHORTEST_RSA_KEY: usize = 1024 / 8;

/// The kind of key, the kind of signature, and how to check one.
#[derive(Debug)]
struct RustCrypto(AlgorithmIdentifier, AlgorithmIdentifier, Verify);

impl SignatureVerificationAlgorithm for RustCrypto {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        (self.2)(key, message, signature).ok_or(InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.0
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.1
    }
}

macro_rules! ecdsa {
    ($curve:ident, $whole_bytes:literal, $hash:ty) => {
        |key, message, signature| {
            let key = $curve::ecdsa::VerifyingKey::from_sec1_bytes(key).ok()?;
            let signature = $curve::ecdsa::Signature::from_der(signature).ok()?;
            // The crate wants no short hash. Zeros before it change nothing, up to the size of the curve.
            let hash = <$hash>::digest(message);
            let zeros = vec![0; usize::saturating_sub($whole_bytes, hash.len())];
            key.verify_prehash(&[&zeros, &hash[..]].concat(), &signature).ok()
        }
    };
}

macro_rules! rsa {
    ($padding:ident, $hash:ty) => {
        |key, message, signature| {
            let key = rsa::PublicKey::from_pkcs1_der(key).ok();
            key.filter(|key| key.size() >= SHORTEST_RSA_KEY)?
                .$padding::<$hash>(message, signature)
                .ok()
        }
    };
}

static SOUND: [RustCrypto; 5] = {
    use alg_id::*;
    [
        RustCrypto(ECDSA_P256, ECDSA_SHA512, ecdsa!(p256, 32, Sha512)),
        RustCrypto(ECDSA_P384, ECDSA_SHA512, ecdsa!(p384, 48, Sha512)),
        RustCrypto(ECDSA_P521, ECDSA_SHA256, ecdsa!(p521, 65, Sha256)),
        RustCrypto(ECDSA_P521, ECDSA_SHA384, ecdsa!(p521, 65, Sha384)),
        RustCrypto(ECDSA_P521, ECDSA_SHA512, ecdsa!(p521, 65, Sha512)),
    ]
};

static WEAK: [RustCrypto; 10] = {
    use alg_id::*;
    [
        RustCrypto(RSA_ENCRYPTION, RSA_PKCS1_SHA1, rsa!(pkcs1v15_verify, Sha1)),
        RustCrypto(RSA_ENCRYPTION, RSA_PKCS1_SHA256, rsa!(pkcs1v15_verify, Sha256)),
        RustCrypto(RSA_ENCRYPTION, RSA_PKCS1_SHA384, rsa!(pkcs1v15_verify, Sha384)),
        RustCrypto(RSA_ENCRYPTION, RSA_PKCS1_SHA512, rsa!(pkcs1v15_verify, Sha512)),
        RustCrypto(RSA_ENCRYPTION, RSA_PSS_SHA256, rsa!(pss_verify, Sha256)),
        RustCrypto(RSA_ENCRYPTION, RSA_PSS_SHA384, rsa!(pss_verify, Sha384)),
        RustCrypto(RSA_ENCRYPTION, RSA_PSS_SHA512, rsa!(pss_verify, Sha512)),
        RustCrypto(ECDSA_P256, ECDSA_SHA1, ecdsa!(p256, 32, Sha1)),
        RustCrypto(ECDSA_P384, ECDSA_SHA1, ecdsa!(p384, 48, Sha1)),
        RustCrypto(ECDSA_P521, ECDSA_SHA1, ecdsa!(p521, 65, Sha1)),
    ]
};

/// What a peer may sign its handshake with, and the key that TLS 1.3 ties each ECDSA scheme to.
const SCHEMES: [(SignatureScheme, AlgorithmIdentifier, Option<AlgorithmIdentifier>); 10] = {
    use alg_id::*;
    [
        (SignatureScheme::ECDSA_NISTP384_SHA384, ECDSA_SHA384, Some(ECDSA_P384)),
        (SignatureScheme::ECDSA_NISTP256_SHA256, ECDSA_SHA256, Some(ECDSA_P256)),
        (SignatureScheme::ECDSA_NISTP521_SHA512, ECDSA_SHA512, Some(ECDSA_P521)),
        (SignatureScheme::ED25519, ED25519, Some(ED25519)),
        (SignatureScheme::RSA_PSS_SHA512, RSA_PSS_SHA512, Some(RSA_ENCRYPTION)),
        (SignatureScheme::RSA_PSS_SHA384, RSA_PSS_SHA384, Some(RSA_ENCRYPTION)),
        (SignatureScheme::RSA_PSS_SHA256, RSA_PSS_SHA256, Some(RSA_ENCRYPTION)),
        (SignatureScheme::RSA_PKCS1_SHA512, RSA_PKCS1_SHA512, None),
        (SignatureScheme::RSA_PKCS1_SHA384, RSA_PKCS1_SHA384, None),
        (SignatureScheme::RSA_PKCS1_SHA256, RSA_PKCS1_SHA256, None),
    ]
};

/// The algorithms that are accepted. Of two for one kind of key and signature, the first counts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Algorithms(pub(super) &'static [Algorithm]);

impl Algorithms {
    pub(super) fn new(allows_weak: bool) -> Self {
        static ALL: LazyLock<Vec<Algorithm>> = LazyLock::new(|| {
            let own = WEAK.iter().chain(&SOUND).map(|algorithm| algorithm as Algorithm);
            own.chain(provider().signature_verification_algorithms.all.iter().copied()).collect()
        });
        Self(&ALL[if allows_weak { 0 } else { WEAK.len() }..])
    }

    /// `key` is a SubjectPublicKeyInfo, and `kind` the contents of an AlgorithmIdentifier.
    pub(super) fn verify(self, key: &[u8], kind: &[u8], message: &[u8], signature: &[u8]) -> bool {
        self.verify_where(key, message, signature, |it| *it.signature_alg_id() == *kind)
    }

    fn verify_where(
        self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
        fits: impl Fn(Algorithm) -> bool,
    ) -> bool {
        let key = SubjectPublicKeyInfoDer::from(key);
        RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
            let mut fitting = self.0.iter().filter(|algorithm| fits(**algorithm));
            fitting.any(|algorithm| key.verify_signature(*algorithm, message, signature).is_ok())
        })
    }

    pub(super) fn verify_handshake(
        self,
        key: &[u8],
        (scheme, is_tls_1_3): (SignatureScheme, bool),
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        SCHEMES.iter().find(|(known, ..)| *known == scheme).is_some_and(|(_, kind, key_kind)| {
            self.verify_where(key, message, signature, |it| {
                it.signature_alg_id() == *kind
                    && (!is_tls_1_3 || Some(it.public_key_alg_id()) == *key_kind)
            })
        })
    }
}

pub(super) fn schemes() -> Vec<SignatureScheme> {
    SCHEMES.iter().map(|(scheme, ..)| *scheme).collect()
}
