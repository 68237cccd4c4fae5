//! Who gets in and what they may do, as one reading of the settings and their files.

use std::sync::Arc;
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
use super::{Attempt, Login, Proof, Rules};
use crate::config::{self, Config, ConfigError};
use crate::events::CloseCause;
use crate::message::Identity;

pub(crate) struct Policy {
    pub(super) passwords: Option<Passwords>,
    devices: Option<DeviceKeys>,
    #[cfg(feature = "jwt")]
    jwt: Option<Jwt>,
    #[cfg(feature = "callback")]
    callback: Option<Callback>,
    pub(crate) rules: Option<Arc<Rules>>,
    pub(crate) protects_sessions: bool,
    /// Every credential that is good now.
    proofs: HashSet<Proof>,
    /// Whether anything checks passwords.
    has_logins: bool,
    has_methods: bool,
    /// For each listener, whether anonymous clients get in, if the settings say or imply that.
    anonymous: Vec<Option<bool>>,
}

fn needs_feature(name: &str) -> ConfigError {
    ConfigError::new(format!("[{name}] needs the {name} feature of caddis-broker"))
}

impl Policy {
    /// `has_methods` says that the program offers AUTH methods of its own.
    pub(super) fn load(
        config: &Config,
        has_methods: bool,
        random_key: [u8; 32],
    ) -> Result<Self, ConfigError> {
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
        let has_logins = passwords.is_some() || devices.is_some() || has_jwt || has_callback;
        let listeners = || config.listeners.iter();
        let proves_names =
            has_logins || has_methods || listeners().any(|listener| listener.cert_as_user);
        let authenticates =
            proves_names || listeners().any(|listener| listener.client_ca.is_some());
        let everywhere =
            (config.auth.allow_anonymous || authenticates).then_some(config.auth.allow_anonymous);
        let mut policy = Self {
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
            rules: Rules::load(config, !proves_names)?.map(Arc::new),
            protects_sessions: config.auth.protect_sessions,
            proofs: HashSet::default(),
            has_logins,
            has_methods,
            anonymous: listeners()
                .map(|listener| listener.allow_anonymous.or(everywhere))
                .collect(),
        };
        policy.proofs.extend(policy.passwords.iter().flat_map(Passwords::proofs));
        policy.proofs.extend(policy.devices.iter().flat_map(DeviceKeys::proofs));
        #[cfg(feature = "jwt")]
        policy.proofs.extend(policy.jwt.iter().flat_map(Jwt::proofs));
        #[cfg(feature = "callback")]
        policy.proofs.extend(policy.callback.as_ref().map(Callback::proof));
        policy.proofs.extend(has_methods.then(Proof::of_method));
        Ok(policy)
    }

    /// Whether somebody has decided who gets in there, as a listener off loopback requires.
    pub(crate) fn is_decided(&self, listener: usize) -> bool {
        self.anonymous.get(listener).is_some_and(Option::is_some)
    }

    pub(super) fn admits_anonymous(&self, listener: usize) -> bool {
        self.anonymous.get(listener).is_some_and(|allowed| allowed.unwrap_or(true))
    }

    pub(crate) fn log_doubts(&self) {
        if self.rules.as_ref().is_some_and(|rules| rules.rests_on_claims()) {
            tracing::warn!(
                "the rules name users, but no login is configured, so a client gets the rights of any user name that it gives"
            );
        }
    }

    /// Whether a login that was once good still is. A certificate is enough where no login is configured.
    pub(super) fn honours(
        &self,
        login: &Login,
        listener: usize,
        has_certificate: bool,
    ) -> Result<(), CloseCause> {
        match login.proof {
            Some(proof) if !self.proofs.contains(&proof) => Err(CloseCause::Withdrawn(
                "its user, password or key has been changed or removed".to_owned(),
            )),
            _ if !login.is_anonymous() => Ok(()),
            _ if self.admits_anonymous(listener)
                || (has_certificate && !self.has_logins && !self.has_methods) =>
            {
                Ok(())
            }
            _ => Err(CloseCause::Anonymous),
        }
    }

    /// The verdict, unless that takes `check_slowly`. A client that tries no login gets one with no proof.
    pub(super) fn check_at_once(&self, attempt: &mut Attempt) -> Option<Result<Login, CloseCause>> {
        match self.check_token(attempt) {
            Some(Ok(login)) => return Some(Ok(login)),
            Some(Err(why)) => attempt.token_problem = Some(why),
            None if self.has_logins && !attempt.username.is_empty() => {}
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
