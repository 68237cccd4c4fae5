//! Making and checking password hashes, on few enough threads that a storm of logins leaves room for traffic.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::quota::network_of;
use super::secret::{hmac, random};
use crate::config::{Argon2Cost, PasswordHash, ScramKeys};
use crate::events::CloseCause;

const MAX_THREADS: usize = 8;
const LANES: usize = 1024;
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

struct Queues {
    threads: Arc<Semaphore>,
    /// An address queues in one of these first, so that addresses take turns.
    lanes: Vec<Semaphore>,
    hasher: RandomState,
}

pub(super) struct Pool {
    /// Made when first needed, since to count the cores means reading files.
    queues: OnceLock<Queues>,
    patience: Duration,
}

impl Pool {
    /// Work waits for less than the connect timeout, or under overload all of it would end too late.
    pub(super) fn new(connect_timeout: Duration) -> Self {
        Self { queues: OnceLock::new(), patience: connect_timeout * 4 / 5 }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        from: Option<IpAddr>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, CloseCause> {
        let Queues { threads, lanes, hasher } = self.queues.get_or_init(|| {
            let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
            let threads = (cores / 2).clamp(1, MAX_THREADS);
            let lanes = (0..LANES).map(|_| Semaphore::new(threads)).collect();
            Queues { threads: Arc::new(Semaphore::new(threads)), lanes, hasher: RandomState::new() }
        });
        let lane = &lanes[hasher.hash_one(from.map(network_of)) as usize % LANES];
        let queueing = async { (lane.acquire().await, threads.clone().acquire_owned().await) };
        let Ok((_lane, turn)) = tokio::time::timeout(self.patience, queueing).await else {
            return Err(CloseCause::HashingBusy);
        };
        // This gives the connection a turn, in which it gives up if its address was barred meanwhile.
        tokio::task::yield_now().await;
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

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;
    use tokio::task::JoinSet;

    use super::*;

    #[tokio::test]
    async fn address_with_many_logins_waiting_does_not_keep_others_behind_them_all() {
        let (pool, order) =
            (Arc::new(Pool::new(Duration::from_secs(60))), Arc::new(Mutex::new(Vec::new())));
        let mut logins = JoinSet::new();
        // Of several others, not all can share the flood's lane.
        for host in std::iter::repeat_n(1, 100).chain(2..6) {
            let (pool, order) = (pool.clone(), order.clone());
            logins.spawn(async move {
                pool.run(Some([192, 0, 2, host].into()), move || order.lock().push(host))
                    .await
                    .is_ok()
            });
        }
        assert!(logins.join_all().await.iter().all(|is_done| *is_done));
        assert!(order.lock()[..50].iter().any(|host| *host != 1));
    }
}
