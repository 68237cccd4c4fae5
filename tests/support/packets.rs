//! Packets in a line each: `message("a/b", "hi").qos(QOS_1).retained()`.

use bytes::{Bytes, BytesMut};
use caddis_codec::{Codec, Connect, Disconnect, Properties, Subscribe, SubscriptionOptions, Will};
use tokio_util::codec::Encoder;

use super::*;

/// A clean start with no keepalive.
pub(crate) fn connect(version: Version, client_id: &str) -> Connect {
    Connect::new(version, client_id)
}

/// A QoS 0 message.
pub(crate) fn message(topic: &str, payload: impl AsRef<[u8]>) -> Publish {
    Publish::new(topic, Bytes::copy_from_slice(payload.as_ref()))
}

/// A QoS 0 message whose payload is `number`, padded to `size` bytes.
pub(crate) fn numbered(topic: &str, number: usize, size: usize) -> Publish {
    let mut payload = vec![b' '; size];
    let digits = number.to_string();
    payload[..digits.len()].copy_from_slice(digits.as_bytes());
    Publish::new(topic, payload)
}

/// Bytes with no pattern, so that any that are moved or lost show.
pub(crate) fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub(crate) fn subscription(filter: &str, options: impl Into<SubscriptionOptions>) -> Subscribe {
    let filters = vec![(filter.to_owned(), options.into())];
    Subscribe { packet_id: 1, filters, ..Subscribe::default() }
}

pub(crate) fn disconnect() -> Disconnect {
    Disconnect::default()
}

pub(crate) fn encode(version: Version, packet: impl IntoPacket) -> Vec<u8> {
    let mut bytes = BytesMut::new();
    Codec::new(version).encode(packet.into_packet(), &mut bytes).unwrap();
    bytes.into()
}

/// Bytes from text such as `"C0 00"`, for what the codec would refuse to encode.
pub(crate) fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

pub(crate) trait ConnectExt {
    /// Resumes the session if there is one, and keeps it afterwards.
    fn persistent(self) -> Self;
    fn keep_alive(self, seconds: u16) -> Self;
    fn will(self, message: Publish) -> Self;
    fn login(self, name: &str, password: &str) -> Self;
}

impl ConnectExt for Connect {
    fn persistent(mut self) -> Self {
        self.clean_start = false;
        if self.version == V5 { self.with(Property::SessionExpiryInterval(3600)) } else { self }
    }

    fn keep_alive(mut self, seconds: u16) -> Self {
        self.keep_alive = seconds;
        self
    }

    fn login(mut self, name: &str, password: &str) -> Self {
        (self.username, self.password) = (Some(name.to_owned()), Some(password.to_owned().into()));
        self
    }

    fn will(mut self, message: Publish) -> Self {
        let Publish { topic, payload, qos, retain, properties, .. } = message;
        self.will = Some(Will { topic, payload, qos, retain, properties });
        self
    }
}

pub(crate) trait PublishExt {
    fn qos(self, qos: QoS) -> Self;
    fn id(self, packet_id: u16) -> Self;
    fn retained(self) -> Self;
    fn dup(self) -> Self;
    fn text(&self) -> &str;
    /// What `numbered` put in it.
    fn number(&self) -> usize;
}

impl PublishExt for Publish {
    fn qos(self, qos: QoS) -> Self {
        Self { qos, ..self }
    }

    fn id(self, packet_id: u16) -> Self {
        Self { packet_id, ..self }
    }

    fn retained(self) -> Self {
        Self { retain: true, ..self }
    }

    fn dup(self) -> Self {
        Self { dup: true, ..self }
    }

    fn text(&self) -> &str {
        str::from_utf8(&self.payload).unwrap()
    }

    fn number(&self) -> usize {
        self.text().split(' ').next().unwrap().parse().unwrap()
    }
}

pub(crate) trait WithProperty {
    fn with(self, property: Property<'_>) -> Self;
}

pub(crate) trait IntoPacket {
    fn into_packet(self) -> Packet;
}

impl IntoPacket for Packet {
    fn into_packet(self) -> Packet {
        self
    }
}

macro_rules! sendable {
    ($($name:ident),+) => {$(
        impl IntoPacket for $name {
            fn into_packet(self) -> Packet {
                Packet::$name(self.into())
            }
        }

        impl WithProperty for $name {
            fn with(mut self, property: Property<'_>) -> Self {
                let all = self.properties.iter().chain([property]);
                self.properties = Properties::encode(all).unwrap();
                self
            }
        }
    )+};
}

sendable!(Connect, Publish, Subscribe, Disconnect);

#[track_caller]
pub(crate) fn assert_has(properties: &Properties, wanted: Property<'_>) {
    assert!(properties.iter().any(|found| found == wanted), "{wanted:?} is not in {properties:?}");
}

/// The value of the first property of a kind: `property!(connack.properties, ReceiveMaximum)`.
macro_rules! property {
    ($properties:expr, $kind:ident) => {
        $properties.iter().find_map(|property| match property {
            caddis_codec::Property::$kind(value) => Some(value),
            _ => None,
        })
    };
}
pub(crate) use property;
