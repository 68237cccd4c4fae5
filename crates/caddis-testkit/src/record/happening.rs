//! One entry of the recording, and its line in a history.

use std::fmt;

use caddis_codec::Packet;
use caddis_codec::wire::Quoted;

use super::{Connection, Direction, Disconnection, PacketRecord, Published, Subscription};

pub(crate) enum Happening {
    Connected(Connection),
    Subscribed(Subscription),
    Published(Published),
    Disconnected(Disconnection),
    Packet(PacketRecord),
    /// For people only, such as a refusal or a drop.
    Note {
        client_id: Option<String>,
        words: String,
    },
}

macro_rules! pickers {
    ($($name:ident: $variant:ident($record:ty),)+) => {
        $(pub(crate) fn $name(&self) -> Option<&$record> {
            if let Self::$variant(record) = self { Some(record) } else { None }
        })+
    };
}

impl Happening {
    pickers! {
        connection: Connected(Connection),
        subscription: Subscribed(Subscription),
        published: Published(Published),
        disconnection: Disconnected(Disconnection),
        packet: Packet(PacketRecord),
    }

    pub(super) fn payload(&self) -> Option<&[u8]> {
        match self {
            Self::Published(published) => Some(&published.payload),
            Self::Packet(PacketRecord { packet: Packet::Publish(publish), .. }) => {
                Some(&publish.payload)
            }
            _ => None,
        }
    }

    pub(super) fn client_id(&self) -> Option<&str> {
        match self {
            Self::Connected(Connection { client_id, .. })
            | Self::Subscribed(Subscription { client_id, .. })
            | Self::Disconnected(Disconnection { client_id, .. })
            | Self::Packet(PacketRecord { client_id, .. }) => Some(client_id),
            Self::Published(Published { client_id, .. }) | Self::Note { client_id, .. } => {
                client_id.as_deref()
            }
        }
    }

    /// The memory that it holds, given the size of a packet on the wire.
    pub(super) fn size(&self, wire_size: usize) -> usize {
        let held = match self {
            Self::Connected(_) => 0,
            Self::Subscribed(subscription) => subscription.filter.len(),
            Self::Published(published) => {
                published.topic.len()
                    + published.payload.len()
                    + published.properties.as_bytes().len()
            }
            Self::Disconnected(disconnection) => disconnection.cause.len(),
            Self::Packet(record) => {
                wire_size + record.topics.iter().map(|topic| topic.len() + 96).sum::<usize>()
            }
            Self::Note { words, .. } => words.len(),
        };
        size_of::<Self>() + 64 + self.client_id().map_or(0, str::len) + held
    }
}

impl fmt::Display for Happening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(client_id) = self.client_id() {
            write!(f, "{} ", Quoted(client_id))?;
        }
        match self {
            Self::Connected(Connection { version, session_present, .. }) => {
                write!(
                    f,
                    "connected over MQTT {version}{}",
                    if *session_present { ", resuming its session" } else { "" }
                )
            }
            Self::Subscribed(Subscription { filter, qos, .. }) => {
                write!(f, "subscribed to {} at QoS {qos}", Quoted(filter))
            }
            Self::Published(published) => {
                let who = if published.client_id.is_none() { "the test " } else { "" };
                let retained = if published.retain { ", retained" } else { "" };
                let (payload, topic) = (show_payload(&published.payload), Quoted(&published.topic));
                write!(f, "{who}published {payload} to {topic} at QoS {}{retained}", published.qos)
            }
            Self::Disconnected(disconnection) => write!(f, "disconnected: {}", disconnection.cause),
            Self::Packet(record) => show_packet(record, f),
            Self::Note { words, .. } => f.write_str(words),
        }
    }
}

fn show_packet(record: &PacketRecord, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let verb = if record.direction == Direction::ToBroker { "sent" } else { "was sent" };
    write!(f, "{verb} {}", record.packet.packet_type())?;
    if let Some(id) = record.packet.packet_id() {
        write!(f, " {id}")?;
    }
    if let Packet::Publish(publish) = &record.packet {
        write!(f, " at QoS {}{}", publish.qos, if publish.dup { " with DUP" } else { "" })?;
    }
    if let Some(topic) = record.topics.first() {
        write!(f, " for {}", Quoted(topic))?;
    }
    if let Some(failure) = record.packet.reasons().iter().find(|reason| reason.is_failure()) {
        write!(f, " with {failure}")?;
    }
    record.fault.iter().try_for_each(|fault| write!(f, " ({fault})"))
}

pub(super) fn show_payload(payload: &[u8]) -> String {
    str::from_utf8(payload)
        .map_or_else(|_| format!("{} bytes", payload.len()), |text| Quoted(text).to_string())
}
