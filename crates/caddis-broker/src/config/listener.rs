use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use caddis_codec::Version;
use caddis_codec::wire::Quoted;
use ipnet::IpNet;
use toml::Value;

use super::ConfigError;
use super::kind::{FilePath, Flag, Kind, List, Optional, Size, Text, Words, must_be};
use super::table::{Entry, table};

pub(crate) const ANY_HOST: &str = "*";
pub(super) const TLS_VERSIONS: Words<TlsVersion> =
    Words(&[("1.2", TlsVersion::V1_2), ("1.3", TlsVersion::V1_3)]);
const MQTT_VERSIONS: Words<Version> =
    Words(&[("3.1", Version::V3_1), ("3.1.1", Version::V3_1_1), ("5.0", Version::V5)]);
/// What Paho, EMQX and others call the schemes.
const OTHER_NAMES: [(&str, Scheme); 5] = [
    ("tcp", Scheme::Mqtt),
    ("ssl", Scheme::Mqtts),
    ("tls", Scheme::Mqtts),
    ("mqtt+ssl", Scheme::Mqtts),
    ("mqtt+tls", Scheme::Mqtts),
];

table! {
    /// Where to accept clients. It parses from a URL such as `mqtt://127.0.0.1:1883`, and displays as one.
    ///
    /// Port 0 picks a free port. `localhost` is 127.0.0.1 and, where there is one, ::1. In the same
    /// way `*` is 0.0.0.0 and `[::]`.
    Listener {
        url: Url = Url::default(), ListenUrl;
        /// The certificate in PEM, followed by those of any intermediate authorities.
        pub cert: Option<PathBuf> = None, Optional(FilePath);
        /// Its private key, in PEM.
        pub key: Option<PathBuf> = None, Optional(FilePath);
        /// Further certificates. Those that `cert` comes from are sent along with it.
        pub chain: Option<PathBuf> = None, Optional(FilePath);
        /// The oldest version of TLS that a client may use.
        pub min_tls_version: TlsVersion = TlsVersion::V1_2, TLS_VERSIONS;
        /// The largest TLS record to send, for devices that cannot ask for small ones.
        pub max_record_size: Option<usize> = None, Optional(Size(64..=16 * 1024));
        /// Asks for client certificates, and trusts those that these authorities issued.
        pub client_ca: Option<PathBuf> = None, Optional(FilePath);
        /// Revocation lists for client certificates.
        pub crl: Option<PathBuf> = None, Optional(FilePath);
        /// With `client_ca`, whether a client that has no certificate is refused.
        pub require_client_cert: bool = true, Flag;
        /// Takes the name in a client's certificate as its user, and asks for no password.
        pub cert_as_user: bool = false, Flag;
        /// With `cert_as_user`, takes the whole subject and not the common name.
        pub subject_as_user: bool = false, Flag;
        /// Accepts client certificates of X.509 version 1, and those marked as an authority's.
        pub legacy_certs: bool = false, Flag;
        /// Accepts client certificates that rest on SHA-1, or on RSA keys from 1024 bits.
        pub weak_certs: bool = false, Flag;
        /// Whether a client certificate is refused outside its dates.
        pub verify_dates: bool = true, Flag;
        /// The web pages that may connect over WebSocket, such as `https://app.example`, or `*`.
        pub origins: Vec<String> = Vec::new(), List(Text);
        /// Takes clients only through these addresses or networks, by the PROXY protocol.
        pub proxies: Vec<String> = Vec::new(), List(Network);
        /// Takes a WebSocket client's address from `X-Forwarded-For`, when it comes through one of
        /// these addresses or networks.
        pub forwarded_for: Vec<String> = Vec::new(), List(Network);
        /// Sends each packet in a write of its own, and so in its own WebSocket frame or TLS record.
        pub packet_per_write: bool = false, Flag;
        /// Takes clients only from this network interface. Linux only.
        pub interface: Option<String> = None, Optional(Text);
        /// Keeps IPv4 clients from `[::]`.
        pub ipv6_only: bool = false, Flag;
        /// Overrides `auth.allow_anonymous` for this listener.
        pub allow_anonymous: Option<bool> = None, Optional(Flag);
        /// Its own users, in place of every other way to log in.
        pub password_file: Option<PathBuf> = None, Optional(FilePath);
        /// Its own topic rights, in place of all other rules.
        pub acl_file: Option<PathBuf> = None, Optional(FilePath);
        /// The versions of MQTT that a client may use.
        pub mqtt_versions: Vec<Version> = MQTT_VERSIONS.0.iter().map(|it| it.1).collect(), List(MQTT_VERSIONS);
        /// Whether a client may leave its id for the broker to choose.
        pub allow_empty_client_id: bool = true, Flag;
        /// What every client id must start with.
        pub client_id_prefix: Option<String> = None, Optional(Text);
        /// Gives each client its user name as its client id.
        pub user_as_client_id: bool = false, Flag;
    }
}

