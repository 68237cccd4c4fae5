//! The settings that say who gets in, and what they may do.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Value;

use super::kind::{FilePath, Filter, Flag, Kind, List, Optional, Text};
use super::table::{Entry, table};
use super::tables::TIMEOUT;
use super::{ConfigError, PasswordHash, text};

table! {
    /// Who gets in.
    Auth {
        /// Lets in clients that do not authenticate, on every listener. Without it they are let in
        /// only on loopback and Unix sockets, and only while no authentication is configured.
        pub allow_anonymous: bool = false, Flag;
        /// Users and their password hashes, in Mosquitto's format.
        pub password_file: Option<PathBuf> = None, Optional(FilePath);
        /// Topic rights, in Mosquitto's format.
        pub acl_file: Option<PathBuf> = None, Optional(FilePath);
        /// The keys that device tokens are signed with, in lines of `product/device:base64key`.
        pub device_key_file: Option<PathBuf> = None, Optional(FilePath);
        /// Keeps a user's session from every other user who gives its client id.
        pub protect_sessions: bool = true, Flag;
    }
}

table! {
    /// A JSON Web Token as the password. In the library it needs the `jwt` feature.
    Jwt {
        /// Holds the HMAC secret, on one line.
        pub secret_file: Option<PathBuf> = None, Optional(FilePath);
        /// Holds the RSA, EC and Ed25519 public keys, as PEM or as a JSON Web Key Set.
        pub key_file: Option<PathBuf> = None, Optional(FilePath);
        /// What the `iss` claim must be.
        pub issuer: Option<String> = None, Optional(Text);
        /// What the `aud` claim must name.
        pub audience: Option<String> = None, Optional(Text);
        /// The claim that names the user.
        pub user_claim: String = "sub".to_owned(), Text;
    }
}

table! {
    /// A web service that checks logins. In the library it needs the `callback` feature.
    Callback {
        /// Where each login is posted.
        pub url: Option<String> = None, Optional(WebAddress);
        /// How long the answer may take.
        pub timeout: Duration = Duration::from_secs(5), TIMEOUT;
        /// Holds a token to send as `Authorization: Bearer`.
        pub token_file: Option<PathBuf> = None, Optional(FilePath);
        /// The authorities to trust for `https`, in place of the public ones.
        pub ca: Option<PathBuf> = None, Optional(FilePath);
    }
}

table! {
    /// A user name and its password. The `Debug` form leaves out the password.
    User {
        pub(crate) name: String = String::new(), Text;
        pub(crate) password: Option<Hidden> = None, Optional(Password);
        pub(crate) password_hash: Option<Hidden> = None, Optional(Hashed);
    }
}

impl User {
    /// A user with this password.
    pub fn new(name: impl Into<String>, password: impl Into<String>) -> Self {
        Self { name: name.into(), password: Some(Hidden(password.into())), password_hash: None }
    }

    /// A user whose password is the one line of a file, such as a mounted secret.
    pub fn with_password_file(
        name: impl Into<String>,
        path: impl AsRef<Path>,
    ) -> Result<Self, ConfigError> {
        Ok(Self::new(name, text::read_secret(path.as_ref())?))
    }
}

impl Entry for User {
    const REQUIRED: &[&str] = &["name"];

    fn check(&self) -> Result<(), String> {
        if self.password.is_some() == self.password_hash.is_some() {
            return Err(format!("the user {:?} needs either password or password_hash", self.name));
        }
        Ok(())
    }
}

table! {
    /// Topic rights. In a filter, `%u` stands for the user name and `%c` for the client id.
    Rule {
        /// The user that it is for. Unset, it is for every client.
        pub user: Option<String> = None, Optional(Text);
        /// Makes it a rule for the clients that have no user.
        pub anonymous: bool = false, Flag;
        /// What they may receive.
        pub read: Vec<String> = Vec::new(), List(Filter);
        /// What they may publish to.
        pub write: Vec<String> = Vec::new(), List(Filter);
        /// What they may both receive and publish to.
        pub readwrite: Vec<String> = Vec::new(), List(Filter);
        /// What they may do neither with.
        pub deny: Vec<String> = Vec::new(), List(Filter);
    }
}

impl Entry for Rule {
    fn check(&self) -> Result<(), String> {
        if self.user.is_some() && self.anonymous {
            Err("a rule is for a user or for anonymous clients, not both".to_owned())
        } else if [&self.read, &self.write, &self.readwrite, &self.deny]
            .iter()
            .all(|list| list.is_empty())
        {
            Err("a rule needs a filter in read, write, readwrite or deny".to_owned())
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Hidden(pub(crate) String);

impl fmt::Debug for Hidden {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

/// An error quotes no part of it.
pub(super) struct Password;

impl Kind<Hidden> for Password {
    fn parse(&self, value: &Value) -> Result<Hidden, String> {
        let text = value.as_str().filter(|text| !text.is_empty());
        text.map(|text| Hidden(text.to_owned()))
            .ok_or_else(|| "must be text in quotes, and not empty".to_owned())
    }

    fn show(&self, value: &Hidden) -> Option<Value> {
        Text.show(&value.0)
    }

    fn is_secret(&self) -> bool {
        true
    }
}

struct Hashed;

impl Kind<Hidden> for Hashed {
    fn parse(&self, value: &Value) -> Result<Hidden, String> {
        let hash = Password.parse(value)?;
        PasswordHash::parse(&hash.0)?;
        Ok(hash)
    }

    fn show(&self, value: &Hidden) -> Option<Value> {
        Password.show(value)
    }

    fn is_secret(&self) -> bool {
        true
    }
}

struct WebAddress;

impl Kind<String> for WebAddress {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let url = value.as_str().unwrap_or_default();
        let rest = url.strip_prefix("http://").or(url.strip_prefix("https://"));
        match rest.and_then(|rest| rest.split(['/', '?']).next()) {
            Some(host) if host.contains('@') => {
                Err("cannot hold a login; use token_file".to_owned())
            }
            Some(host) if !host.is_empty() && url.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Ok(url.to_owned())
            }
            _ => Err("must be a URL such as \"https://example.com/mqtt/login\"".to_owned()),
        }
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}
