//! The MQTT side of all clients: packets in, packets out, no sockets.
//!
//! Clients are numbered with the subscribers first.

use std::mem;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use caddis_codec::wire::{self, Frame, PublishHead, PublishRef};
use caddis_codec::{
    Ack, ConnAck, Connect, Packet, PacketType, Properties, Property, QoS, ReasonCode, SubAck,
    Subscribe, Version,
};

use super::ledger::{Ledger, Tally};
use super::payload::{Payloads, Stamp};
use crate::scenario::{Cost, Scenario, Twist};

/// The longest there is, so that no pings are needed. Some brokers refuse 0.
const KEEP_ALIVE: u16 = u16::MAX;
const LEAVES: usize = 64;
const PROPERTIES: [Property<'_>; 4] = [
    Property::ContentType("application/octet-stream"),
    Property::ResponseTopic("bench/replies"),
    Property::CorrelationData(b"0123456789abcdef"),
    Property::UserProperty(("site", "north")),
];

pub(super) struct Clients {
    scenario: Scenario,
    version: Version,
    /// Keeps this trial's client ids and topics apart from any others on the broker.
    tag: String,
    ready: usize,
    publishers: Vec<Publisher>,
    /// The publishers that may have room to send.
    due: Vec<usize>,
    ledger: Ledger,
    /// Of all publishers together.
    unacknowledged: u64,
    payloads: Payloads,
    properties: Properties,
    epoch: Instant,
    latencies: Vec<f64>,
}

struct Publisher {
    /// They take turns. Their number is a power of two.
    topics: Vec<String>,
    is_due: bool,
    last_packet_id: u16,
    unacknowledged: u16,
    receive_maximum: u16,
}

impl Publisher {
    /// The topic of the message with this sequence number.
    fn topic(&self, sequence: u64) -> &str {
        &self.topics[sequence as usize & (self.topics.len() - 1)]
    }

    /// Brokers acknowledge in order, so an id is long free when its turn comes again.
    fn take_packet_id(&mut self) -> u16 {
        self.unacknowledged += 1;
        self.last_packet_id = self.last_packet_id.checked_add(1).unwrap_or(1);
        self.last_packet_id
    }
}

impl Clients {
    pub(super) fn new(scenario: Scenario, version: Version) -> Self {
        let tag: String = (0..6).map(|_| fastrand::alphanumeric()).collect();
        let topics = |topic: String| match scenario.twist {
            Twist::Topics => (0..LEAVES).map(|leaf| format!("{topic}/{leaf}")).collect(),
            _ => vec![topic],
        };
        let publishers = (0..scenario.topology.publishers()).map(|publisher| Publisher {
            topics: topics(scenario.topology.topic(&topic_prefix(&tag), publisher)),
            is_due: false,
            last_packet_id: 0,
            unacknowledged: 0,
            receive_maximum: if scenario.awaits_acks { scenario.window as u16 } else { u16::MAX },
        });
        let properties = (scenario.twist == Twist::Properties)
            .then(|| Properties::encode(PROPERTIES).ok())
            .flatten();
        Self {
            scenario,
            version,
            publishers: publishers.collect(),
            tag,
            ready: 0,
            due: Vec::new(),
            ledger: Ledger::new(scenario.topology, scenario.window),
            unacknowledged: 0,
            payloads: Payloads::new(scenario.payload_len),
            properties: properties.unwrap_or_default(),
            epoch: Instant::now(),
            latencies: Vec::new(),
        }
    }

    /// How many clients are connected and, if they are subscribers, subscribed.
    pub(super) fn ready(&self) -> usize {
        self.ready
    }

    pub(super) fn tally(&self) -> Tally {
        self.ledger.tally()
    }

    /// Whether the broker owes no delivery and no acknowledgement.
    pub(super) fn is_settled(&self) -> bool {
        self.tally().lost == 0 && self.unacknowledged == 0
    }

    pub(super) fn faults(&self) -> Option<String> {
        let count = self.unacknowledged;
        let unacknowledged = || (count > 0).then(|| format!("{count} never acknowledged"));
        self.tally().faults(self.scenario.qos).or_else(unacknowledged)
    }

    pub(super) fn take_latencies(&mut self) -> Vec<f64> {
        mem::take(&mut self.latencies)
    }

    pub(super) fn describe(&self, client: usize) -> String {
        match self.as_publisher(client) {
            Some(publisher) => format!("publisher {publisher}"),
            None => format!("subscriber {client}"),
        }
    }