/// A version of TLS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TlsVersion {
    /// TLS 1.2.
    #[default]
    V1_2,
    /// TLS 1.3.
    V1_3,
}

/// What a listener speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// MQTT over TCP.
    Mqtt,
    /// MQTT over TLS.
    Mqtts,
    /// MQTT over WebSocket.
    Ws,
    /// MQTT over WebSocket over TLS.
    Wss,
    /// MQTT over a Unix socket.
    Unix,
}

impl Scheme {
    const ALL: [Self; 5] = [Self::Mqtt, Self::Mqtts, Self::Ws, Self::Wss, Self::Unix];

    /// As it stands in a URL.
    pub fn name(self) -> &'static str {
        ["mqtt", "mqtts", "ws", "wss", "unix"][self as usize]
    }

    /// Whether it runs over TLS.
    pub fn has_tls(self) -> bool {
        matches!(self, Self::Mqtts | Self::Wss)
    }

    /// Whether it runs over WebSocket.
    pub fn has_websocket(self) -> bool {
        matches!(self, Self::Ws | Self::Wss)
    }

    fn default_port(self) -> u16 {
        [1883, 8883, 80, 443, 0][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Url {
    scheme: Scheme,
    /// The host, or the path of a Unix socket.
    place: String,
    port: u16,
}

impl Default for Url {
    fn default() -> Self {
        Self {
            scheme: Scheme::Mqtt,
            place: "localhost".to_owned(),
            port: Scheme::Mqtt.default_port(),
        }
    }
}

impl Listener {
    /// What it speaks.
    pub fn scheme(&self) -> Scheme {
        self.url.scheme
    }

    /// The same listener inside TLS, WebSocket or both, as well as what it has.
    #[doc(hidden)]
    pub fn wrapped(mut self, tls: bool, websocket: bool) -> Self {
        let scheme = self.scheme();
        self.url.scheme = match (tls || scheme.has_tls(), websocket || scheme.has_websocket()) {
            _ if scheme == Scheme::Unix => scheme,
            (false, false) => Scheme::Mqtt,
            (true, false) => Scheme::Mqtts,
            (false, true) => Scheme::Ws,
            (true, true) => Scheme::Wss,
        };
        self
    }

    /// The host, without the brackets of an IPv6 address. Empty for a Unix socket.
    pub fn host(&self) -> &str {
        if self.path().is_some() { "" } else { &self.url.place }
    }

    /// The port. 0 for a Unix socket.
    pub fn port(&self) -> u16 {
        self.url.port
    }

    /// The file of a Unix socket.
    pub fn path(&self) -> Option<&Path> {
        (self.url.scheme == Scheme::Unix).then(|| Path::new(&self.url.place))
    }

    /// Whether it asks for client certificates, and what it makes of them, is fixed at start.
    pub(super) fn take_reloadable(&mut self, new: &Self) {
        (self.cert, self.key, self.allow_anonymous) =
            (new.cert.clone(), new.key.clone(), new.allow_anonymous);
        (self.chain, self.password_file, self.acl_file) =
            (new.chain.clone(), new.password_file.clone(), new.acl_file.clone());
        if self.client_ca.is_some() && new.client_ca.is_some() {
            (self.client_ca, self.crl) = (new.client_ca.clone(), new.crl.clone());
        }
    }
}

impl Entry for Listener {
    const REQUIRED: &[&str] = &["url"];

    fn check(&self) -> Result<(), String> {
        let has_tls_keys = self.cert.is_some() || self.key.is_some() || self.client_ca.is_some();
        let tunes_tls = self.chain.is_some()
            || self.max_record_size.is_some()
            || self.min_tls_version != TlsVersion::default();
        let problem = if has_tls_keys && !self.scheme().has_tls() {
            "is not encrypted, so cert, key and client_ca would do nothing; use mqtts:// or wss://"
        } else if tunes_tls && !self.scheme().has_tls() {
            "is not encrypted, so chain, min_tls_version and max_record_size would do nothing"
        } else if self.client_ca.is_none()
            && (self.legacy_certs || self.weak_certs || !self.verify_dates)
        {
            "needs client_ca for legacy_certs, weak_certs or verify_dates, which are about clients' certificates"
        } else if self.subject_as_user && !self.cert_as_user {
            "needs cert_as_user for subject_as_user"
        } else if !self.forwarded_for.is_empty() && !self.scheme().has_websocket() {
            "has forwarded_for, which is for ws:// and wss://; for other proxies there is proxies"
        } else if self.path().is_some() && (self.interface.is_some() || self.ipv6_only) {
            "has interface or ipv6_only, which are for TCP"
        } else if self.mqtt_versions.is_empty() {
            "has no version in mqtt_versions, so nobody could connect"
        } else if self.cert.is_some() != self.key.is_some() {
            "needs both cert and key"
        } else if self.client_ca.is_none() && (self.crl.is_some() || self.cert_as_user) {
            "needs client_ca for crl or cert_as_user"
        } else if !self.origins.is_empty() && !self.scheme().has_websocket() {
            "has origins, which are for ws:// and wss://"
        } else if !self.origins.iter().all(|origin| is_origin(origin)) {
            "has an origin that is not like \"https://app.example\", with no path, or \"*\""
        } else if !self.proxies.is_empty() && self.path().is_some() {
            "has proxies, which are for TCP"
        } else {
            return Ok(());
        };
        Err(format!("the listener {self} {problem}"))
    }
}

/// As a browser would send it. Any other text could never match.
fn is_origin(text: &str) -> bool {
    let address = text.split_once("://").map(|(_, rest)| rest.strip_suffix('/').unwrap_or(rest));
    matches!(text, "*" | "null" | "file://")
        || address.is_some_and(|address| !address.contains('*') && split_address(address).is_ok())
}

impl FromStr for Listener {
    type Err = ConfigError;

    fn from_str(url: &str) -> Result<Self, ConfigError> {
        Ok(Self { url: ListenUrl.parse(&url.into()).map_err(ConfigError::new)?, ..Self::default() })
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, Self { place, port, .. }) = (self.scheme.name(), self);
        match self.scheme {
            Scheme::Unix => write!(f, "{scheme}://{place}"),
            _ if place.contains(':') => write!(f, "{scheme}://[{place}]:{port}"),
            _ => write!(f, "{scheme}://{place}:{port}"),
        }
    }
}

struct ListenUrl;

impl Kind<Url> for ListenUrl {
    fn parse(&self, value: &Value) -> Result<Url, String> {
        let url = value.as_str().ok_or_else(|| must_be("a URL in quotes", value))?;
        parse(url.trim()).map_err(|problem| {
            format!("{} {problem}; write it like mqtt://127.0.0.1:1883", Quoted(url))
        })
    }

    fn show(&self, value: &Url) -> Option<Value> {
        Text.show(&value.to_string())
    }

    fn anchor(&self, value: &mut Url, directory: &Path) {
        if value.scheme == Scheme::Unix {
            value.place = directory.join(&value.place).to_string_lossy().into_owned();
        }
    }
}

fn parse(url: &str) -> Result<Url, &'static str> {
    let (name, rest) = url.split_once("://").ok_or("is not a URL")?;
    let mut names =
        Scheme::ALL.map(|scheme| (scheme.name(), scheme)).into_iter().chain(OTHER_NAMES);
    let scheme = names.find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, it)| it);
    match scheme.ok_or("has a scheme other than mqtt, mqtts, ws, wss and unix")? {
        Scheme::Unix if rest.is_empty() || rest.contains(char::is_control) => {
            Err("has no valid path")
        }
        Scheme::Unix => Ok(Url { scheme: Scheme::Unix, place: rest.to_owned(), port: 0 }),
        scheme => {
            // WebSocket is served on every path, so one that is given does no harm.
            let (address, path) = rest.split_once('/').unwrap_or((rest, ""));
            if !path.is_empty() && !scheme.has_websocket() {
                return Err("has a path");
            }
            let (place, port) = split_address(address)?;
            Ok(Url { scheme, place, port: port.unwrap_or(scheme.default_port()) })
        }
    }
}

