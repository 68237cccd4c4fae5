//! A plain client, for the measurements that are about one long run of messages.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use caddis_codec::wire::{self, FixedHeader, Frame, PublishHead};
use caddis_codec::{Connect, Packet, PacketType, QoS, ReasonCode, Subscribe, Version};
use socket2::SockRef;

use crate::interrupt;

const VERSION: Version = Version::V3_1_1;
pub(super) const PATIENCE: Duration = Duration::from_secs(120);
const CLOSING_TIME: Duration = Duration::from_secs(30);
pub(super) const PAYLOAD_LEN: usize = 200;
const WINDOW: u64 = 4096;

/// A blocking client, which writes only when it has nothing to read.
pub(super) struct Client {
    stream: TcpStream,
    version: Version,
    input: Vec<u8>,
    used: usize,
    out: Vec<u8>,
}

impl Client {
    /// A 3.1.1 client with a persistent session.
    pub(super) fn connect(address: SocketAddr, client_id: &str) -> Result<Self> {
        let mut connect = Connect::new(VERSION, client_id);
        connect.clean_start = false;
        Self::open(address, connect)
    }

    pub(super) fn open(address: SocketAddr, connect: Connect) -> Result<Self> {
        Self::open_with_patience(address, connect, PATIENCE)
    }

    /// No read or write of this client waits longer than `patience`.
    pub(super) fn open_with_patience(
        address: SocketAddr,
        connect: Connect,
        patience: Duration,
    ) -> Result<Self> {
        let stream = TcpStream::connect_timeout(&address, patience)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(patience))?;
        stream.set_write_timeout(Some(patience))?;
        // Closing with a reset leaves no TIME_WAIT, which would soon use up every port.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        let version = connect.version;
        let mut client = Self { stream, version, input: Vec::new(), used: 0, out: Vec::new() };
        client.ask(&Packet::Connect(Box::new(connect)))?;
        Ok(client)
    }

    pub(super) fn subscribe(&mut self, filter: &str) -> Result<()> {
        self.subscribe_all(vec![filter.to_owned()], QoS::AtLeastOnce)
    }

    pub(super) fn subscribe_all(&mut self, filters: Vec<String>, qos: QoS) -> Result<()> {
        let filters = filters.into_iter().map(|filter| (filter, qos.into())).collect();
        self.ask(&Packet::Subscribe(Subscribe { packet_id: 1, filters, ..Subscribe::default() }))
    }

    pub(super) fn ask(&mut self, request: &Packet) -> Result<()> {
        self.send(request)?;
        let answer = self.receive()?;
        ensure!(!answer.reasons().iter().any(|reason| reason.is_failure()), "refused: {answer:?}");
        Ok(())
    }

    /// It goes out with the next flush.
    pub(super) fn send(&mut self, packet: &Packet) -> Result<()> {
        Ok(wire::put_packet(packet, self.version, &mut self.out)?)
    }

    pub(super) fn version(&self) -> Version {
        self.version
    }

    pub(super) fn out(&mut self) -> &mut Vec<u8> {
        &mut self.out
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        Ok(self.stream.write_all(&std::mem::take(&mut self.out))?)
    }

    pub(super) fn receive(&mut self) -> Result<Packet> {
        let version = self.version;
        Ok(self.next()?.packet(version)?)
    }

    /// Closes as most programs do, with no reset. It sends no DISCONNECT.
    pub(super) fn hang_up(mut self) -> Result<()> {
        SockRef::from(&self.stream).set_linger(None)?;
        self.flush()
    }

    /// Throws input away, and says whether it ends.
    pub(super) fn is_closed_soon(&mut self) -> Result<bool> {
        self.flush()?;
        self.stream.set_read_timeout(Some(CLOSING_TIME))?;
        let outcome = std::io::copy(&mut self.stream, &mut std::io::sink());
        Ok(!outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock))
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
                self.put_numbered(&topic(sent), sent, retain);
                sent += 1;
            }
            self.await_puback()?;
        }
        Ok(())
    }

    /// Publishes one such message, and waits for its PUBACK.
    pub(super) fn publish(&mut self, topic: &str, number: u64) -> Result<()> {
        self.put_numbered(topic, number, false);
        self.await_puback()
    }

    fn put_numbered(&mut self, topic: &str, number: u64, retain: bool) {
        let head = PublishHead {
            topic: topic.as_bytes(),
            qos: QoS::AtLeastOnce,
            retain,
            dup: false,
            packet_id: (number % u64::from(u16::MAX)) as u16 + 1,
            properties: [&[], &[]],
            payload_len: PAYLOAD_LEN,
        };
        head.put(VERSION, &mut self.out);
        self.out.extend(number.to_be_bytes().into_iter().cycle().take(PAYLOAD_LEN));
    }

    fn await_puback(&mut self) -> Result<()> {
        ensure!(self.next()?.header.packet_type == PacketType::PubAck, "expected a PUBACK");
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

    pub(super) fn next(&mut self) -> Result<Frame<'_>> {
        loop {
            let rest = &self.input[self.used..];
            if let Some(header) = FixedHeader::parse(rest, self.version)?
                .filter(|header| header.packet_len() <= rest.len())
            {
                self.used += header.packet_len();
                return Ok(Frame {
                    header,
                    bytes: &self.input[self.used - header.packet_len()..self.used],
                });
            }
            interrupt::check()?;
            self.flush()?;
            self.input.drain(..std::mem::take(&mut self.used));
            let mut fresh = [0; 64 * 1024];
            let length = match self.stream.read(&mut fresh) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    bail!("the broker does not answer")
                }
                read => read?,
            };
            ensure!(length > 0, "the broker closed the connection");
            self.input.extend_from_slice(&fresh[..length]);
        }
    }
}
