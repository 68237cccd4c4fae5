//! Every arrival, refusal, drop and disconnect, as one typed event with its cause.

mod cause;
mod log;

use std::fmt;
use std::net::SocketAddr;

use caddis_codec::Version;

pub(crate) use cause::{CloseCause, DropCause, Refusal};
pub(crate) use log::Logger;

/// Where a connection comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peer {
    Network(SocketAddr),
    /// The program that holds the broker's handle.
    InProcess,
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(address) => address.fmt(f),
            Self::InProcess => f.write_str("in-process"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Request {
    Publish,
    Subscribe,
}

#[derive(Debug)]
pub(crate) enum Event<'a> {
    Connected {
        client_id: &'a str,
        peer: Peer,
        version: Version,
        resumed: bool,
    },
    /// `client_id` is there once a CONNECT has been read, and `accepted` if it was let in.
    Closed {
        client_id: Option<&'a str>,
        peer: Peer,
        accepted: bool,
        cause: &'a CloseCause,
    },
    /// One publish or filter was turned down, and the connection goes on.
    Refused {
        client_id: &'a str,
        peer: Peer,
        request: Request,
        topic: &'a str,
        cause: Refusal,
    },
    /// A message will not reach `client_id`, which may also be the filter of a shared group.
    Dropped {
        client_id: &'a str,
        topic: &'a str,
        cause: DropCause,
    },
}

/// Hears of every event. It is called under the router's locks, so it must not call back.
pub(crate) trait Observer: Send + Sync {
    fn observe(&self, event: &Event<'_>);
}
