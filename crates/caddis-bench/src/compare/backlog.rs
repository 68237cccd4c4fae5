//! The `backlog` command: what a long queue on disk costs in memory and in time to restart.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use caddis_codec::wire::{self, FixedHeader, Frame, PublishHead};
use caddis_codec::{Connect, Packet, PacketType, QoS, ReasonCode, Subscribe, Version};

use super::instance::Instance;
use super::{Broker, broker, pinning};
use crate::cli::BacklogArgs;
use crate::interrupt;
use crate::usage::peak_resident_bytes;

const VERSION: Version = Version::V3_1_1;
const TOPIC: &str = "backlog";
const PAYLOAD_LEN: usize = 200;
const WINDOW: u64 = 4096;
const PATIENCE: Duration = Duration::from_secs(600);

pub(crate) fn measure_backlog(args: &BacklogArgs) -> Result<()> {
    interrupt::watch()?;
    let installed =
        broker::find(&[Broker::Caddis], args.caddis.as_deref())?.pop().context("no Caddis")?;
    let unlimited = [("CADDIS_QUEUE__MAX_DISK", "1024GiB")];
    let mut caddis =
        Instance::start_with(&installed, pinning::divide_cores()?, VERSION, true, &unlimited)?;
    let (address, count) = (caddis.target().address, args.messages);
    let peak = |caddis: &Instance| {
        anyhow::Ok(peak_resident_bytes(caddis.target().pid.unwrap_or_default())? >> 20)
    };
    let mut out = io::stdout();

    Client::connect(address, "subscriber")?.subscribe()?;
    let start = Instant::now();
    Client::connect(address, "publisher")?.fill(count)?;
    let (seconds, size) = (start.elapsed().as_secs_f64(), caddis.store_size()? >> 20);
    writeln!(
        out,
        "queued {count} messages in {seconds:.1} s, with at most {} MiB resident and a file of {size} MiB",
        peak(&caddis)?
    )?;

    caddis.crash()?;
    let start = Instant::now();
    let mut subscriber = loop {
        match Client::connect(address, "subscriber") {
            Ok(subscriber) => break subscriber,
            Err(error) if start.elapsed() > PATIENCE => return Err(error),
            Err(_) => thread::sleep(Duration::from_millis(5)),
        }
        interrupt::check()?;
    };
    writeln!(
        out,
        "after kill -9, the first CONNACK came in {:.2} s",
        start.elapsed().as_secs_f64()
    )?;

    let start = Instant::now();
    subscriber.drain(count)?;
    let seconds = start.elapsed().as_secs_f64();
    Ok(writeln!(
        out,
        "drained them in order in {seconds:.1} s, with at most {} MiB resident",
        peak(&caddis)?
    )?)
}

/// A blocking client with a persistent session, which writes only when it has nothing to read.
struct Client {
    stream: TcpStream,
    input: Vec<u8>,
    used: usize,
    out: Vec<u8>,
}

impl Client {
    fn connect(address: SocketAddr, client_id: &str) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut client = Self { stream, input: Vec::new(), used: 0, out: Vec::new() };
        let mut connect = Connect::new(VERSION, client_id);
        connect.clean_start = false;
        client.ask(&Packet::Connect(Box::new(connect)))?;
        Ok(client)
    }

    fn subscribe(&mut self) -> Result<()> {
        let filters = vec![(TOPIC.to_owned(), QoS::AtLeastOnce.into())];
        self.ask(&Packet::Subscribe(Subscribe { packet_id: 1, filters, ..Subscribe::default() }))
    }

    fn ask(&mut self, request: &Packet) -> Result<()> {
        wire::put_packet(request, VERSION, &mut self.out)?;
        let answer = self.next()?.packet(VERSION)?;
        ensure!(!answer.reasons().iter().any(|reason| reason.is_failure()), "refused: {answer:?}");
        Ok(())
    }

    fn fill(&mut self, count: u64) -> Result<()> {
        let mut sent = 0;
        for acknowledged in 0..count {
            while sent < count.min(acknowledged + WINDOW) {
                let head = PublishHead {
                    topic: TOPIC.as_bytes(),
                    qos: QoS::AtLeastOnce,
                    retain: false,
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

    fn drain(&mut self, count: u64) -> Result<()> {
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
