//! The settings of links to other brokers.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use caddis_codec::{MAX_PACKET_SIZE, QoS, Version, topic};
use toml::Value;

use super::access::{Hidden, Password};
use super::kind::{
    Count, FilePath, Flag, Kind, Level, List, Optional, Size, Span, Text, TopicName, Words, must_be,
};
use super::listener::TLS_VERSIONS;
use super::table::{Entry, Table, table};
use super::tables::TIMEOUT;
use super::{ANY_HOST, Listener, Scheme, TlsVersion};

const MAX_TOPICS: usize = 10_000;
const VERSIONS: Words<Version> = Words(&[("5.0", Version::V5), ("3.1.1", Version::V3_1_1)]);
const EXPIRY: Span = Span(Duration::ZERO..=Duration::from_secs(u32::MAX as u64));
const KEEPALIVE: Span = Span(Duration::from_secs(1)..=Duration::from_secs(u16::MAX as u64));

table! {
    /// A link to another broker. In the library it needs the `bridge` feature.
    Bridge {
        /// Names it in the log, in metrics and in its state topic.
        pub name: String = String::new(), Name;
        /// The far broker, such as `mqtts://central.example:8883`.
        pub url: String = String::new(), FarUrl;
        /// Tried in turn when that cannot be reached.
        pub fallback_urls: Vec<String> = Vec::new(), FarUrls;
        /// The version to speak. 5.0 gives way to 3.1.1 if the far broker refuses it.
        pub mqtt: Version = Version::V5, VERSIONS;
        /// Under 3.1.1, first tries the protocol level by which Mosquitto knows a bridge.
        pub try_private: bool = true, Flag;
        /// Its client id at the far broker. Unset, it is the host name, or in a cluster its name, then a dot and `name`.
        pub client_id: Option<String> = None, Optional(Text);
        /// Its user name at the far broker.
        pub username: Option<String> = None, Optional(Text);
        pub(crate) password: Option<Hidden> = None, Optional(Password);
        /// Holds its password, on one line.
        pub password_file: Option<PathBuf> = None, Optional(FilePath);
        /// The authorities to trust, in place of the public ones.
        pub ca: Option<PathBuf> = None, Optional(FilePath);
        /// Its client certificate, in PEM.
        pub cert: Option<PathBuf> = None, Optional(FilePath);
        /// The private key of that.
        pub key: Option<PathBuf> = None, Optional(FilePath);
        /// Whether the far broker's certificate must have the URL's host in it.
        pub verify_name: bool = true, Flag;
        /// Accepts a far certificate of X.509 version 1, one that is marked as an authority's, and one
        /// that has the host only as its common name.
        pub legacy_certs: bool = false, Flag;
        /// Accepts a far certificate that rests on SHA-1, or on RSA keys from 1024 bits.
        pub weak_certs: bool = false, Flag;
        /// The oldest version of TLS to speak.
        pub min_tls_version: TlsVersion = TlsVersion::V1_2, TLS_VERSIONS;
        /// The protocols to offer by ALPN, such as `x-amzn-mqtt-ca`.
        pub alpn: Vec<String> = Vec::new(), List(Text);
        /// The longest that the link stays silent.
        pub keepalive: Duration = Duration::from_secs(60), KEEPALIVE;
        /// Has the far broker keep nothing for it between connections.
        pub clean_start: bool = false, Flag;
        /// Under 5.0, how long the far broker is asked to keep its session. Unset, that is for good.
        pub session_expiry: Option<Duration> = None, Optional(EXPIRY);
        /// Whether messages keep their retain flag on the way out.
        pub send_retain: bool = true, Flag;
        /// Messages a second to the far broker. Unset, there is no limit.
        pub max_rate: Option<u32> = None, Optional(Count(1..=1_000_000));
        /// How long a message may go unanswered before the bridge connects anew. Unset, it is the
        /// keepalive, but from 10 to 20 s.
        pub ack_timeout: Option<Duration> = None, Optional(TIMEOUT);
        /// Unacknowledged messages to the far broker. Unset, it rises to that broker's Receive
        /// Maximum, or is 20 under 3.1.1.
        pub max_inflight: Option<u16> = None, Optional(Count(1..=65_535));
        /// The largest packet to send to the far broker, unless that names a lower limit.
        pub max_packet_size: Option<usize> = None, Optional(Size(2..=MAX_PACKET_SIZE));
        /// The wait before the first new try.
        pub reconnect_min: Duration = Duration::from_secs(1), TIMEOUT;
        /// The wait doubles up to this.
        pub reconnect_max: Duration = Duration::from_secs(30), TIMEOUT;
        /// Where the far broker is to retain `1` while the link is up, and `0` after it.
        pub remote_state_topic: Option<String> = None, Optional(TopicName);
        /// Where this broker retains the same, besides the bridge's topic under `$SYS`.
        pub local_state_topic: Option<String> = None, Optional(TopicName);
        /// `[[bridges.topics]]`.
        pub topics: Vec<BridgeTopic> = Vec::new(), List(Nested);
    }
}

