//! Which topics a packet is about, when it names them only by packet id or alias.

use std::collections::{HashMap, HashSet};

use caddis_codec::{Packet, Property, Publish, QoS};

use crate::Direction;

/// Past this, a client that never finishes its flows has its packets go without their topics.
const MAX_REMEMBERED: usize = 4 * 1024 * 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Number {
    PacketId(u16),
    Alias(u16),
}

/// By the direction of the packet that gave the number its meaning.
#[derive(Default)]
pub(super) struct Topics {
    known: HashMap<(bool, Number), Vec<String>>,
    bytes: usize,
    /// Aliases whose topic was in a PUBLISH that a fault lost.
    untold: HashSet<(bool, Number)>,
}

fn size(topics: &[String]) -> usize {
    topics.iter().map(|topic| topic.len() + 64).sum()
}

fn alias_of(direction: Direction, publish: &Publish) -> Option<(bool, Number)> {
    publish.properties.iter().find_map(|property| match property {
        Property::TopicAlias(alias) => {
            Some((direction == Direction::ToBroker, Number::Alias(alias)))
        }
        _ => None,
    })
}

impl Topics {
    pub(super) fn of(&mut self, direction: Direction, packet: &Packet) -> Vec<String> {
        let this_way = direction == Direction::ToBroker;
        let id = Number::PacketId(packet.packet_id().unwrap_or_default());
        match packet {
            Packet::Publish(publish) => {
                let topics = match alias_of(direction, publish) {
                    Some(alias) if publish.topic.is_empty() => self.recall(alias),
                    Some(alias) => self.remember(alias, vec![publish.topic.clone()]),
                    None => vec![publish.topic.clone()],
                };
                if publish.qos == QoS::AtMostOnce {
                    topics
                } else {
                    self.remember((this_way, id), topics)
                }
            }
            Packet::Subscribe(subscribe) => self.remember(
                (this_way, id),
                subscribe.filters.iter().map(|(filter, _)| filter.clone()).collect(),
            ),
            Packet::Unsubscribe(unsubscribe) => {
                self.remember((this_way, id), unsubscribe.filters.clone())
            }
            Packet::PubRec(ack) if !ack.reason.is_failure() => self.recall((!this_way, id)),
            Packet::PubRel(_) => self.recall((this_way, id)),
            Packet::PubAck(_)
            | Packet::PubRec(_)
            | Packet::PubComp(_)
            | Packet::SubAck(_)
            | Packet::UnsubAck(_) => self.forget((!this_way, id)),
            _ => Vec::new(),
        }
    }

    pub(super) fn note_loss(&mut self, direction: Direction, packet: &Packet) {
        if let Packet::Publish(publish) = packet
            && !publish.topic.is_empty()
        {
            self.untold.extend(alias_of(direction, publish));
        }
    }

    /// The packet with its topic spelled out, if the receiver never learnt what its alias means.
    pub(super) fn mend(&mut self, direction: Direction, packet: &Packet) -> Option<Packet> {
        let Packet::Publish(publish) = packet else { return None };
        let alias = alias_of(direction, publish).filter(|alias| self.untold.remove(alias))?;
        Some(Packet::Publish(Publish { topic: self.recall(alias).pop()?, ..publish.clone() }))
    }

    fn remember(&mut self, key: (bool, Number), topics: Vec<String>) -> Vec<String> {
        self.forget(key);
        if self.bytes + size(&topics) <= MAX_REMEMBERED {
            self.bytes += size(&topics);
            self.known.insert(key, topics.clone());
        }
        topics
    }

    fn recall(&self, key: (bool, Number)) -> Vec<String> {
        self.known.get(&key).cloned().unwrap_or_default()
    }

    fn forget(&mut self, key: (bool, Number)) -> Vec<String> {
        let topics = self.known.remove(&key).unwrap_or_default();
        self.bytes -= size(&topics);
        topics
    }
}
