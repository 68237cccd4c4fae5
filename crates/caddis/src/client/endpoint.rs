//! Where a broker is, and how to log in there.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

use caddis_broker::internal::{Remote, RemoteTls};
use caddis_codec::{Connect, Properties, Property, Version};

use crate::failure::Failure;

/// The advice that a bridge gets, and the same for a command. `--` stands for the start of its flags.
const REWORDED: [(&str, &str); 7] = [
    ("far broker", "broker"),
    ("authority in ca", "authority in --ca"),
    ("cert and key", "--cert and --key"),
    ("set --cert", "give --cert"),
    ("legacy_certs = true", "--legacy-certs"),
    ("weak_certs = true", "--weak-certs"),
    ("verify_name = false", "--no-verify-name"),
];

#[derive(Default)]
pub(crate) struct Login {
    pub(crate) user: Option<String>,
    pub(crate) password: Option<String>,
    /// A random one, if there is none.
    pub(crate) client_id: Option<String>,
    /// Without one, it is 5.0 or else 3.1.1.
    pub(crate) version: Option<Version>,
    /// In seconds. With one, the session is resumed.
    pub(crate) session_expiry: Option<u32>,
}

/// It displays as its URL.
pub(crate) struct Endpoint {
    pub(super) remote: Remote,
    pub(super) login: Login,
    /// How the flags for this broker start, such as `--from-`.
    prefix: &'static str,
}

/// `source` is the flag or variable that gave the URL.
pub(crate) fn parse_url(source: &str, url: &str) -> Result<Remote, Failure> {
    let reworded = |problem: &str| problem.replace("ws or wss", "ws, wss or unix");
    Remote::parse(url).map_err(|problem| Failure::Usage(format!("{source}: {}", reworded(problem))))
}

impl Endpoint {
    pub(crate) fn new(
        mut remote: Remote,
        tls: RemoteTls<'_>,
        login: Login,
        prefix: &'static str,
    ) -> Result<Self, Failure> {
        if remote.has_tls() {
            remote.set_tls(tls)?;
        } else if tls != RemoteTls::default() {
            return Err(Failure::Usage(format!(
                "{prefix}ca, {prefix}cert and the other TLS flags are for an mqtts:// or wss:// URL, not {remote}"
            )));
        }
        Ok(Self { remote, login, prefix })
    }

    pub(super) fn reworded(&self, words: String) -> String {
        REWORDED.iter().fold(words, |words, (old, new)| {
            words.replace(&old.replace("--", self.prefix), &new.replace("--", self.prefix))
        })
    }

    pub(super) fn connect(&self, version: Version) -> Result<Connect, caddis_codec::Error> {
        let Login { user, password, client_id, session_expiry, .. } = &self.login;
        // Every broker takes up to 23 letters and digits.
        let random = || format!("caddis{:016x}", RandomState::new().hash_one(()));
        let mut connect = Connect::new(version, client_id.clone().unwrap_or_else(random));
        connect.username.clone_from(user);
        connect.password = password.clone().map(Into::into);
        connect.clean_start = session_expiry.is_none();
        // Without this, Mosquitto keeps to its own window of 20.
        let window = Property::ReceiveMaximum(u16::MAX);
        let expiry = session_expiry.map(Property::SessionExpiryInterval);
        connect.properties = Properties::encode([window].into_iter().chain(expiry))?;
        Ok(connect)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.remote.fmt(f)
    }
}
