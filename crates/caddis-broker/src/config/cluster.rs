//! `[cluster]`, and what its nodes compare of their settings.

use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};
use toml::Value;

use super::kind::{Count, FilePath, Kind, Optional, Text, must_be};
use super::table::{Table, table};
use super::{Config, ConfigError, Listener, split_address, text};

const NATS_PORT: u16 = 4222;
/// What the owner must know of a listener to treat a client as that listener would.
const LISTENER_RULES: [&str; 8] = [
    "client_ca",
    "cert_as_user",
    "password_file",
    "acl_file",
    "mqtt_versions",
    "allow_empty_client_id",
    "client_id_prefix",
    "user_as_client_id",
];

table! {
    /// Several nodes as one broker, on NATS JetStream. In the library it needs the `cluster` feature.
    Cluster {
        /// The NATS servers, such as `nats://a:4222`. With none, this is a single broker.
        pub nats: Vec<String> = Vec::new(), NatsUrls;
        /// Keeps clusters apart that share their NATS servers.
        pub name: String = "caddis".to_owned(), ClusterName;
        /// This node's name, which no other may have. Unset, it is the host name.
        pub node: Option<String> = None, Optional(Text);
        /// How many parts the sessions are divided into.
        pub partitions: u16 = 1, Count(1..=crate::message::MAX_PARTITIONS as i64);
        /// Copies of the log. Unset, as many as there are NATS servers, up to 3.
        pub replicas: Option<u8> = None, Optional(Count(1..=5));
        /// The NATS user.
        pub user: Option<String> = None, Optional(Text);
        /// Holds that user's password.
        pub password_file: Option<PathBuf> = None, Optional(FilePath);
        /// Holds a NATS token.
        pub token_file: Option<PathBuf> = None, Optional(FilePath);
        /// A NATS `.creds` file, or one that holds an NKey seed.
        pub credentials_file: Option<PathBuf> = None, Optional(FilePath);
        /// The authorities of the servers' certificates. With it, TLS is required.
        pub ca: Option<PathBuf> = None, Optional(FilePath);
        /// A client certificate for NATS. With it, TLS is required.
        pub cert: Option<PathBuf> = None, Optional(FilePath);
        /// That certificate's key.
        pub key: Option<PathBuf> = None, Optional(FilePath);
    }
}

impl Cluster {
    pub(crate) fn is_on(&self) -> bool {
        self.urls().next().is_some()
    }

    pub(crate) fn urls(&self) -> impl Iterator<Item = NatsUrl> {
        self.nats
            .iter()
            .flat_map(|urls| urls.split(','))
            .filter_map(|url| NatsUrl::parse(url.trim()))
    }

    /// Takes the servers as `--cluster` gives them, separated by commas.
    #[doc(hidden)]
    pub fn set_servers(&mut self, urls: &str) -> Result<(), String> {
        self.set("nats", &urls.into())?;
        if self.is_on() { Ok(()) } else { Err("holds no URL".to_owned()) }
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let logins = [&self.password_file, &self.token_file, &self.credentials_file];
        let problem = if self.user.is_some() != self.password_file.is_some() {
            "cluster.user and cluster.password_file go together"
        } else if self.cert.is_some() != self.key.is_some() {
            "cluster.cert and cluster.key go together"
        } else if logins.into_iter().flatten().count() > 1 {
            "set just one of cluster.password_file, cluster.token_file and cluster.credentials_file"
        } else {
            return Ok(());
        };
        Err(ConfigError::new(problem))
    }
}

/// It displays without its login.
#[derive(Clone, PartialEq)]
pub(crate) struct NatsUrl {
    pub(crate) has_tls: bool,
    pub(crate) host: String,
    pub(crate) port: u16,
    /// A user and a password, or else a token.
    pub(crate) login: Option<(String, Option<String>)>,
}

impl NatsUrl {
    pub(crate) fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("nats", url));
        let has_tls = scheme.eq_ignore_ascii_case("tls");
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (login, address) = rest.rsplit_once('@').map_or((None, rest), |(a, b)| (Some(a), b));
        let login = login.map(|login| match login.split_once(':') {
            Some((user, password)) => (decoded(user), Some(decoded(password))),
            None => (decoded(login), None),
        });
        let (host, port) = split_address(address.trim_end_matches('/')).ok()?;
        let is_usable = (has_tls || scheme.eq_ignore_ascii_case("nats")) && port != Some(0);
        is_usable.then(|| Self { has_tls, host, port: port.unwrap_or(NATS_PORT), login })
    }
}

