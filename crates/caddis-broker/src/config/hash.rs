//! The ways that a password hash is written.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

/// More would let one line of a file stall every login.
const MAX_ITERATIONS: u32 = 5_000_000;
const MAX_ARGON2_KIB: u32 = 256 * 1024;
const MAX_ARGON2_PASSES: u32 = 64;

#[derive(Clone, Hash)]
pub(crate) enum PasswordHash {
    /// Mosquitto's `$6$`: one SHA-512 of the password and then the salt.
    Sha512 {
        salt: Vec<u8>,
        hash: [u8; 64],
    },
    /// Mosquitto's `$7$`: PBKDF2-HMAC-SHA512.
    Pbkdf2 {
        iterations: u32,
        salt: Vec<u8>,
        hash: [u8; 64],
    },
    Argon2id {
        cost: Argon2Cost,
        salt: Vec<u8>,
        hash: Vec<u8>,
    },
    Scram(ScramKeys),
}

#[derive(Clone, Copy, Hash)]
pub(crate) struct Argon2Cost {
    pub(crate) kib: u32,
    pub(crate) passes: u32,
    pub(crate) lanes: u32,
}

/// What a server keeps for SCRAM-SHA-256, written as in RFC 5803.
#[derive(Clone, Hash)]
pub(crate) struct ScramKeys {
    pub(crate) iterations: u32,
    pub(crate) salt: Vec<u8>,
    pub(crate) stored_key: [u8; 32],
    pub(crate) server_key: [u8; 32],
}

impl PasswordHash {
    /// The error is worded to follow "the hash", and quotes none of the text, which may be a password.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let parsed = match text.split('$').take(8).collect::<Vec<_>>()[..] {
            ["", "6", salt, hash] => sha512(salt, hash),
            ["", "7", iterations, salt, hash] => pbkdf2(iterations, salt, hash),
            ["", "argon2id", "v=19", cost, salt, hash] => argon2id(cost, salt, hash),
            ["SCRAM-SHA-256", salting, keys] => scram(salting, keys),
            _ => {
                return Err(
                    "is none of $6$, $7$, $argon2id$ and SCRAM-SHA-256$; caddis passwd makes one"
                        .to_owned(),
                );
            }
        };
        let parsed = parsed.ok_or("is damaged or cut short")?;
        match parsed {
            Self::Pbkdf2 { iterations, .. } | Self::Scram(ScramKeys { iterations, .. })
                if iterations > MAX_ITERATIONS =>
            {
                Err(format!("asks for more than {MAX_ITERATIONS} iterations"))
            }
            Self::Argon2id { cost, .. }
                if cost.kib > MAX_ARGON2_KIB || cost.passes > MAX_ARGON2_PASSES =>
            {
                Err(format!(
                    "asks for more than {} MiB or {MAX_ARGON2_PASSES} passes",
                    MAX_ARGON2_KIB / 1024
                ))
            }
            _ => Ok(parsed),
        }
    }
}

impl std::fmt::Display for PasswordHash {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let padded = |bytes: &[u8]| STANDARD.encode(bytes);
        match self {
            Self::Sha512 { salt, hash } => write!(f, "$6${}${}", padded(salt), padded(hash)),
            Self::Pbkdf2 { iterations, salt, hash } => {
                write!(f, "$7${iterations}${}${}", padded(salt), padded(hash))
            }
            Self::Argon2id { cost: Argon2Cost { kib, passes, lanes }, salt, hash } => {
                let [salt, hash] = [salt, hash].map(|bytes| STANDARD_NO_PAD.encode(bytes));
                write!(f, "$argon2id$v=19$m={kib},t={passes},p={lanes}${salt}${hash}")
            }
            Self::Scram(ScramKeys { iterations, salt, stored_key, server_key }) => {
                let keys = [stored_key, server_key].map(|key| padded(key)).join(":");
                write!(f, "SCRAM-SHA-256${iterations}:{}${keys}", padded(salt))
            }
        }
    }
}

/// Padded or not.
pub(crate) fn from_base64<T: TryFrom<Vec<u8>>>(text: &str) -> Option<T> {
    STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()?.try_into().ok()
}

fn positive(digits: &str) -> Option<u32> {
    digits.parse().ok().filter(|number| *number > 0)
}

fn sha512(salt: &str, hash: &str) -> Option<PasswordHash> {
    Some(PasswordHash::Sha512 { salt: from_base64(salt)?, hash: from_base64(hash)? })
}

fn pbkdf2(iterations: &str, salt: &str, hash: &str) -> Option<PasswordHash> {
    let (salt, hash) = (from_base64(salt)?, from_base64(hash)?);
    Some(PasswordHash::Pbkdf2 { iterations: positive(iterations)?, salt, hash })
}

fn argon2id(cost: &str, salt: &str, hash: &str) -> Option<PasswordHash> {
    let number =
        |name: &str| cost.split(',').find_map(|part| part.strip_prefix(name)).and_then(positive);
    let (kib, passes, lanes) = (number("m=")?, number("t=")?, number("p=")?);
    let (salt, hash): (Vec<u8>, Vec<u8>) = (from_base64(salt)?, from_base64(hash)?);
    let is_valid = cost.split(',').count() == 3
        && lanes <= kib / 8
        && salt.len() >= 8
        && (16..=1024).contains(&hash.len());
    is_valid.then_some(PasswordHash::Argon2id {
        cost: Argon2Cost { kib, passes, lanes },
        salt,
        hash,
    })
}

fn scram(salting: &str, keys: &str) -> Option<PasswordHash> {
    let ((iterations, salt), (stored, server)) = (salting.split_once(':')?, keys.split_once(':')?);
    Some(PasswordHash::Scram(ScramKeys {
        iterations: positive(iterations)?,
        salt: from_base64(salt)?,
        stored_key: from_base64(stored)?,
        server_key: from_base64(server)?,
    }))
}
