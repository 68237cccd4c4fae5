//! Writing for a caller that already knows its packet to be valid.

use crate::encode::Writer;
use crate::{Error, Packet, PacketType, Property, QoS, ReasonCode, Version};

/// Everything in a PUBLISH but its payload.
#[derive(Clone, Copy)]
pub struct PublishHead<'a> {
    /// A valid topic name, or nothing beside a Topic Alias.
    pub topic: &'a [u8],
    /// The QoS of this hop.
    pub qos: QoS,
    /// The RETAIN flag.
    pub retain: bool,
    /// The DUP flag.
    pub dup: bool,
    /// Not written at QoS 0.
    pub packet_id: u16,
    /// Two runs of encoded properties, which are joined. Not written before 5.0.
    pub properties: [&'a [u8]; 2],
    /// The size of the payload that the caller will append.
    pub payload_len: usize,
}

impl PublishHead<'_> {
    /// The size of the whole packet. The caller must hold it against the receiver's limit.
    #[inline]
    pub fn packet_len(&self, version: Version) -> usize {
        let remaining = self.remaining_length(version);
        1 + varint_len(remaining) + remaining
    }

    /// Appends the packet up to its payload.
    #[inline]
    pub fn put(&self, version: Version, out: &mut Vec<u8>) {
        self.put_up_to_second_run(version, out);
        if version == Version::V5 {
            out.extend_from_slice(self.properties[1]);
        }
    }

    /// The same, for a caller that appends the second run of properties itself.
    #[inline]
    pub fn put_up_to_second_run(&self, version: Version, out: &mut Vec<u8>) {
        out.push(self.first_byte());
        put_varint(self.remaining_length(version), out);
        out.extend_from_slice(&(self.topic.len() as u16).to_be_bytes());
        out.extend_from_slice(self.topic);
        if self.qos != QoS::AtMostOnce {
            out.extend_from_slice(&self.packet_id.to_be_bytes());
        }
        if version == Version::V5 {
            put_varint(self.properties_len(), out);
            out.extend_from_slice(self.properties[0]);
        }
    }

    #[inline]
    fn first_byte(&self) -> u8 {
        let flags = u8::from(self.dup) << 3 | (self.qos as u8) << 1 | u8::from(self.retain);
        PacketType::Publish.first_byte() | flags
    }

    #[inline]
    fn properties_len(&self) -> usize {
        self.properties[0].len() + self.properties[1].len()
    }

    #[inline]
    fn remaining_length(&self, version: Version) -> usize {
        let mut length = 2 + self.topic.len() + self.payload_len;
        if self.qos != QoS::AtMostOnce {
            length += 2;
        }
        if version == Version::V5 {
            length += varint_len(self.properties_len()) + self.properties_len();
        }
        length
    }
}

/// Appends a PUBACK, PUBREC, PUBREL or PUBCOMP that has no properties.
#[inline]
pub fn put_ack(
    packet_type: PacketType,
    packet_id: u16,
    reason: ReasonCode,
    version: Version,
    out: &mut Vec<u8>,
) {
    let (first, [high, low]) = (packet_type.first_byte(), packet_id.to_be_bytes());
    if reason == ReasonCode::SUCCESS || version != Version::V5 {
        out.extend_from_slice(&[first, 2, high, low]);
    } else {
        out.extend_from_slice(&[first, 3, high, low, reason.as_u8()]);
    }
}

/// Appends any packet, or nothing if a field is too long to encode.
pub fn put_packet(packet: &Packet, version: Version, out: &mut Vec<u8>) -> Result<(), Error> {
    let start = out.len();
    Writer::new(out, version).packet(packet).inspect_err(|_| out.truncate(start))
}

/// Appends one property, or nothing if its value cannot be encoded.
pub fn put_property(property: Property<'_>, out: &mut Vec<u8>) -> Result<(), Error> {
    let start = out.len();
    property.write(&mut Writer::new(out, Version::V5)).inspect_err(|_| out.truncate(start))
}

#[inline]
pub(crate) fn put_varint(mut value: usize, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
fn varint_len(value: usize) -> usize {
    match value {
        0..0x80 => 1,
        0x80..0x4000 => 2,
        0x4000..0x20_0000 => 3,
        0x20_0000..0x1000_0000 => 4,
        _ => 5,
    }
}
