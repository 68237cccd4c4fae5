//! The accounts: what was sent, what arrived where, and how much more may be sent.

use std::collections::{BTreeSet, VecDeque};

use caddis_codec::QoS;
use serde::Serialize;

use crate::scenario::Topology;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Tally {
    pub(crate) published: u64,
    /// First arrivals of a message at a subscriber.
    pub(crate) delivered: u64,
    /// Deliveries that are owed. They are only late until the drain has ended.
    pub(crate) lost: u64,
    pub(crate) duplicates: u64,
    /// Deliveries that came after a later message of the same publisher.
    pub(crate) reordered: u64,
    /// Messages that were damaged, never sent, or meant for another subscriber.
    pub(crate) strays: u64,
}

impl Tally {
    /// Describes what the broker did wrong, if anything.
    pub(super) fn faults(&self, qos: QoS) -> Option<String> {
        let forbidden_duplicates = if qos == QoS::AtLeastOnce { 0 } else { self.duplicates };
        let faults: Vec<_> = [
            (self.lost, "lost"),
            (self.reordered, "out of order"),
            (forbidden_duplicates, "doubled"),
            (self.strays, "damaged or misrouted"),
        ]
        .into_iter()
        .filter(|&(count, _)| count > 0)
        .map(|(count, fault)| format!("{count} {fault}"))
        .collect();
        let owed = self.delivered + self.lost;
        (!faults.is_empty()).then(|| format!("of {owed} deliveries, {}", faults.join(", ")))
    }
}

pub(super) struct Ledger {
    topology: Topology,
    window_len: usize,
    windows: Vec<Window>,
    routes: Vec<Route>,
    tally: Tally,
}

/// A publisher's messages, from the oldest one that is still owed to a subscriber.
#[derive(Clone, Default)]
struct Window {
    oldest: u64,
    copies_owed: VecDeque<usize>,
}

impl Window {
    fn next_sequence(&self) -> u64 {
        self.oldest + self.copies_owed.len() as u64
    }

    fn settle_one_copy(&mut self, sequence: u64) {
        self.copies_owed[(sequence - self.oldest) as usize] -= 1;
        while self.copies_owed.front() == Some(&0) {
            self.copies_owed.pop_front();
            self.oldest += 1;
        }
    }
}

/// What one subscriber has had from one publisher.
#[derive(Clone, Default)]
struct Route {
    expected: u64,
    skipped: BTreeSet<u64>,
    /// In a shared group, the last message that each member has had.
    last_of_member: Vec<u64>,
}

impl Ledger {
    pub(super) fn new(topology: Topology, window_len: usize) -> Self {
        Self {
            topology,
            window_len,
            windows: vec![Window::default(); topology.publishers()],
            routes: vec![Route::default(); topology.routes()],
            tally: Tally::default(),
        }
    }

    pub(super) fn tally(&self) -> Tally {
        self.tally
    }

    /// How many more messages the publisher may send now.
    pub(super) fn room(&self, publisher: usize) -> usize {
        self.window_len - self.windows[publisher].copies_owed.len()
    }

    /// Enters a new message, and gives its sequence number.
    pub(super) fn publish(&mut self, publisher: usize) -> u64 {
        let (window, copies) = (&mut self.windows[publisher], self.topology.copies());
        let sequence = window.next_sequence();
        window.copies_owed.push_back(copies);
        self.tally.published += 1;
        self.tally.lost += copies as u64;
        sequence
    }

    /// Enters an arrival, and says whether it was a delivery that was owed.
    pub(super) fn receive(&mut self, publisher: usize, subscriber: usize, sequence: u64) -> bool {
        let route = self.topology.route(publisher, subscriber);
        let Some(route) = route.filter(|_| sequence < self.windows[publisher].next_sequence())
        else {
            self.receive_stray();
            return false;
        };
        let route = &mut self.routes[route];
        let mut is_late = sequence < route.expected;
        if let Topology::Shared(_, members) = self.topology {
            route.last_of_member.resize(members, 0);
            is_late = sequence < std::mem::replace(&mut route.last_of_member[subscriber], sequence);
        }
        if sequence >= route.expected {
            route.skipped.extend(route.expected..sequence);
            route.expected = sequence + 1;
        } else if route.skipped.remove(&sequence) {
            self.tally.reordered += u64::from(is_late);
        } else {
            self.tally.duplicates += 1;
            return false;
        }
        self.windows[publisher].settle_one_copy(sequence);
        self.tally.delivered += 1;
        self.tally.lost -= 1;
        true
    }

