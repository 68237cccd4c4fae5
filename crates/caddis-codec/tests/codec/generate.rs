//! Random valid packets, holding only what their version can say.

use caddis_codec::Version::{self, V3_1, V5};
use caddis_codec::{
    Ack, Auth, ConnAck, Connect, Disconnect, Packet, PacketType, Properties, Property, Publish,
    QoS, ReasonCode, RetainHandling, SubAck, Subscribe, SubscriptionOptions, Unsubscribe, Will,
};
use fastrand::Rng;

use crate::properties::{Place, SAMPLES};
use crate::reasons::codes_of;
use crate::support::{ALL, code, hex, properties};

pub(crate) struct Generator {
    pub(crate) rng: Rng,
    pub(crate) version: Version,
}

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { version: rng.choice(ALL).unwrap(), rng }
    }

    pub(crate) fn packet(&mut self) -> Packet {
        let last = if self.version == V5 { 15 } else { 14 };
        let kind = PacketType::from_u8(self.rng.u8(1..=last)).unwrap();
        match kind {
            PacketType::Connect => Packet::Connect(self.connect().into()),
            PacketType::ConnAck => Packet::ConnAck(self.connack()),
            PacketType::Publish => Packet::Publish(self.publish()),
            PacketType::PubAck => Packet::PubAck(self.ack(kind, Place::PubAck)),
            PacketType::PubRec => Packet::PubRec(self.ack(kind, Place::PubRec)),
            PacketType::PubRel => Packet::PubRel(self.ack(kind, Place::PubRel)),
            PacketType::PubComp => Packet::PubComp(self.ack(kind, Place::PubComp)),
            PacketType::Subscribe => Packet::Subscribe(Subscribe {
                packet_id: self.packet_id(),
                filters: self.several(Self::subscription),
                properties: self.properties(Place::Subscribe),
            }),
            PacketType::SubAck => Packet::SubAck(self.suback(kind, Place::SubAck)),
            PacketType::Unsubscribe => Packet::Unsubscribe(Unsubscribe {
                packet_id: self.packet_id(),
                filters: self.several(Self::filter),
                properties: self.properties(Place::Unsubscribe),
            }),
            PacketType::UnsubAck if self.version != V5 => {
                Packet::UnsubAck(SubAck { packet_id: self.packet_id(), ..SubAck::default() })
            }
            PacketType::UnsubAck => Packet::UnsubAck(self.suback(kind, Place::UnsubAck)),
            PacketType::PingReq => Packet::PingReq,
            PacketType::PingResp => Packet::PingResp,
            PacketType::Disconnect => Packet::Disconnect(Disconnect {
                reason: self.reason(kind),
                properties: self.properties(Place::Disconnect),
            }),
            PacketType::Auth => Packet::Auth(Auth {
                reason: self.reason(kind),
                properties: self.properties(Place::Auth),
            }),
        }
    }

    pub(crate) fn publish(&mut self) -> Publish {
        let qos = self.qos();
        let properties = self.properties(Place::Publish);
        let aliased = properties.iter().any(|p| matches!(p, Property::TopicAlias(_)));
        Publish {
            topic: if aliased && self.rng.bool() { String::new() } else { self.name() },
            payload: self.data().into(),
            qos,
            retain: self.rng.bool(),
            dup: qos != QoS::AtMostOnce && self.rng.bool(),
            packet_id: if qos == QoS::AtMostOnce { 0 } else { self.packet_id() },
            properties,
        }
    }

    pub(crate) fn data(&mut self) -> Vec<u8> {
        let longest = if self.rng.u8(..8) == 0 { 200 } else { 12 };
        (0..self.rng.usize(..longest)).map(|_| self.rng.u8(..)).collect()
    }

    fn connect(&mut self) -> Connect {
        let mut connect = Connect::new(self.version, self.text());
        connect.clean_start = self.rng.bool();
        connect.keep_alive = self.rng.u16(..);
        connect.properties = self.properties(Place::Connect);
        connect.will = self.rng.bool().then(|| Will {
            topic: self.name(),
            payload: self.data().into(),
            qos: self.qos(),
            retain: self.rng.bool(),
            properties: self.properties(Place::Will),
        });
        connect.username = self.rng.bool().then(|| self.text());
        if connect.username.is_some() || self.version == V5 {
            connect.password = self.rng.bool().then(|| self.data().into());
        }
        connect
    }

    fn connack(&mut self) -> ConnAck {
        let accepted = self.rng.bool();
        ConnAck {
            session_present: accepted && self.version != V3_1 && self.rng.bool(),
            reason: if accepted { ReasonCode::SUCCESS } else { self.reason(PacketType::ConnAck) },
            properties: self.properties(Place::ConnAck),
        }
    }

    fn ack(&mut self, kind: PacketType, place: Place) -> Ack {
        let properties = self.properties(place);
        Ack { packet_id: self.packet_id(), reason: self.reason(kind), properties }
    }

    fn suback(&mut self, kind: PacketType, place: Place) -> SubAck {
        let reasons = self.several(|this| this.reason(kind));
        SubAck { packet_id: self.packet_id(), reasons, properties: self.properties(place) }
    }

    fn subscription(&mut self) -> (String, SubscriptionOptions) {
        let (filter, mut options) = (self.filter(), SubscriptionOptions::from(self.qos()));
        if self.version == V5 {
            let handling = [RetainHandling::Always, RetainHandling::IfNew, RetainHandling::Never];
            options.no_local = !filter.starts_with("$share/") && self.rng.bool();
            options.retain_as_published = self.rng.bool();
            options.retain_handling = self.rng.choice(handling).unwrap();
        }
        (filter, options)
    }

    fn reason(&mut self, kind: PacketType) -> ReasonCode {
        let codes = match (self.version, kind) {
            (V5, _) => codes_of(kind),
            (_, PacketType::ConnAck) => hex("00 84 85 86 87 88"),
            (_, PacketType::SubAck) => hex("00 01 02 80"),
            _ => vec![0],
        };
        code(self.rng.choice(codes).unwrap())
    }

    fn properties(&mut self, place: Place) -> Properties {
        if self.version != V5 {
            return Properties::new();
        }
        let (text, data, method) = (self.text(), self.data(), self.text());
        let mut list = Vec::new();
        for (words, _, sample) in SAMPLES {
            if self.rng.bool() || place.section(hex(words)[0]).is_none() {
                continue;
            }
            match sample {
                Property::AuthenticationMethod(_) => {}
                Property::CorrelationData(_) => list.push(Property::CorrelationData(&data)),
                Property::ReasonString(_) => list.push(Property::ReasonString(&text)),
                Property::UserProperty(_) => {
                    list.extend([sample, Property::UserProperty((&text, &method))]);
                }
                Property::SubscriptionIdentifier(_) => {
                    let bits = self.rng.u32(1..=28);
                    list.push(Property::SubscriptionIdentifier(self.rng.u32(1..1 << bits)));
                }
                _ => list.push(sample),
            }
        }
        if place == Place::Auth || list.iter().any(|p| matches!(p, Property::AuthenticationData(_)))
        {
            list.push(Property::AuthenticationMethod(&method));
        }
        self.rng.shuffle(&mut list);
        properties(list)
    }

    fn filter(&mut self) -> String {
        let levels = self.several(|this| if this.rng.bool() { "+".into() } else { this.name() });
        let share = self.rng.choice(["", "", "$share/group/"]).unwrap();
        format!("{share}{}{}", levels.join("/"), self.rng.choice(["", "/#"]).unwrap())
    }

    fn name(&mut self) -> String {
        self.text() + self.rng.choice(["a", "/"]).unwrap()
    }

    fn text(&mut self) -> String {
        let characters = ['a', 'Z', '/', '$', ' ', '\n', '\u{1B}', 'é', '\u{FEFF}', '\u{2A6D4}'];
        (0..self.rng.usize(..8)).map(|_| self.rng.choice(characters).unwrap()).collect()
    }

    fn packet_id(&mut self) -> u16 {
        self.rng.u16(1..)
    }

    fn qos(&mut self) -> QoS {
        QoS::from_u8(self.rng.u8(..3)).unwrap()
    }

    fn several<T>(&mut self, mut one: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.usize(1..4)).map(|_| one(self)).collect()
    }
}
