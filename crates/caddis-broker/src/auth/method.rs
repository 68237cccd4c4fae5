//! The extension trait for the 5.0 AUTH exchange.

use std::fmt;
use std::net::SocketAddr;
use std::pin::Pin;

use bytes::Bytes;

use super::{Login, Proof};
use crate::events::CloseCause;
use crate::message::Identity;

/// The work of one step of an exchange. Before the client is accepted, it runs under
/// `limits.connect_timeout`.
pub type AuthFuture = Pin<Box<dyn Future<Output = AuthStep> + Send>>;

/// A way for MQTT 5.0 clients to prove who they are, at CONNECT and again whenever they ask.
///
/// ```
/// use caddis_broker::{AuthFuture, AuthMethod, AuthRequest, AuthStep};
///
/// struct Riddle;
///
/// impl AuthMethod for Riddle {
///     fn name(&self) -> &str {
///         "RIDDLE"
///     }
///
///     fn start(&self, _request: AuthRequest) -> AuthFuture {
///         Box::pin(async {
///             AuthStep::challenge("six times seven?", |answer| async move {
///                 if answer == "42" { AuthStep::accept() } else { AuthStep::refuse("wrong answer") }
///             })
///         })
///     }
/// }
/// ```
pub trait AuthMethod: Send + Sync + 'static {
    /// The Authentication Method that clients name, such as `SCRAM-SHA-256`.
    fn name(&self) -> &str;

    /// Begins an exchange.
    fn start(&self, request: AuthRequest) -> AuthFuture;
}

/// The opening of an exchange.
#[derive(Clone)]
#[non_exhaustive]
pub struct AuthRequest {
    /// The client id, which the broker has assigned if the client sent none.
    pub client_id: String,
    /// The user name of the CONNECT.
    pub username: Option<String>,
    /// The client's network address.
    pub address: Option<SocketAddr>,
    /// The client's first Authentication Data, empty if it sent none.
    pub data: Bytes,
    /// Whether the client is already connected.
    pub is_reauthentication: bool,
}

/// Leaves out the data, which may be a secret.
impl fmt::Debug for AuthRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthRequest")
            .field("client_id", &self.client_id)
            .field("username", &self.username)
            .field("address", &self.address)
            .field("is_reauthentication", &self.is_reauthentication)
            .finish_non_exhaustive()
    }
}

/// What a method makes of the client's latest data.
pub struct AuthStep(pub(crate) Outcome);

/// Takes the client's answer to a challenge.
pub(crate) type Answer = Box<dyn FnOnce(Bytes) -> AuthFuture + Send>;

pub(crate) enum Outcome {
    Accept(Bytes, Login),
    Challenge(Bytes, Answer),
    Refuse(CloseCause),
}

impl AuthStep {
    /// Lets the client in.
    pub fn accept() -> Self {
        Self::accept_with(Bytes::new())
    }

    /// Lets the client in, and sends it some last Authentication Data.
    pub fn accept_with(data: impl Into<Bytes>) -> Self {
        Self(Outcome::Accept(
            data.into(),
            Login { proof: Some(Proof::of_method()), ..Login::default() },
        ))
    }

    /// Names the user that a client which is let in has proved to be. Without one it has the topic
    /// rights of an anonymous client, whatever name it gave.
    #[must_use]
    pub fn with_user(mut self, name: &str) -> Self {
        if let Outcome::Accept(_, login) = &mut self.0 {
            login.identity = Identity::Proven(name.into());
        }
        self
    }

    /// Sends the client `data`, and calls `then` with its answer.
    pub fn challenge<F>(
        data: impl Into<Bytes>,
        then: impl FnOnce(Bytes) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Self> + Send + 'static,
    {
        Self(Outcome::Challenge(data.into(), Box::new(|answer| Box::pin(then(answer)))))
    }

    /// Closes the connection with 0x87. The log says `why`; the client is not told.
    pub fn refuse(why: impl Into<String>) -> Self {
        Self(Outcome::Refuse(CloseCause::AuthFailed(why.into())))
    }
}

impl fmt::Debug for AuthStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Outcome::Accept(..) => f.write_str("Accept"),
            Outcome::Challenge(..) => f.write_str("Challenge"),
            Outcome::Refuse(why) => f.debug_tuple("Refuse").field(why).finish(),
        }
    }
}
