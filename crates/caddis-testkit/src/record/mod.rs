//! What a test can read back.

mod content;
mod happening;
mod pattern;
mod recorder;

use std::fmt;
use std::ops::Deref;

use caddis_broker::Message;
use caddis_codec::{Packet, QoS, ReasonCode, Version};

pub(crate) use content::Content;
pub(crate) use happening::Happening;
pub(crate) use pattern::{Kind, Pattern, aims_at};
pub(crate) use recorder::Recorder;

/// Which way a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client.
    ToBroker,
    /// From the broker.
    ToClient,
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ToBroker => "to the broker",
            Self::ToClient => "to the client",
        })
    }
}

/// A client that the broker accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Connection {
    /// Its id, which the broker has assigned if it sent none.
    pub client_id: String,
    /// The version that it speaks.
    pub version: Version,
    /// Whether it resumed a session.
    pub session_present: bool,
}

/// A subscription that the broker granted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subscription {
    /// The subscriber.
    pub client_id: String,
    /// The filter, as the client wrote it.
    pub filter: String,
    /// The granted QoS.
    pub qos: QoS,
}

/// A message that the broker accepted. It has the fields of its [`Message`] too.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Published {
    /// The publisher, or nothing if that was the test itself.
    pub client_id: Option<String>,
    /// The message.
    pub message: Message,
}

impl Deref for Published {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

/// The end of an accepted connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Disconnection {
    /// The client.
    pub client_id: String,
    /// Whether the client ended it with a DISCONNECT.
    pub graceful: bool,
    /// The code of whichever side ended it, or nothing if the connection was lost.
    pub reason: Option<ReasonCode>,
    /// Why, in words.
    pub cause: String,
}

/// One packet, as its sender sent it. A password and any Authentication Data are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PacketRecord {
    /// The client at the other end.
    pub client_id: String,
    /// Tells a client's connections apart: it rises with each that the broker takes.
    pub connection: u64,
    /// Which way it went.
    pub direction: Direction,
    /// The packet.
    pub packet: Packet,
    /// The topic or filters that it is about, for an acknowledgement or an aliased PUBLISH too.
    pub topics: Vec<String>,
    /// What a fault did to it, in words.
    pub fault: Option<String>,
}
