//! Two clients whose acknowledgements a deposed owner could give without changing anything lasting.

use fastrand::Rng;

use super::super::packets::*;
use super::Owners;

/// It subscribes to one new topic after another, and after each SUBACK the other client publishes there.
#[derive(Default)]
pub(super) struct Probe {
    subscriber: Option<Device>,
    publisher: Option<Device>,
    /// The topic at hand, and whether its SUBACK has come.
    topic: u32,
    is_subscribed: bool,
    is_waiting: bool,
    /// Each connection of the publisher has a will of its own.
    connections: u32,
    has_ended: bool,
    accepted: Vec<u32>,
    acknowledged: Vec<u32>,
    received: Vec<u32>,
}

fn open(owners: &Owners, connect: Connect) -> Option<Device> {
    let device = owners.of(&connect.client_id)?.open(Version::V5);
    device.send(Packet::Connect(Box::new(connect)));
    Some(device)
}

fn number(publish: &Publish) -> u32 {
    publish.topic.rsplit('/').next().unwrap().parse().unwrap()
}

impl Probe {
    pub(super) fn reconnect_subscriber(&mut self, owners: &Owners) {
        self.subscriber = open(owners, resume("late", u32::MAX, []));
        self.is_waiting &= self.is_subscribed;
    }

    fn reconnect_publisher(&mut self, owners: &Owners) {
        self.connections += 1;
        let mut connect = with_will(connect("prompt", []), []);
        let will = connect.will.as_mut().unwrap();
        (will.topic, will.retain) = (format!("gone/{}", self.connections), true);
        self.publisher = open(owners, connect);
        self.is_waiting &= !self.is_subscribed;
    }

    pub(super) fn step(&mut self, owners: &Owners, random: &mut Rng) {
        let topic = format!("late/{}", self.topic);
        match (&self.subscriber, &self.publisher, random.u8(..24)) {
            (None, ..) | (.., 0..3) => self.reconnect_subscriber(owners),
            (_, None, _) | (.., 3) => self.reconnect_publisher(owners),
            _ if std::mem::replace(&mut self.is_waiting, true) => {}
            (_, Some(publisher), _) if self.is_subscribed => {
                publisher.start_publish(message(&topic, "", Q1))
            }
            (Some(subscriber), ..) => subscriber.send(subscribe(&topic, Q1, [])),
        }
        self.read();
    }

    pub(super) fn read(&mut self) {
        while let Some(packet) = self.subscriber.as_ref().and_then(Device::try_next) {
            match packet {
                Packet::SubAck(_) => (self.is_subscribed, self.is_waiting) = (true, false),
                Packet::Publish(publish) => {
                    self.received.push(number(&publish));
                    self.subscriber
                        .iter()
                        .for_each(|it| it.send(Packet::PubAck(Ack::new(publish.packet_id))));
                }
                _ => {}
            }
        }
        while let Some(packet) = self.publisher.as_ref().and_then(Device::try_next) {
            match packet {
                Packet::ConnAck(connack) if !connack.reason.is_failure() && !self.has_ended => {
                    self.accepted.push(self.connections)
                }
                Packet::PubAck(_) => {
                    self.acknowledged.push(self.topic);
                    (self.topic, self.is_subscribed, self.is_waiting) =
                        (self.topic + 1, false, false);
                }
                _ => {}
            }
        }
    }

    pub(super) fn end(&mut self, owners: &Owners) {
        // An earlier connection may still be open here, if the later ones went to a deposed owner.
        self.publisher = open(owners, connect("prompt", []));
        self.has_ended = true;
    }

    /// Gives the client that will be sent the retained wills.
    pub(super) fn watch(owners: &Owners) -> Device {
        let watcher = open(owners, connect("watcher", [])).unwrap();
        watcher.send(subscribe("gone/#", Q0, []));
        watcher
    }

    pub(super) fn check(&self, watcher: &Device) {
        let lost: Vec<_> =
            self.acknowledged.iter().filter(|it| !self.received.contains(it)).collect();
        assert!(lost.is_empty(), "published after their SUBACKs, and lost: {lost:?}");
        let of_will =
            |packet| if let Packet::Publish(will) = packet { Some(number(&will)) } else { None };
        let wills: Vec<u32> =
            std::iter::from_fn(|| watcher.try_next()).filter_map(of_will).collect();
        let unpublished: Vec<_> = self.accepted.iter().filter(|it| !wills.contains(it)).collect();
        assert!(unpublished.is_empty(), "wills that never went out: {unpublished:?}");
    }
}
