//! Input that could not be handled when it arrived: part of a packet, or packets that must wait.

use crate::message::{Budget, Charge};

pub(super) struct Held {
    bytes: Vec<u8>,
    /// Where the unhandled input starts.
    start: usize,
    /// Up to here it has been searched for packets that may go first.
    searched: usize,
    charge: Charge,
}

impl Held {
    pub(super) fn new(budget: &Budget) -> Self {
        Self { bytes: Vec::new(), start: 0, searched: 0, charge: budget.charge(0) }
    }

    pub(super) fn as_slice(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub(super) fn push(&mut self, fresh: &[u8]) {
        // Moving what is left costs no more than handling what went before it did.
        if self.start > 0 && self.start >= self.bytes.len() - self.start {
            self.bytes = self.as_slice().to_vec();
            self.searched -= std::mem::take(&mut self.start);
        }
        self.bytes.extend_from_slice(fresh);
        self.charge.set(self.bytes.len());
    }

    pub(super) fn consume(&mut self, length: usize) {
        self.start += length;
        self.searched = self.searched.max(self.start);
    }

    /// Shows `look` each packet that it has not seen, and removes those that it says it handled.
    pub(super) fn search(&mut self, mut look: impl FnMut(&[u8]) -> Option<(usize, bool)>) {
        let mut next = self.searched;
        while let Some((length, handled)) = look(&self.bytes[next..]) {
            if !handled {
                if next != self.searched {
                    self.bytes.copy_within(next..next + length, self.searched);
                }
                self.searched += length;
            }
            next += length;
        }
        self.bytes.drain(self.searched..next);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packets of two bytes, of which those that start with `!` may go first.
    fn search(held: &mut Held) -> Vec<u8> {
        let mut seen = Vec::new();
        held.search(|input| {
            seen.extend(input.get(..2)?);
            Some((2, input[0] == b'!'))
        });
        seen
    }

    #[test]
    fn search_sees_each_packet_once_and_leaves_the_rest_in_order() {
        let mut held = Held::new(&Budget::new(1 << 20));
        held.push(b"a1!1a2!2!3a3!");
        assert_eq!(search(&mut held), b"a1!1a2!2!3a3");
        assert_eq!(held.as_slice(), b"a1a2a3!");
        held.consume(4);
        held.push(b"4a4");
        assert_eq!(search(&mut held), b"!4a4");
        assert_eq!(held.as_slice(), b"a3a4");
    }
}