    pub(super) fn receive_stray(&mut self) {
        self.tally.strays += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A ledger in which every publisher has filled its window.
    fn filled(topology: Topology, window_len: usize) -> Ledger {
        let mut ledger = Ledger::new(topology, window_len);
        for publisher in 0..topology.publishers() {
            while ledger.room(publisher) > 0 {
                ledger.publish(publisher);
            }
        }
        ledger
    }

    fn three_sent_and_received_as(sequences: &[u64]) -> Tally {
        let mut ledger = filled(Topology::Pairs(1), 3);
        for &sequence in sequences {
            ledger.receive(0, 0, sequence);
        }
        ledger.tally()
    }

    const FAULTLESS: Tally =
        Tally { published: 3, delivered: 3, lost: 0, duplicates: 0, reordered: 0, strays: 0 };

    #[test]
    fn messages_in_order_leave_no_fault() {
        assert_eq!(three_sent_and_received_as(&[0, 1, 2]), FAULTLESS);
        assert_eq!(FAULTLESS.faults(QoS::ExactlyOnce), None);
    }

    #[test]
    fn missing_message_is_lost_wherever_it_stood() {
        for arrivals in [[1, 2], [0, 2], [0, 1]] {
            let tally = three_sent_and_received_as(&arrivals);
            assert_eq!(tally, Tally { delivered: 2, lost: 1, ..FAULTLESS });
            assert_eq!(tally.faults(QoS::AtMostOnce).unwrap(), "of 3 deliveries, 1 lost");
        }
    }

    #[test]
    fn overtaken_message_is_reordered_and_not_lost() {
        let tally = three_sent_and_received_as(&[0, 2, 1]);
        assert_eq!(tally, Tally { reordered: 1, ..FAULTLESS });
        assert_eq!(tally.faults(QoS::AtLeastOnce).unwrap(), "of 3 deliveries, 1 out of order");
    }

    #[test]
    fn duplicate_does_not_make_up_for_a_loss() {
        let tally = three_sent_and_received_as(&[0, 2, 2]);
        assert_eq!(tally, Tally { delivered: 2, lost: 1, duplicates: 1, ..FAULTLESS });
    }

    #[test]
    fn late_message_counts_once() {
        let tally = three_sent_and_received_as(&[1, 0, 0, 2]);
        assert_eq!(tally, Tally { reordered: 1, duplicates: 1, ..FAULTLESS });
    }

    #[test]
    fn duplicate_is_a_fault_except_at_qos_1() {
        let tally = three_sent_and_received_as(&[0, 1, 2, 0]);
        assert_eq!(tally.faults(QoS::AtLeastOnce), None);
        assert!(tally.faults(QoS::AtMostOnce).is_some());
        assert!(tally.faults(QoS::ExactlyOnce).is_some());
    }

    #[test]
    fn unsent_and_misrouted_messages_are_strays() {
        let mut ledger = filled(Topology::Pairs(2), 1);
        assert!(!ledger.receive(0, 0, 1));
        assert!(!ledger.receive(0, 1, 0));
        assert!(!ledger.receive(99, 0, 0));
        assert_eq!((ledger.tally().strays, ledger.tally().delivered), (3, 0));
    }

    #[test]
    fn delivery_opens_the_window_of_its_own_publisher() {
        let mut ledger = filled(Topology::Pairs(2), 4);
        ledger.receive(1, 1, 0);
        assert_eq!((ledger.room(0), ledger.room(1)), (0, 1));
        assert_eq!(ledger.publish(1), 4);
        assert_eq!(ledger.room(1), 0);
    }

    #[test]
    fn window_waits_for_the_slowest_subscriber() {
        let mut ledger = filled(Topology::FanOut(2), 2);
        for sequence in [0, 1, 0] {
            ledger.receive(0, 0, sequence);
        }
        assert_eq!((ledger.room(0), ledger.tally().lost), (0, 2));
        ledger.receive(0, 1, 0);
        assert_eq!((ledger.room(0), ledger.tally().lost), (1, 1));
    }

    #[test]
    fn order_in_a_shared_group_is_judged_for_each_member_alone() {
        let mut ledger = filled(Topology::Shared(2, 2), 4);
        for (member, sequence) in [(1, 1), (0, 0), (0, 3), (0, 2)] {
            assert!(ledger.receive(0, member, sequence));
        }
        assert_eq!(ledger.tally().reordered, 1);
    }

    #[test]
    fn order_is_judged_for_each_publisher_alone() {
        let mut ledger = filled(Topology::FanIn(2), 2);
        for (publisher, sequence) in [(1, 0), (1, 1), (0, 0), (0, 1)] {
            assert!(ledger.receive(publisher, 0, sequence));
        }
        assert_eq!(ledger.tally().faults(QoS::ExactlyOnce), None);
    }
}
