//! Every arrival, refusal, drop and disconnect, as one typed event with its cause.

mod advice;
mod cause;
mod handshake;
mod log;
mod stats;
mod tally;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use caddis_codec::{QoS, Version};

use crate::message::Message;

pub(crate) use advice::Advice;
pub(crate) use cause::{Cause, LOG_FAILS, RelayedClose};
pub use cause::{CloseCause, Denial, DropCause, Refusal};
#[cfg(feature = "tls")]
pub(crate) use handshake::CertificateFault;
pub(crate) use handshake::{FrameFault, HandshakeFault, Opening};
pub(crate) use log::Logger;
pub(crate) use stats::{Flow, Stats};
pub(crate) use tally::{Loss, Tallies, Tally};

/// The Authentication Method by which `caddis health` asks for an answer and nothing else.
#[doc(hidden)]
pub const HEALTH_PROBE: &str = "caddis-health";

/// Where a connection comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[doc(hidden)]
pub enum Peer {
    Network(SocketAddr),
    /// A client of a Unix socket, by its number.
    Unix(u64),
    /// The program that holds the broker's handle.
    InProcess,
}

impl Peer {
    /// Clients of a Unix socket have no address, so they are numbered.
    pub(crate) fn next_unix() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self::Unix(LAST.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(address) => address.fmt(f),
            Self::Unix(number) => write!(f, "unix#{number}"),
            Self::InProcess => f.write_str("in-process"),
        }
    }
}

/// A certificate that a client has proved to be its own.
pub(crate) trait ClientCertificate: Send + Sync {
    /// The user that it names, if the listener has `cert_as_user`.
    fn name(&self) -> Option<&str>;
    /// Verifies it again, by the listener's present authorities and revocation lists.
    fn check(&self) -> Result<(), String>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(hidden)]
pub enum Request {
    Publish,
    Subscribe,
}

#[derive(Debug)]
#[doc(hidden)]
pub enum Event<'a> {
    Connected {
        client_id: &'a str,
        peer: Peer,
        version: Version,
        resumed: bool,
        user: Option<&'a str>,
        /// In seconds, as it was negotiated.
        keep_alive: u16,
        /// With its delay in seconds.
        will: Option<(&'a Message, u32)>,
    },
    /// `client_id` is there once a CONNECT has been read, and `accepted` if it was let in.
    Closed {
        client_id: Option<&'a str>,
        peer: Peer,
        accepted: bool,
        cause: &'a CloseCause,
    },
    /// Follows each `Closed` of an accepted connection, once its will and session have been seen to.
    Released,
    Subscribed {
        client_id: &'a str,
        filter: &'a str,
        qos: QoS,
    },
    Unsubscribed {
        client_id: &'a str,
        filter: &'a str,
    },
    /// Only for an observer that `wants_messages`.
    Published {
        client_id: Option<&'a str>,
        message: &'a Message,
    },
    /// The same without the copy, and only while somebody watches the topics.
    Routed {
        client_id: Option<&'a str>,
        topic: &'a str,
        payload: &'a [u8],
        qos: QoS,
        retain: bool,
    },
    /// Whole packets, for an observer that `wants_packets`.
    Packets {
        client_id: &'a str,
        version: Version,
        is_inbound: bool,
        bytes: &'a [u8],
    },
    /// The link of the bridge whose session is `client_id` came up, ended or could not be made.
    Bridge {
        client_id: &'a str,
        url: &'a str,
        is_up: bool,
        words: &'a str,
    },
    /// One publish or filter was turned down, and the connection goes on.
    Refused {
        client_id: &'a str,
        peer: Peer,
        request: Request,
        topic: &'a str,
        cause: Refusal,
    },
    /// A publish was turned down in the only way left, and a `Closed` with that cause follows.
    RefusedByClosing {
        client_id: &'a str,
        topic: &'a str,
        cause: &'a Refusal,
    },
    /// Messages will not reach `client_id`, which may also be the filter of a shared group.
    Dropped {
        client_id: &'a str,
        /// Of one of them, or empty if that is not known.
        topic: &'a str,
        cause: DropCause,
        count: u64,
    },
    /// `client_id` is missing for the broker's own program.
    Advised {
        client_id: Option<&'a str>,
        topic: &'a str,
        advice: Advice,
    },
    /// Publishers have been waiting for this client's full queue.
    Slow {
        client_id: &'a str,
        messages: usize,
    },
}

/// Hears of every event. It may be called under the router's locks, so it must not call back.
#[doc(hidden)]
pub trait Observer: Send + Sync {
    fn observe(&self, event: &Event<'_>);

    /// Asked once. Each `Published` costs a copy of the message.
    fn wants_messages(&self) -> bool {
        false
    }

    /// Asked while somebody watches the packets of some client.
    fn wants_packets(&self, _client_id: &str) -> bool {
        false
    }

    /// Called once a second.
    fn flush(&self) {}
}

impl Observer for Vec<Arc<dyn Observer>> {
    fn observe(&self, event: &Event<'_>) {
        self.iter().for_each(|observer| observer.observe(event));
    }

    fn wants_messages(&self) -> bool {
        self.iter().any(|observer| observer.wants_messages())
    }

    fn wants_packets(&self, client_id: &str) -> bool {
        self.iter().any(|observer| observer.wants_packets(client_id))
    }

    fn flush(&self) {
        self.iter().for_each(|observer| observer.flush());
    }
}
