//! Clients that keep their half of sections 4.3 and 4.4, on a network that fails at random.

use std::collections::{BTreeSet, VecDeque};

use caddis_codec::QoS;
use fastrand::Rng;

use super::packets::*;

fn resuming(client_id: &str, random: &mut Rng) -> Connect {
    let mut connect = resume(client_id, u32::MAX, [Property::ReceiveMaximum(random.u16(1..12))]);
    connect.version = if random.bool() { Version::V5 } else { Version::V3_1_1 };
    connect
}

/// Does not wait for the CONNACK, which may have to wait for the disk.
fn reconnect(world: &World, client_id: &str, random: &mut Rng) -> Device {
    let connect = resuming(client_id, random);
    let device = world.open(connect.version);
    device.send(Packet::Connect(Box::new(connect)));
    device
}

fn expect_accepted(device: &Device) {
    assert!(matches!(device.next(), Packet::ConnAck(it) if it.reason == ReasonCode::SUCCESS));
}

/// A node that is no longer the owner says so.
fn is_sent_away(packet: &Packet) -> bool {
    match packet {
        Packet::Disconnect(disconnect) => disconnect.reason == ReasonCode::SERVER_SHUTTING_DOWN,
        Packet::ConnAck(connack) => connack.reason == ReasonCode::SERVER_UNAVAILABLE,
        _ => false,
    }
}

/// Publishes numbered messages. Its topic is its client id.
pub(super) struct Sender {
    pub(super) device: Device,
    topic: &'static str,
    qos: QoS,
    pub(super) next: usize,
    /// The PUBLISH or PUBREL that each unfinished message is at, oldest first.
    unfinished: VecDeque<(u16, Packet)>,
}

impl Sender {
    pub(super) fn new(world: &World, topic: &'static str, qos: QoS, random: &mut Rng) -> Self {
        let sender = Self::opening(world, topic, qos, random);
        expect_accepted(&sender.device);
        sender
    }

    /// Its CONNACK is for the caller to take.
    pub(super) fn opening(world: &World, topic: &'static str, qos: QoS, random: &mut Rng) -> Self {
        let device = reconnect(world, topic, random);
        Self { device, topic, qos, next: 0, unfinished: VecDeque::new() }
    }

    pub(super) fn has_finished(&self, messages: usize) -> bool {
        self.next >= messages && self.unfinished.is_empty()
    }

    pub(super) fn reconnect(&mut self, world: &World, random: &mut Rng) {
        self.device = reconnect(world, self.topic, random);
        self.device.send_all(self.unfinished.iter().map(|(_, packet)| packet.clone()));
    }

    pub(super) fn step(&mut self, world: &World, messages: usize, random: &mut Rng) {
        match random.u8(..30) {
            0 => {
                // Without this the new connection takes the old one over.
                if random.bool() {
                    self.device.vanish();
                }
                self.reconnect(world, random);
            }
            1..12 if self.next < messages => self.publish(random),
            _ => self.read(),
        }
    }

    fn publish(&mut self, random: &mut Rng) {
        // Few ids, so that each is soon used again.
        let packet_id = random.u16(1..6);
        if self.unfinished.iter().all(|(id, _)| *id != packet_id) {
            let publish = Publish { packet_id, ..kilobyte(self.topic, self.next, self.qos) };
            self.unfinished
                .push_back((packet_id, Packet::Publish(Publish { dup: true, ..publish.clone() })));
            self.device.send(Packet::Publish(publish));
            self.next += 1;
        }
    }

    pub(super) fn read(&mut self) {
        match self.device.try_next().filter(|packet| !is_sent_away(packet)) {
            Some(Packet::ConnAck(connack)) => {
                assert!(connack.session_present, "a session was lost")
            }
            Some(Packet::PubAck(ack) | Packet::PubComp(ack)) => {
                self.unfinished.retain(|(id, _)| *id != ack.packet_id)
            }
            Some(Packet::PubRec(ack)) => {
                let release = Packet::PubRel(Ack::new(ack.packet_id));
                self.unfinished.iter_mut().find(|(id, _)| *id == ack.packet_id).unwrap().1 =
                    release.clone();
                self.device.send(release);
            }
            other => assert_eq!(other, None),
        }
    }
}

pub(super) struct Receiver {
    pub(super) device: Device,
    client_id: &'static str,
    /// Otherwise it only takes its session over.
    pub(super) may_go_offline: bool,
    unreleased: BTreeSet<u16>,
    /// What it has passed on to its application.
    seen: Vec<(String, usize)>,
}

impl Receiver {
    pub(super) fn new(world: &World, client_id: &'static str, random: &mut Rng) -> Self {
        let receiver = Self::opening(world, client_id, random);
        expect_accepted(&receiver.device);
        receiver
    }

    /// Its CONNACK is for the caller to take.
    pub(super) fn opening(world: &World, client_id: &'static str, random: &mut Rng) -> Self {
        Self {
            device: reconnect(world, client_id, random),
            client_id,
            may_go_offline: true,
            unreleased: BTreeSet::new(),
            seen: Vec::new(),
        }
    }

    pub(super) fn reconnect(&mut self, world: &World, random: &mut Rng) {
        self.device = reconnect(world, self.client_id, random);
    }

    /// The numbers that came on a topic. At QoS 1, where repeats are allowed, the first copy of each.
    pub(super) fn numbers_on(&self, topic: &str, qos: QoS) -> Vec<usize> {
        let mut firsts = BTreeSet::new();
        let numbers =
            self.seen.iter().filter(|(seen_on, _)| seen_on == topic).map(|(_, number)| *number);
        numbers.filter(|number| firsts.insert(*number) || qos == Q2).collect()
    }

    /// False if there was nothing to do.
    pub(super) fn step(&mut self, world: &World, random: &mut Rng) -> bool {
        let answer = match self.device.try_next().filter(|packet| !is_sent_away(packet)) {
            None => return false,
            Some(Packet::ConnAck(connack)) => {
                assert!(connack.session_present, "a session was lost");
                return true;
            }
            Some(Packet::Publish(publish)) => {
                if publish.qos == Q1 || self.unreleased.insert(publish.packet_id) {
                    self.seen.push((
                        publish.topic,
                        str::from_utf8(&publish.payload).unwrap().trim().parse().unwrap(),
                    ));
                }
                (if publish.qos == Q1 { Packet::PubAck } else { Packet::PubRec })(Ack::new(
                    publish.packet_id,
                ))
            }
            Some(Packet::PubRel(ack)) => {
                self.unreleased.remove(&ack.packet_id);
                Packet::PubComp(Ack::new(ack.packet_id))
            }
            Some(other) => panic!("{other:?}"),
        };
        let fate = random.u8(..20);
        if fate != 0 {
            self.device.send(answer);
        }
        if fate <= 1 {
            if self.may_go_offline {
                self.device.vanish();
            }
            self.reconnect(world, random);
        }
        true
    }
}
