//! A plain client, for the measurements that are about one long run of messages.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use caddis_codec::wire::{self, FixedHeader, Frame, PublishHead};
use caddis_codec::{Connect, Packet, PacketType, QoS, ReasonCode, Subscribe, Version};

use crate::interrupt;

pub(super) const VERSION: Version = Version::V3_1_1;
pub(super) const PATIENCE: Duration = Duration::from_secs(600);
const PAYLOAD_LEN: usize = 200;
const WINDOW: u64 = 4096;

/// A blocking client with a persistent session, which writes only when it has nothing to read.
pub(super) struct Client {
    stream: TcpStream,
    input: Vec<u8>,
    used: usize,
    out: Vec<u8>,
}

impl Client {
    pub(super) fn connect(address: SocketAddr, client_id: &str) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut client = Self { stream, input: Vec::new(), used: 0, out: Vec::new() };
        let mut connect = Connect::new(VERSION, client_id);
        connect.clean_start = false;
        client.ask(&Packet::Connect(Box::new(connect)))?;
        Ok(client)
    }

    pub(super) fn subscribe(&mut self, filter: &str) -> Result<()> {
        let filters = vec![(filter.to_owned(), QoS::AtLeastOnce.into())];
        self.ask(&Packet::Subscribe(Subscribe { packet_id: 1, filters, ..Subscribe::default() }))
    }

    pub(super) fn ask(&mut self, request: &Packet) -> Result<()> {
        wire::put_packet(request, VERSION, &mut self.out)?;
        let answer = self.next()?.packet(VERSION)?;
        ensure!(!answer.reasons().iter().any(|reason| reason.is_failure()), "refused: {answer:?}");
        Ok(())
    }

    /// Publishes numbered messages at QoS 1, each to the topic that its number gives.
    pub(super) fn fill(
        &mut self,
        count: u64,
        retain: bool,
        topic: impl Fn(u64) -> String,
    ) -> Result<()> {
        let mut sent = 0;
        for acknowledged in 0..count {
            while sent < count.min(acknowledged + WINDOW) {
                let topic = topic(sent);
                let head = PublishHead {
                    topic: topic.as_bytes(),
                    qos: QoS::AtLeastOnce,
                    retain,
                    dup: false,
                    packet_id: (sent % u64::from(u16::MAX)) as u16 + 1,
                    properties: [&[], &[]],
                    payload_len: PAYLOAD_LEN,
                };
                head.put(VERSION, &mut self.out);
                self.out.extend(sent.to_be_bytes().into_iter().cycle().take(PAYLOAD_LEN));
                sent += 1;
            }
            ensure!(self.next()?.header.packet_type == PacketType::PubAck, "expected a PUBACK");
        }
        Ok(())
    }

    pub(super) fn drain(&mut self, count: u64) -> Result<()> {
        for number in 0..count {
            let publish = self.next()?.publish(VERSION)?;
            ensure!(
                publish.payload.ends_with(&number.to_be_bytes()),
                "message {number} is lost or out of order"
            );
            let packet_id = publish.packet_id;
            wire::put_ack(
                PacketType::PubAck,
                packet_id,
                ReasonCode::SUCCESS,
                VERSION,
                &mut self.out,
            );
        }
        Ok(())
    }

    fn next(&mut self) -> Result<Frame<'_>> {
        loop {
            let rest = &self.input[self.used..];
            if let Some(header) = FixedHeader::parse(rest, VERSION)?
                .filter(|header| header.packet_len() <= rest.len())
            {
                self.used += header.packet_len();
                return Ok(Frame {
                    header,
                    bytes: &self.input[self.used - header.packet_len()..self.used],
                });
            }
            interrupt::check()?;
            self.stream.write_all(&std::mem::take(&mut self.out))?;
            self.input.drain(..std::mem::take(&mut self.used));
            let mut fresh = [0; 64 * 1024];
            let length = self.stream.read(&mut fresh)?;
            ensure!(length > 0, "the broker closed the connection");
            self.input.extend_from_slice(&fresh[..length]);
        }
    }
}
