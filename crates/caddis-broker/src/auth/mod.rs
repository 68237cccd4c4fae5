//! Who gets in, and what they may do.

mod bans;
#[cfg(feature = "callback")]
mod callback;
mod device_token;
mod failures;
mod hashing;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
#[cfg(feature = "jwt")]
mod jwt;
#[cfg(feature = "jwt")]
mod jwt_keys;
mod logins;
mod method;
mod passwords;
mod policy;
mod quota;
mod rights;
mod scram;
mod secret;

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use caddis_codec::ReasonCode;
use parking_lot::RwLock;

use crate::config::{Config, ConfigError, Redirect};
use crate::events::{CloseCause, Refusal, Request};
use crate::message::Identity;
pub(crate) use bans::{Ban, Banned, MAX_BANS};
pub use device_token::{DeviceKeys, device_token, parse_device_key, split_device};
pub(crate) use failures::Claim;
pub use hashing::hash_password;
pub(crate) use method::{Answer, Outcome};
pub use method::{AuthFuture, AuthMethod, AuthRequest, AuthStep};
pub use passwords::edited_password_file;
pub(crate) use policy::Policy;
pub use quota::network_of;
pub(crate) use quota::{Census, Handshake, Place};
pub(crate) use rights::{Rights, Rules};
pub(crate) use secret::Secret;

/// Lets a test refuse what the broker would allow, with a code of its choice.
#[doc(hidden)]
pub trait Gate: Send + Sync {
    fn refuse_connect(&self, client_id: &str) -> Option<ReasonCode>;
    fn refuse(&self, client_id: &str, request: Request, topic: &str) -> Option<ReasonCode>;
}

/// Stands for the credential that let a client in, so that a reload can tell whether that has changed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Proof(u64);

impl Proof {
    fn of(credential: impl Hash) -> Self {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(KEY.hash_one(credential))
    }

    fn of_method() -> Self {
        Self::of("method")
    }
}

/// The outcome of authentication.
#[derive(Default)]
pub(crate) struct Login {
    pub(crate) identity: Identity,
    proof: Option<Proof>,
    /// How long its token is good for.
    pub(crate) lasts: Option<Duration>,
}

impl Login {
    pub(crate) fn without_proof(identity: Identity) -> Self {
        Self { identity, ..Self::default() }
    }

    pub(crate) fn has_proof(&self) -> bool {
        self.proof.is_some()
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        self.proof.is_none() && matches!(self.identity, Identity::Anonymous | Identity::Claimed(_))
    }

    /// A certificate that names a user settles who the client is, whatever else it proves.
    pub(crate) fn hold_to(&mut self, certified: Option<Identity>) -> Result<(), CloseCause> {
        match certified {
            Some(user) if self.identity == Identity::Anonymous => self.identity = user,
            Some(user) if self.identity != user => {
                return Err(CloseCause::AuthFailed(
                    "its certificate is of another user".to_owned(),
                ));
            }
            _ => {}
        }
        Ok(())
    }
}

/// The name and password of a CONNECT, each empty if it has none.
pub(crate) struct Attempt {
    pub(crate) client_id: Arc<str>,
    pub(crate) username: String,
    pub(crate) password: Vec<u8>,
    pub(crate) address: Option<IpAddr>,
    /// Why the password is no good as a token, if it looks like one.
    pub(crate) token_problem: Option<String>,
}

pub(crate) enum Check {
    Done(Login),
    Pending(AuthFuture),
}

/// What the work of a login needs, wherever that runs.
struct Authority {
    policy: RwLock<Arc<Policy>>,
    pool: hashing::Pool,
}

impl Authority {
    fn policy(&self) -> Arc<Policy> {
        self.policy.read().clone()
    }
}

pub(crate) struct Access {
    authority: Arc<Authority>,
    methods: Vec<Arc<dyn AuthMethod>>,
    random_key: [u8; 32],
    gate: Option<Arc<dyn Gate>>,
    /// Rises whenever a client that was let in may have lost its right to be.
    reviews: AtomicU64,
    pub(crate) handshakes: Arc<Census>,
    pub(crate) connections: Arc<Census>,
    pub(crate) failures: failures::Failures,
    pub(crate) bans: bans::Bans,
    /// As the settings give it, until an administrator changes it.
    pub(crate) redirect: RwLock<Redirect>,
}

