//! The keys that tokens are signed with.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{AlgorithmFamily, DecodingKey, DecodingKeyKind};
use p521::ecdsa::signature::Verifier;
use serde_json::Value;

use super::Proof;

/// Each may be tried for a token, on a worker.
const MAX_KEYS: usize = 16;
const UNUSABLE: &str =
    "holds an RSA key of fewer than 2048 bits, or an EC key that is not P-256, P-384 or P-521";

pub(super) struct Key {
    /// All are of its own kind, so that a public key cannot be passed off as a secret.
    algorithms: Vec<&'static str>,
    id: Option<String>,
    key: DecodingKey,
    pub(super) proof: Proof,
}

impl Key {
    fn new(key: DecodingKey, id: Option<String>, text: &str) -> Option<Self> {
        let (DecodingKeyKind::SecretOrDer(bytes)
        | DecodingKeyKind::RsaModulusExponent { n: bytes, .. }) = key.kind();
        // An EC point is a tag and two coordinates.
        let algorithms = match (key.family(), bytes.len()) {
            (AlgorithmFamily::Hmac, _) => vec!["HS256", "HS384", "HS512"],
            (AlgorithmFamily::Rsa, 256..) => {
                vec!["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
            }
            (AlgorithmFamily::Ec, 65) => vec!["ES256"],
            (AlgorithmFamily::Ec, 97) => vec!["ES384"],
            (AlgorithmFamily::Ec, 133) => vec!["ES512"],
            (AlgorithmFamily::Ed, 32) => vec!["EdDSA", "Ed25519"],
            _ => return None,
        };
        Some(Self { algorithms, id, key, proof: Proof::of(text) })
    }

    pub(super) fn of_secret(secret: &str) -> Option<Self> {
        Self::new(DecodingKey::from_secret(secret.as_bytes()).ok()?, None, secret)
    }

    pub(super) fn fits(&self, algorithm: &str, id: Option<&str>) -> bool {
        self.algorithms.contains(&algorithm)
            && self.id.as_deref().zip(id).is_none_or(|(own, wanted)| own == wanted)
    }

    pub(super) fn has_signed(&self, algorithm: &str, signed: &str, signature: &str) -> bool {
        let verify = || match algorithm {
            // jsonwebtoken lacks it.
            "ES512" => {
                let key =
                    p521::ecdsa::VerifyingKey::from_sec1_bytes(self.key.try_get_as_bytes().ok()?);
                let signature =
                    p521::ecdsa::Signature::from_slice(&URL_SAFE_NO_PAD.decode(signature).ok()?);
                Some(key.ok()?.verify(signed.as_bytes(), &signature.ok()?).is_ok())
            }
            _ => {
                let algorithm = algorithm.replace("Ed25519", "EdDSA").parse().ok()?;
                jsonwebtoken::crypto::verify(signature, signed.as_bytes(), &self.key, algorithm)
                    .ok()
            }
        };
        verify() == Some(true)
    }
}

pub(super) fn read(text: &str) -> Result<Vec<Key>, &'static str> {
    let keys =
        if text.trim_start().starts_with('{') { read_key_set(text)? } else { read_pem(text)? };
    if !(1..=MAX_KEYS).contains(&keys.len()) {
        return Err(
            "must hold from 1 to 16 RSA, EC or Ed25519 public keys, as PEM or a JSON Web Key Set",
        );
    }
    Ok(keys)
}

fn read_pem(text: &str) -> Result<Vec<Key>, &'static str> {
    let blocks = text.split("-----BEGIN ").skip(1).filter_map(|block| block.split_once("-----"));
    let keys = blocks.map(|(label, rest)| {
        if !label.ends_with("PUBLIC KEY") {
            return Err(
                "holds something other than public keys; openssl pkey -pubout or openssl x509 -pubkey -noout gives one",
            );
        }
        let body: String =
            rest.split("-----END ").next().unwrap_or_default().split_whitespace().collect();
        let pem = format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n");
        let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
        let key = readers.iter().find_map(|read| read(pem.as_bytes()).ok());
        let key = key.ok_or("holds a key that is damaged, or is not RSA, EC or Ed25519")?;
        Key::new(key, None, &body).ok_or(UNUSABLE)
    });
    keys.collect()
}

/// A provider's set may hold keys for other uses, which are passed over.
fn read_key_set(text: &str) -> Result<Vec<Key>, &'static str> {
    let (set, mut keys) = (serde_json::from_str::<Value>(text), Vec::new());
    let set = set.map_err(|_| "is not valid JSON")?;
    for entry in set["keys"].as_array().map_or(std::slice::from_ref(&set), Vec::as_slice) {
        // The crate refuses a name that it does not know.
        let mut bare = entry.clone();
        let named = bare.as_object_mut().and_then(|fields| fields.remove("alg"));
        let Ok(jwk) = serde_json::from_value::<Jwk>(bare) else { continue };
        let text = match &jwk.algorithm {
            _ if jwk.common.public_key_use == Some(PublicKeyUse::Encryption) => continue,
            AlgorithmParameters::RSA(key) => &key.n,
            AlgorithmParameters::EllipticCurve(key) => &key.x,
            AlgorithmParameters::OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => &key.x,
            _ => continue,
        };
        let key = DecodingKey::from_jwk(&jwk).map_err(|_| "holds a damaged key")?;
        let mut key = Key::new(key, jwk.common.key_id.clone(), text).ok_or(UNUSABLE)?;
        // RFC 8725, 3.1: a key that names its algorithm is for that one alone.
        if let Some(named) =
            named.filter(|named| key.fits(named.as_str().unwrap_or_default(), None))
        {
            key.algorithms.retain(|own| named == *own || own.starts_with("Ed"));
        }
        keys.push(key);
    }
    Ok(keys)
}
