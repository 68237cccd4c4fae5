use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use caddis_codec::wire::Quoted;

use super::ConfigError;

const DEFAULT_PORT: u16 = 1883;

/// Where to accept clients. It parses from a URL such as `mqtt://127.0.0.1:1883`, and displays as one.
///
/// Port 0 picks a free port. `localhost` is 127.0.0.1 and, where there is one, ::1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    pub(crate) host: String,
    pub(crate) port: u16,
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
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    let (host, port) = match rest.strip_prefix('[') {
        Some(bracketed) => bracketed
            .split_once(']')
            .filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())
            .ok_or("has no IPv6 address in its brackets")?,
        None if rest.matches(':').count() > 1 => return Err("needs [ ] around an IPv6 address"),
        None => {
            let (host, port) = rest.split_at(rest.find(':').unwrap_or(rest.len()));
            let is_host_byte = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            if host.is_empty() || host.len() > 253 || !host.bytes().all(is_host_byte) {
                return Err("has no valid host");
            }
            (host, port)
        }
    };
    let port = match port {
        "" => Some(DEFAULT_PORT),
        _ => port.strip_prefix(':').and_then(|digits| digits.parse().ok()),
    };
    Ok(Listener {
        host: host.to_ascii_lowercase(),
        port: port.ok_or("needs a port from 0 to 65535")?,
    })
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
