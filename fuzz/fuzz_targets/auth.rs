//! Feeds bytes to the readers of password, key and rule files, of tokens and of SCRAM messages.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: &[u8]| caddis_broker::internal::check_auth_input(input));
