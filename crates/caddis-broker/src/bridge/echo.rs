//! Knowing the bridge's own messages when a broker without No Local returns them.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tokio::time::Instant;

const MOST_AWAITED: usize = 65_536;
/// An echo that never comes must not stand for a real message for ever.
const AWAITED_FOR: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Echoes {
    hasher: RandomState,
    /// Each with its number, so that equal messages are counted.
    awaited: BTreeSet<(u64, u64)>,
    sent: VecDeque<(Instant, (u64, u64))>,
    last_number: u64,
}

impl Echoes {
    /// A resend that is already awaited may have been lost the first time, so it adds nothing.
    pub(super) fn expect(&mut self, topic: &str, payload: &[u8], is_resend: bool) {
        let hash = self.hasher.hash_one((topic, payload));
        if self.oldest(hash).is_none() || !is_resend {
            self.last_number += 1;
            self.awaited.insert((hash, self.last_number));
            self.sent.push_back((Instant::now(), (hash, self.last_number)));
        }
    }

    pub(super) fn take(&mut self, topic: &str, payload: &[u8]) -> bool {
        if self.awaited.is_empty() {
            return false;
        }
        let oldest = self.oldest(self.hasher.hash_one((topic, payload)));
        oldest.is_some_and(|key| self.awaited.remove(&key))
    }

    fn oldest(&mut self, hash: u64) -> Option<(u64, u64)> {
        while let Some(&(at, key)) = self.sent.front()
            && (self.sent.len() > MOST_AWAITED || at.elapsed() > AWAITED_FOR)
        {
            self.awaited.remove(&key);
            self.sent.pop_front();
        }
        self.awaited.range((hash, 0)..=(hash, u64::MAX)).next().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn each_message_stands_for_one_echo_and_only_for_a_while() {
        let mut echoes = Echoes::default();
        for is_resend in [false, false, true] {
            echoes.expect("a", b"1", is_resend);
        }
        echoes.expect("b", b"1", false);
        assert!(!echoes.take("a", b"2"));
        assert_eq!([(); 3].map(|()| echoes.take("a", b"1")), [true, true, false]);
        tokio::time::advance(AWAITED_FOR * 2).await;
        assert!(!echoes.take("b", b"1"));
        assert!(echoes.sent.is_empty());
    }
}
