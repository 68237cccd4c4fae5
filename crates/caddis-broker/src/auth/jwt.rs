//! A JSON Web Token as the password.

use std::path::Path;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::crypto::{CryptoProvider, rust_crypto};
use serde_json::Value;

use super::jwt_keys::{self, Key};
use super::{Login, Proof};
use crate::config::{self, ConfigError, text};
use crate::message::Identity;

/// For an issuer whose clock is ahead. The expiry has none.
const NOT_BEFORE_LEEWAY: f64 = 60.0;
const MIN_SECRET: usize = 16;

pub(super) struct Jwt {
    settings: config::Jwt,
    keys: Vec<Key>,
}

fn decode(part: &str) -> Option<Value> {
    let bytes = URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()?;
    serde_json::from_slice(&bytes).ok().filter(Value::is_object)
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
            let key = Key::of_secret(secret.trim()).filter(|_| secret.trim().len() >= MIN_SECRET);
            jwt.keys.push(key.ok_or_else(|| {
                refuse(
                    path,
                    "the secret has fewer than 16 bytes, so it could be guessed from any token",
                )
            })?);
        }
        if let Some(path) = &settings.key_file {
            jwt.read_keys(&text::read(path)?).map_err(|problem| refuse(path, problem))?;
        }
        Ok(jwt)
    }

    pub(super) fn read_keys(&mut self, text: &str) -> Result<(), &'static str> {
        jwt_keys::read(text).map(|keys| self.keys.extend(keys))
    }

    fn proof(&self, key: &Key) -> Proof {
        let config::Jwt { issuer, audience, user_claim, .. } = &self.settings;
        Proof::of(("jwt", key.proof, issuer, audience, user_claim))
    }

    pub(super) fn proofs(&self) -> impl Iterator<Item = Proof> {
        self.keys.iter().map(|key| self.proof(key))
    }

    /// Nothing if the password is no JWT at all. `now` is the Unix time.
    pub(super) fn check(&self, password: &str, now: Duration) -> Option<Result<Login, String>> {
        let (signed, signature) = password.trim_end().rsplit_once('.')?;
        let (header, claims) = signed.split_once('.').filter(|(_, rest)| !rest.contains('.'))?;
        // `ey` is how `{"` starts, and a header may also start with white space.
        let header = decode(header).or(header.starts_with("ey").then_some(Value::Null))?;
        let login = self.find_signer(&header, signed, signature).and_then(|key| {
            self.login(&decode(claims).ok_or("has malformed claims")?, key, now.as_secs_f64())
        });
        Some(login.map_err(|why| format!("the JWT {why}")))
    }

    fn find_signer(
        &self,
        header: &Value,
        signed: &str,
        signature: &str,
    ) -> Result<&Key, &'static str> {
        let algorithm = header["alg"].as_str().filter(|name| !name.eq_ignore_ascii_case("none"));
        let algorithm = algorithm.ok_or("has a malformed header, or is not signed")?;
        if header.get("crit").is_some() {
            return Err("has a critical header that is not understood [RFC 7515, 4.1.11]");
        }
        let mut keys = self.keys.iter().filter(|key| key.fits(algorithm, header["kid"].as_str()));
        let problem = match keys.clone().next() {
            Some(_) => "has a wrong signature",
            None => "has an algorithm or key id that no key under [jwt] is for",
        };
        keys.find(|key| key.has_signed(algorithm, signed, signature.trim_end_matches('=')))
            .ok_or(problem)
    }

    fn login(&self, claims: &Value, key: &Key, now: f64) -> Result<Login, &'static str> {
        let time =
            |name| claims.get(name).map(|it| it.as_f64().ok_or("has malformed claims")).transpose();
        let left = time("exp")?.ok_or("has no expiry")? - now;
        let names = |claim: &Value, wanted: &str| {
            claim == wanted || claim.as_array().is_some_and(|all| all.iter().any(|it| it == wanted))
        };
        let audience = claims
            .get("aud")
            .filter(|it| !it.is_null() && it.as_array().is_none_or(|it| !it.is_empty()));
        if left <= 0.0 {
            return Err("has expired");
        } else if time("nbf")?.is_some_and(|start| start > now + NOT_BEFORE_LEEWAY) {
            return Err("is not valid yet");
        }
        match (&self.settings.issuer, claims.get("iss")) {
            (Some(_), None) => return Err("has no issuer"),
            (Some(wanted), Some(issuer)) if !names(issuer, wanted) => {
                return Err("has an issuer other than jwt.issuer");
            }
            _ => {}
        }
        // RFC 7519, 4.1.3: a token that has an audience is for nobody else.
        match (&self.settings.audience, audience) {
            (None, None) => {}
            (Some(_), None) => return Err("has no audience"),
            (Some(wanted), Some(audience)) if names(audience, wanted) => {}
            (_, Some(_)) => return Err("is for an audience other than jwt.audience"),
        }

        let user = claims[&self.settings.user_claim]
            .as_str()
            .filter(|user| (1..=Identity::MAX_NAME).contains(&user.len()));
        let user = user.ok_or("names no user in the claim that jwt.user_claim gives")?;
        Ok(Login {
            identity: Identity::Proven(user.into()),
            proof: Some(self.proof(key)),
            lasts: Some(Duration::try_from_secs_f64(left).unwrap_or(Duration::MAX)),
        })
    }
}
