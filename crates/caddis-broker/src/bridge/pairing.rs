//! Which far sessions the near one is in step with.
//!
//! That must last exactly as long as the near session, so it is kept there, as subscriptions to
//! topics that nobody publishes to.

use std::collections::BTreeMap;

pub(super) const MARK_PREFIX: &str = "$SYS/bridge/";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// The two have met, and no link has come up since.
    Opening,
    Paired,
    /// The near session has since dealt with another broker, so their packet ids disagree.
    Estranged,
}

const STANDINGS: [(Standing, &str); 3] = [
    (Standing::Opening, "opening"),
    (Standing::Paired, "paired"),
    (Standing::Estranged, "estranged"),
];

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

/// By host and port.
#[derive(Default)]
pub(super) struct Pairings(BTreeMap<String, Standing>);

impl Pairings {
    pub(super) fn from_marks(filters: &[String]) -> Self {
        let parse = |filter: &String| {
            let (word, address) = filter.strip_prefix(MARK_PREFIX)?.split_once('/')?;
            Some((address.to_owned(), STANDINGS.iter().find(|(_, own)| *own == word)?.0))
        };
        Self(filters.iter().filter_map(parse).collect())
    }

    pub(super) fn marks(&self) -> Vec<String> {
        let mark = |(address, standing): (&String, &Standing)| {
            format!("{MARK_PREFIX}{}/{address}", STANDINGS[*standing as usize].1)
        };
        self.0.iter().map(mark).collect()
    }

    /// An address that is new and has the session is another way to the same broker.
    pub(super) fn meet(&mut self, address: &str, session_present: bool) -> Meeting {
        let has = |wanted| self.0.values().any(|standing| *standing == wanted);
        let is_first = !has(Standing::Paired) && !has(Standing::Estranged);
        let current = [Standing::Paired, Standing::Opening].into_iter().find(|each| has(*each));
        let known = self.0.get(address).copied().or(current);
        let standing = known.filter(|known| session_present && *known != Standing::Estranged);
        if standing.is_none() {
            self.0.retain(|_, other| {
                std::mem::replace(other, Standing::Estranged) != Standing::Opening || !is_first
            });
        }
        self.0.insert(address.to_owned(), standing.unwrap_or(Standing::Opening));
        Meeting {
            is_new: standing.is_none(),
            is_fresh: standing != Some(Standing::Paired),
            is_first,
        }
    }

    pub(super) fn note_up(&mut self) {
        let opening = self.0.values_mut().filter(|standing| **standing == Standing::Opening);
        opening.for_each(|standing| *standing = Standing::Paired);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brokers_are_told_apart_from_other_ways_to_one_across_restarts() {
        let mut marks = Vec::new();
        for (address, session_present, comes_up, wanted) in [
            ("a:1", true, false, [true, true, true]),
            ("a:1", true, true, [false, true, true]),
            ("alias:1", true, true, [false, false, false]),
            ("b:1", false, true, [true, true, false]),
            ("b:1", true, true, [false, false, false]),
            ("alias:1", true, true, [true, true, false]),
            ("b:1", true, true, [true, true, false]),
        ] {
            let mut pairings = Pairings::from_marks(&marks);
            let Meeting { is_new, is_fresh, is_first } = pairings.meet(address, session_present);
            assert_eq!([is_new, is_fresh, is_first], wanted, "{address} after {marks:?}");
            if comes_up {
                pairings.note_up();
            }
            marks = pairings.marks();
        }
    }
}
