//! A client's right to be connected: how it gets it, and how it loses it.

use std::net::IpAddr;

use caddis_codec::Connect;

use super::Common;
use super::active::Active;
use crate::auth::{Attempt, Check, Login, Place};
use crate::config::Redirect;
use crate::events::{CloseCause, Peer};
use crate::message::{Identity, Time};

pub(super) struct ActiveLogin {
    login: Login,
    expires_at: Option<Time>,
}

impl ActiveLogin {
    /// Nothing for a client that proved nothing, so that it takes no memory.
    pub(super) fn new(login: Login, now: Time) -> Option<Box<Self>> {
        let expires_at = login.lasts.map(|lasts| now + lasts);
        (!login.is_anonymous()).then(|| Box::new(Self { login, expires_at }))
    }
}

impl Common {
    pub(super) fn ip(&self) -> Option<IpAddr> {
        match self.peer {
            Peer::Network(address) => Some(address.ip()),
            _ => None,
        }
    }

    /// The listener's own rules for a CONNECT. It may get another client id.
    pub(super) fn apply_listener(&self, connect: &mut Connect) -> Result<(), CloseCause> {
        let Some(listener) = self.router().cx.config.listeners.get(self.listener) else {
            return Ok(());
        };
        let prefix = listener.client_id_prefix.as_deref().unwrap_or_default();
        if !listener.mqtt_versions.contains(&connect.version) {
            return Err(CloseCause::VersionNotListed(connect.version));
        } else if connect.client_id.is_empty() && !listener.allow_empty_client_id {
            return Err(CloseCause::EmptyClientId("the listener (allow_empty_client_id)"));
        } else if !connect.client_id.starts_with(prefix) {
            return Err(CloseCause::ClientIdPrefix);
        } else if listener.user_as_client_id {
            let certified = self.certificate.as_ref().and_then(|it| it.name());
            let user = certified.or(connect.username.as_deref()).filter(|name| !name.is_empty());
            connect.client_id = user.ok_or(CloseCause::NoUserForClientId)?.to_owned();
        }
        Ok(())
    }

    /// A token or an AUTH exchange may prove another user than the one that the CONNECT names.
    pub(super) fn check_client_id_is_user(&self, login: &Login) -> Result<(), CloseCause> {
        let listener = self.router().cx.config.listeners.get(self.listener);
        let must_be = listener.is_some_and(|listener| listener.user_as_client_id);
        let is_other = must_be && login.identity.name() != Some(self.client_id());
        if is_other { Err(CloseCause::NoUserForClientId) } else { Ok(()) }
    }

    pub(super) fn certified_user(&self) -> Option<Identity> {
        Some(Identity::Proven(self.certificate.as_ref()?.name()?.into()))
    }

    /// For a CONNECT that names no AUTH method.
    pub(super) fn check_login(&self, connect: &Connect, now: Time) -> Result<Check, CloseCause> {
        if let Some(identity) = self.certified_user() {
            return Ok(Check::Done(Login::without_proof(identity)));
        }
        let attempt = Attempt {
            client_id: self.client_id.clone().unwrap_or_default(),
            username: connect.username.clone().unwrap_or_default(),
            password: connect.password.as_deref().unwrap_or_default().to_vec(),
            address: self.ip(),
            token_problem: None,
        };
        if !attempt.username.is_empty() || !attempt.password.is_empty() {
            self.check_failures(now)?;
        }
        self.services.access.check_login(attempt, self.listener)
    }

    pub(super) fn check_failures(&self, now: Time) -> Result<(), CloseCause> {
        let is_barred = self
            .ip()
            .is_some_and(|ip| self.services.access.failures.is_barred(ip, self.claim, now));
        if is_barred { Err(CloseCause::TooManyFailures) } else { Ok(()) }
    }

    /// Whether an administrator has sent the client away.
    pub(super) fn check_welcome(&self, user: Option<&str>, now: Time) -> Result<(), CloseCause> {
        let access = &self.services.access;
        if let Redirect { server: Some(server), permanent, .. } = access.redirect.read().clone() {
            return Err(CloseCause::Redirected { server, permanent });
        }
        access.bans.check(self.client_id(), user, self.ip(), now)
    }

    pub(super) fn honours(&self, login: &Login) -> Result<(), CloseCause> {
        self.services.access.honours(login, self.listener, self.certificate.is_some())
    }

    /// A client that replaces its own lost connection gets in at a limit too.
    pub(super) fn take_place(&self) -> Result<Place, CloseCause> {
        let limits = &self.router().cx.config.limits;
        let (mut place, overall) = self.services.access.connections.enter();
        let counts = [
            ("max_connections", limits.max_connections, overall),
            (
                "max_connections_per_address",
                limits.max_connections_per_address,
                self.ip().map_or(0, |ip| place.locate(ip)),
            ),
        ];
        match counts.into_iter().find(|(_, most, count)| count >= most) {
            Some((key, most, _)) if !self.router().sessions.is_in_use(self.client_id()) => {
                Err(CloseCause::TooManyConnections(key, most))
            }
            _ => Ok(place),
        }
    }
}

impl Active {
    pub(super) fn expires_at(&self) -> Option<Time> {
        self.login.as_ref()?.expires_at
    }

    /// Ends a login that has expired or been withdrawn. True if the client's rights may have changed.
    #[inline]
    pub(super) fn review(&mut self, common: &Common, now: Time) -> Result<bool, CloseCause> {
        if self.expires_at().is_some_and(|expires_at| now >= expires_at) {
            return Err(CloseCause::TokenExpired);
        }
        let reviews = common.services.access.reviews();
        if std::mem::replace(&mut self.reviews, reviews) == reviews {
            return Ok(false);
        }
        common.honours(self.login.as_ref().map_or(&Login::default(), |active| &active.login))?;
        if let Some(certificate) = &common.certificate {
            certificate.check().map_err(CloseCause::Withdrawn)?;
        }
        let state = self.session.lock();
        self.rights = state.rights.clone();
        common.check_welcome(state.identity.name(), now)?;
        Ok(true)
    }

    /// After re-authentication, which cannot make the client somebody else.
    pub(super) fn renew(
        &mut self,
        common: &Common,
        mut login: Login,
        now: Time,
    ) -> Result<(), CloseCause> {
        login.hold_to(common.certified_user())?;
        if login.identity != self.session.lock().identity {
            return Err(CloseCause::AuthFailed("it re-authenticated as another user".to_owned()));
        }
        common.honours(&login)?;
        self.login = ActiveLogin::new(login, now);
        Ok(())
    }
}
