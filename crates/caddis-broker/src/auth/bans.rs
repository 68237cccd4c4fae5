//! Clients that are kept out for a time.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::quota::network_of;
use crate::events::CloseCause;
use crate::message::{Time, lasting_hash};

pub(crate) const MAX_BANS: usize = 10_000;

#[derive(Clone, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "cluster", derive(serde::Deserialize, serde::Serialize))]
pub(crate) enum Banned {
    ClientId(String),
    User(String),
    Address(IpAddr),
}

impl Banned {
    fn shared_id(&self) -> u64 {
        let named = match self {
            Self::ClientId(id) => format!("c{id}"),
            Self::User(name) => format!("u{name}"),
            Self::Address(address) => format!("a{address}"),
        };
        lasting_hash(named.as_bytes()) >> 16
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Ban {
    pub(crate) id: u64,
    pub(crate) until: Time,
}

/// With the id of the latest.
#[derive(Default)]
pub(crate) struct Bans(RwLock<(HashMap<Banned, Ban>, u64)>);

impl Bans {
    /// Replaces any ban on the same. Nothing if there are too many.
    ///
    /// With `is_shared`, the id follows from whom it bans, so that all partitions give the same.
    pub(crate) fn add(
        &self,
        (banned, span): (Banned, Duration),
        is_shared: bool,
        now: Time,
    ) -> Option<(Banned, Ban)> {
        let banned = if let Banned::Address(address) = banned {
            Banned::Address(network_of(address))
        } else {
            banned
        };
        let (bans, last_id) = &mut *self.0.write();
        bans.retain(|other, ban| ban.until > now && *other != banned);
        (bans.len() < MAX_BANS).then(|| {
            *last_id += 1;
            let id = if is_shared { banned.shared_id() } else { *last_id };
            let ban = Ban { id, until: now + span };
            bans.insert(banned.clone(), ban);
            (banned, ban)
        })
    }

    /// Those of another partition.
    pub(crate) fn add_shared(&self, all: Vec<(Banned, Duration)>, now: Time) {
        let ban = |(banned, span): (Banned, Duration)| {
            let id = banned.shared_id();
            (banned, Ban { id, until: now + span })
        };
        self.0.write().0.extend(all.into_iter().take(MAX_BANS).map(ban));
    }

    /// Lifts one, or all. False if there was none.
    pub(crate) fn lift(&self, id: Option<u64>) -> bool {
        self.0.write().0.extract_if(|_, ban| id.is_none_or(|id| ban.id == id)).count() > 0
    }

    pub(crate) fn list(&self, now: Time) -> Vec<(Banned, Ban)> {
        let mut all: Vec<_> =
            self.0.read().0.clone().into_iter().filter(|(_, ban)| ban.until > now).collect();
        all.sort_unstable_by_key(|(_, ban)| ban.id);
        all
    }

    pub(crate) fn check(
        &self,
        client_id: &str,
        user: Option<&str>,
        address: Option<IpAddr>,
        now: Time,
    ) -> Result<(), CloseCause> {
        let bans = &self.0.read().0;
        if bans.is_empty() {
            return Ok(());
        }
        let aspects = [
            Some(("client id", Banned::ClientId(client_id.to_owned()))),
            user.map(|name| ("user", Banned::User(name.to_owned()))),
            address.map(|address| ("address", Banned::Address(network_of(address)))),
        ];
        aspects.into_iter().flatten().try_for_each(|(what, banned)| match bans.get(&banned) {
            Some(ban) if ban.until > now => {
                Err(CloseCause::Banned(what, now.seconds_until(ban.until)))
            }
            _ => Ok(()),
        })
    }
}
