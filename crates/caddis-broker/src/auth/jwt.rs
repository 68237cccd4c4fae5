//! A JSON Web Token as the password.

use std::path::Path;
use std::time::Duration;

use jsonwebtoken::crypto::{CryptoProvider, rust_crypto};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind, Validation};
use serde_json::Value;

use super::{Login, Proof};
use crate::config::{self, ConfigError, text};
use crate::message::Identity;

/// For an issuer whose clock is ahead. The expiry has none.
const NOT_BEFORE_LEEWAY: u64 = 60;
/// Each may be tried for a token, on a worker.
const MAX_KEYS: usize = 16;
const MIN_SECRET: usize = 16;

struct Key {
    algorithm: Algorithm,
    id: Option<String>,
    key: DecodingKey,
    proof: Proof,
}

impl Key {
    fn is_usable(&self) -> bool {
        let size = match self.key.kind() {
            DecodingKeyKind::SecretOrDer(bytes)
            | DecodingKeyKind::RsaModulusExponent { n: bytes, .. } => bytes.len(),
        };
        // An EC point is a tag and two coordinates.
        if self.algorithm == Algorithm::ES256 { size == 1 + 2 * 32 } else { size >= 2048 / 8 }
    }
}

pub(super) struct Jwt {
    settings: config::Jwt,
    keys: Vec<Key>,
}

impl Jwt {
    pub(super) fn load(settings: &config::Jwt) -> Result<Self, ConfigError> {
        // The crate cannot choose by itself if the program has turned on another of its providers.
        if CryptoProvider::try_get_default().is_none() {
            let _ = rust_crypto::DEFAULT_PROVIDER.install_default();
        }
        let mut jwt = Self { settings: settings.clone(), keys: Vec::new() };
        let refuse = |path: &Path, problem: &str| ConfigError::new(problem).at(path.display());
        if let Some(path) = &settings.secret_file {
            let secret = text::read_secret(path)?;
            let secret = secret.trim();
            let key = DecodingKey::from_secret(secret.as_bytes())
                .ok()
                .filter(|_| secret.len() >= MIN_SECRET);
            let key = key.ok_or_else(|| {
                refuse(
                    path,
                    "the secret has fewer than 16 bytes, so it could be guessed from any token",
                )
            })?;
            jwt.add(Algorithm::HS256, None, key, secret);
        }
        if let Some(path) = &settings.key_file {
            jwt.read_keys(&text::read(path)?).map_err(|problem| refuse(path, problem))?;
        }
        Ok(jwt)
    }