    pub(super) fn greet(&self, client: usize, out: &mut Vec<u8>) -> Result<()> {
        let mut connect = Connect::new(self.version, format!("bench{}{client}", self.tag));
        connect.keep_alive = KEEP_ALIVE;
        if self.scenario.twist == Twist::Storage && self.as_publisher(client).is_none() {
            connect.clean_start = false;
            connect.properties = Properties::encode([Property::SessionExpiryInterval(60)])?;
        }
        Ok(wire::put_packet(&Packet::Connect(Box::new(connect)), self.version, out)?)
    }

    /// The next client on which to call [`Self::fill_window`].
    pub(super) fn next_due(&mut self) -> Option<usize> {
        let publisher = self.due.pop()?;
        self.publishers[publisher].is_due = false;
        Some(self.scenario.topology.subscribers() + publisher)
    }

    pub(super) fn fill_window(&mut self, client: usize, out: &mut Vec<u8>) {
        self.publish(client, usize::MAX, out);
    }

    /// The client that sends this message of a paced load.
    pub(super) fn whose_turn(&self, message: u64) -> usize {
        self.scenario.topology.subscribers() + message as usize % self.publishers.len()
    }

    /// Sends `count` messages, or as many as the window takes.
    pub(super) fn publish(&mut self, client: usize, count: usize, out: &mut Vec<u8>) {
        let Some(publisher) = self.as_publisher(client) else { return };
        let (qos, sent_at) = (self.scenario.qos, self.clock().unwrap_or(0));
        let sender = &mut self.publishers[publisher];
        let quota = sender.receive_maximum.saturating_sub(sender.unacknowledged);
        for _ in 0..self.ledger.room(publisher).min(quota.into()).min(count) {
            let sequence = self.ledger.publish(publisher);
            self.unacknowledged += u64::from(qos != QoS::AtMostOnce);
            let head = PublishHead {
                packet_id: if qos == QoS::AtMostOnce { 0 } else { sender.take_packet_id() },
                topic: sender.topic(sequence).as_bytes(),
                qos,
                retain: false,
                dup: false,
                properties: [self.properties.as_bytes(), &[]],
                payload_len: self.payloads.len(),
            };
            head.put(self.version, out);
            self.payloads.put(Stamp { publisher, sequence, sent_at }, out);
        }
    }

    pub(super) fn handle(&mut self, client: usize, frame: Frame, out: &mut Vec<u8>) -> Result<()> {
        let publisher = self.as_publisher(client);
        if frame.header.packet_type == PacketType::Publish && publisher.is_none() {
            self.on_publish(client, frame.publish(self.version)?, out);
            return Ok(());
        }
        match (frame.packet(self.version)?, publisher) {
            (Packet::ConnAck(connack), _) => self.on_connack(client, &connack, out)?,
            (Packet::SubAck(suback), None) => self.on_suback(&suback)?,
            (Packet::PubRel(ack), None) => self.put_ack(PacketType::PubComp, ack.packet_id, out),
            (Packet::PubRec(ack), Some(_)) => {
                check_accepted(&ack)?;
                self.put_ack(PacketType::PubRel, ack.packet_id, out);
            }
            (Packet::PubAck(ack) | Packet::PubComp(ack), Some(publisher)) => {
                check_accepted(&ack)?;
                let unacknowledged = &mut self.publishers[publisher].unacknowledged;
                ensure!(*unacknowledged > 0, "an acknowledgement for no message");
                *unacknowledged -= 1;
                self.unacknowledged -= 1;
                self.mark_due(publisher);
            }
            (Packet::Disconnect(disconnect), _) => bail!("disconnected: {}", disconnect.reason),
            (packet, _) => bail!("unexpected {}", packet.packet_type()),
        }
        Ok(())
    }

    fn on_connack(&mut self, client: usize, connack: &ConnAck, out: &mut Vec<u8>) -> Result<()> {
        ensure!(!connack.reason.is_failure(), "connection refused: {}", connack.reason);
        let Some(publisher) = self.as_publisher(client) else {
            let mut filter = self.scenario.topology.filter(&topic_prefix(&self.tag), client);
            if self.scenario.twist == Twist::Topics {
                filter.push_str("/+");
            }
            let filters = vec![(filter, self.scenario.qos.into())];
            let subscribe = Subscribe { packet_id: 1, filters, ..Subscribe::default() };
            return Ok(wire::put_packet(&Packet::Subscribe(subscribe), self.version, out)?);
        };
        for property in connack.properties.iter() {
            if let Property::ReceiveMaximum(maximum) = property {
                let own = &mut self.publishers[publisher].receive_maximum;
                *own = maximum.min(*own);
            }
        }
        self.ready += 1;
        self.mark_due(publisher);
        Ok(())
    }

