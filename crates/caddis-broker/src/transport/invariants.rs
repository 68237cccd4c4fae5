//! What must hold for any bytes from a client. libFuzzer and a seeded test both drive it.

use super::proxy;

/// Panics if `input` means one thing whole and another when it arrives `step` bytes at a time.
#[cfg_attr(not(fuzzing), expect(unreachable_pub))]
pub fn check_transport_input(input: &[u8], step: u8) {
    let step = usize::from(step) + 1;
    assert_eq!(proxy::read_in_steps(input, step), proxy::read_in_steps(input, input.len()));
    #[cfg(feature = "websocket")]
    super::websocket::check_input(input, step);
    #[cfg(feature = "tls")]
    {
        use crate::pki::{self, Certificate, Revocations, pem};
        let _ = (super::tls::records::asked_size(input), Revocations::parse(&[input.into()]));
        let _ = Certificate::parse(input).map(|it| (pki::subject_of(&it), pki::user_in(&it)));
        let text = String::from_utf8_lossy(input);
        let _ = (pem::certificates(&text), pem::revocation_lists(&text), pem::private_key(&text));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: [&[u8]; 6] = [
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1000 1883\r\n\x10\n",
        b"PROXY UNKNOWN and more\r\n\x10\n",
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0f\xc0\0\x02\x01\xc0\0\x02\x02\x03\xe8\x07\x5b\x04\0\0\x10",
        b"\x02\x83abcd123\x89\x82abcd12\x80\xfe\0\x05abcd12345\x82\x80abcd\x88\x82abcd12",
        b"GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nOrigin: http://[::1]:1\r\n\
          Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
        b"a\n-----BEGIN CERTIFICATE-----\nAQID\n-----END CERTIFICATE-----\n",
    ];

    #[test]
    fn damaged_input_means_the_same_however_it_is_split() {
        for seed in 0..20_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut input = SAMPLES[random.usize(..SAMPLES.len())].to_vec();
            for _ in 0..random.usize(..4) {
                let at = random.usize(..input.len());
                match random.u8(..3) {
                    0 => input[at] = random.u8(..),
                    1 => input.insert(at, random.u8(..)),
                    _ => drop(input.remove(at)),
                }
            }
            let step = random.u8(..20);
            let outcome = std::panic::catch_unwind(|| check_transport_input(&input, step));
            assert!(outcome.is_ok(), "with seed {seed}");
        }
    }
}
