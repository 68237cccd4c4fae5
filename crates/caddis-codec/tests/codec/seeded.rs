//! Properties that hold for random input. Each case has its own seed, which a failure prints.

use std::panic::{self, AssertUnwindSafe};

use bytes::BytesMut;
use caddis_codec::wire::{self, PublishHead};
use caddis_codec::{Ack, Codec, MAX_PACKET_SIZE, Packet};
use tokio_util::codec::Decoder;

use crate::generate::Generator;
use crate::invariants;
use crate::reasons::codes_of;
use crate::support::{ALL, code, encode};

fn for_each_seed(cases: u64, mut case: impl FnMut(&mut Generator)) {
    for seed in 0..cases {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| case(&mut Generator::new(seed))));
        assert!(outcome.is_ok(), "the case with seed {seed} failed");
    }
}

fn valid_bytes(generator: &mut Generator) -> Vec<u8> {
    let packet = generator.packet();
    encode(generator.version, &packet).unwrap()
}

fn check_in_pieces(generator: &mut Generator, stream: &[u8]) -> usize {
    let pieces = [(); 3].map(|()| generator.rng.usize(1..20));
    invariants::check(stream, generator.version, MAX_PACKET_SIZE, &pieces)
}

#[test]
fn a_valid_packet_survives_a_split_at_every_point() {
    for_each_seed(3000, |generator| {
        let packet = generator.packet();
        let bytes = encode(generator.version, &packet).unwrap();
        for split in 0..bytes.len() {
            let mut codec = Codec::new(generator.version);
            let mut buffer = BytesMut::from(&bytes[..split]);
            assert_eq!(codec.decode(&mut buffer).unwrap(), None);
            buffer.extend_from_slice(&bytes[split..]);
            assert_eq!(codec.decode(&mut buffer).unwrap().as_ref(), Some(&packet));
            assert!(buffer.is_empty());
        }
    });
}

#[test]
fn valid_streams_are_read_alike_by_the_decoder_frames_and_explain() {
    for_each_seed(1000, |generator| {
        let stream: Vec<u8> = (0..5).flat_map(|_| valid_bytes(generator)).collect();
        assert_eq!(check_in_pieces(generator, &stream), 5);
    });
}

#[test]
fn a_mutated_packet_is_refused_or_round_trips() {
    let (mut accepted, mut refused) = (0, 0);
    for_each_seed(2000, |generator| {
        let original = valid_bytes(generator);
        for _ in 0..10 {
            let (rng, mut bytes) = (&mut generator.rng, original.clone());
            let at = rng.usize(..bytes.len());
            match rng.u8(..5) {
                0 => bytes[at] ^= 1 << rng.u8(..8),
                1 => bytes[at] = rng.choice([0, 1, 0x7F, 0x80, 0xFF, b'#', b'+']).unwrap(),
                2 => bytes.insert(at, rng.u8(..)),
                3 => bytes.truncate(at),
                _ => drop(bytes.remove(at)),
            }
            // Otherwise most changes of size would only leave the decoder waiting.
            if bytes.len() != original.len() && (2..130).contains(&bytes.len()) {
                bytes[1] = (bytes.len() - 2) as u8;
            }
            match check_in_pieces(generator, &bytes) {
                0 => refused += 1,
                _ => accepted += 1,
            }
        }
    });
    assert!(accepted > 2000 && refused > 2000, "{accepted} accepted, {refused} refused");
}

#[test]
fn random_bytes_are_refused_or_round_trip() {
    let mut accepted = 0;
    for_each_seed(5000, |generator| {
        let mut bytes = generator.data();
        if (2..130).contains(&bytes.len()) && generator.rng.bool() {
            bytes[1] = (bytes.len() - 2) as u8;
        }
        let limit = if generator.rng.bool() { MAX_PACKET_SIZE } else { generator.rng.usize(..64) };
        for version in ALL {
            accepted += invariants::check(&bytes, version, limit, &[1]);
        }
    });
    assert!(accepted > 50, "only {accepted} were accepted");
}

#[test]
fn a_publish_head_and_its_payload_equal_the_encoded_packet() {
    for_each_seed(2000, |generator| {
        let (publish, version) = (generator.publish(), generator.version);
        let properties = publish.properties.as_bytes();
        let head = PublishHead {
            topic: publish.topic.as_bytes(),
            qos: publish.qos,
            retain: publish.retain,
            dup: publish.dup,
            packet_id: publish.packet_id,
            properties: properties.split_at(generator.rng.usize(..=properties.len())).into(),
            payload_len: publish.payload.len(),
        };
        let mut bytes = Vec::new();
        head.put(version, &mut bytes);
        bytes.extend_from_slice(&publish.payload);
        assert_eq!(head.packet_len(version), bytes.len());
        assert_eq!(encode(version, &Packet::Publish(publish)), Ok(bytes));
    });
}

#[test]
fn put_ack_equals_the_encoded_packet() {
    for_each_seed(100, |generator| {
        let (packet_id, version) = (generator.rng.u16(1..), generator.version);
        for packet in [Packet::PubAck, Packet::PubRec, Packet::PubRel, Packet::PubComp] {
            let packet_type = packet(Ack::new(packet_id)).packet_type();
            for reason in codes_of(packet_type).into_iter().map(code) {
                let mut bytes = Vec::new();
                wire::put_ack(packet_type, packet_id, reason, version, &mut bytes);
                let ack = Ack { reason, ..Ack::new(packet_id) };
                assert_eq!(encode(version, &packet(ack)), Ok(bytes));
            }
        }
    });
}

#[test]
fn put_packet_appends_the_encoded_packet() {
    for_each_seed(1000, |generator| {
        let (packet, earlier) = (generator.packet(), generator.data());
        let mut out = earlier.clone();
        wire::put_packet(&packet, generator.version, &mut out).unwrap();
        assert_eq!(out, [earlier, encode(generator.version, &packet).unwrap()].concat());
    });
}
