//! SCRAM-SHA-256 (RFC 5802 and 7677) over the 5.0 AUTH exchange, without channel binding.

use std::net::IpAddr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::hashing::{self, Pool, SALT_SIZE, SCRAM_ITERATIONS};
use super::passwords::{Found, Passwords, Stored};
use super::secret::{hmac, random};
use super::{AuthFuture, AuthMethod, AuthRequest, AuthStep, Authority, Outcome};
use crate::config::{PasswordHash, from_base64};
use crate::events::CloseCause;

pub(super) const NAME: &str = "SCRAM-SHA-256";
const MAX_MESSAGE: usize = 8 * 1024;

/// With the listener whose users it serves.
pub(super) struct Scram(pub(super) Arc<Authority>, pub(super) usize);

impl AuthMethod for Scram {
    fn name(&self) -> &str {
        NAME
    }

    fn start(&self, request: AuthRequest) -> AuthFuture {
        let (authority, from) = (self.0.clone(), request.address.map(|address| address.ip()));
        let listener = self.1;
        let open = move |first: &[u8]| {
            let policy = authority.policy();
            let begun = random::<24>().and_then(|nonce| {
                Conversation::begin(
                    first,
                    policy.logins(listener).passwords.as_ref(),
                    &STANDARD.encode(nonce),
                )
            });
            match begun {
                Err(why) => AuthStep::refuse(why),
                Ok(conversation) => {
                    AuthStep::challenge(conversation.server_first.clone(), move |last| async move {
                        AuthStep(
                            conversation
                                .finish(&last, from, &authority.pool)
                                .await
                                .unwrap_or_else(Outcome::Refuse),
                        )
                    })
                }
            }
        };
        // SASL lets a client wait to be asked for its first message.
        let step = if request.data.is_empty() {
            AuthStep::challenge(Bytes::new(), |first| async move { open(&first) })
        } else {
            open(&request.data)
        };
        Box::pin(std::future::ready(step))
    }
}

pub(super) struct Conversation {
    user: String,
    found: Found,
    salt: Vec<u8>,
    iterations: u32,
    /// How the client's last message must start.
    echo: String,
    client_first: String,
    server_first: String,
}

fn text_of(message: &[u8]) -> Option<&str> {
    str::from_utf8(message).ok().filter(|text| text.len() <= MAX_MESSAGE)
}

/// Gives the header, the rest, and from that the user name and nonce.
fn parse_first(text: &str) -> Option<(&str, &str, String, &str)> {
    let [binding, acting_as, bare] = text.splitn(3, ',').collect::<Vec<_>>()[..] else {
        return None;
    };
    let mut fields = bare.split(',');
    let (name, nonce) = (fields.next()?.strip_prefix("n=")?, fields.next()?.strip_prefix("r=")?);
    let is_valid = matches!(binding, "n" | "y")
        && (acting_as.is_empty() || acting_as.strip_prefix("a=") == Some(name))
        && name.split('=').skip(1).all(|rest| rest.starts_with("2C") || rest.starts_with("3D"))
        && !nonce.is_empty()
        && nonce.bytes().all(|byte| byte.is_ascii_graphic());
    let user = name.replace("=2C", ",").replace("=3D", "=");
    is_valid.then_some((&text[..text.len() - bare.len()], bare, user, nonce))
}

impl Conversation {
    pub(super) fn begin(
        first: &[u8],
        passwords: Option<&Passwords>,
        own_nonce: &str,
    ) -> Result<Self, String> {
        let (header, bare, user, nonce) = text_of(first).and_then(parse_first).ok_or(
            "the first SCRAM message is malformed, or asks for channel binding or to act as another user",
        )?;
        let (found, passwords) =
            passwords.and_then(|all| Some((all.find(&user)?, all))).ok_or("there are no users")?;
        let made_up =
            |size: usize| passwords.made_up("salt", &user).into_iter().cycle().take(size).collect();
        let (salt, iterations): (Vec<u8>, u32) = match &found.account.stored {
            Stored::Hash(PasswordHash::Scram(keys)) if found.is_decoy => {
                (made_up(keys.salt.len()), keys.iterations)
            }
            Stored::Hash(PasswordHash::Scram(keys)) => (keys.salt.clone(), keys.iterations),
            _ => (made_up(SALT_SIZE), SCRAM_ITERATIONS),
        };
        Ok(Self {
            echo: format!("c={},r={nonce}{own_nonce}", STANDARD.encode(header)),
            server_first: format!(
                "r={nonce}{own_nonce},s={},i={iterations}",
                STANDARD.encode(&salt)
            ),
            client_first: bare.to_owned(),
            user,
            found,
            salt,
            iterations,
        })
    }

