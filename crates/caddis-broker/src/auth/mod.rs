//! Who gets in, and what they may do.

mod method;
mod secret;

use std::sync::Arc;

use caddis_codec::ReasonCode;
use foldhash::HashMap;

use crate::config::Config;
use crate::events::{CloseCause, Refusal, Request};
pub(crate) use method::{Answer, Outcome};
pub use method::{AuthFuture, AuthMethod, AuthRequest, AuthStep};
pub(crate) use secret::Secret;

/// Lets a test refuse what the broker would allow, with a code of its choice.
#[doc(hidden)]
pub trait Gate: Send + Sync {
    fn refuse_connect(&self, client_id: &str) -> Option<ReasonCode>;
    fn refuse(&self, client_id: &str, request: Request, topic: &str) -> Option<ReasonCode>;
}

pub(crate) struct Access {
    methods: Vec<Arc<dyn AuthMethod>>,
    passwords: HashMap<String, Secret>,
    allow_anonymous: bool,
    gate: Option<Arc<dyn Gate>>,
}

impl Access {
    pub(crate) fn new(
        config: &Config,
        methods: Vec<Arc<dyn AuthMethod>>,
        gate: Option<Arc<dyn Gate>>,
    ) -> Self {
        let passwords = config
            .users
            .iter()
            .map(|user| {
                (
                    user.name.clone(),
                    Secret::new(user.password.as_ref().map_or("", |hidden| &hidden.0)),
                )
            })
            .collect();
        Self { methods, passwords, allow_anonymous: config.auth.allow_anonymous, gate }
    }

    pub(crate) fn method(&self, name: &str) -> Option<Arc<dyn AuthMethod>> {
        self.methods.iter().find(|method| method.name() == name).cloned()
    }

    pub(crate) fn ask_for_review(&self) {}

    pub(crate) fn admits_anonymous(&self, _listener: usize) -> bool {
        self.allow_anonymous || !self.is_decided()
    }

    /// Whether somebody has decided who gets in, as a listener off loopback requires.
    pub(crate) fn is_decided(&self) -> bool {
        self.allow_anonymous || !self.methods.is_empty() || !self.passwords.is_empty()
    }

    /// For a client that uses no AUTH exchange. An unknown user looks like a wrong password.
    pub(crate) fn check_login(
        &self,
        username: Option<&str>,
        password: Option<&[u8]>,
    ) -> Result<(), CloseCause> {
        match username {
            Some(name) if !self.passwords.is_empty() => {
                let given = Secret::new(password.unwrap_or_default());
                let is_right = self.passwords.get(name) == Some(&given);
                if is_right { Ok(()) } else { Err(CloseCause::BadLogin(name.to_owned())) }
            }
            _ if self.allow_anonymous || !self.is_decided() => Ok(()),
            _ => Err(CloseCause::Anonymous),
        }
    }

    pub(crate) fn check_connect(&self, client_id: &str) -> Result<(), Refusal> {
        refusal(self.gate.as_ref().and_then(|gate| gate.refuse_connect(client_id)))
    }

    #[inline]
    pub(crate) fn check(
        &self,
        client_id: &str,
        request: Request,
        topic: &str,
    ) -> Result<(), Refusal> {
        refusal(self.gate.as_ref().and_then(|gate| gate.refuse(client_id, request, topic)))
    }
}

#[inline]
fn refusal(reason: Option<ReasonCode>) -> Result<(), Refusal> {
    reason.map_or(Ok(()), |reason| Err(Refusal::Injected(reason)))
}
