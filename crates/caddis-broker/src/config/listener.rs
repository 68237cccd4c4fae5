use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use caddis_codec::wire::Quoted;

use super::ConfigError;

const DEFAULT_PORT: u16 = 1883;
pub(crate) const ANY_HOST: &str = "*";

/// Where to accept clients. It parses from a URL such as `mqtt://127.0.0.1:1883`, and displays as one.
///
/// Port 0 picks a free port. `localhost` is 127.0.0.1 and, where there is one, ::1. In the same
/// way `*` is 0.0.0.0 and `[::]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    host: String,
    port: u16,
}

impl Listener {
    /// The host, without the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl Default for Listener {
    fn default() -> Self {
        Self { host: "localhost".to_owned(), port: DEFAULT_PORT }
    }
}

impl FromStr for Listener {
    type Err = ConfigError;

    fn from_str(url: &str) -> Result<Self, ConfigError> {
        parse(url.trim()).map_err(|problem| {
            ConfigError::new(format!(
                "{} {problem}; write it like mqtt://127.0.0.1:1883",
                Quoted(url)
            ))
        })
    }
}

fn parse(url: &str) -> Result<Listener, &'static str> {
    let (scheme, rest) = url.split_once("://").ok_or("is not a URL")?;
    if !scheme.eq_ignore_ascii_case("mqtt") {
        return Err("has a scheme that this version cannot listen on");
    }
    let (host, port) = split_address(rest.strip_suffix('/').unwrap_or(rest))?;
    Ok(Listener { host, port: port.unwrap_or(DEFAULT_PORT) })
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

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "mqtt://[{host}]:{port}")
        } else {
            write!(f, "mqtt://{host}:{port}")
        }
    }
}
