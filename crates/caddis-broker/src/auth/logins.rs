//! The ways to log in with a name and password, and the order in which they are tried.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use caddis_codec::wire::Quoted;
use foldhash::HashSet;

#[cfg(feature = "callback")]
use super::callback::Callback;
use super::device_token::DeviceKeys;
use super::hashing::Pool;
#[cfg(feature = "jwt")]
use super::jwt::Jwt;
use super::passwords::Passwords;
use super::{Attempt, Login, Proof};
use crate::config::{self, Config, ConfigError};
use crate::events::CloseCause;
use crate::message::Identity;

#[derive(Default)]
pub(super) struct Logins {
    pub(super) passwords: Option<Passwords>,
    devices: Option<DeviceKeys>,
    #[cfg(feature = "jwt")]
    jwt: Option<Jwt>,
    #[cfg(feature = "callback")]
    callback: Option<Callback>,
    /// Every credential that is good now.
    proofs: HashSet<Proof>,
    exist: bool,
}

fn needs_feature(name: &str) -> ConfigError {
    ConfigError::new(format!("[{name}] needs the {name} feature of caddis-broker"))
}

impl Logins {
    pub(super) fn load(config: &Config, random_key: [u8; 32]) -> Result<Self, ConfigError> {
        let has_jwt = config.jwt.secret_file.is_some() || config.jwt.key_file.is_some();
        let has_callback = config.callback.url.is_some();
        if !has_jwt && config.jwt != config::Jwt::default() {
            return Err(ConfigError::new("[jwt] needs secret_file or key_file"));
        } else if !has_callback && config.callback != config::Callback::default() {
            return Err(ConfigError::new("[callback] needs a url"));
        } else if has_jwt && !cfg!(feature = "jwt") {
            return Err(needs_feature("jwt"));
        } else if has_callback && !cfg!(feature = "callback") {
            return Err(needs_feature("callback"));
        }
        let passwords = Passwords::load(config, random_key)?;
        let devices = config.auth.device_key_file.as_deref().map(DeviceKeys::load).transpose()?;
        let mut logins = Self {
            exist: passwords.is_some() || devices.is_some() || has_jwt || has_callback,
            passwords,
            devices,
            #[cfg(feature = "jwt")]
            jwt: has_jwt.then(|| Jwt::load(&config.jwt)).transpose()?,
            #[cfg(feature = "callback")]
            callback: config
                .callback
                .url
                .as_deref()
                .map(|url| Callback::load(url, &config.callback))
                .transpose()?,
            proofs: HashSet::default(),
        };
        logins.proofs.extend(logins.passwords.iter().flat_map(Passwords::proofs));
        logins.proofs.extend(logins.devices.iter().flat_map(DeviceKeys::proofs));
        #[cfg(feature = "jwt")]
        logins.proofs.extend(logins.jwt.iter().flat_map(Jwt::proofs));
        #[cfg(feature = "callback")]
        logins.proofs.extend(logins.callback.as_ref().map(Callback::proof));
        Ok(logins)
    }

    pub(super) fn of_file(path: &Path, random_key: [u8; 32]) -> Result<Self, ConfigError> {
        let passwords = Passwords::of_file(path, random_key)?;
        let proofs = passwords.proofs().collect();
        Ok(Self { passwords: Some(passwords), proofs, exist: true, ..Self::default() })
    }

    /// Whether anything checks passwords.
    pub(super) fn exist(&self) -> bool {
        self.exist
    }

    pub(super) fn has(&self, proof: Proof) -> bool {
        self.proofs.contains(&proof)
    }

    /// The verdict, unless that takes `check_slowly`. A client that tries no login gets one with no proof.
    pub(super) fn check_at_once(&self, attempt: &mut Attempt) -> Option<Result<Login, CloseCause>> {
        match self.check_token(attempt) {
            Some(Ok(login)) => return Some(Ok(login)),
            Some(Err(why)) => attempt.token_problem = Some(why),
            None if self.exist && !attempt.username.is_empty() => {}
            None => {
                let is_kept = (1..=Identity::MAX_NAME).contains(&attempt.username.len());
                let identity = if is_kept {
                    Identity::Claimed(attempt.username.as_str().into())
                } else {
                    Identity::Anonymous
                };
                return Some(Ok(Login::without_proof(identity)));
            }
        }
        let found = self.passwords.as_ref().and_then(|passwords| passwords.find(&attempt.username));
        if let Some(found) = &found
            && found.check_at_once(&attempt.password)?
        {
            return Some(Ok(found.account.login()));
        }
        #[cfg(feature = "callback")]
        if self.callback.is_some() {
            return None;
        }
        Some(Err(self.refusal(attempt)))
    }

    /// The callback is asked after a wrong password too, or its delay would show which users are listed.
    pub(super) async fn check_slowly(
        &self,
        attempt: &Attempt,
        pool: &Pool,
    ) -> Result<Login, CloseCause> {
        if let Some(found) =
            self.passwords.as_ref().and_then(|passwords| passwords.find(&attempt.username))
        {
            let login = found.account.login();
            if found.check(attempt, pool).await? {
                return Ok(login);
            }
        }
        #[cfg(feature = "callback")]
        if let Some(callback) = &self.callback
            && (1..=Identity::MAX_NAME).contains(&attempt.username.len())
            && callback.ask(attempt).await?
        {
            let identity = Identity::Proven(attempt.username.as_str().into());
            return Ok(Login { identity, proof: Some(callback.proof()), lasts: None });
        }
        Err(self.refusal(attempt))
    }

    fn check_token(&self, attempt: &Attempt) -> Option<Result<Login, String>> {
        let password = str::from_utf8(&attempt.password).ok()?;
        let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        #[cfg(feature = "jwt")]
        if let Some(verdict) = self.jwt.as_ref().and_then(|jwt| jwt.check(password, now())) {
            return Some(verdict);
        }
        self.devices.as_ref()?.check(&attempt.username, &attempt.client_id, password, now())
    }

    fn refusal(&self, attempt: &Attempt) -> CloseCause {
        let found = self.passwords.as_ref().and_then(|passwords| passwords.find(&attempt.username));
        let why = match &attempt.token_problem {
            Some(why) => why,
            None if found.is_some_and(|found| !found.is_decoy) => "the password is wrong",
            #[cfg(feature = "callback")]
            None if self.callback.is_some() => "the callback turned it down",
            None if self.passwords.is_some() => "there is no such user",
            None => "the password is not a token",
        };
        CloseCause::BadLogin(format!("the login as {} failed: {why}", Quoted(&attempt.username)))
    }
}
