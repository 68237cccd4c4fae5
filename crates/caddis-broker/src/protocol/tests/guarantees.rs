//! The QoS guarantees, with both ends losing their connection at random.

use std::collections::{BTreeSet, VecDeque};

use caddis_codec::QoS;
use fastrand::Rng;

use super::packets::*;

const MESSAGES: usize = 150;

fn reconnect(world: &World, client_id: &str, window: u16, random: &mut Rng) -> Device {
    let mut connect = resume(client_id, 3600, [Property::ReceiveMaximum(window)]);
    connect.version = if random.bool() { Version::V5 } else { Version::V3_1_1 };
    world.connect_with(connect)
}

/// The sender's half of sections 4.3 and 4.4.
struct Sender {
    device: Device,
    qos: QoS,
    next: usize,
    /// The PUBLISH or PUBREL that each unfinished message is at, oldest first.
    unfinished: VecDeque<(u16, Packet)>,
}

impl Sender {
    fn step(&mut self, world: &World, random: &mut Rng) {
        match random.u8(..30) {
            0 => {
                // Without this the new connection takes the old one over.
                if random.bool() {
                    self.device.vanish();
                }
                self.device = reconnect(world, "sender", 10, random);
                self.unfinished.iter().for_each(|(_, packet)| self.device.send(packet.clone()));
            }
            1..12 => self.publish(random),
            _ => self.read(),
        }
    }

    fn publish(&mut self, random: &mut Rng) {
        // Few ids, so that each is soon used again.
        let packet_id = random.u16(1..6);
        if self.next < MESSAGES && self.unfinished.iter().all(|(id, _)| *id != packet_id) {
            let publish = Publish { packet_id, ..kilobyte("t", self.next, self.qos) };
            self.unfinished
                .push_back((packet_id, Packet::Publish(Publish { dup: true, ..publish.clone() })));
            self.device.send(Packet::Publish(publish));
            self.next += 1;
        }
    }

    fn read(&mut self) {
        match self.device.try_next() {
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

/// The receiver's half.
struct Receiver {
    device: Device,
    /// Otherwise it only takes its session over, since a full queue that is offline loses messages.
    may_go_offline: bool,
    unreleased: BTreeSet<u16>,
    seen: Vec<usize>,
}

impl Receiver {
    /// False if there was nothing to do.
    fn step(&mut self, world: &World, random: &mut Rng) -> bool {
        let Some(packet) = self.device.try_next() else { return false };
        let answer = match packet {
            Packet::Publish(publish) => {
                if publish.qos == Q1 || self.unreleased.insert(publish.packet_id) {
                    self.seen
                        .push(str::from_utf8(&publish.payload).unwrap().trim().parse().unwrap());
                }
                (if publish.qos == Q1 { Packet::PubAck } else { Packet::PubRec })(Ack::new(
                    publish.packet_id,
                ))
            }
            Packet::PubRel(ack) => {
                self.unreleased.remove(&ack.packet_id);
                Packet::PubComp(Ack::new(ack.packet_id))
            }
            other => panic!("{other:?}"),
        };
        let fate = random.u8(..20);
        if fate != 0 {
            self.device.send(answer);
        }
        if fate <= 1 {
            if self.may_go_offline {
                self.device.vanish();
            }
            self.device = reconnect(world, "receiver", random.u16(1..8), random);
        }
        true
    }
}

/// What the receiver passed on to its application.
fn run(seed: u64, qos: QoS) -> Vec<usize> {
    let mut random = Rng::with_seed(seed);
    // A small queue makes the sender wait.
    let is_small = random.bool();
    let max_memory = if is_small { "8KiB" } else { "64MiB" };
    let world = World::with(&format!("[queue]\nmax_memory = \"{max_memory}\""));
    let device = reconnect(&world, "receiver", 4, &mut random);
    device.subscribe(if random.bool() { "t" } else { "$share/g/t" }, qos);
    let mut receiver = Receiver {
        device,
        may_go_offline: !is_small,
        unreleased: BTreeSet::new(),
        seen: Vec::new(),
    };
    let device = reconnect(&world, "sender", 10, &mut random);
    let mut sender = Sender { device, qos, next: 0, unfinished: VecDeque::new() };

    for _ in 0..100_000 {
        sender.step(&world, &mut random);
        let is_sent = sender.next == MESSAGES && sender.unfinished.is_empty();
        let is_idle = (is_sent || random.u8(..4) == 0) && !receiver.step(&world, &mut random);
        if is_sent && is_idle {
            return receiver.seen;
        }
    }
    panic!("seed {seed} never finished");
}

#[test]
fn qos_1_arrives_at_least_once_and_first_copies_are_in_order() {
    for seed in 0..60 {
        let mut firsts = BTreeSet::new();
        let seen: Vec<_> =
            run(seed, Q1).into_iter().filter(|number| firsts.insert(*number)).collect();
        assert_eq!(seen, (0..MESSAGES).collect::<Vec<_>>(), "seed {seed}");
    }
}

#[test]
fn qos_2_arrives_exactly_once_and_in_order() {
    for seed in 0..60 {
        assert_eq!(run(seed, Q2), (0..MESSAGES).collect::<Vec<_>>(), "seed {seed}");
    }
}
