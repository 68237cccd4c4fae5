//! Feeds bytes to the reader of Mosquitto's store, and writes what it takes to one in memory.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: &[u8]| caddis_broker::internal::check_mosquitto_db(input));
