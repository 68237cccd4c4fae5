//! Packets to and from the far broker. Reading and writing never wait for each other.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use caddis_codec::wire::{self, FixedHeader, Frame};
use caddis_codec::{Ack, MAX_PACKET_SIZE, Packet, PacketType, Publish, QoS, Version};
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::Fault;
use super::lane::End;
use crate::events::DropCause;
use crate::transport::Stream;

const READ_SIZE: usize = 32 * 1024;
/// With this much unwritten, no more is taken from the other broker.
const BACKLOG: usize = 256 * 1024;
/// Any topic and packet id fit in this, so a packet of this size is always read.
const LONGEST_HEAD: usize = 66 * 1024;

pub(super) enum Received {
    Packet(Packet),
    /// A PUBLISH of which only the topic, QoS and id were kept.
    Unusable(Publish, DropCause),
}

pub(super) struct Wire {
    stream: Box<dyn Stream>,
    version: Version,
    max_packet_size: usize,
    input: BytesMut,
    /// What is still to come of a packet that is skipped.
    skipping: usize,
    output: Vec<u8>,
    written: usize,
    was_blocked: bool,
    /// Whether the other end has shown life since this was last cleared.
    pub(super) was_heard: bool,
    /// Whether a full socket has taken more since this was last cleared.
    pub(super) has_drained: bool,
    /// Whether a packet has been sent since this was last cleared.
    pub(super) has_spoken: bool,
}

impl End for Wire {
    fn publish(&mut self, message: &Publish, limit: usize) -> bool {
        self.send_within(&Packet::Publish(message.clone()), limit)
    }

    fn acknowledge(&mut self, kind: PacketType, packet_id: u16) {
        let ack = Ack::new(packet_id);
        self.send(&match kind {
            PacketType::PubAck => Packet::PubAck(ack),
            PacketType::PubRec => Packet::PubRec(ack),
            PacketType::PubRel => Packet::PubRel(ack),
            _ => Packet::PubComp(ack),
        });
    }
}

impl Wire {
    pub(super) fn new(stream: Box<dyn Stream>, version: Version, max_packet_size: usize) -> Self {
        Self {
            stream,
            version,
            max_packet_size: max_packet_size.max(LONGEST_HEAD),
            input: BytesMut::new(),
            skipping: 0,
            output: Vec::new(),
            written: 0,
            was_blocked: false,
            was_heard: false,
            has_drained: false,
            has_spoken: false,
        }
    }

    /// For packets that the settings have been checked to allow.
    pub(super) fn send(&mut self, packet: &Packet) {
        self.send_within(packet, MAX_PACKET_SIZE);
    }

    /// False if the packet has more than `limit` bytes, and so is not sent.
    fn send_within(&mut self, packet: &Packet, limit: usize) -> bool {
        let start = self.output.len();
        let fits = wire::put_packet(packet, self.version, &mut self.output).is_ok()
            && self.output.len() - start <= limit;
        if !fits {
            self.output.truncate(start);
        }
        self.has_spoken |= fits;
        fits
    }

    pub(super) fn unwritten(&self) -> usize {
        self.output.len() - self.written
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.unwritten() > BACKLOG
    }

    /// After an error, this starts with the packet at fault.
    pub(super) fn unread(&self) -> &[u8] {
        &self.input
    }

    /// Writes what it can, and says whether that was anything. What cannot ever be written is
    /// forgotten, since reading will find the end, and before it what the other side had to say.
    pub(super) fn write(&mut self, cx: &mut Context<'_>) -> bool {
        let before = self.unwritten();
        while self.unwritten() > 0 {
            match Pin::new(&mut self.stream).poll_write(cx, &self.output[self.written..]) {
                Poll::Ready(Ok(length @ 1..)) => {
                    self.written += length;
                    // A long message holds up the ping, but room in the socket shows life too.
                    self.has_drained |= self.was_blocked;
                    self.was_heard |= std::mem::take(&mut self.was_blocked);
                }
                Poll::Ready(_) => self.written = self.output.len(),
                Poll::Pending => {
                    self.was_blocked = true;
                    break;
                }
            }
        }
        if self.written >= self.unwritten() {
            self.output.drain(..std::mem::take(&mut self.written));
            self.output.shrink_to(2 * BACKLOG.max(self.output.len()));
        }
        let _ = Pin::new(&mut self.stream).poll_flush(cx);
        self.unwritten() < before
    }

    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Received, Fault>> {
        loop {
            if let Some(received) = self.decode()? {
                return Poll::Ready(Ok(received));
            }
            if self.input.is_empty() && self.input.try_reclaim(BACKLOG) {
                self.input = BytesMut::new();
            }
            self.input.reserve(READ_SIZE);
            if ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx))? == 0 {
                return Poll::Ready(Err(Fault::Closed));
            }
            self.was_heard = true;
        }
    }

    /// Goes on writing meanwhile.
    pub(super) async fn next(&mut self) -> Result<Received, Fault> {
        poll_fn(|cx| {
            self.write(cx);
            self.poll_next(cx)
        })
        .await
    }

    /// Writes what is left, and waits for the other side to close.
    pub(super) async fn finish(mut self) {
        while self.next().await.is_ok() {}
    }

    fn decode(&mut self) -> Result<Option<Received>, Fault> {
        let skipped = self.skipping.min(self.input.len());
        self.input.advance(skipped);
        self.skipping -= skipped;
        let Some(header) = FixedHeader::parse(&self.input, self.version)? else { return Ok(None) };
        let is_publish = header.packet_type == PacketType::Publish;
        if is_publish && header.packet_len() > self.max_packet_size {
            if self.input.len() < LONGEST_HEAD {
                return Ok(None);
            }
            return self
                .skip(header, DropCause::Oversized)
                .ok_or(Fault::Unexpected(PacketType::Publish))
                .map(Some);
        }
        header.check_size(self.max_packet_size, self.version)?;
        let Some(frame) = Frame::new(header, &self.input) else { return Ok(None) };
        match frame.packet(self.version) {
            Ok(packet) => {
                self.input.advance(header.packet_len());
                Ok(Some(Received::Packet(packet)))
            }
            // Some brokers pass on what a client sent them without checking it all.
            Err(error) if is_publish => {
                self.skip(header, DropCause::Malformed(error.field())).ok_or(error.into()).map(Some)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// To close the connection would only bring the same message again. Nothing if it cannot be answered.
    fn skip(&mut self, header: FixedHeader, cause: DropCause) -> Option<Received> {
        let mut head =
            self.input.get(header.header_len()..header.packet_len().min(LONGEST_HEAD))?;
        let qos = QoS::from_u8(self.input[0] >> 1 & 3)?;
        let length = usize::from(head.try_get_u16().ok()?);
        let (topic, mut rest) = head.split_at_checked(length)?;
        let packet_id = if qos == QoS::AtMostOnce {
            0
        } else {
            rest.try_get_u16().ok().filter(|id| *id != 0)?
        };
        let topic = String::from_utf8_lossy(topic).into_owned();
        self.skipping = header.packet_len();
        Some(Received::Unusable(Publish { topic, qos, packet_id, ..Publish::default() }, cause))
    }
}
