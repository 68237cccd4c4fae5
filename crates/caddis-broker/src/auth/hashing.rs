//! Making and checking password hashes, on few enough threads that a storm of logins leaves room for traffic.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::secret::{hmac, random};
use crate::config::{Argon2Cost, PasswordHash, ScramKeys};
use crate::events::CloseCause;

const MAX_THREADS: usize = 8;
/// glibc always maps more than 32 MiB, and gives it back. Less comes from its heap, which a storm of
/// logins fragments to hundreds of megabytes. Pages that are not touched cost nothing.
const MAPPED_BLOCKS: usize = 33 * 1024;
const ARGON2_COST: Argon2Cost = Argon2Cost {
    kib: Params::DEFAULT_M_COST,
    passes: Params::DEFAULT_T_COST,
    lanes: Params::DEFAULT_P_COST,
};
/// The least that RFC 7677 allows. It is the device that pays for more, at each login.
pub(super) const SCRAM_ITERATIONS: u32 = 4096;
pub(super) const SALT_SIZE: usize = 16;

pub(super) struct Pool {
    /// Made when first needed, since to count the cores means reading files.
    threads: OnceLock<Arc<Semaphore>>,
    patience: Duration,
}

impl Pool {
    /// Work waits for less than the connect timeout, or under overload all of it would end too late.
    pub(super) fn new(connect_timeout: Duration) -> Self {
        Self { threads: OnceLock::new(), patience: connect_timeout * 4 / 5 }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, CloseCause> {
        let threads = self.threads.get_or_init(|| {
            let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
            Arc::new(Semaphore::new((cores / 2).clamp(1, MAX_THREADS)))
        });
        let turn = tokio::time::timeout(self.patience, threads.clone().acquire_owned()).await;
        let Ok(Ok(turn)) = turn else { return Err(CloseCause::HashingBusy) };
        // The turn goes with the work, which runs on when its client has gone.
        let done = tokio::task::spawn_blocking(move || (work(), drop(turn)).0);
        done.await.map_err(|_| CloseCause::Shutdown)
    }
}

pub(super) fn verify(hash: &PasswordHash, password: &[u8]) -> bool {
    let is_same = match hash {
        PasswordHash::Sha512 { salt, hash } => {
            Sha512::new_with_prefix(password).chain_update(salt).finalize()[..].ct_eq(hash)
        }
        PasswordHash::Pbkdf2 { iterations, salt, hash } => {
            pbkdf2::pbkdf2_hmac_array::<Sha512, 64>(password, salt, *iterations).ct_eq(hash)
        }
        PasswordHash::Argon2id { cost, salt, hash } => {
            argon2id(password, *cost, salt, hash.len()).unwrap_or_default().ct_eq(hash)
        }
        PasswordHash::Scram(keys) => {
            scram_keys(password, &keys.salt, keys.iterations).stored_key.ct_eq(&keys.stored_key)
        }
    };
    is_same.into()
}

fn argon2id(
    password: &[u8],
    cost: Argon2Cost,
    salt: &[u8],
    length: usize,
) -> Result<Vec<u8>, argon2::Error> {
    let params = Params::new(cost.kib, cost.passes, cost.lanes, Some(length))?;
    let mut hash = vec![0; length];
    let mut memory = Vec::with_capacity(params.block_count().max(MAPPED_BLOCKS));
    memory.resize(params.block_count(), Block::default());
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params).hash_password_into_with_memory(
        password,
        salt,
        &mut hash,
        &mut memory,
    )?;
    Ok(hash)
}

/// RFC 5802, section 3. A password that SASLprep refuses is taken as it is.
pub(super) fn scram_keys(password: &[u8], salt: &[u8], iterations: u32) -> ScramKeys {
    let prepared = str::from_utf8(password).ok().and_then(|text| stringprep::saslprep(text).ok());
    let password = prepared.as_ref().map_or(password, |text| text.as_bytes());
    let salted = pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(password, salt, iterations);
    let mut server_key = [0; 32];
    server_key.copy_from_slice(&hmac::<Sha256>(&salted, b"Server Key"));
    let stored_key = Sha256::digest(hmac::<Sha256>(&salted, b"Client Key")).into();
    ScramKeys { iterations, salt: salt.to_vec(), stored_key, server_key }
}

/// A new hash as a password file holds it: argon2id, or the keys that SCRAM-SHA-256 needs.
#[doc(hidden)]
pub fn hash_password(password: &[u8], for_scram: bool) -> Result<String, String> {
    let salt = random::<SALT_SIZE>()?.to_vec();
    let hash = if for_scram {
        PasswordHash::Scram(scram_keys(password, &salt, SCRAM_ITERATIONS))
    } else {
        let hash = argon2id(password, ARGON2_COST, &salt, Params::DEFAULT_OUTPUT_LEN)
            .map_err(|error| error.to_string())?;
        PasswordHash::Argon2id { cost: ARGON2_COST, salt, hash }
    };
    Ok(hash.to_string())
}
