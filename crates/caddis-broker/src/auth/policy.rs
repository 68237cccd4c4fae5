//! Who gets in and what they may do, as one reading of the settings and their files.

use std::sync::Arc;

use super::logins::Logins;
use super::{Login, Proof, Rules};
use crate::config::{Config, ConfigError, Listener};
use crate::events::CloseCause;

pub(crate) struct Policy {
    logins: Logins,
    /// For each listener, its own users, if it has a password file.
    own_logins: Vec<Option<Logins>>,
    pub(crate) rules: Option<Arc<Rules>>,
    pub(crate) protects_sessions: bool,
    has_methods: bool,
    /// For each listener, whether anonymous clients get in, if the settings say or imply that.
    anonymous: Vec<Option<bool>>,
}

impl Policy {
    /// `has_methods` says that the program offers AUTH methods of its own.
    pub(super) fn load(
        config: &Config,
        has_methods: bool,
        random_key: [u8; 32],
    ) -> Result<Self, ConfigError> {
        let logins = Logins::load(config, random_key)?;
        let listeners = || config.listeners.iter();
        let own_logins = listeners().map(|listener| {
            listener
                .password_file
                .as_deref()
                .map(|path| Logins::of_file(path, random_key))
                .transpose()
        });
        let proves_names_on = |listener: &Listener| {
            logins.exist()
                || has_methods
                || listener.cert_as_user
                || listener.password_file.is_some()
        };
        let proves_names = logins.exist() || has_methods || listeners().any(proves_names_on);
        let authenticates =
            proves_names || listeners().any(|listener| listener.client_ca.is_some());
        let everywhere =
            (config.auth.allow_anonymous || authenticates).then_some(config.auth.allow_anonymous);
        Ok(Self {
            own_logins: own_logins.collect::<Result<_, _>>()?,
            rules: Rules::load(config, !proves_names, |it| !proves_names_on(it))?.map(Arc::new),
            logins,
            protects_sessions: config.auth.protect_sessions,
            has_methods,
            anonymous: listeners()
                .map(|listener| listener.allow_anonymous.or(everywhere))
                .collect(),
        })
    }

    pub(super) fn logins(&self, listener: usize) -> &Logins {
        self.own_logins.get(listener).and_then(Option::as_ref).unwrap_or(&self.logins)
    }

    /// Whether somebody has decided who gets in there, as a listener off loopback requires.
    pub(crate) fn is_decided(&self, listener: usize) -> bool {
        self.anonymous.get(listener).is_some_and(Option::is_some)
    }

    pub(crate) fn admits_anonymous(&self, listener: usize) -> bool {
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
        let logins = self.logins(listener);
        let is_good =
            |proof| logins.has(proof) || (self.has_methods && proof == Proof::of_method());
        match login.proof {
            Some(proof) if !is_good(proof) => Err(CloseCause::Withdrawn(
                "its user, password or key has been changed or removed".to_owned(),
            )),
            _ if !login.is_anonymous() => Ok(()),
            _ if self.admits_anonymous(listener)
                || (has_certificate && !logins.exist() && !self.has_methods) =>
            {
                Ok(())
            }
            _ => Err(CloseCause::Anonymous),
        }
    }
}
