//! Which far sessions the near one is in step with.
//!
//! That must last exactly as long as the near session, so it is saved with that, a line for each
//! address and for each filter.

use std::collections::{BTreeMap, BTreeSet};

const FILTER: &str = "filter/";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pairing {
    /// The two have met, and no link has come up since.
    Opening,
    Paired,
    /// The near session has since dealt with another broker, so their packet ids disagree.
    Estranged,
}

const PAIRINGS: [(Pairing, &str); 3] =
    [(Pairing::Opening, "opening"), (Pairing::Paired, "paired"), (Pairing::Estranged, "estranged")];

/// How a link finds the two sessions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Meeting {
    /// The packet ids that the near session has had from a far one mean nothing now.
    pub(super) is_new: bool,
    /// Neither knows the other's ids or retained messages.
    pub(super) is_fresh: bool,
    /// The near session has never been linked, so it still holds all that it has collected.
    pub(super) is_first: bool,
}

#[derive(Default)]
pub(super) struct Pairings {
    /// By host and port.
    all: BTreeMap<String, Pairing>,
    /// What the far session may be subscribed to.
    pub(super) filters: BTreeSet<String>,
}

impl Pairings {
    pub(super) fn parse(text: &str) -> Self {
        let parse = |line: &str| {
            let (word, address) = line.split_once('/')?;
            Some((address.to_owned(), PAIRINGS.iter().find(|(_, own)| *own == word)?.0))
        };
        let filters = text.lines().filter_map(|line| line.strip_prefix(FILTER)).map(str::to_owned);
        Self { all: text.lines().filter_map(parse).collect(), filters: filters.collect() }
    }

    pub(super) fn to_text(&self) -> String {
        let line = |(address, pairing): (&String, &Pairing)| {
            format!("{}/{address}", PAIRINGS[*pairing as usize].1)
        };
        let filters = self.filters.iter().map(|filter| format!("{FILTER}{filter}"));
        self.all.iter().map(line).chain(filters).collect::<Vec<_>>().join("\n")
    }

    /// An address that is new and has the session is another way to the same broker.
    pub(super) fn meet(&mut self, address: &str, session_present: bool) -> Meeting {
        let has = |wanted| self.all.values().any(|pairing| *pairing == wanted);
        let is_first = !has(Pairing::Paired) && !has(Pairing::Estranged);
        let current = [Pairing::Paired, Pairing::Opening].into_iter().find(|each| has(*each));
        let known = self.all.get(address).copied().or(current);
        let pairing = known.filter(|known| session_present && *known != Pairing::Estranged);
        if pairing.is_none() {
            self.all.retain(|_, other| {
                std::mem::replace(other, Pairing::Estranged) != Pairing::Opening || !is_first
            });
        }
        self.all.insert(address.to_owned(), pairing.unwrap_or(Pairing::Opening));
        Meeting { is_new: pairing.is_none(), is_fresh: pairing != Some(Pairing::Paired), is_first }
    }

    pub(super) fn note_up(&mut self) {
        let opening = self.all.values_mut().filter(|pairing| **pairing == Pairing::Opening);
        opening.for_each(|pairing| *pairing = Pairing::Paired);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brokers_are_told_apart_from_other_ways_to_one_across_restarts() {
        let mut saved = String::new();
        for (address, session_present, comes_up, wanted) in [
            ("a:1", true, false, [true, true, true]),
            ("a:1", true, true, [false, true, true]),
            ("alias:1", true, true, [false, false, false]),
            ("b:1", false, true, [true, true, false]),
            ("b:1", true, true, [false, false, false]),
            ("alias:1", true, true, [true, true, false]),
            ("b:1", true, true, [true, true, false]),
        ] {
            let mut pairings = Pairings::parse(&saved);
            let Meeting { is_new, is_fresh, is_first } = pairings.meet(address, session_present);
            assert_eq!([is_new, is_fresh, is_first], wanted, "{address} after {saved:?}");
            if comes_up {
                pairings.note_up();
            }
            saved = pairings.to_text();
        }
    }
}
