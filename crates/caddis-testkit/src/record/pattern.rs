//! Which entries of the recording a question is about.

use std::fmt;

use caddis_codec::wire::Quoted;
use caddis_codec::{PacketType, topic};

use super::{Content, Direction, Happening};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Connection,
    Subscription,
    Message,
    Disconnect,
    Packet,
}

pub(crate) struct Pattern {
    pub(crate) kind: Kind,
    pub(crate) client_id: Option<String>,
    pub(crate) topic: Option<String>,
    pub(crate) packet_type: Option<PacketType>,
    pub(crate) direction: Option<Direction>,
    /// All of them must hold.
    pub(crate) contents: Vec<Content>,
}

fn unshared(filter: &str) -> &str {
    topic::split_shared(filter).map_or(filter, |(_, filter)| filter)
}

/// Whether a test's `filter` covers one of a packet's topics, which may be filters themselves.
pub(crate) fn aims_at(filter: &str, topics: &[String]) -> bool {
    topics.iter().any(|topic| topic == filter || topic::matches(filter, unshared(topic)))
}

impl Pattern {
    pub(crate) fn of(kind: Kind) -> Self {
        Self {
            kind,
            client_id: None,
            topic: None,
            packet_type: None,
            direction: None,
            contents: Vec::new(),
        }
    }

    pub(crate) fn client(self, client_id: &str) -> Self {
        Self { client_id: Some(client_id.to_owned()), ..self }
    }

    pub(crate) fn topic(self, filter: &str) -> Self {
        Self { topic: Some(filter.to_owned()), ..self }
    }

    pub(crate) fn packet(packet_type: PacketType, direction: Direction) -> Self {
        Self {
            packet_type: Some(packet_type),
            direction: Some(direction),
            ..Self::of(Kind::Packet)
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if !self.contents.is_empty() && self.packet_type.is_some_and(|it| it != PacketType::Publish)
        {
            return Err("only a PUBLISH has a payload".to_owned());
        }
        self.topic
            .as_deref()
            .map_or(Ok(()), topic::validate_filter)
            .map_err(|error| error.to_string())
    }

    pub(super) fn matches(&self, happening: &Happening) -> bool {
        let topic = self.topic.as_deref();
        let is_wanted = match (self.kind, happening) {
            (Kind::Connection, Happening::Connected(_))
            | (Kind::Disconnect, Happening::Disconnected(_)) => true,
            (Kind::Subscription, Happening::Subscribed(subscription)) => {
                topic.is_none_or(|wanted| {
                    let filter = unshared(&subscription.filter);
                    let is_name = !wanted.contains(['+', '#']);
                    wanted == subscription.filter
                        || wanted == filter
                        || (is_name && topic::matches(filter, wanted))
                })
            }
            (Kind::Message, Happening::Published(published)) => {
                topic.is_none_or(|filter| topic::matches(filter, &published.topic))
            }
            (Kind::Packet, Happening::Packet(record)) => {
                self.packet_type.is_none_or(|wanted| wanted == record.packet.packet_type())
                    && self.direction.is_none_or(|wanted| wanted == record.direction)
                    && topic.is_none_or(|filter| aims_at(filter, &record.topics))
            }
            _ => false,
        };
        is_wanted
            && self.client_id.as_deref().is_none_or(|wanted| happening.client_id() == Some(wanted))
            && self
                .contents
                .iter()
                .all(|it| happening.payload().is_some_and(|payload| it.is_in(payload)))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.kind, self.packet_type) {
            (Kind::Connection, _) => f.write_str("a connection")?,
            (Kind::Subscription, _) => f.write_str("a subscription")?,
            (Kind::Message, _) => f.write_str("a message")?,
            (Kind::Disconnect, _) => f.write_str("a disconnect")?,
            (Kind::Packet, None) => f.write_str("a packet")?,
            (Kind::Packet, Some(packet_type)) => write!(f, "a {packet_type}")?,
        }
        self.direction.iter().try_for_each(|direction| write!(f, " {direction}"))?;
        self.topic.iter().try_for_each(|topic| write!(f, " on {}", Quoted(topic)))?;
        for (index, content) in self.contents.iter().enumerate() {
            write!(f, " {} {content}", if index == 0 { "with" } else { "and" })?;
        }
        self.client_id
            .iter()
            .try_for_each(|client_id| write!(f, " of client {}", Quoted(client_id)))
    }
}