table! {
    /// Messages that cross a bridge.
    BridgeTopic {
        /// What follows the prefix on either side. It may be empty if both prefixes are whole topics.
        pub filter: String = String::new(), Part;
        /// Which way they go.
        pub direction: Direction = Direction::Out, Words(&[
            ("in", Direction::In),
            ("out", Direction::Out),
            ("both", Direction::Both),
        ]);
        /// The highest QoS that they cross at.
        pub qos: QoS = QoS::AtLeastOnce, Level;
        /// What their topics start with here.
        pub local_prefix: String = String::new(), Part;
        /// What their topics start with at the far broker.
        pub remote_prefix: String = String::new(), Part;
    }
}

/// Which way messages cross a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// From the far broker to this one.
    In,
    /// From this broker to the far one.
    Out,
    /// Both ways, with no echo.
    Both,
}

impl Bridge {
    /// Sets the password, which the `Debug` form leaves out.
    pub fn set_password(&mut self, password: impl Into<String>) {
        self.password = Some(Hidden(password.into()));
    }

    /// The addresses, in the order to try them.
    pub(crate) fn destinations(&self) -> Vec<Destination> {
        let urls = [&self.url].into_iter().chain(&self.fallback_urls);
        urls.filter_map(|url| Destination::parse(url).ok()).collect()
    }
}

impl Entry for Bridge {
    const REQUIRED: &[&str] = &["name", "url"];

    fn check(&self) -> Result<(), String> {
        let has_password = self.password.is_some() || self.password_file.is_some();
        let has_tls = self.destinations().iter().any(|far| far.scheme.has_tls());
        let problem = if self.topics.is_empty() {
            "has no [[bridges.topics]] table, so nothing would cross it"
        } else if self.topics.len() > MAX_TOPICS {
            "has more than 10,000 topics"
        } else if self.password.is_some() && self.password_file.is_some() {
            "has both password and password_file"
        } else if has_password && self.username.is_none() {
            "has a password and no username"
        } else if self.password.as_ref().is_some_and(|password| password.0.len() > 65_535) {
            "has a password of more than 65,535 bytes"
        } else if has_password
            && has_tls
            && self.destinations().iter().any(|far| !far.scheme.has_tls())
        {
            "has addresses with and without TLS, so its password could go in the clear"
        } else if self.reconnect_min > self.reconnect_max {
            "has a reconnect_min above its reconnect_max"
        } else if self.cert.is_some() != self.key.is_some() {
            "needs both cert and key"
        } else if (self.ca.is_some() || self.cert.is_some()) && !has_tls {
            "is not encrypted, so ca, cert and key would do nothing; use mqtts:// or wss://"
        } else if !has_tls
            && (self.legacy_certs
                || self.weak_certs
                || !self.verify_name
                || !self.alpn.is_empty()
                || self.min_tls_version != TlsVersion::default())
        {
            "is not encrypted, so its settings for TLS would do nothing; use mqtts:// or wss://"
        } else if self.legacy_certs && self.ca.is_none() {
            "needs ca for legacy_certs, since no public authority issues such certificates"
        } else if self.alpn.len() > 16 || self.alpn.iter().any(|name| name.len() > 255) {
            "has more than 16 names in alpn, or one of more than 255 bytes"
        } else {
            return self.topics.iter().try_for_each(Entry::check);
        };
        Err(format!("the bridge {} {problem}", Quoted(&self.name)))
    }

