//! Numbered messages from one publisher to one subscriber, each of which keeps losing its connection.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use caddis_codec::{Ack, Connect, Packet, Properties, Property, Publish, QoS, Version};
use fastrand::Rng;

use crate::compare::client::Client;

/// On average, one packet in this many is the last of its connection.
const PACKETS_PER_CONNECTION: u32 = 1500;
const LONGEST_BURST: usize = 64;
/// Stands before the number of the last message, which goes at QoS 1 at least.
const END: &str = "end";

pub(super) struct Flow {
    address: SocketAddr,
    /// Of the publisher, and of the subscriber.
    versions: [Version; 2],
    qos: QoS,
    name: String,
}

/// Mostly small, and the same on both sides.
fn payload(number: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(number);
    let longest = if random.u8(..) == 0 { 20_000 } else { 200 };
    let mut payload = vec![0; random.usize(..longest)];
    random.fill(&mut payload);
    payload
}

impl Flow {
    /// Leaves the subscriber's session ready.
    pub(super) fn prepare(address: SocketAddr, versions: [Version; 2], qos: QoS) -> Result<Self> {
        let flow = Self { address, versions, qos, name: format!("{}-q{qos}", versions[0]) };
        flow.connect(1)?.subscribe_all(vec![format!("flow/{}/+", flow.name)], QoS::ExactlyOnce)?;
        Ok(flow)
    }

    fn connect(&self, side: usize) -> Result<Client> {
        let mut connect = Connect::new(self.versions[side], format!("{}-{side}", self.name));
        connect.clean_start = false;
        connect.properties = Properties::encode([Property::SessionExpiryInterval(3600)])?;
        Client::open(self.address, connect)
    }

    /// Cuts the connection first, or else leaves it to be taken over.
    fn reconnect(&self, side: usize, mut old: Client, random: &mut Rng) -> Result<Client> {
        if random.bool() {
            old.flush()?;
        }
        let _rival = random.bool().then_some(old);
        self.connect(side)
    }

    /// Gives the number of messages, once all that ask for it are acknowledged.
    pub(super) fn publish(&self, mut random: Rng, is_over: &AtomicBool) -> Result<u64> {
        let (mut client, mut count) = (self.connect(0)?, 0);
        loop {
            let is_last = is_over.load(Ordering::Relaxed);
            let mut unfinished = VecDeque::new();
            for _ in 0..if is_last { 1 } else { random.usize(1..=LONGEST_BURST) } {
                let (leaf, qos) = if is_last {
                    (format!("{END}{count}"), self.qos.max(QoS::AtLeastOnce))
                } else {
                    (count.to_string(), self.qos)
                };
                let packet_id =
                    if qos == QoS::AtMostOnce { 0 } else { (count % 60_000) as u16 + 1 };
                let message = Publish::new(format!("flow/{}/{leaf}", self.name), payload(count));
                let message = Packet::Publish(Publish { qos, packet_id, ..message });
                client.send(&message)?;
                unfinished.extend((packet_id != 0).then_some(message));
                count += 1;
            }
            client.flush()?;
            client = self
                .finish(client, unfinished, &mut random)
                .with_context(|| format!("the publisher of {}", self.name))?;
            if is_last {
                return Ok(count);
            }
            thread::sleep(Duration::from_millis(random.u64(..40)));
        }
    }

    /// `unfinished` has each message's PUBLISH or PUBREL, in the order that they must be resent in.
    fn finish(
        &self,
        mut client: Client,
        mut unfinished: VecDeque<Packet>,
        random: &mut Rng,
    ) -> Result<Client> {
        while !unfinished.is_empty() {
            if random.u32(..PACKETS_PER_CONNECTION) == 0 {
                client = self.reconnect(0, client, random)?;
                for packet in &mut unfinished {
                    if let Packet::Publish(message) = packet {
                        message.dup = true;
                    }
                    client.send(packet)?;
                }
            }
            let (answer, oldest) = (client.receive()?, unfinished.pop_front());
            let is_in_order = answer.packet_id() == oldest.and_then(|oldest| oldest.packet_id());
            match answer {
                Packet::PubRec(ack) if is_in_order && !ack.reason.is_failure() => {
                    let release = Packet::PubRel(Ack::new(ack.packet_id));
                    client.send(&release)?;
                    unfinished.push_back(release);
                }
                Packet::PubAck(ack) if is_in_order && !ack.reason.is_failure() => {}
                Packet::PubComp(_) if is_in_order => {}
                other => bail!("unexpected {other:?}"),
            }
        }
        Ok(client)
    }

    /// Checks each message, and gives the number of connections that it lost.
    pub(super) fn receive(&self, random: Rng) -> Result<u64> {
        self.check_all(random).with_context(|| format!("the subscriber of {}", self.name))
    }

    fn check_all(&self, mut random: Rng) -> Result<u64> {
        let (mut client, mut unreleased) = (self.connect(1)?, BTreeSet::new());
        let (mut next, mut arrivals, mut losses) = (0, 0, 0);
        loop {
            match random.u32(..PACKETS_PER_CONNECTION) {
                0 => (client, losses) = (self.reconnect(1, client, &mut random)?, losses + 1),
                1 if random.u8(..8) == 0 => {
                    thread::sleep(Duration::from_millis(random.u64(..3000)))
                }
                _ => {}
            }
            let message = match client.receive()? {
                Packet::Publish(message) => message,
                Packet::PubRel(ack) => {
                    unreleased.remove(&ack.packet_id);
                    client.send(&Packet::PubComp(Ack::new(ack.packet_id)))?;
                    continue;
                }
                other => bail!("unexpected {other:?}"),
            };
            let ack = Ack::new(message.packet_id);
            match message.qos {
                QoS::AtMostOnce => {}
                QoS::AtLeastOnce => client.send(&Packet::PubAck(ack))?,
                QoS::ExactlyOnce => client.send(&Packet::PubRec(ack))?,
            }
            if message.qos == QoS::ExactlyOnce && !unreleased.insert(message.packet_id) {
                continue;
            }
            let leaf = message.topic.rsplit('/').next().unwrap_or_default();
            if let Some(count) = leaf.strip_prefix(END) {
                let count: u64 = count.parse()?;
                match self.qos {
                    // Those that come while it is away are dropped.
                    QoS::AtMostOnce => ensure!(arrivals >= count / 2, "{arrivals} of {count} came"),
                    _ => ensure!(count == next, "the messages from {next} on are lost"),
                }
                return Ok(losses);
            }
            let number: u64 = leaf.parse()?;
            let is_right = match self.qos {
                QoS::AtMostOnce => number >= next,
                QoS::AtLeastOnce => number <= next,
                QoS::ExactlyOnce => number == next,
            };
            ensure!(is_right, "message {number} came when {next} was due");
            ensure!(
                message.payload == payload(number) && message.qos == self.qos,
                "message {number} is damaged"
            );
            (next, arrivals) = (next.max(number + 1), arrivals + 1);
        }
    }
}