    pub(super) fn read_keys(&mut self, text: &str) -> Result<(), &'static str> {
        let before = self.keys.len();
        if text.trim_start().starts_with('{') {
            self.read_key_set(text)?
        } else {
            self.read_pem(text)?
        }
        if self.keys[before..].iter().any(|key| !key.is_usable()) {
            return Err("holds an RSA key of fewer than 2048 bits, or an EC key that is not P-256");
        }
        if !(1..=MAX_KEYS).contains(&(self.keys.len() - before)) {
            return Err(
                "must hold from 1 to 16 RSA or P-256 public keys, as PEM or a JSON Web Key Set",
            );
        }
        Ok(())
    }

    fn add(&mut self, algorithm: Algorithm, id: Option<String>, key: DecodingKey, text: &str) {
        let config::Jwt { issuer, audience, user_claim, .. } = &self.settings;
        self.keys.push(Key {
            algorithm,
            id,
            key,
            proof: Proof::of(("jwt", text, issuer, audience, user_claim)),
        });
    }

    fn read_pem(&mut self, text: &str) -> Result<(), &'static str> {
        for block in text.split("-----BEGIN ").skip(1) {
            let Some((label, rest)) = block.split_once("-----") else { continue };
            if !label.ends_with("PUBLIC KEY") {
                return Err(
                    "holds something other than public keys; openssl pkey -pubout or openssl x509 -pubkey -noout gives one",
                );
            }
            let body: String =
                rest.split("-----END ").next().unwrap_or_default().split_whitespace().collect();
            let pem = format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n");
            let rsa = DecodingKey::from_rsa_pem(pem.as_bytes()).map(|key| (Algorithm::RS256, key));
            let either = rsa.or_else(|_| {
                DecodingKey::from_ec_pem(pem.as_bytes()).map(|key| (Algorithm::ES256, key))
            });
            let (algorithm, key) =
                either.map_err(|_| "holds a key that is damaged, or neither RSA nor EC")?;
            self.add(algorithm, None, key, &body);
        }
        Ok(())
    }

    /// A provider's set may hold keys for other uses, which are passed over.
    fn read_key_set(&mut self, text: &str) -> Result<(), &'static str> {
        let set: Value = serde_json::from_str(text).map_err(|_| "is not valid JSON")?;
        for entry in set["keys"].as_array().map_or(std::slice::from_ref(&set), Vec::as_slice) {
            let Ok(jwk) = serde_json::from_value::<Jwk>(entry.clone()) else { continue };
            let (algorithm, text) = match &jwk.algorithm {
                _ if jwk.common.public_key_use == Some(PublicKeyUse::Encryption) => continue,
                AlgorithmParameters::RSA(key) => (Algorithm::RS256, &key.n),
                AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => {
                    (Algorithm::ES256, &key.x)
                }
                _ => continue,
            };
            let key = DecodingKey::from_jwk(&jwk).map_err(|_| "holds a damaged key")?;
            self.add(algorithm, jwk.common.key_id.clone(), key, text);
        }
        Ok(())
    }

    pub(super) fn proofs(&self) -> impl Iterator<Item = Proof> {
        self.keys.iter().map(|key| key.proof)
    }

    /// Nothing if the password is no JWT at all. `now` is the Unix time.
    pub(super) fn check(&self, password: &str, now: Duration) -> Option<Result<Login, String>> {
        let is_token = password.starts_with("ey") && password.split('.').take(4).count() == 3;
        is_token
            .then(|| self.verify(password.trim_end(), now).map_err(|why| format!("the JWT {why}")))
    }

    fn verify(&self, token: &str, now: Duration) -> Result<Login, &'static str> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| "has a malformed header, or is not signed")?;
        // Each key has one algorithm, so that a public key cannot be passed off as a secret.
        let may_fit = |key: &&Key| {
            key.algorithm == header.alg
                && (key.id.is_none() || header.kid.is_none() || key.id == header.kid)
        };
        let mut problem = "has an algorithm or key id that no key under [jwt] is for";
        for key in self.keys.iter().filter(may_fit) {
            match jsonwebtoken::decode::<Value>(token, &key.key, &self.validation(key.algorithm)) {
                Ok(token) => return self.login(&token.claims, key, now),
                Err(error) => match explain(error.kind()) {
                    Some(why) => return Err(why),
                    None => problem = "has a wrong signature",
                },
            }
        }
        Err(problem)
    }

    fn validation(&self, algorithm: Algorithm) -> Validation {
        let mut validation = Validation::new(algorithm);
        (validation.leeway, validation.validate_nbf) = (NOT_BEFORE_LEEWAY, true);
        if let Some(issuer) = &self.settings.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".to_owned());
        }
        if let Some(audience) = &self.settings.audience {
            validation.set_audience(&[audience]);
            validation.required_spec_claims.insert("aud".to_owned());
        }
        validation
    }

    fn login(&self, claims: &Value, key: &Key, now: Duration) -> Result<Login, &'static str> {
        let left = claims["exp"]
            .as_f64()
            .map(|expiry| expiry - now.as_secs_f64())
            .filter(|left| *left > 0.0);
        let lasts =
            Duration::try_from_secs_f64(left.ok_or("has expired")?).unwrap_or(Duration::MAX);
        let user = claims[&self.settings.user_claim]
            .as_str()
            .filter(|user| (1..=Identity::MAX_NAME).contains(&user.len()));
        let user = user.ok_or("names no user in the claim that jwt.user_claim gives")?;
        Ok(Login {
            identity: Identity::Proven(user.into()),
            proof: Some(key.proof),
            lasts: Some(lasts),
        })
    }
}

/// What is wrong with a token whose signature is right. The crate's own words may quote the token.
fn explain(error: &ErrorKind) -> Option<&'static str> {
    Some(match error {
        ErrorKind::ExpiredSignature => "has expired",
        ErrorKind::ImmatureSignature => "is not valid yet",
        ErrorKind::MissingRequiredClaim(claim) if claim == "exp" => "has no expiry",
        ErrorKind::MissingRequiredClaim(claim) if claim == "aud" => "has no audience",
        ErrorKind::MissingRequiredClaim(_) => "has no issuer",
        ErrorKind::InvalidIssuer => "has an issuer other than jwt.issuer",
        ErrorKind::InvalidAudience => "is for an audience other than jwt.audience",
        ErrorKind::InvalidClaimFormat(_) | ErrorKind::Json(_) => "has malformed claims",
        _ => return None,
    })
}