    fn unique_name(&self) -> Option<&str> {
        Some(&self.name)
    }
}

impl Entry for BridgeTopic {
    const REQUIRED: &[&str] = &["filter"];

    fn check(&self) -> Result<(), String> {
        for (key, prefix) in
            [("local_prefix", &self.local_prefix), ("remote_prefix", &self.remote_prefix)]
        {
            let whole = format!("{prefix}{}", self.filter);
            if prefix.contains(['+', '#']) {
                return Err(format!("{key} {} cannot hold a wildcard", Quoted(prefix)));
            } else if whole.starts_with("$share/") {
                return Err("a bridge cannot use a shared subscription".to_owned());
            }
            topic::validate_filter(&whole)
                .map_err(|error| format!("{key} and filter together are not valid: {error}"))?;
        }
        Ok(())
    }
}

/// One address of a far broker. It displays without its query, which may hold a key.
#[derive(Clone)]
pub(crate) struct Destination {
    pub(crate) scheme: Scheme,
    pub(crate) host: String,
    pub(crate) port: u16,
    /// For WebSocket.
    pub(crate) path: String,
}

impl Destination {
    pub(crate) fn parse(url: &str) -> Result<Self, &'static str> {
        let rest = url.split_once("://").map_or("", |(_, rest)| rest);
        let (address, path) =
            url.split_at(url.len() - rest.len() + rest.find(['/', '?']).unwrap_or(rest.len()));
        if address.contains('@') {
            return Err("cannot hold a login; use username and password");
        }
        let far = address.parse::<Listener>().ok().filter(|far| {
            far.port() != 0
                && far.host() != ANY_HOST
                && url.bytes().all(|byte| byte.is_ascii_graphic())
        });
        let far = far.ok_or(
            "must be a URL with mqtt, mqtts, ws or wss, such as \"mqtts://central.example:8883\"",
        )?;
        if path.len() > 1 && !far.scheme().has_websocket() {
            return Err("has a path, which is for ws:// and wss://");
        }
        let path = format!("/{}", path.strip_prefix('/').unwrap_or(path));
        Ok(Self { scheme: far.scheme(), host: far.host().to_owned(), port: far.port(), path })
    }

    /// The host and port.
    pub(crate) fn authority(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.split('?').next().filter(|path| *path != "/").unwrap_or_default();
        write!(f, "{}://{}{path}", self.scheme.name(), self.authority())
    }
}

/// An error quotes no part of it.
struct FarUrl;

impl Kind<String> for FarUrl {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let url = value.as_str().unwrap_or_default().trim();
        Destination::parse(url)?;
        Ok(url.to_owned())
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

struct FarUrls;

impl Kind<Vec<String>> for FarUrls {
    fn parse(&self, value: &Value) -> Result<Vec<String>, String> {
        if value.is_array() {
            List(FarUrl).parse(value)
        } else {
            Err("must be a list of URLs".to_owned())
        }
    }

    fn show(&self, value: &Vec<String>) -> Option<Value> {
        List(FarUrl).show(value)
    }
}

/// One level of a topic.
struct Name;

impl Kind<String> for Name {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let name = Text.parse(value).ok().filter(|name| !name.contains(['/', '+', '#']));
        name.ok_or_else(|| must_be("a name in quotes, without /, + or #", value))
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

/// Text that may be empty.
struct Part;

impl Kind<String> for Part {
    fn parse(&self, value: &Value) -> Result<String, String> {
        if value.as_str() == Some("") { Ok(String::new()) } else { Text.parse(value) }
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}

/// A table within a table.
pub(super) struct Nested;

impl Kind<BridgeTopic> for Nested {
    fn parse(&self, value: &Value) -> Result<BridgeTopic, String> {
        let mut topic = BridgeTopic::default();
        for (key, value) in value.as_table().ok_or_else(|| must_be("a table", value))? {
            topic.set(key, value).map_err(|problem| format!("has a {key} that {problem}"))?;
        }
        Ok(topic)
    }

    fn show(&self, topic: &BridgeTopic) -> Option<Value> {
        let entry = |key: &&str| Some(((*key).to_owned(), topic.get(key)?));
        Some(Value::Table(topic.keys().iter().filter_map(entry).collect()))
    }
}
