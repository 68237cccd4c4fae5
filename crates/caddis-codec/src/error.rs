//! What is wrong with a packet.

use std::fmt;

use crate::rule::Rule;
use crate::{ReasonCode, Version};

/// A broken rule: where, in which field, and what the standard says of it.
///
/// The text is safe to log: whatever it quotes from the packet is escaped and cut short.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    reason: ReasonCode,
    clause: &'static str,
    field: &'static str,
    offset: usize,
    problem: String,
}

impl Error {
    #[cold]
    pub(crate) fn new(
        rule: Rule,
        version: Version,
        field: &'static str,
        offset: usize,
        problem: impl fmt::Display,
    ) -> Self {
        Self(Box::new(Details {
            reason: rule.reason,
            clause: rule.clause(version),
            field,
            offset,
            problem: problem.to_string(),
        }))
    }

    /// The same error, for a field that starts at `offset`.
    #[cold]
    pub(crate) fn at(mut self, offset: usize) -> Self {
        self.0.offset = offset;
        self
    }

    /// The field at fault, as the standard names it.
    pub fn field(&self) -> &'static str {
        self.0.field
    }

    /// Where the field starts, or should, in bytes from the start of the packet.
    ///
    /// For bytes left over after the last field, it is the first of those. For a value that has no
    /// encoding, it assumes a fixed header of two bytes.
    pub fn offset(&self) -> usize {
        self.0.offset
    }

    /// The code that a 5.0 peer should be sent.
    pub fn reason_code(&self) -> ReasonCode {
        self.0.reason
    }

    /// The clause, such as `MQTT-3.3.1-4`, or the section where the rule has no number. It is from
    /// the 5.0 standard for a 5.0 packet, and from the 3.1.1 standard otherwise.
    pub fn clause(&self) -> &'static str {
        self.0.clause
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} [{}]", self.0.field, self.0.problem, self.0.clause)
    }
}

impl std::error::Error for Error {}