/// The host, in lower case and without brackets, and the port if there is one.
pub(crate) fn split_address(address: &str) -> Result<(String, Option<u16>), &'static str> {
    let (host, port) = match address.strip_prefix('[') {
        Some(bracketed) => bracketed
            .split_once(']')
            .filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())
            .ok_or("has no IPv6 address in its brackets")?,
        None if address.matches(':').count() > 1 => return Err("needs [ ] around an IPv6 address"),
        None => {
            let (host, port) = address.split_at(address.find(':').unwrap_or(address.len()));
            let is_host_byte = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            let is_name = (1..=253).contains(&host.len()) && host.bytes().all(is_host_byte);
            if !is_name && host != ANY_HOST {
                return Err("has no valid host");
            }
            (host, port)
        }
    };
    let parse_port = || port.strip_prefix(':')?.parse().ok();
    let port = (!port.is_empty()).then(|| parse_port().ok_or("needs a port from 0 to 65535"));
    Ok((host.to_ascii_lowercase(), port.transpose()?))
}

/// An address, or a network such as `10.0.0.0/8`.
pub(crate) fn parse_network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

struct Network;

impl Kind<String> for Network {
    fn parse(&self, value: &Value) -> Result<String, String> {
        let text = value.as_str().filter(|text| parse_network(text).is_some());
        text.map(str::to_owned)
            .ok_or_else(|| must_be("an address or a network such as \"10.0.0.0/8\"", value))
    }

    fn show(&self, value: &String) -> Option<Value> {
        Text.show(value)
    }
}
