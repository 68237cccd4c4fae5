//! `caddis health`: does the broker answer? It needs no credentials, and leaves no session behind.

use std::io;
use std::time::Duration;

use caddis_broker::Config;
use caddis_broker::config::Listener;
use caddis_broker::internal::HEALTH_PROBE;
use caddis_codec::{
    Codec, Connect, Packet, PacketType, Properties, Property, ReasonCode, Version, wire,
};
use tokio_util::codec::Decoder;

use crate::ask::{Api, connect, exchange};
use crate::failure::Failure;
use crate::settings::Settings;

const TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) fn run(settings: &Settings) -> Result<(), Failure> {
    let config = settings.load_without_secrets(Config::default())?;
    let (url, outcome) = match (&config.admin.listen, config.listeners.first()) {
        (Some(address), _) => (format!("http://{address}/healthz"), ask_admin(address)),
        (None, Some(listener)) => (listener.to_string(), ask_listener(listener)),
        (None, None) => return Err(Failure::Usage("there is no listener to ask".to_owned())),
    };
    outcome.map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
            Failure::Other(format!("{url} did not answer within {TIMEOUT:?}"))
        }
        _ => Failure::Other(format!("{url} is not healthy: {error}")),
    })
}

/// The host by which this machine reaches a listener that is bound to `host`.
pub(crate) fn reachable(host: &str) -> &str {
    match host {
        "*" | "0.0.0.0" | "localhost" => "127.0.0.1",
        "::" => "::1",
        _ => host,
    }
}

/// The method that this names makes the CONNACK a refusal, whose code tells of any trouble. A listener
/// answers this one packet in the clear, whether it has TLS, WebSocket or proxies.
fn ask_listener(listener: &Listener) -> io::Result<()> {
    let mut probe = Connect::new(Version::V5, HEALTH_PROBE);
    probe.properties = Properties::encode([Property::AuthenticationMethod(HEALTH_PROBE)])
        .map_err(io::Error::other)?;
    let mut request = Vec::new();
    wire::put_packet(&Packet::Connect(Box::new(probe)), Version::V5, &mut request)
        .map_err(io::Error::other)?;
    let answer = match listener.path() {
        #[cfg(unix)]
        Some(path) => {
            let stream = std::os::unix::net::UnixStream::connect(path)?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            exchange(stream, &request)?
        }
        _ => exchange(connect(listener.host(), listener.port(), TIMEOUT)?, &request)?,
    };
    match Codec::new(Version::V5).decode(&mut answer.as_slice().into()) {
        Ok(Some(Packet::ConnAck(connack))) if connack.reason == ReasonCode::SERVER_UNAVAILABLE => {
            let words = connack.properties.iter().find_map(|property| match property {
                Property::ReasonString(words) => Some(words),
                _ => None,
            });
            Err(it_says(words.unwrap_or_default()))
        }
        _ if answer.first() == Some(&((PacketType::ConnAck as u8) << 4)) => Ok(()),
        _ => Err(io::Error::other("it does not answer in MQTT")),
    }
}

fn it_says(words: &str) -> io::Error {
    io::Error::other(format!("it says {}", wire::Quoted(words)))
}

fn ask_admin(address: &str) -> io::Result<()> {
    match (Api { address: address.to_owned(), token: None, timeout: TIMEOUT }).get("/healthz")? {
        (200, _) => Ok(()),
        (_, body) => Err(it_says(body["error"].as_str().unwrap_or_default())),
    }
}
