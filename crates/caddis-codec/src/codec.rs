//! The tokio-util `Decoder` and `Encoder`.

use std::{fmt, io};

use bytes::BytesMut;
use tokio_util::codec::{Decoder, Encoder};

use crate::wire::{self, FixedHeader, Frame};
use crate::{Error, MAX_PACKET_SIZE, Packet, PacketType, Version};

/// Frames MQTT packets, for either end of a connection.
///
/// It takes on the version of any CONNECT that passes through it, so a server may start with any.
/// Decoding copies no payload, and reserves no memory for bytes that have not arrived. Encoding
/// refuses what decoding would refuse, and then writes nothing.
#[derive(Clone, Debug)]
pub struct Codec {
    version: Version,
    max_packet_size: usize,
}

impl Codec {
    /// A codec for `version` that accepts packets of any size.
    pub fn new(version: Version) -> Self {
        Self { version, max_packet_size: MAX_PACKET_SIZE }
    }

    /// Refuses to decode a packet of more than `bytes`, as soon as its fixed header has arrived.
    #[must_use]
    pub fn with_max_packet_size(self, bytes: usize) -> Self {
        Self { max_packet_size: bytes, ..self }
    }

    /// The version in use. After a faulty CONNECT that named one, it is the one to answer in.
    pub fn version(&self) -> Version {
        self.version
    }
}

impl Decoder for Codec {
    type Item = Packet;
    type Error = CodecError;

    fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Packet>, CodecError> {
        let Some(header) = FixedHeader::parse(buffer, self.version)? else {
            return Ok(None);
        };
        if header.packet_type == PacketType::Connect {
            self.version = wire::connect_version(header, buffer).unwrap_or(self.version);
        }
        header.check_size(self.max_packet_size, self.version)?;
        if buffer.len() < header.packet_len() {
            return Ok(None);
        }
        let bytes = buffer.split_to(header.packet_len()).freeze();
        let frame = Frame { header, bytes: &bytes };
        Ok(Some(frame.reader(self.version, Some(&bytes)).packet(header)?))
    }
}

impl Encoder<&Packet> for Codec {
    type Error = CodecError;

    fn encode(&mut self, packet: &Packet, buffer: &mut BytesMut) -> Result<(), CodecError> {
        let mut encoded = Vec::new();
        wire::put_packet(packet, self.version, &mut encoded)?;
        // The rules live in the decoder alone, so that the two directions cannot disagree.
        if let Some(header) = FixedHeader::parse(&encoded, self.version)? {
            let frame = Frame { header, bytes: &encoded };
            if header.packet_type == PacketType::Publish {
                frame.publish(self.version)?;
            } else {
                frame.packet(self.version)?;
            }
        }
        if let Packet::Connect(connect) = packet {
            self.version = connect.version;
        }
        buffer.extend_from_slice(&encoded);
        Ok(())
    }
}

impl Encoder<Packet> for Codec {
    type Error = CodecError;

    fn encode(&mut self, packet: Packet, buffer: &mut BytesMut) -> Result<(), CodecError> {
        self.encode(&packet, buffer)
    }
}

/// Why a framed stream failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum CodecError {
    /// A packet broke a rule.
    Packet(Error),
    /// The stream underneath failed.
    Io(io::Error),
}

impl From<Error> for CodecError {
    fn from(error: Error) -> Self {
        Self::Packet(error)
    }
}

impl From<io::Error> for CodecError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl fmt::Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packet(error) => error.fmt(f),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for CodecError {}
