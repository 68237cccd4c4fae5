//! Feeds bytes to the readers of PROXY headers, WebSocket requests and frames, and PEM.
//!
//! An input is one byte for the size of the pieces, and then the stream.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: &[u8]| {
    if let Some((&step, stream)) = input.split_first() {
        caddis_broker::internal::check_transport_input(stream, step);
    }
});