    fn on_suback(&mut self, suback: &SubAck) -> Result<()> {
        let (qos, answer) = (self.scenario.qos, &suback.reasons);
        ensure!(*answer == [ReasonCode::granted(qos)], "asked for QoS {qos}, and got {answer:?}");
        self.ready += 1;
        Ok(())
    }

    fn on_publish(&mut self, subscriber: usize, publish: PublishRef, out: &mut Vec<u8>) {
        match publish.qos {
            QoS::AtMostOnce => {}
            QoS::AtLeastOnce => self.put_ack(PacketType::PubAck, publish.packet_id, out),
            QoS::ExactlyOnce => self.put_ack(PacketType::PubRec, publish.packet_id, out),
        }
        let Some(stamp) = self.stamp_if_intact(publish) else {
            return self.ledger.receive_stray();
        };
        if self.ledger.receive(stamp.publisher, subscriber, stamp.sequence) {
            if let Some(now) = self.clock() {
                self.latencies.push(now.saturating_sub(stamp.sent_at) as f64 / 1e3);
            }
            self.mark_due(stamp.publisher);
        }
    }

    fn stamp_if_intact(&self, publish: PublishRef) -> Option<Stamp> {
        let stamp = self.payloads.read(publish.payload)?;
        // A broker may change their order.
        let has_properties = publish.properties.len() == self.properties.as_bytes().len();
        let topic = self.publishers.get(stamp.publisher)?.topic(stamp.sequence);
        (publish.topic == topic && publish.qos == self.scenario.qos && has_properties)
            .then_some(stamp)
    }

    fn mark_due(&mut self, publisher: usize) {
        if !mem::replace(&mut self.publishers[publisher].is_due, true) {
            self.due.push(publisher);
        }
    }

    fn put_ack(&self, packet_type: PacketType, packet_id: u16, out: &mut Vec<u8>) {
        wire::put_ack(packet_type, packet_id, ReasonCode::SUCCESS, self.version, out);
    }

    fn as_publisher(&self, client: usize) -> Option<usize> {
        client.checked_sub(self.scenario.topology.subscribers())
    }

    /// Nanoseconds since the start, read only where latency is what is measured.
    fn clock(&self) -> Option<u64> {
        (self.scenario.cost == Cost::MedianLatency).then(|| self.epoch.elapsed().as_nanos() as u64)
    }
}

fn topic_prefix(tag: &str) -> String {
    format!("bench/{tag}")
}

fn check_accepted(ack: &Ack) -> Result<()> {
    ensure!(!ack.reason.is_failure(), "message refused: {}", ack.reason);
    Ok(())
}

#[cfg(test)]
mod tests {
    use caddis_codec::Publish;
    use caddis_codec::wire::FixedHeader;

    use super::*;
    use crate::scenario::Topology;

    const SUBSCRIBER: usize = 0;
    const PUBLISHER: usize = 1;

    fn pair(qos: QoS, window: usize, receive_maximum: u16) -> Clients {
        start(Scenario::new("test", Topology::Pairs(1), qos, window), receive_maximum)
    }

    fn start(scenario: Scenario, receive_maximum: u16) -> Clients {
        let mut clients = Clients::new(scenario, Version::V5);
        let properties = Properties::encode([Property::ReceiveMaximum(receive_maximum)]).unwrap();
        let connack = Packet::ConnAck(ConnAck { properties, ..ConnAck::default() });
        give(&mut clients, PUBLISHER, &connack).unwrap();
        clients
    }

    fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Frame<'_>> {
        std::iter::from_fn(move || {
            let frame = Frame::new(FixedHeader::parse(bytes, Version::V5).unwrap()?, bytes)?;
            bytes = &bytes[frame.bytes.len()..];
            Some(frame)
        })
    }

    fn packets(bytes: &[u8]) -> Vec<Packet> {
        frames(bytes).map(|frame| frame.packet(Version::V5).unwrap()).collect()
    }

    fn give(clients: &mut Clients, client: usize, packet: &Packet) -> Result<Vec<Packet>> {
        let (mut bytes, mut out) = (Vec::new(), Vec::new());
        wire::put_packet(packet, Version::V5, &mut bytes)?;
        clients.handle(client, frames(&bytes).next().unwrap(), &mut out)?;
        Ok(packets(&out))
    }

    fn published(clients: &mut Clients) -> Vec<Packet> {
        let mut out = Vec::new();
        while let Some(client) = clients.next_due() {
            clients.fill_window(client, &mut out);
        }
        packets(&out)
    }

    #[test]
    fn window_is_opened_by_a_delivery_and_not_by_an_ack() {
        let mut clients = pair(QoS::AtLeastOnce, 2, 100);
        let sent = published(&mut clients);
        assert_eq!(sent.len(), 2);

        give(&mut clients, PUBLISHER, &Packet::PubAck(Ack::new(1))).unwrap();
        assert_eq!(published(&mut clients).len(), 0);

        let answer = give(&mut clients, SUBSCRIBER, &sent[0]).unwrap();
        assert_eq!(answer, [Packet::PubAck(Ack::new(1))]);
        assert_eq!(published(&mut clients).len(), 1);
    }

    #[test]
    fn missing_ack_is_a_fault_and_can_hold_the_window_shut() {
        let scenario = Scenario::new("test", Topology::Pairs(1), QoS::AtLeastOnce, 1);
        let mut clients = start(Scenario { awaits_acks: true, ..scenario }, 100);
        let sent = published(&mut clients);
        give(&mut clients, SUBSCRIBER, &sent[0]).unwrap();
        assert_eq!(published(&mut clients).len(), 0);
        assert_eq!(clients.faults().as_deref(), Some("1 never acknowledged"));

        give(&mut clients, PUBLISHER, &Packet::PubAck(Ack::new(1))).unwrap();
        assert!(clients.is_settled());
        assert_eq!(published(&mut clients).len(), 1);
    }

    #[test]
    fn topics_can_change_with_every_message() {
        let scenario = Scenario::new("test", Topology::Pairs(1), QoS::AtMostOnce, 2);
        let mut clients = start(Scenario { twist: Twist::Topics, ..scenario }, 100);
        let sent = published(&mut clients);
        let [Packet::Publish(first), Packet::Publish(second)] = &sent[..] else { panic!() };
        assert_ne!(first.topic, second.topic);
        for packet in &sent {
            give(&mut clients, SUBSCRIBER, packet).unwrap();
        }
        assert_eq!(clients.faults(), None);
    }

    #[test]
    fn receive_maximum_holds_a_publisher_back_until_pubcomp() {
        let mut clients = pair(QoS::ExactlyOnce, 8, 1);
        assert_eq!(published(&mut clients).len(), 1);

        let answer = give(&mut clients, PUBLISHER, &Packet::PubRec(Ack::new(1))).unwrap();
        assert_eq!(answer, [Packet::PubRel(Ack::new(1))]);
        assert_eq!(published(&mut clients).len(), 0);

        give(&mut clients, PUBLISHER, &Packet::PubComp(Ack::new(1))).unwrap();
        assert_eq!(published(&mut clients).len(), 1);
    }

    #[test]
    fn message_with_another_topic_or_qos_is_no_delivery() {
        let mut clients = pair(QoS::AtLeastOnce, 1, 100);
        let Packet::Publish(sent) = published(&mut clients).remove(0) else { panic!() };
        let renamed = Publish { topic: "other".into(), ..sent.clone() };
        let downgraded = Publish { qos: QoS::AtMostOnce, packet_id: 0, ..sent };
        for publish in [renamed, downgraded] {
            give(&mut clients, SUBSCRIBER, &Packet::Publish(publish)).unwrap();
        }
        assert_eq!((clients.tally().strays, clients.tally().lost), (2, 1));
    }

    #[test]
    fn subscription_at_a_lower_qos_is_an_error() {
        let mut clients = pair(QoS::ExactlyOnce, 1, 100);
        let reasons = vec![ReasonCode::granted(QoS::AtLeastOnce)];
        let suback = Packet::SubAck(SubAck { packet_id: 1, reasons, ..SubAck::default() });
        assert!(give(&mut clients, SUBSCRIBER, &suback).is_err());
    }
}
