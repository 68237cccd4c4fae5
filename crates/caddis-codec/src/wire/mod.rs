//! Pieces that let the other Caddis crates read and write packets without allocating.
//!
//! This module is no part of the public API, and may change in any release.

mod header;
mod quoted;
mod write;

use bytes::Bytes;

pub use crate::decode::PublishRef;
use crate::decode::Reader;
use crate::{Error, Packet, PacketType, Property, Version};
pub use header::FixedHeader;
pub(crate) use header::{check_minimal, read_varint};
pub use quoted::Quoted;
pub(crate) use write::put_varint;
pub use write::{PublishHead, put_ack, put_packet, put_property};

pub(crate) const MAX_VARINT: usize = 268_435_455;

/// One whole packet, of which only the fixed header has been checked.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    /// The fixed header.
    pub header: FixedHeader,
    /// The packet, fixed header included.
    pub bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The packet that `header` starts, if all of it is in `buffer`.
    #[inline]
    pub fn new(header: FixedHeader, buffer: &'a [u8]) -> Option<Self> {
        Some(Self { header, bytes: buffer.get(..header.packet_len())? })
    }

    /// Decodes any packet, copying what it keeps.
    #[inline]
    pub fn packet(self, version: Version) -> Result<Packet, Error> {
        self.reader(version, None).packet(self.header)
    }

    /// How many filters a SUBSCRIBE or UNSUBSCRIBE has, as far as it is well framed.
    pub fn filter_count(self, version: Version) -> usize {
        self.reader(version, None).count_filters(self.header.packet_type)
    }

    /// Decodes a PUBLISH in place.
    #[inline(always)]
    pub fn publish(self, version: Version) -> Result<PublishRef<'a>, Error> {
        self.reader(version, None).publish(self.header)
    }

    #[inline]
    pub(crate) fn reader(self, version: Version, owner: Option<&'a Bytes>) -> Reader<'a, ()> {
        Reader::new(self.bytes, self.header.header_len(), version, owner, ())
    }
}

/// The length of a PUBACK, PUBREC, PUBREL or PUBCOMP that has only its packet id.
pub const BARE_ACK_LEN: usize = 4;

/// The type and id of such a packet at the start of `buffer`. It means success in every version.
#[inline]
pub fn bare_ack(buffer: &[u8]) -> Option<(PacketType, u16)> {
    let &[first, 2, high, low] = buffer.first_chunk()? else { return None };
    let types = [PacketType::PubAck, PacketType::PubRec, PacketType::PubRel, PacketType::PubComp];
    let packet_type = types.into_iter().find(|each| each.first_byte() == first)?;
    Some((packet_type, u16::from_be_bytes([high, low]))).filter(|(_, id)| *id != 0)
}

/// The version that a CONNECT asks for, read from as much of it as has arrived.
pub fn connect_version(header: FixedHeader, buffer: &[u8]) -> Option<Version> {
    let end = buffer.len().min(header.packet_len());
    Reader::new(&buffer[..end], header.header_len(), Version::V5, None, ())
        .protocol()
        .ok()
        .map(|(version, _)| version)
}

/// Iterates over encoded properties that have already been checked.
pub fn properties(encoded: &[u8]) -> impl Iterator<Item = Property<'_>> {
    let mut reader = Reader::new(encoded, 0, Version::V5, None, ());
    std::iter::from_fn(move || {
        if reader.is_done() {
            return None;
        }
        let id = reader.byte("Property").ok()?;
        Property::read(id, &mut reader).ok()?
    })
}
