//! The topic aliases that a client has set (section 3.3.2.3.4).

use foldhash::HashMap;

use crate::events::{CloseCause, Refusal};
use crate::message::{Budget, Charge};

pub(super) struct Aliases {
    topics: HashMap<u16, Box<str>>,
    charge: Charge,
}

impl Aliases {
    pub(super) fn new(budget: &Budget) -> Self {
        Self { topics: HashMap::default(), charge: budget.charge(0) }
    }

    /// The topic that a PUBLISH with this alias and topic name, which may be empty, is for.
    pub(super) fn resolve(
        &mut self,
        alias: u16,
        topic: &str,
        budget: &Budget,
    ) -> Result<&str, CloseCause> {
        if !topic.is_empty() && self.topics.get(&alias).is_none_or(|known| **known != *topic) {
            if topic.len() > budget.free_with_reserve() {
                return Err(Refusal::MemoryBudget.into());
            }
            let replaced = self.topics.insert(alias, topic.into()).map_or(0, |old| old.len());
            self.charge.set(self.charge.bytes() + topic.len() - replaced);
        }
        let unset = CloseCause::Violation(
            "the topic is empty, and its Topic Alias has not been set [section 3.3.4]",
        );
        self.topics.get(&alias).map(|topic| &**topic).ok_or(unset)
    }
}
