//! The connected members of a shared group, and which of them gets a message.
//!
//! A member that is found behind leaves the rotation until it says that it has caught up. So a message
//! costs the same in a group of any size, and none waits while any member has room.

use caddis_codec::QoS;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::subscriptions::Subscriber;
use crate::events::Denial;
use crate::message::GroupId;
use crate::transaction::Context;

/// How many members that are behind are looked at for one message.
pub(super) const SAMPLE: usize = 16;

/// Each by its session's key.
#[derive(Default)]
pub(super) struct Members {
    ready: IndexMap<u64, Subscriber, RandomState>,
    /// Whose turn it is among those.
    next: usize,
    pub(super) behind: IndexMap<u64, Subscriber, RandomState>,
    offline: HashMap<u64, Subscriber>,
}

#[derive(Clone, Copy)]
pub(super) enum Choice {
    /// By its index.
    Ready(usize),
    /// By its key. In the backlog, the message would hold up members that may not read it.
    Unready(u64),
    Backlog,
}

impl Members {
    pub(super) fn get(&self, key: u64) -> Option<&Subscriber> {
        self.ready.get(&key).or(self.behind.get(&key)).or(self.offline.get(&key))
    }

    pub(super) fn connected(&self) -> usize {
        self.ready.len() + self.behind.len()
    }

    pub(super) fn any_is_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.connected() == 0 && self.offline.is_empty()
    }

    /// Replaces a member's options, or adds it as offline.
    pub(super) fn insert(&mut self, member: Subscriber) {
        let key = member.session.key;
        match self.ready.get_mut(&key).or(self.behind.get_mut(&key)) {
            Some(existing) => *existing = member,
            None => drop(self.offline.insert(key, member)),
        }
    }

    pub(super) fn remove(&mut self, key: u64) -> Option<Subscriber> {
        let connected = self.ready.swap_remove(&key).or_else(|| self.behind.swap_remove(&key));
        connected.or_else(|| self.offline.remove(&key))
    }

    pub(super) fn set_ready(&mut self, key: u64) {
        let member = self.behind.swap_remove(&key).or_else(|| self.offline.remove(&key));
        self.ready.extend(member.map(|member| (key, member)));
    }

    pub(super) fn set_caught_up(&mut self, key: u64) {
        self.ready.extend(self.behind.swap_remove_entry(&key));
    }

    /// Moves the rotation on, if it is the turn of a member that is ready.
    pub(super) fn chosen(&mut self, choice: Choice, take_turn: bool) -> Option<&Subscriber> {
        match choice {
            Choice::Ready(index) => {
                self.next = if take_turn { index + 1 } else { self.next };
                Some(&self.ready[index])
            }
            Choice::Unready(key) => self.get(key),
            Choice::Backlog => None,
        }
    }

    /// The next member in turn that keeps up and may read the topic, or else where the message waits.
    pub(super) fn choose(
        &mut self,
        topic: &str,
        id: GroupId,
        cx: &Context,
    ) -> Result<Choice, Denial> {
        let mut passed = 0;
        while passed < self.ready.len() {
            let index = (self.next + passed) % self.ready.len();
            let mut state = self.ready[index].session.lock();
            if !state.keeps_up(QoS::AtLeastOnce, cx) {
                state.owe_group(id);
                drop(state);
                self.behind.extend(self.ready.swap_remove_index(index));
                (self.next, passed) = (index, 0);
            } else if state.check_read(topic).is_ok() {
                return Ok(Choice::Ready(index));
            } else {
                passed += 1;
            }
        }
        self.choose_unready(topic)
    }

    fn choose_unready(&self, topic: &str) -> Result<Choice, Denial> {
        let check = |member: &Subscriber| member.session.lock().check_read(topic);
        let mut behind = self.behind.iter().filter(|(_, member)| check(member).is_ok());
        let mut offline = self.offline.iter().filter(|(_, member)| check(member).is_ok());
        if self.ready.is_empty() {
            let reader = if self.behind.is_empty() { offline.next() } else { behind.next() };
            if reader.is_some() {
                return Ok(Choice::Backlog);
            }
        }

        let least_behind = behind.take(SAMPLE).min_by_key(|(_, it)| it.session.lock().queue.held());
        match least_behind.or_else(|| offline.max_by_key(|(_, member)| member.options.qos)) {
            Some((key, _)) => Ok(Choice::Unready(*key)),
            None => {
                let all =
                    self.ready.values().chain(self.behind.values()).chain(self.offline.values());
                all.take(1).try_for_each(check).map(|()| Choice::Backlog)
            }
        }
    }
}
