//! The old broker, as a source of retained messages.

use std::time::{Duration, Instant};

use caddis_codec::{Ack, Packet, Publish, QoS, ReasonCode, Subscribe, Unsubscribe};

use crate::client::{ANSWER_TIMEOUT, Endpoint, Link};
use crate::failure::Failure;

pub(super) enum Arrival {
    Retained(Publish),
    /// The broker's answer to each filter.
    Subscribed(Vec<ReasonCode>),
    /// The broker has answered all that it was asked, and has had nothing retained to send for a while.
    End,
}

pub(super) struct Source<'a> {
    pub(super) link: Link<'a>,
    quiet: Duration,
    /// The Packet Identifier of the SUBSCRIBE that has no answer yet.
    unanswered: Option<u16>,
}

impl<'a> Source<'a> {
    pub(super) fn open(endpoint: &'a Endpoint, quiet: Duration) -> Result<Self, Failure> {
        Ok(Self { link: Link::open(endpoint)?, quiet, unanswered: None })
    }

    pub(super) fn subscribe(
        &mut self,
        filters: &[impl AsRef<str>],
        qos: QoS,
    ) -> Result<(), Failure> {
        let packet_id = self.link.new_id();
        let filters =
            filters.iter().map(|filter| (filter.as_ref().to_owned(), qos.into())).collect();
        self.unanswered = Some(packet_id);
        self.link.send(&Packet::Subscribe(Subscribe { packet_id, filters, ..Subscribe::default() }))
    }

    pub(super) fn unsubscribe(&mut self, filters: Vec<String>) -> Result<(), Failure> {
        let packet_id = self.link.new_id();
        self.link.send(&Packet::Unsubscribe(Unsubscribe {
            packet_id,
            filters,
            ..Unsubscribe::default()
        }))
    }

    pub(super) fn is_answered(&self) -> bool {
        self.unanswered.is_none()
    }

    /// Live messages are acknowledged and passed over.
    pub(super) fn next(&mut self) -> Result<Arrival, Failure> {
        let start = Instant::now();
        let (mut next_ping, mut has_pinged) = (start + self.quiet, false);
        loop {
            // Silence may be a slow link or a busy broker. The answer to a ping shows that it is neither.
            if Instant::now() >= next_ping {
                if start.elapsed() > self.quiet + ANSWER_TIMEOUT {
                    return Err(self.link.failure("it stopped answering"));
                }
                self.link.send(&Packet::PingReq)?;
                (next_ping, has_pinged) = (Instant::now() + self.quiet.min(ANSWER_TIMEOUT), true);
            }
            match self.link.receive(next_ping)? {
                Some(Packet::Publish(message)) => {
                    self.acknowledge(&message)?;
                    if message.retain && !message.payload.is_empty() {
                        return Ok(Arrival::Retained(message));
                    }
                }
                Some(Packet::PubRel(ack)) => {
                    self.link.send(&Packet::PubComp(Ack::new(ack.packet_id)))?
                }
                Some(Packet::SubAck(ack)) if self.unanswered == Some(ack.packet_id) => {
                    self.unanswered = None;
                    return Ok(Arrival::Subscribed(ack.reasons));
                }
                Some(Packet::PingResp) if has_pinged && self.is_answered() => {
                    return Ok(Arrival::End);
                }
                _ => {}
            }
        }
    }

    fn acknowledge(&mut self, message: &Publish) -> Result<(), Failure> {
        let ack = Ack::new(message.packet_id);
        match message.qos {
            QoS::AtMostOnce => Ok(()),
            QoS::AtLeastOnce => self.link.send(&Packet::PubAck(ack)),
            QoS::ExactlyOnce => self.link.send(&Packet::PubRec(ack)),
        }
    }
}