impl std::fmt::Display for NatsUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port, .. } = self;
        let scheme = if self.has_tls { "tls" } else { "nats" };
        let (open, close) = if host.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{scheme}://{open}{host}{close}:{port}")
    }
}

/// A list, or one text with commas.
struct NatsUrls;

impl Kind<Vec<String>> for NatsUrls {
    fn parse(&self, value: &Value) -> Result<Vec<String>, String> {
        const WANTED: &str = "NATS addresses such as \"nats://a:4222\" or \"tls://a:4222\"";
        let mut urls = Vec::new();
        for item in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            let text = item.as_str().ok_or_else(|| must_be(WANTED, item))?;
            for url in text.split(',').map(str::trim).filter(|url| !url.is_empty()) {
                NatsUrl::parse(url).ok_or_else(|| must_be(WANTED, &without_login(url).into()))?;
                urls.push(url.to_owned());
            }
        }
        Ok(urls)
    }

    fn show(&self, urls: &Vec<String>) -> Option<Value> {
        Some(Value::Array(urls.iter().map(|url| without_login(url).into()).collect()))
    }
}

fn without_login(url: &str) -> String {
    let start = url.find("://").map_or(0, |at| at + 3);
    match url[start..].rsplit_once('@') {
        Some((_, address)) => format!("{}...@{address}", &url[..start]),
        None => url.to_owned(),
    }
}

/// It is part of the names of streams and subjects.
struct ClusterName;

impl Kind<String> for ClusterName {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
        let fits = |name: &&str| (1..=64).contains(&name.len()) && name.bytes().all(is_plain);
        let name = value.as_str().filter(fits).map(str::to_owned);
        name.ok_or_else(|| must_be("1 to 64 letters, digits, - and _, in quotes", value))
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

fn digest_of(parts: impl IntoIterator<Item = String>) -> u64 {
    let mut hasher = Sha256::new();
    parts.into_iter().for_each(|part| hasher.update(format!("{}:{part}", part.len())));
    hasher.finalize().iter().take(8).fold(0, |digest, byte| digest << 8 | u64::from(*byte))
}

/// The keys that are set to other than their defaults. `of_file` says what stands for a path.
fn set_keys<T: Table + Default>(
    table: &T,
    keys: &[&str],
    of_file: impl Fn(&Path) -> String,
) -> Vec<String> {
    let default = T::default();
    let describe = |key: &&str| {
        let value = table.get(key).filter(|value| default.get(key).as_ref() != Some(value))?;
        let is_path = key.ends_with("_file") || matches!(*key, "ca" | "client_ca" | "crl");
        let file = value.as_str().filter(|_| is_path).map(|path| of_file(Path::new(path)));
        Some(format!("{key}={}", file.unwrap_or_else(|| value.to_string())))
    };
    keys.iter().filter_map(describe).collect()
}

fn contents_of(path: &Path) -> String {
    text::Listing::read(path).map(|listing| listing.text).unwrap_or_default()
}

fn all_keys<T: Table + Default>(table: &T) -> Vec<String> {
    set_keys(table, table.keys(), contents_of)
}

impl Listener {
    /// The same for listeners of two nodes that ask the same of a client, whatever their transport.
    pub(crate) fn profile(&self) -> u64 {
        let name = |path: &Path| path.file_name().unwrap_or_default().display().to_string();
        digest_of(set_keys(self, &LISTENER_RULES, name))
    }
}

impl Config {
    /// The same on nodes whose logins and rules are. It reads their files.
    pub(crate) fn access_digest(&self) -> u64 {
        let keys = [&LISTENER_RULES[..], &["allow_anonymous", "crl"]].concat();
        let listeners = self.listeners.iter().flat_map(|it| set_keys(it, &keys, contents_of));
        let entries = self.users.iter().map(all_keys).chain(self.rules.iter().map(all_keys));
        let mut entries: Vec<String> = entries.map(|keys| keys.join("\n")).collect();
        entries.sort_unstable();
        let tables = [all_keys(&self.auth), all_keys(&self.jwt), all_keys(&self.callback)];
        digest_of(tables.into_iter().flatten().chain(entries).chain(listeners))
    }
}
