//! A packet, field by field, for people to read.

use std::ops::Range;

use crate::decode::{Reader, Trace};
use crate::wire::{FixedHeader, Quoted};
use crate::{Error, Packet, PacketType, Version, rule};

/// One field of a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Field {
    /// Where it lies in the packet, with any length or identifier that leads it.
    pub range: Range<usize>,
    /// The standard's name for it.
    pub name: &'static str,
    /// Its value in words, safe to print.
    pub meaning: String,
}

/// What [`explain`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// The fields that could be read, in order. For a valid packet they cover all of it.
    pub fields: Vec<Field>,
    /// The packet, or what is wrong with it.
    pub packet: Result<Packet, Error>,
}

impl Trace for &mut Vec<Field> {
    fn field(&mut self, range: Range<usize>, name: &'static str, meaning: impl FnOnce() -> String) {
        self.push(Field { range, name, meaning: meaning() });
    }
}

/// Explains the packet at the start of `bytes`. A CONNECT is read as the version that it names.
pub fn explain(bytes: &[u8], version: Version) -> Explanation {
    let mut fields = Vec::new();
    let packet = read(bytes, version, &mut fields);
    Explanation { fields, packet }
}

fn read(bytes: &[u8], version: Version, mut fields: &mut Vec<Field>) -> Result<Packet, Error> {
    const LENGTH_FIELD: &str = "Remaining Length";
    let cut_short = |version: Version, problem: &str| {
        Error::new(rule::REMAINING_LENGTH, version, LENGTH_FIELD, 1, problem)
    };
    let Some(&first) = bytes.first() else {
        return Err(Error::new(rule::PACKET_TYPE, version, "Packet Type", 0, "is missing"));
    };
    if let Some(meaning) = show_first_byte(first) {
        fields.field(0..1, "Packet Type", || meaning);
    }
    let Some(header) = FixedHeader::parse(bytes, version)? else {
        return Err(cut_short(version, "is cut short"));
    };
    let announced = header.packet_len() - header.header_len();
    fields.field(1..header.header_len(), LENGTH_FIELD, || announced.to_string());

    // The fields of a truncated packet are still worth seeing, as far as they go.
    let present = &bytes[..bytes.len().min(header.packet_len())];
    let mut reader = Reader::new(present, header.header_len(), version, None, &mut *fields);
    let packet = reader.packet(header);
    if present.len() < header.packet_len() {
        let version = reader.version;
        fields.pop_if(|field| field.name == "Payload" && field.range.is_empty());
        let (announced, arrived) = (count_bytes(announced), present.len() - header.header_len());
        let problem = format!("announces {announced}, but the input has {arrived}");
        return Err(cut_short(version, &problem));
    }
    packet
}

fn show_first_byte(byte: u8) -> Option<String> {
    let packet_type = PacketType::from_u8(byte >> 4)?;
    if packet_type != PacketType::Publish {
        return Some(packet_type.to_string());
    }
    let dup = if byte & 8 != 0 { ", DUP" } else { "" };
    let retain = if byte & 1 != 0 { ", RETAIN" } else { "" };
    Some(format!("{packet_type}, QoS {}{dup}{retain}", byte >> 1 & 3))
}

pub(crate) fn show_data(data: &[u8]) -> String {
    match str::from_utf8(data) {
        Ok("") => "empty".to_owned(),
        Ok(text) => Quoted(text).to_string(),
        Err(_) => format!("{} of binary data", count_bytes(data.len())),
    }
}

pub(crate) fn count_bytes(count: usize) -> String {
    if count == 1 { "1 byte".to_owned() } else { format!("{count} bytes") }
}
