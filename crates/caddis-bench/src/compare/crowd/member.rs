//! What one client of a crowd has sent and received.

use std::collections::{HashSet, VecDeque};
use std::time::Instant;

use anyhow::{Context, Result};
use caddis_codec::wire::{self, Frame};
use caddis_codec::{Packet, PacketType, QoS, ReasonCode, Version};

use super::packets::number_in;
use crate::stats::millis;

pub(in crate::compare) struct Member {
    pub(in crate::compare) version: Version,
    /// While set, it reads messages and leaves them in `unacknowledged`.
    pub(in crate::compare) holds_acks: bool,
    pub(in crate::compare) unacknowledged: VecDeque<u16>,
    /// The numbers of its messages, so that one that is sent again counts once.
    pub(in crate::compare) received: HashSet<u64>,
    /// Messages that first came after one with a higher number.
    pub(in crate::compare) out_of_order: u64,
    highest: u64,
    /// When each packet that has no answer yet was sent.
    pub(in crate::compare) requests: VecDeque<Instant>,
    pub(in crate::compare) published: u64,
    pub(in crate::compare) refusals: u64,
    pub(in crate::compare) puback_millis: Vec<f64>,
}

impl Member {
    pub(in crate::compare) fn new(version: Version, holds_acks: bool) -> Self {
        Self {
            version,
            holds_acks,
            unacknowledged: VecDeque::new(),
            received: HashSet::new(),
            out_of_order: 0,
            highest: 0,
            requests: VecDeque::new(),
            published: 0,
            refusals: 0,
            puback_millis: Vec::new(),
        }
    }

    pub(in crate::compare) fn count(&self) -> u64 {
        self.received.len() as u64
    }

    pub(in crate::compare) fn handle(&mut self, frame: Frame, out: &mut Vec<u8>) -> Result<()> {
        if frame.header.packet_type != PacketType::Publish {
            let answer = frame.packet(self.version)?;
            self.refusals += u64::from(answer.reasons().iter().any(|code| code.is_failure()));
            if let (Some(sent), Packet::PubAck(_)) = (self.requests.pop_front(), answer) {
                self.puback_millis.push(millis(sent.elapsed()));
            }
            return Ok(());
        }
        let message = frame.publish(self.version)?;
        let number = number_in(message.payload).context("a message has no number")?;
        if self.received.insert(number) {
            self.out_of_order += u64::from(number < self.highest);
            self.highest = self.highest.max(number);
        }
        match message.qos {
            QoS::AtMostOnce => {}
            _ if self.holds_acks => self.unacknowledged.push_back(message.packet_id),
            _ => self.put_ack(message.packet_id, out),
        }
        Ok(())
    }

    pub(in crate::compare) fn put_ack(&self, packet_id: u16, out: &mut Vec<u8>) {
        wire::put_ack(PacketType::PubAck, packet_id, ReasonCode::SUCCESS, self.version, out);
    }
}
