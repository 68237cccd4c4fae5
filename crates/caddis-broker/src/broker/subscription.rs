//! A subscriber inside the broker's own program. It is an ordinary 5.0 connection over a pipe, so
//! every rule holds for it too.

use std::fmt;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use caddis_codec::{
    Ack, Codec, ConnAck, Connect, Disconnect, Packet, Properties, Property, QoS, ReasonCode,
    Subscribe, SubscriptionOptions, Version,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::runtime::Handle;
use tokio_util::codec::{Decoder, Encoder};

use super::RequestError;
use crate::connection::{self, Shared};
use crate::events::Peer;
use crate::message::Message;
use crate::protocol::Arrival;

const PIPE_SIZE: usize = 64 * 1024;

/// The messages that match one filter, retained ones first. Dropping it unsubscribes.
///
/// It has a queue like any client's, so one that is never read slows its publishers and is then
/// disconnected.
pub struct Subscription {
    pipe: DuplexStream,
    codec: Codec,
    input: BytesMut,
    output: BytesMut,
    /// Messages that were sent before the SUBACK, or whose acknowledgement is still being written.
    ready: std::collections::VecDeque<Message>,
}

impl Subscription {
    pub(super) async fn open(
        shared: &Arc<Shared>,
        runtime: &Handle,
        filter: &str,
    ) -> Result<Self, RequestError> {
        let (pipe, brokers_end) = tokio::io::duplex(PIPE_SIZE);
        let (input, output) = (BytesMut::new(), BytesMut::new());
        let mut this =
            Self { pipe, codec: Codec::new(Version::V5), input, output, ready: Default::default() };
        let options = SubscriptionOptions { retain_as_published: true, ..QoS::ExactlyOnce.into() };
        let subscribe = Subscribe {
            packet_id: 1,
            filters: vec![(filter.to_owned(), options)],
            ..Subscribe::default()
        };
        this.send(&Packet::Connect(Box::new(Connect::new(Version::V5, ""))))?;
        this.send(&Packet::Subscribe(subscribe))?;

        let arrival = Arrival::new(Peer::InProcess, None);
        runtime.spawn(connection::serve(brokers_end, arrival, shared.clock.read(), shared));
        loop {
            match this.next_packet().await? {
                Packet::SubAck(ack) => {
                    return match ack.reasons.iter().find(|reason| reason.is_failure()) {
                        Some(&reason) => Err(refusal(reason, &ack.properties)),
                        None => Ok(this),
                    };
                }
                packet => this.handle(packet)?,
            }
        }
    }

    /// The next message, or nothing once the broker has stopped or has disconnected this subscriber.
    ///
    /// It is cancel safe: a call that is dropped loses no message.
    pub async fn recv(&mut self) -> Option<Message> {
        while self.ready.is_empty() {
            let packet = self.next_packet().await.ok()?;
            self.handle(packet).ok()?;
        }
        // The broker may have stopped, and the message is good all the same.
        let _ = self.pipe.write_all_buf(&mut self.output).await;
        self.ready.pop_front()
    }

    fn handle(&mut self, packet: Packet) -> Result<(), RequestError> {
        match packet {
            Packet::Publish(publish) => {
                let ack = Ack::new(publish.packet_id);
                match publish.qos {
                    QoS::AtMostOnce => {}
                    QoS::AtLeastOnce => self.send(&Packet::PubAck(ack))?,
                    QoS::ExactlyOnce => self.send(&Packet::PubRec(ack))?,
                }
                // A message that the program keeps must not pin the read buffer.
                let properties =
                    Properties::encode(publish.properties.iter()).unwrap_or(publish.properties);
                let message = Message::new(publish.topic, Bytes::copy_from_slice(&publish.payload));
                self.ready.push_back(
                    message
                        .with_qos(publish.qos)
                        .with_retain(publish.retain)
                        .with_properties(properties),
                );
                Ok(())
            }
            Packet::PubRel(ack) => self.send(&Packet::PubComp(Ack::new(ack.packet_id))),
            Packet::ConnAck(ConnAck { reason, properties, .. })
            | Packet::Disconnect(Disconnect { reason, properties })
                if reason.is_failure() =>
            {
                Err(refusal(reason, &properties))
            }
            _ => Ok(()),
        }
    }

    fn send(&mut self, packet: &Packet) -> Result<(), RequestError> {
        self.codec.encode(packet, &mut self.output).map_err(RequestError::from_codec)
    }

    async fn next_packet(&mut self) -> Result<Packet, RequestError> {
        loop {
            if let Some(packet) =
                self.codec.decode(&mut self.input).map_err(RequestError::from_codec)?
            {
                return Ok(packet);
            }
            // If this fails the broker has gone, and the read finds what it left.
            let _ = self.pipe.write_all_buf(&mut self.output).await;
            self.input.reserve(PIPE_SIZE / 8);
            if self.pipe.read_buf(&mut self.input).await.unwrap_or(0) == 0 {
                return Err(RequestError::stopped());
            }
        }
    }
}

fn refusal(reason: ReasonCode, properties: &Properties) -> RequestError {
    let words = properties.iter().find_map(|property| match property {
        Property::ReasonString(words) => Some(words),
        _ => None,
    });
    RequestError::new(reason, words.unwrap_or(reason.name()))
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}