    /// Gives what the client signed of its last message, and its proof.
    pub(super) fn parse_last<'a>(&self, text: &'a str) -> Option<(&'a str, [u8; 32])> {
        let (signed, proof) = text.rsplit_once(",p=")?;
        let extensions = signed.strip_prefix(&self.echo)?;
        Some((signed, from_base64(proof)?))
            .filter(|_| extensions.is_empty() || extensions.starts_with(','))
    }

    async fn finish(
        self,
        last: &[u8],
        from: Option<IpAddr>,
        pool: &Pool,
    ) -> Result<Outcome, CloseCause> {
        let refuse = |why: String| CloseCause::AuthFailed(why);
        let (signed, proof) =
            text_of(last).and_then(|text| self.parse_last(text)).ok_or_else(|| {
                refuse(
                    "the last SCRAM message is malformed, or belongs to another exchange"
                        .to_owned(),
                )
            })?;
        let Self { user, found: Found { account, is_decoy }, salt, iterations, .. } = self;
        let keys = match &account.stored {
            Stored::Hash(PasswordHash::Scram(keys)) => keys.clone(),
            stored => {
                let password = if let Stored::Plain(password) = stored {
                    password.clone()
                } else {
                    String::new()
                };
                pool.run(from, move || hashing::scram_keys(password.as_bytes(), &salt, iterations))
                    .await?
            }
        };
        let transcript = format!("{},{},{signed}", self.client_first, self.server_first);
        let signature = hmac::<Sha256>(&keys.stored_key, transcript.as_bytes());
        let client_key: Vec<u8> = proof.iter().zip(signature).map(|(a, b)| a ^ b).collect();
        let is_right: bool = Sha256::digest(client_key)[..].ct_eq(&keys.stored_key).into();
        match &account.stored {
            _ if is_decoy => Err(refuse(format!("there is no user {user}"))),
            Stored::Plain(_) | Stored::Hash(PasswordHash::Scram(_)) if is_right => {
                let verifier =
                    STANDARD.encode(hmac::<Sha256>(&keys.server_key, transcript.as_bytes()));
                Ok(Outcome::Accept(format!("v={verifier}").into(), account.login()))
            }
            Stored::Plain(_) | Stored::Hash(PasswordHash::Scram(_)) => {
                Err(refuse(format!("the password of {user} is wrong")))
            }
            Stored::Hash(_) => Err(refuse(format!(
                "SCRAM cannot use the hash of {user}; caddis passwd --scram makes one that it can"
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::Config;
    use crate::message::Identity;

    const FIRST: &[u8] = b"n,,n=user,r=rOprNGfwEbeRWgbNEkqO";
    const OWN_NONCE: &str = "%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
    const LAST: &str = "c=biws,r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0,p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=";

    fn begin(first: &[u8]) -> Result<Conversation, String> {
        let salt: Vec<u8> = from_base64("W22ZaJ0SNY7soEsUEjb6gQ==").unwrap();
        let hash = PasswordHash::Scram(hashing::scram_keys(b"pencil", &salt, 4096));
        let config =
            Config::from_toml(&format!("[[users]]\nname = 'user'\npassword_hash = '{hash}'"))
                .unwrap();
        Conversation::begin(first, Passwords::load(&config, [7; 32]).unwrap().as_ref(), OWN_NONCE)
    }

    async fn finish(last: &str) -> Result<Outcome, CloseCause> {
        begin(FIRST)
            .unwrap()
            .finish(last.as_bytes(), None, &Pool::new(Duration::from_secs(10)))
            .await
    }

    #[tokio::test]
    async fn example_of_rfc_7677_runs_as_printed() {
        let server_first =
            format!("r=rOprNGfwEbeRWgbNEkqO{OWN_NONCE},s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096");
        assert_eq!(begin(FIRST).unwrap().server_first, server_first);
        let Ok(Outcome::Accept(data, _)) = finish(LAST).await else { panic!("it was refused") };
        assert_eq!(data, "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");
    }

    #[tokio::test]
    async fn changed_messages_are_refused() {
        for (old, new) in [
            ("p=dH", "p=eH"),
            ("biws", "eSws"),
            ("k0,", "k1,"),
            ("k0,", "k0x,"),
            ("k0,", "k0,x=1,"),
            ("VQ=", ""),
        ] {
            assert!(finish(&LAST.replace(old, new)).await.is_err(), "{new}");
        }
        for first in [
            "",
            "n,,n=user",
            "p=tls-unique,,n=user,r=a",
            "n,a=root,n=user,r=a",
            "n,,m=x,n=user,r=a",
            "n,,n=a=b,r=a",
        ] {
            assert!(begin(first.as_bytes()).is_err(), "{first}");
        }
    }

    #[tokio::test]
    async fn user_must_be_the_one_that_a_certificate_names() {
        let Ok(Outcome::Accept(_, mut login)) = finish(LAST).await else {
            panic!("it was refused")
        };
        let outcomes =
            ["user", "pump"].map(|name| login.hold_to(Some(Identity::Proven(name.into()))).is_ok());
        assert_eq!(outcomes, [true, false]);
    }

    #[test]
    fn unknown_user_gets_a_salt_of_its_own_that_outlasts_a_reload() {
        let challenge =
            |name: &str| begin(format!("n,,n={name},r=a").as_bytes()).unwrap().server_first;
        assert_eq!(challenge("nobody"), challenge("nobody"));
        assert_eq!(challenge("nobody").len(), challenge("user").len());
        assert!(
            challenge("nobody") != challenge("user") && challenge("nobody") != challenge("other")
        );
    }
}
