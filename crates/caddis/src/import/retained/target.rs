//! The broker that is copied to, and the count of what it took.

use std::time::Instant;

use caddis_codec::wire::Quoted;
use caddis_codec::{Ack, Packet, Publish, QoS};

use super::super::tell;
use crate::client::{ANSWER_TIMEOUT, Endpoint, Link, Window, explained};
use crate::failure::Failure;

/// Past this many of a kind, topics are counted and not named.
const MAX_NAMED: u64 = 20;

#[derive(Default)]
pub(super) struct Tally {
    pub(super) copied: u64,
    pub(super) refused: u64,
    gone: u64,
    lowered: u64,
    /// Sent at QoS 0 to a broker that takes no other, and so acknowledges nothing.
    unconfirmed: u64,
}

impl Tally {
    pub(super) fn count_refused(&mut self, topic: &str, why: &str) {
        self.refused += 1;
        if self.refused <= MAX_NAMED {
            tell(&format!("{} was refused: {why}", Quoted(topic)));
        }
    }

    pub(super) fn count_gone(&mut self, topic: &str) {
        self.gone += 1;
        if self.gone <= MAX_NAMED {
            tell(&format!("{} was cleared or expired before its turn", Quoted(topic)));
        }
    }

    pub(super) fn summary(&self, listed: u64) -> String {
        let others = [
            (self.refused, "refused"),
            (self.gone, "no longer retained"),
            (self.lowered, "at a lower QoS"),
            (self.unconfirmed, "sent unconfirmed, since the broker takes only QoS 0"),
        ];
        let others = others
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!(", {count} {what}"));
        format!(
            "copied {} of {listed} retained messages{}\n",
            self.copied,
            others.collect::<String>()
        )
    }
}

pub(super) struct Target<'a> {
    link: Link<'a>,
    pub(super) tally: &'a mut Tally,
    /// Its messages have the QoS that they are to have.
    window: Window,
}

impl<'a> Target<'a> {
    pub(super) fn open(endpoint: &'a Endpoint, tally: &'a mut Tally) -> Result<Self, Failure> {
        let link = Link::open(endpoint)?;
        if !link.capacity.retains {
            return Err(link.failure("it keeps no retained messages (mqtt.retain)"));
        }
        Ok(Self { link, tally, window: Window::default() })
    }

    /// A refusal at QoS 0 is silent, so such a message goes at QoS 1 first, and at 0 once that is taken.
    pub(super) fn publish(&mut self, message: Publish) -> Result<(), Failure> {
        self.wait_until(|target| target.window.has_room(&target.link))?;
        let qos = message.qos.max(QoS::AtLeastOnce).min(self.link.capacity.max_qos);
        let message = Publish { dup: false, packet_id: 0, ..message };
        if !self.window.publish(&mut self.link, &message, qos)? {
            self.tally.count_refused(&message.topic, "it is larger than limits.max_packet_size");
        } else if qos == QoS::AtMostOnce {
            self.tally.unconfirmed += 1;
        }
        Ok(())
    }

    pub(super) fn keep_alive(&mut self) -> Result<(), Failure> {
        self.link.keep_alive().map(drop)
    }

    /// Returns once the broker has handled everything.
    pub(super) fn finish(mut self) -> Result<(), Failure> {
        self.wait_until(|target| target.window.is_empty())?;
        // Unlike a ping, this is answered in its turn, after the last messages at QoS 0.
        let packet_id = self.link.new_id();
        let filters = vec!["caddis/import".to_owned()];
        self.link.send(&Packet::Unsubscribe(caddis_codec::Unsubscribe {
            packet_id,
            filters,
            ..Default::default()
        }))?;
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        while !matches!(self.receive(deadline)?, Packet::UnsubAck(_)) {}
        Ok(())
    }

    fn wait_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<(), Failure> {
        let mut deadline = Instant::now() + ANSWER_TIMEOUT;
        while !is_done(self) {
            let packet = self.receive(deadline)?;
            if let Some((message, ack)) = self.window.take_answer(&mut self.link, packet)? {
                self.conclude(message, &ack)?;
                deadline = Instant::now() + ANSWER_TIMEOUT;
            }
        }
        Ok(())
    }

    fn receive(&mut self, deadline: Instant) -> Result<Packet, Failure> {
        self.link.receive(deadline)?.ok_or_else(|| self.link.failure("it stopped answering"))
    }

    fn conclude(&mut self, message: Publish, ack: &Ack) -> Result<(), Failure> {
        if ack.reason.is_failure() {
            self.tally.count_refused(&message.topic, &explained(ack.reason, &ack.properties));
            return Ok(());
        }
        self.tally.copied += 1;
        self.tally.lowered += u64::from(message.qos > self.link.capacity.max_qos);
        if message.qos == QoS::AtMostOnce {
            self.link.send(&Packet::Publish(message))
        } else {
            Ok(())
        }
    }
}
