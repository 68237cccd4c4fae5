//! Failed logins. An address may have a minute's worth at once, and earns them back evenly.
//!
//! Many users may share an address. So one who has got in from there before has an allowance of their own.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::quota::network_of;
use crate::message::Time;

const MINUTE: Duration = Duration::from_secs(60);
/// Past this many with recent failures, those with the fewest are forgotten.
const MAX_WATCHED: usize = 100_000;
/// At least this many of the latest users that got in are remembered, and at most twice as many.
const MAX_KNOWN: usize = 200_000;

/// Stands for a user name together with the address that it comes from.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Claim(u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Account {
    Address(IpAddr),
    Known(Claim),
}

#[derive(Default)]
struct State {
    /// When each will have earned all of its failures back.
    clear_at: HashMap<Account, Time>,
    /// The newer and the older generation.
    known: [HashSet<Claim>; 2],
}

impl State {
    fn account(&self, address: IpAddr, claim: Claim) -> Account {
        let is_known = self.known.iter().any(|known| known.contains(&claim));
        if is_known { Account::Known(claim) } else { Account::Address(network_of(address)) }
    }
}

pub(crate) struct Failures {
    cost: Duration,
    hasher: RandomState,
    state: Mutex<State>,
}

impl Failures {
    pub(super) fn new(per_minute: u32) -> Self {
        Self { cost: MINUTE / per_minute, hasher: RandomState::new(), state: Mutex::default() }
    }

    pub(crate) fn claim(&self, address: Option<IpAddr>, name: &str) -> Claim {
        Claim(self.hasher.hash_one((address.map(network_of), name)))
    }

    pub(crate) fn is_barred(&self, address: IpAddr, claim: Claim, now: Time) -> bool {
        let state = self.state.lock();
        let clear_at = state.clear_at.get(&state.account(address, claim));
        clear_at.is_some_and(|at| at.since(now) + self.cost > MINUTE)
    }

    pub(crate) fn count(&self, address: IpAddr, claim: Claim, now: Time) {
        let mut state = self.state.lock();
        let (account, clear_at) = (state.account(address, claim), &mut state.clear_at);
        if clear_at.len() >= MAX_WATCHED {
            let mut times: Vec<Time> = clear_at.values().copied().collect();
            let median = *times.select_nth_unstable(MAX_WATCHED / 2).1;
            clear_at.retain(|_, at| *at > median);
        }
        let at = clear_at.entry(account).or_default();
        *at = now.max(*at) + self.cost;
    }

    pub(crate) fn note_success(&self, claim: Claim) {
        let [newer, older] = &mut self.state.lock().known;
        if newer.len() >= MAX_KNOWN {
            *older = std::mem::take(newer);
        }
        newer.insert(claim);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_addresses_take_bounded_memory_and_do_not_free_a_barred_one() {
        let (failures, guesser) = (Failures::new(3), IpAddr::from([192, 0, 2, 1]));
        (0..3).for_each(|_| failures.count(guesser, Claim(0), Time::START));
        for number in 0..3 * MAX_WATCHED as u32 {
            failures.count(number.to_be_bytes().into(), Claim(0), Time::START);
            failures.note_success(Claim(u64::from(number) + 1));
        }
        assert!(failures.is_barred(guesser, Claim(0), Time::START));
        let state = failures.state.lock();
        assert!(state.clear_at.len() <= MAX_WATCHED && state.known[0].len() <= MAX_KNOWN);
    }
}
