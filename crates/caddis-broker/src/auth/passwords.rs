//! The users of the settings and of the password file.

use std::path::Path;
use std::sync::Arc;

use caddis_codec::wire::Quoted;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::Mutex;
use sha2::Sha256;

use super::hashing::{self, Pool};
use super::secret::hmac;
use super::{Attempt, Login, Proof, Secret};
use crate::config::text::{self, Listing};
use crate::config::{Config, ConfigError, PasswordHash};
use crate::events::CloseCause;
use crate::message::Identity;

#[derive(Hash)]
pub(super) enum Stored {
    Plain(String),
    Hash(PasswordHash),
}

pub(super) struct Account {
    name: Arc<str>,
    pub(super) stored: Stored,
    /// The password that last matched the hash, so that a client's return costs no hashing.
    verified: Mutex<Option<Secret>>,
}

impl Account {
    fn proof(&self) -> Proof {
        Proof::of(("password", &self.name, &self.stored))
    }

    pub(super) fn login(&self) -> Login {
        Login {
            identity: Identity::Proven(self.name.clone()),
            proof: Some(self.proof()),
            lasts: None,
        }
    }
}

/// What a user name leads to. An unknown one gets another user's account to fail against, so that
/// it takes as long as a known one does.
pub(super) struct Found {
    pub(super) account: Arc<Account>,
    pub(super) is_decoy: bool,
}

pub(super) struct Passwords {
    accounts: IndexMap<Arc<str>, Arc<Account>, RandomState>,
    /// Keys whatever is made up for a name, so that it is the same for as long as the broker runs.
    disguise: [u8; 32],
}

impl Passwords {
    /// Nothing if the settings have neither users nor a password file.
    pub(super) fn load(config: &Config, random_key: [u8; 32]) -> Result<Option<Self>, ConfigError> {
        let mut passwords = Self { accounts: IndexMap::default(), disguise: random_key };
        for user in &config.users {
            let stored = match (&user.password, &user.password_hash) {
                (Some(password), _) => Stored::Plain(password.0.clone()),
                (_, Some(hash)) => {
                    Stored::Hash(PasswordHash::parse(&hash.0).map_err(ConfigError::new)?)
                }
                (None, None) => continue,
            };
            passwords.add(&user.name, stored).map_err(ConfigError::new)?;
        }
        if let Some(path) = &config.auth.password_file {
            passwords.read(&Listing::read(path)?)?;
        }
        Ok((!config.users.is_empty() || config.auth.password_file.is_some()).then_some(passwords))
    }

    pub(super) fn of_file(path: &Path, random_key: [u8; 32]) -> Result<Self, ConfigError> {
        let mut passwords = Self { accounts: IndexMap::default(), disguise: random_key };
        passwords.read(&Listing::read(path)?).map(|()| passwords)
    }

    pub(super) fn read(&mut self, listing: &Listing<'_>) -> Result<(), ConfigError> {
        listing.for_entries(|_, line| {
            let (name, hash) = parse_line(line)?;
            self.add(name, Stored::Hash(hash))
        })
    }

    fn add(&mut self, name: &str, stored: Stored) -> Result<(), String> {
        let account = Account { name: name.into(), stored, verified: Mutex::default() };
        match self.accounts.insert(account.name.clone(), Arc::new(account)) {
            Some(_) => Err(format!("the user {} is listed twice", Quoted(name))),
            None => Ok(()),
        }
    }

    pub(super) fn proofs(&self) -> impl Iterator<Item = Proof> {
        self.accounts.values().map(|account| account.proof())
    }

    /// Bytes that look random, and depend on the purpose and the name alone.
    pub(super) fn made_up(&self, purpose: &str, name: &str) -> Vec<u8> {
        hmac::<Sha256>(&self.disguise, format!("{purpose}:{name}").as_bytes())
    }

    /// Nothing if there are no users at all.
    pub(super) fn find(&self, name: &str) -> Option<Found> {
        let pick = self
            .made_up("decoy", name)
            .iter()
            .fold(0_usize, |pick, byte| pick << 8 | usize::from(*byte));
        let decoy = &self.accounts[pick.checked_rem(self.accounts.len())?];
        let own = self.accounts.get(name);
        Some(Found { account: own.unwrap_or(decoy).clone(), is_decoy: own.is_none() })
    }
}

impl Found {
    /// The verdict, if it takes no hashing.
    pub(super) fn check_at_once(&self, password: &[u8]) -> Option<bool> {
        let given = Secret::new(password);
        match &self.account.stored {
            Stored::Plain(own) => Some((Secret::new(own) == given) & !self.is_decoy),
            Stored::Hash(_) => {
                (!self.is_decoy && *self.account.verified.lock() == Some(given)).then_some(true)
            }
        }
    }

    pub(super) async fn check(self, attempt: &Attempt, pool: &Pool) -> Result<bool, CloseCause> {
        let password = attempt.password.clone();
        if let Some(verdict) = self.check_at_once(&password) {
            return Ok(verdict);
        }
        pool.run(attempt.address, move || {
            // Another client may have given the same password while this one waited.
            self.check_at_once(&password).unwrap_or_else(|| {
                let matches = matches!(&self.account.stored, Stored::Hash(hash) if hashing::verify(hash, &password));
                if matches && !self.is_decoy {
                    *self.account.verified.lock() = Some(Secret::new(password));
                }
                matches && !self.is_decoy
            })
        })
        .await
    }
}

/// An error quotes nothing after the name.
fn parse_line(line: &str) -> Result<(&str, PasswordHash), String> {
    let parts = line.split_once(':').map(|(name, hash)| (name.trim(), hash.trim()));
    let (name, hash) = parts
        .filter(|(name, _)| !name.is_empty())
        .ok_or("a line must be a user name, a colon and a hash")?;
    let hash = PasswordHash::parse(hash)
        .map_err(|problem| format!("the hash of {} {problem}", Quoted(name)))?;
    Ok((name, hash))
}

/// The text of the password file at `path`, which need not exist, with this user's hash set or
/// removed. With it comes whether the user was there.
#[doc(hidden)]
pub fn edited_password_file(
    path: &Path,
    user: &str,
    hash: Option<&str>,
) -> Result<(String, bool), ConfigError> {
    let is_storable =
        text::entry_of(user) == Some(user) && !user.contains(|c: char| c == ':' || c.is_control());
    if !is_storable || user.len() > Identity::MAX_NAME {
        let problem = "must be 1 to 1024 bytes, with no colon, control character, # at its start or space at an end";
        return Err(ConfigError::new(format!("the user name {} {problem}", Quoted(user))));
    }
    let old =
        if path.exists() { Listing::read(path)? } else { Listing { path, text: String::new() } };
    let is_own = |entry: &str| entry.split_once(':').is_some_and(|(name, _)| name.trim() == user);
    // It may be some other file altogether.
    old.for_entries(|_, entry| {
        let is_user =
            is_own(entry) || entry.split_once(':').is_some_and(|(_, hash)| hash.contains('$'));
        is_user.then_some(()).ok_or_else(|| {
            "this line is not a user name, a colon and a hash, so the file was left alone"
                .to_owned()
        })
    })?;
    let (mut new, mut was_there) = (String::new(), false);
    let mut own_line = hash.map(|hash| format!("{user}:{hash}\n"));
    for line in old.text.lines() {
        if text::entry_of(line).is_some_and(is_own) {
            was_there = true;
            new.extend(own_line.take());
        } else {
            new.extend([line, "\n"]);
        }
    }
    new.extend(own_line);
    Ok((new, was_there))
}
