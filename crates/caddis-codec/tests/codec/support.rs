use bytes::BytesMut;
use caddis_codec::Version::{V3_1, V3_1_1, V5};
use caddis_codec::{Codec, Error, Packet, Properties, Property, ReasonCode, Version};
use tokio_util::codec::{Decoder, Encoder};

use crate::invariants::packet_error;

pub(crate) const ALL: [Version; 3] = [V3_1, V3_1_1, V5];
pub(crate) const V3: [Version; 2] = [V3_1, V3_1_1];

pub(crate) const MALFORMED: u8 = 0x81;
pub(crate) const FORBIDDEN: u8 = 0x82;

/// Field, reason code, clause and offset.
pub(crate) type Fault<'a> = (&'a str, u8, &'a str, usize);

pub(crate) fn fault(error: &Error) -> Fault<'static> {
    (error.field(), error.reason_code().as_u8(), error.clause(), error.offset())
}

/// Bytes from words: each is two hex digits, or text after a `'`.
pub(crate) fn hex(words: &str) -> Vec<u8> {
    let word = |word: &str| match word.strip_prefix('\'') {
        Some(text) => text.as_bytes().to_vec(),
        None => vec![u8::from_str_radix(word, 16).unwrap()],
    };
    words.split_whitespace().flat_map(word).collect()
}

/// Puts a fixed header before a body of under 128 bytes.
pub(crate) fn framed(first_byte: u8, body: &[u8]) -> Vec<u8> {
    assert!(body.len() < 128);
    [&[first_byte, body.len() as u8], body].concat()
}

pub(crate) fn properties<'a>(list: impl IntoIterator<Item = Property<'a>>) -> Properties {
    Properties::encode(list).unwrap()
}

pub(crate) fn code(value: u8) -> ReasonCode {
    ReasonCode::from_u8(value).unwrap()
}

/// Decodes bytes that are exactly one packet.
#[track_caller]
pub(crate) fn decode(version: Version, bytes: &[u8]) -> Result<Packet, Error> {
    let mut buffer = BytesMut::from(bytes);
    let packet = Codec::new(version).decode(&mut buffer).map_err(packet_error)?;
    assert!(buffer.is_empty(), "{bytes:02X?} is not exactly one packet");
    Ok(packet.unwrap())
}

#[track_caller]
pub(crate) fn refusal(version: Version, bytes: &[u8]) -> Fault<'static> {
    match decode(version, bytes) {
        Ok(packet) => panic!("{version} accepted {bytes:02X?} as {packet:?}"),
        Err(error) => fault(&error),
    }
}

/// Encodes after some earlier output, which must survive whatever happens.
#[track_caller]
pub(crate) fn encode(version: Version, packet: &Packet) -> Result<Vec<u8>, Error> {
    let mut buffer = BytesMut::from("earlier");
    let outcome = Codec::new(version).encode(packet, &mut buffer).map_err(packet_error);
    let written = buffer.strip_prefix(b"earlier").unwrap();
    assert!(outcome.is_ok() || written.is_empty(), "a refused packet left bytes behind");
    outcome.map(|()| written.to_vec())
}

#[track_caller]
pub(crate) fn assert_both_ways(versions: &[Version], words: &str, packet: &Packet) {
    let bytes = hex(words);
    for &version in versions {
        assert_eq!(decode(version, &bytes).as_ref(), Ok(packet), "decoding {version}");
        assert_eq!(encode(version, packet).as_ref(), Ok(&bytes), "encoding {version}");
    }
}
