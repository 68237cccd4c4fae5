//! Feeds a stream of bytes to the codec, whole and in pieces.
//!
//! An input is one byte for the version, one for the size limit, three for the sizes of the pieces,
//! and then the stream.

#![no_main]

use caddis_codec::{MAX_PACKET_SIZE, Version};
use libfuzzer_sys::fuzz_target;

#[path = "../../crates/caddis-codec/tests/codec/invariants.rs"]
mod invariants;

const VERSIONS: [Version; 3] = [Version::V3_1, Version::V3_1_1, Version::V5];

fuzz_target!(|input: &[u8]| {
    let Some((&[version, limit, a, b, c], stream)) = input.split_first_chunk() else {
        return;
    };
    let version = VERSIONS[usize::from(version) % VERSIONS.len()];
    let limit = if limit < 0x80 { MAX_PACKET_SIZE } else { usize::from(limit - 0x80) };
    invariants::check(stream, version, limit, &[a, b, c].map(usize::from));
});
