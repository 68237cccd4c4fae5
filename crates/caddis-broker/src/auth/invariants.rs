//! What must hold for any credential and any file of users, keys or rules. libFuzzer and a seeded test both drive it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use caddis_codec::topic;

use super::device_token::DeviceKeys;
use super::passwords::Passwords;
use super::rights::{Rules, acl_file};
use super::scram::Conversation;
use crate::config::text::Listing;
use crate::config::{Config, PasswordHash, User};
use crate::message::Identity;

/// The input is a file and then, each after a zero byte, two texts from a client.
#[cfg_attr(not(fuzzing), expect(unreachable_pub))]
pub fn check_auth_input(input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    let mut parts = input.split('\0');
    let [file, first, second] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let listing = Listing { path: Path::new("file"), text: file.to_owned() };
    let expect_plain = |error: String| assert!(!error.contains(char::is_control), "{error:?}");

    if let Ok(hash) = PasswordHash::parse(file) {
        let again = PasswordHash::parse(&hash.to_string()).map(|hash| hash.to_string());
        assert_eq!(again, Ok(hash.to_string()));
    }

    let config = Config { users: vec![User::new("user", "pencil")], ..Config::default() };
    if let Ok(Some(mut passwords)) = Passwords::load(&config, [0; 32]) {
        passwords.read(&listing).unwrap_or_else(|error| expect_plain(error.to_string()));
        let _ = Conversation::begin(first.as_bytes(), Some(&passwords), "own")
            .map(|begun| begun.parse_last(second));
    }

    match DeviceKeys::read(&listing) {
        Ok(keys) => assert!(
            keys.check("p", "d", first, Duration::MAX).is_none_or(|verdict| verdict.is_err())
        ),
        Err(error) => expect_plain(error.to_string()),
    }

    #[cfg(feature = "jwt")]
    if let Ok(mut jwt) = super::jwt::Jwt::load(&config.jwt) {
        let _ = jwt.read_keys(file);
        assert!(jwt.check(first, Duration::MAX).is_none_or(|verdict| verdict.is_err()));
    }

    let mut rules = Rules::default();
    acl_file::read(&listing, &mut rules).unwrap_or_else(|error| expect_plain(error.to_string()));
    let rights = Arc::new(rules).rights(&Identity::Proven("user".into()), &first.into());
    if let (Some(rights), Ok(()), None) =
        (rights, topic::validate_name(second), topic::split_shared(second))
    {
        assert_eq!(rights.check_filter(second).is_ok(), rights.check_read(second).is_ok());
        assert!(
            rights.check_read(second).is_err()
                || second.starts_with('$')
                || rights.check_filter("#").is_ok()
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: [&str; 5] = [
        "user user\ntopic read a/+/é\ntopic deny a/b/#\npattern %u/x%c/#\n\0id\0user/xid/a",
        "SCRAM-SHA-256$1:AAAA$AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",
        "a:$argon2id$v=19$m=8,t=1,p=1$AAAAAAAAAAA$AAAAAAAAAAAAAAAAAAAAAA\0n,,n=a=2C,r=x\0c=biws,r=xown,p=AAAA",
        "p/d:a2V5\0version=2018-10-31&res=products%2Fp%2Fdevices%2Fd&et=1&method=md5&sign=AA%3D%3D",
        "{\"keys\":[{\"kty\":\"EC\",\"crv\":\"P-256\",\"x\":\"AA\",\"y\":\"AA\"},{\"kty\":\"RSA\",\"n\":\"AQ\",\"e\":\"AQAB\"}]}\0eyJhbGciOiJSUzI1NiJ9.e30.AA",
    ];

    #[test]
    fn damaged_files_and_credentials_are_read_or_refused_in_plain_text() {
        for seed in 0..10_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut input = SAMPLES[random.usize(..SAMPLES.len())].as_bytes().to_vec();
            for _ in 0..random.usize(..4) {
                let (at, other) = (random.usize(..input.len()), input[random.usize(..input.len())]);
                match random.u8(..3) {
                    0 => input[at] = random.u8(..),
                    1 => input.insert(at, other),
                    _ => drop(input.remove(at)),
                }
            }
            check_auth_input(&input);
        }
    }
}
