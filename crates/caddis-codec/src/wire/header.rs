//! The fixed header, which is all that framing needs.

use crate::{Error, PacketType, Version, rule};

const LENGTH_FIELD: &str = "Remaining Length";

/// A checked fixed header.
#[derive(Clone, Copy, Debug)]
pub struct FixedHeader {
    /// The type of the packet.
    pub packet_type: PacketType,
    pub(crate) flags: u8,
    length_bytes: u8,
    remaining_length: u32,
}

impl FixedHeader {
    /// Reads the header at the start of `buffer`, or nothing if more bytes are needed.
    #[inline]
    pub fn parse(buffer: &[u8], version: Version) -> Result<Option<Self>, Error> {
        let Some((&first, rest)) = buffer.split_first() else {
            return Ok(None);
        };
        let Some(packet_type) = PacketType::from_u8(first >> 4) else {
            let problem = "is 0, which is reserved";
            return Err(Error::new(rule::PACKET_TYPE, version, "Packet Type", 0, problem));
        };
        let Some((remaining_length, length_bytes)) = read_varint(rest, version, LENGTH_FIELD, 1)?
        else {
            return Ok(None);
        };
        let header = Self { packet_type, flags: first & 0x0F, length_bytes, remaining_length };
        // A CONNECT is judged by the version that it names, once that has been read.
        if packet_type != PacketType::Connect {
            header.check(version)?;
        }
        Ok(Some(header))
    }

    /// Applies the rules that differ between versions.
    #[inline]
    pub(crate) fn check(self, version: Version) -> Result<(), Error> {
        let packet_type = self.packet_type;
        if packet_type == PacketType::Auth && version != Version::V5 {
            let problem = "is 15 (AUTH), which is reserved before MQTT 5.0";
            return Err(Error::new(rule::PACKET_TYPE, version, "Packet Type", 0, problem));
        }
        // MQTT 3.1 sets DUP on a resent PUBREL or SUBSCRIBE, and calls the other flags unused.
        let fixed = packet_type != PacketType::Publish && version != Version::V3_1;
        let (flags, wanted) = (self.flags, packet_type.first_byte() & 0x0F);
        if fixed && flags != wanted {
            let problem = format!("of {packet_type} are {flags:04b}, and must be {wanted:04b}");
            return Err(Error::new(rule::HEADER_FLAGS, version, "Flags", 0, problem));
        }
        // Only 5.0 asks for the shortest form, and some 3.x devices always spend two bytes.
        if version == Version::V5 {
            check_minimal(self.remaining_length, self.length_bytes, LENGTH_FIELD, 1)?;
        }
        Ok(())
    }

    /// Refuses a packet of more than `limit` bytes, before any more of it is read.
    #[inline]
    pub fn check_size(self, limit: usize, version: Version) -> Result<(), Error> {
        let size = self.packet_len();
        if size <= limit {
            return Ok(());
        }
        let problem = format!("announces a packet of {size} bytes, and the limit is {limit}");
        Err(Error::new(rule::PACKET_SIZE, version, LENGTH_FIELD, 1, problem))
    }

    /// The size of the whole packet.
    #[inline]
    pub fn packet_len(self) -> usize {
        self.header_len() + self.remaining_length as usize
    }

    /// The bytes of the fixed header itself.
    #[inline]
    pub fn header_len(self) -> usize {
        1 + usize::from(self.length_bytes)
    }
}

/// Reads a Variable Byte Integer and its size, or nothing if `bytes` ends inside it.
#[inline]
pub(crate) fn read_varint(
    bytes: &[u8],
    version: Version,
    field: &'static str,
    offset: usize,
) -> Result<Option<(u32, u8)>, Error> {
    let mut value = 0;
    for index in 0..4u8 {
        let Some(&byte) = bytes.get(usize::from(index)) else {
            return Ok(None);
        };
        value |= u32::from(byte & 0x7F) << (7 * index);
        if byte < 0x80 {
            return Ok(Some((value, index + 1)));
        }
    }
    Err(Error::new(rule::VARINT_LENGTH, version, field, offset, "runs on past four bytes"))
}

#[inline]
pub(crate) fn check_minimal(
    value: u32,
    size: u8,
    field: &'static str,
    offset: usize,
) -> Result<(), Error> {
    if size == 1 || value >> (7 * (size - 1)) != 0 {
        return Ok(());
    }
    let problem = format!("spends {size} bytes on {value}, which fits in fewer");
    Err(Error::new(rule::VARINT_MINIMAL, Version::V5, field, offset, problem))
}
