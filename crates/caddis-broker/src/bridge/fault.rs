//! Why a link did not come up, or ended.

use std::io::{self, ErrorKind};
use std::time::Duration;

use caddis_codec::wire::Quoted;
use caddis_codec::{PacketType, Properties, Property, ReasonCode};
use humantime::format_duration;

use crate::config::ConfigError;
use crate::events::CloseCause;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Files(#[from] ConfigError),
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the far broker did not accept it within {} (limits.connect_timeout)", format_duration(*.0))]
    ConnectTimeout(Duration),
    #[error(
        "the far broker closed the connection without a CONNACK; check the URL's scheme, the credentials and mqtt"
    )]
    Unanswered,
    #[error("the far broker refused it with {0}")]
    Refused(Verdict),
    #[error("the far broker sent DISCONNECT with {0}")]
    Disconnected(Verdict),
    #[error("the far broker closed the connection")]
    Closed,
    #[error("the network failed: {0}")]
    Network(io::Error),
    #[error("the far broker sent a malformed packet: {0}")]
    BadPacket(#[from] caddis_codec::Error),
    #[error("protocol error: the far broker sent {0} out of turn")]
    Unexpected(PacketType),
    #[error("nothing arrived for one and a half times the keepalive of {}", format_duration(*.0))]
    KeepAlive(Duration),
    #[error(
        "the far broker answers pings, but not a SUBSCRIBE or PUBREL; if it has no QoS 2, set qos = 1"
    )]
    Unopened,
    /// `is_alive` says that the far broker has answered other things meanwhile.
    #[error(
        "the acknowledgement of {} is overdue after {} (ack_timeout), so it is sent again; if the far \
         broker has a rate limit, set max_rate below it, and if it has no QoS 2, set qos = 1",
        if topic.is_empty() { "a PUBREL".to_owned() } else { format!("a message on {}", Quoted(topic)) },
        format_duration(*timeout)
    )]
    Overdue { topic: String, timeout: Duration, is_alive: bool },
    #[error("its settings have been changed or removed")]
    Reloaded,
    #[error("its session at this broker was closed: {0}")]
    Near(CloseCause),
    #[error("the broker is shutting down")]
    Shutdown,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                Self::Closed
            }
            _ => Self::Network(error),
        }
    }
}

/// A reason code, with whatever its packet says about it.
#[derive(Debug, thiserror::Error)]
#[error("{reason}{words}")]
pub(super) struct Verdict {
    pub(super) reason: ReasonCode,
    words: String,
}

impl Verdict {
    pub(super) fn new(reason: ReasonCode, properties: &Properties) -> Self {
        let words = properties.iter().filter_map(|property| match property {
            Property::ReasonString(words) => Some(format!(", saying {}", Quoted(words))),
            Property::ServerReference(server) => Some(format!(", naming {}", Quoted(server))),
            _ => None,
        });
        Self { reason, words: words.collect() }
    }
}