impl Access {
    /// Reads the files that the settings name.
    pub(crate) fn new(
        config: &Config,
        methods: Vec<Arc<dyn AuthMethod>>,
        gate: Option<Arc<dyn Gate>>,
    ) -> Result<Self, ConfigError> {
        let random_key = secret::random().map_err(ConfigError::new)?;
        let policy = RwLock::new(Arc::new(Policy::load(config, !methods.is_empty(), random_key)?));
        let pool = hashing::Pool::new(config.limits.connect_timeout);
        Ok(Self::of(Arc::new(Authority { policy, pool }), methods, random_key, gate, config))
    }

    /// One that goes by the same policy, now and after a reload, and has counted nobody yet.
    pub(crate) fn renewed(&self, config: &Config) -> Self {
        let (methods, gate) = (self.methods.clone(), self.gate.clone());
        Self::of(self.authority.clone(), methods, self.random_key, gate, config)
    }

    fn of(
        authority: Arc<Authority>,
        methods: Vec<Arc<dyn AuthMethod>>,
        random_key: [u8; 32],
        gate: Option<Arc<dyn Gate>>,
        config: &Config,
    ) -> Self {
        Self {
            authority,
            methods,
            random_key,
            gate,
            reviews: AtomicU64::new(0),
            handshakes: Arc::default(),
            connections: Arc::default(),
            failures: failures::Failures::new(config.limits.max_failed_logins),
            bans: bans::Bans::default(),
            redirect: RwLock::new(config.redirect.clone()),
        }
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.authority.policy()
    }

    /// Reads the files that the settings name, and changes nothing.
    pub(crate) fn load_policy(&self, config: &Config) -> Result<Policy, ConfigError> {
        Policy::load(config, !self.methods.is_empty(), self.random_key)
    }

    pub(crate) fn set_policy(&self, policy: Policy) {
        policy.log_doubts();
        let _old = std::mem::replace(&mut *self.authority.policy.write(), Arc::new(policy));
    }

    pub(crate) fn ask_for_review(&self) {
        self.reviews.fetch_add(1, Ordering::Release);
    }

    #[inline]
    pub(crate) fn reviews(&self) -> u64 {
        self.reviews.load(Ordering::Acquire)
    }

    pub(crate) fn admits_anonymous(&self, listener: usize) -> bool {
        self.policy().admits_anonymous(listener)
    }

    pub(crate) fn method(&self, name: &str, listener: usize) -> Option<Arc<dyn AuthMethod>> {
        let has_scram =
            || name == scram::NAME && self.policy().logins(listener).passwords.is_some();
        let own = self.methods.iter().find(|method| method.name() == name).cloned();
        own.or_else(|| {
            has_scram().then(|| Arc::new(scram::Scram(self.authority.clone(), listener)) as _)
        })
    }

    /// For a client that uses no AUTH exchange. Whether one with no login gets in is for `honours`.
    pub(crate) fn check_login(
        &self,
        mut attempt: Attempt,
        listener: usize,
    ) -> Result<Check, CloseCause> {
        let (authority, policy) = (self.authority.clone(), self.policy());
        if let Some(verdict) = policy.logins(listener).check_at_once(&mut attempt) {
            return verdict.map(Check::Done);
        }
        Ok(Check::Pending(Box::pin(async move {
            let verdict = policy.logins(listener).check_slowly(&attempt, &authority.pool).await;
            AuthStep(
                verdict.map_or_else(Outcome::Refuse, |login| Outcome::Accept(Bytes::new(), login)),
            )
        })))
    }

    /// Whether the present settings let this client in.
    pub(crate) fn honours(
        &self,
        login: &Login,
        listener: usize,
        has_certificate: bool,
    ) -> Result<(), CloseCause> {
        self.policy().honours(login, listener, has_certificate)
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
