//! The Decoder on a stream: versions, limits and memory.

use bytes::BytesMut;
use caddis_codec::Version::{V3_1, V3_1_1, V5};
use caddis_codec::{Codec, Connect, MAX_PACKET_SIZE, Packet, Property, Publish};
use tokio_util::codec::{Decoder, Encoder};

use crate::invariants::packet_error;
use crate::support::{ALL, encode, fault, hex, properties};

fn buffer(words: &str) -> BytesMut {
    BytesMut::from(&hex(words)[..])
}

#[test]
fn packets_come_one_at_a_time_and_a_partial_one_stays() {
    let (mut codec, mut buffer) = (Codec::new(V5), buffer("C0 00 D0 00 40 02 00"));
    assert_eq!(codec.decode(&mut buffer).unwrap(), Some(Packet::PingReq));
    assert_eq!(codec.decode(&mut buffer).unwrap(), Some(Packet::PingResp));
    assert_eq!(codec.decode(&mut buffer).unwrap(), None);
    assert_eq!(buffer, hex("40 02 00"));
    assert!(codec.decode_eof(&mut buffer).is_err());
}

#[test]
fn the_codec_takes_on_the_version_of_a_connect() {
    for start in ALL {
        for version in ALL {
            let (mut client, mut server) = (Codec::new(start), Codec::new(start));
            let mut stream = BytesMut::new();
            let publish = Packet::Publish(Publish::new("a", "\0"));
            client.encode(Packet::Connect(Connect::new(version, "c").into()), &mut stream).unwrap();
            client.encode(&publish, &mut stream).unwrap();
            server.decode(&mut stream).unwrap();
            assert_eq!((client.version(), server.version()), (version, version));
            assert_eq!(stream, encode(version, &publish).unwrap());
            assert_eq!(server.decode(&mut stream).unwrap(), Some(publish));
        }
    }
}

#[test]
fn a_faulty_connect_leaves_the_version_to_answer_in() {
    for (words, version) in [
        ("10 08 00 04 'MQTT 05 01", V5),
        ("10 FF 7F 00 04 'MQTT 05", V5),
        ("10 09 00 06 'MQIsdp 03", V3_1),
        ("10 07 00 04 'MQTT 06", V3_1_1),
    ] {
        let mut codec = Codec::new(V3_1_1).with_max_packet_size(100);
        assert!(codec.decode(&mut buffer(words)).is_err());
        assert_eq!(codec.version(), version, "{words}");
    }
}

#[test]
fn an_oversized_packet_is_refused_from_its_header() {
    for (version, clause) in [(V3_1_1, "section 2.2.3"), (V5, "MQTT-3.2.2-15")] {
        for header in ["30 FF FF FF 7F", "10 80 08", "82 FE 07"] {
            let mut codec = Codec::new(version).with_max_packet_size(1024);
            let error = packet_error(codec.decode(&mut buffer(header)).unwrap_err());
            assert_eq!(fault(&error), ("Remaining Length", 0x95, clause, 1));
        }
    }
}

#[test]
fn the_size_limit_counts_the_fixed_header() {
    let decode =
        |limit| Codec::new(V5).with_max_packet_size(limit).decode(&mut buffer("40 02 00 01"));
    assert!(matches!(decode(4), Ok(Some(Packet::PubAck(_)))));
    assert!(decode(3).is_err());
}

#[test]
fn no_memory_is_reserved_for_an_announced_length() {
    assert_eq!(MAX_PACKET_SIZE, 5 + 268_435_455);
    for version in ALL {
        for start in ["30 FF FF FF 7F 00 01 'a", "10 FF FF FF 7F 00 04 'MQTT 05"] {
            let mut buffer = buffer(start);
            let capacity = buffer.capacity();
            assert_eq!(Codec::new(version).decode(&mut buffer).unwrap(), None);
            assert_eq!(buffer.capacity(), capacity);
        }
    }
}

#[test]
fn a_decoded_payload_points_into_the_input() {
    let properties = properties([Property::ContentType("text/plain")]);
    let sent = Packet::Publish(Publish { properties, ..Publish::new("a", vec![7; 1000]) });
    for version in ALL {
        let mut buffer = BytesMut::from(&encode(version, &sent).unwrap()[..]);
        let expected = buffer[buffer.len() - 1000..].as_ptr_range();
        let Some(Packet::Publish(publish)) = Codec::new(version).decode(&mut buffer).unwrap()
        else {
            panic!("not a PUBLISH");
        };
        assert_eq!(publish.payload.as_ptr_range(), expected);
    }
}

#[test]
fn a_bare_acknowledgement_is_just_what_the_decoder_takes_for_one() {
    for version in ALL {
        for (first, length, id) in
            (0..=255).flat_map(|first| [(first, 2, 7), (first, 2, 0), (first, 3, 7)])
        {
            let bytes = [first, length, 0, id];
            let decoded =
                Codec::new(version).decode(&mut BytesMut::from(&bytes[..])).ok().flatten();
            if let Some((packet_type, id)) = caddis_codec::wire::bare_ack(&bytes) {
                let packet = decoded.unwrap();
                assert_eq!((packet.packet_type(), packet.packet_id()), (packet_type, Some(id)));
                assert_eq!(packet.reasons(), [caddis_codec::ReasonCode::SUCCESS]);
            }
        }
    }
    assert!(caddis_codec::wire::bare_ack(&hex("62 02 00 01")).is_some());
}
