//! What holds for any bytes at all. The seeded tests and the fuzz target share this file.

use bytes::BytesMut;
use caddis_codec::wire::{self, FixedHeader, Frame};
use caddis_codec::{
    Codec, CodecError, Error, Explanation, Packet, PacketType, Property, Publish, ReasonCode,
    Version, explain,
};
use tokio_util::codec::{Decoder, Encoder};

/// Holds `stream` against every invariant, and returns how many packets it had.
///
/// It arrives once whole and once in pieces, whose sizes are `pieces` over and over.
pub(crate) fn check(stream: &[u8], version: Version, limit: usize, pieces: &[usize]) -> usize {
    let codec = Codec::new(version).with_max_packet_size(limit);
    let (packets, error) = feed(codec.clone(), stream, &[stream.len()]);
    let (packets_in_pieces, error_in_pieces) = feed(codec, stream, pieces);
    assert_eq!(packets, packets_in_pieces);
    match (error, error_in_pieces) {
        // An oversized CONNECT may be refused before it has named the standard to cite.
        (Some(one), Some(other)) if one.reason_code() == ReasonCode::PACKET_TOO_LARGE => {
            assert_eq!(one.reason_code(), other.reason_code());
        }
        (one, other) => assert_eq!(one, other),
    }

    let mut codec = Codec::new(version);
    let mut buffer = BytesMut::from(stream);
    loop {
        let (rest, version) = (&stream[stream.len() - buffer.len()..], codec.version());
        let decoded = codec.decode(&mut buffer).map_err(packet_error).transpose();
        assert_eq!(read_frame(rest, version), decoded);

        let explanation = explain(rest, version);
        let explained = check_fields(&explanation);
        if let Err(error) = &explanation.packet {
            assert_printable(&error.to_string());
            assert!(error.offset() <= rest.len(), "{error:?} points past the input");
        }
        let Some(decoded) = decoded else {
            assert!(explanation.packet.is_err(), "part of a packet was explained as whole");
            break;
        };
        assert_eq!(explanation.packet, decoded);
        let Ok(packet) = decoded else { break };
        let size = rest.len() - buffer.len();
        assert_eq!(explained, size, "the fields do not cover the packet");
        check_reencoding(&packet, codec.version(), size);
    }
    packets.len()
}

/// The packet's fault, for a codec that has no stream to fail.
pub(crate) fn packet_error(error: CodecError) -> Error {
    match error {
        CodecError::Packet(error) => error,
        other => panic!("not a fault in a packet: {other}"),
    }
}

pub(crate) fn assert_printable(text: &str) {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}');
    assert!(!text.contains(is_unsafe), "{text:?} is not safe to print");
}

fn feed(mut codec: Codec, mut stream: &[u8], pieces: &[usize]) -> (Vec<Packet>, Option<Error>) {
    let (mut buffer, mut packets) = (BytesMut::new(), Vec::new());
    for &size in pieces.iter().cycle() {
        if stream.is_empty() {
            break;
        }
        let (piece, rest) = stream.split_at(size.clamp(1, stream.len()));
        stream = rest;
        buffer.extend_from_slice(piece);
        loop {
            match codec.decode(&mut buffer) {
                Ok(Some(packet)) => packets.push(packet),
                Ok(None) => break,
                Err(error) => return (packets, Some(packet_error(error))),
            }
        }
    }
    (packets, None)
}

/// Decodes by way of the `wire` module.
fn read_frame(bytes: &[u8], version: Version) -> Option<Result<Packet, Error>> {
    let header = match FixedHeader::parse(bytes, version) {
        Ok(header) => header?,
        Err(error) => return Some(Err(error)),
    };
    let frame = Frame::new(header, bytes)?;
    let packet = frame.packet(version);
    match (header.packet_type, &packet) {
        (_, Ok(Packet::Connect(connect))) => {
            assert_eq!(wire::connect_version(header, bytes), Some(connect.version));
        }
        (_, Ok(Packet::Publish(publish))) => check_in_place(frame, version, publish),
        (PacketType::Publish, Err(error)) => {
            assert_eq!(frame.publish(version).err().as_ref(), Some(error));
        }
        _ => {}
    }
    Some(packet)
}

fn check_in_place(frame: Frame<'_>, version: Version, owned: &Publish) {
    let borrowed = frame.publish(version).expect("what decodes also decodes in place");
    assert_eq!(
        (borrowed.topic, borrowed.payload, borrowed.properties),
        (owned.topic.as_str(), &owned.payload[..], owned.properties.as_bytes())
    );
    assert_eq!(
        (borrowed.qos, borrowed.retain, borrowed.dup, borrowed.packet_id),
        (owned.qos, owned.retain, owned.dup, owned.packet_id)
    );
    let (mut alias, mut expiry, mut utf8, mut identified) = (None, None, false, false);
    let mut encoded = Vec::new();
    for property in wire::properties(borrowed.properties) {
        wire::put_property(property, &mut encoded).expect("what decodes also encodes");
        match property {
            Property::TopicAlias(value) => alias = Some(value),
            Property::MessageExpiryInterval(value) => expiry = Some(value),
            Property::PayloadFormatIndicator(1) => utf8 = true,
            Property::SubscriptionIdentifier(_) => identified = true,
            _ => {}
        }
    }
    assert_eq!(encoded, borrowed.properties);
    assert_eq!((borrowed.topic_alias, borrowed.expiry_interval), (alias, expiry));
    assert_eq!((borrowed.claims_utf8, borrowed.has_subscription_identifier), (utf8, identified));
}

/// Checks that the fields follow each other without a gap, and returns where they end.
fn check_fields(explanation: &Explanation) -> usize {
    explanation.fields.iter().fold(0, |end, field| {
        assert_eq!(field.range.start, end, "{field:?} is out of place");
        assert_printable(&field.meaning);
        field.range.end
    })
}

fn check_reencoding(packet: &Packet, version: Version, size: usize) {
    let (mut codec, mut buffer) = (Codec::new(version), BytesMut::new());
    codec.encode(packet, &mut buffer).expect("what decodes also encodes");
    assert!(buffer.len() <= size, "{packet:?} did not take its shortest form");
    let again = codec.decode(&mut buffer).expect("what encodes also decodes");
    assert_eq!(again.as_ref(), Some(packet));
    assert!(buffer.is_empty());
}
