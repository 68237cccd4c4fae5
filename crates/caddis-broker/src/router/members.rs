//! The members of a shared group, and which of them gets a message.

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::MutexGuard;

use super::subscriptions::Subscriber;
use crate::events::Denial;
use crate::message::{GroupId, MessageRef, Terms};
use crate::session::{Context, Outbox, State, Ticket, Waiters};

/// How many members are compared for one message, so that its cost does not grow with the group.
const CANDIDATES: usize = 16;

pub(super) struct Members {
    pub(super) connected: IndexMap<u64, Subscriber, RandomState>,
    pub(super) offline: HashMap<u64, Subscriber>,
    /// Whose turn it is among the connected.
    pub(super) next: usize,
    /// Fills while nobody is connected, as an offline session does. A durable one also keeps all that
    /// no member can be sent at once: in a member's queue it might be stranded on disk, or not be saved.
    pub(super) backlog: Outbox,
    /// Held while the backlog waits for a member to catch up.
    pub(super) ticket: Option<Ticket>,
    /// Whoever waits for any member, and so is let go by a new one.
    pub(super) waiters: Waiters,
}

#[derive(Clone, Copy)]
pub(super) enum Choice {
    /// By its index.
    Connected(usize),
    /// By its session key. No connected member may read the message, so in the backlog it would hold up the rest.
    Offline(u64),
    Backlog,
}

impl Members {
    pub(super) fn new(backlog: Outbox) -> Self {
        Self {
            connected: IndexMap::default(),
            offline: HashMap::default(),
            next: 0,
            backlog,
            waiters: Waiters::default(),
            ticket: None,
        }
    }

    pub(super) fn take_connected(&mut self, session_key: u64) -> Option<Subscriber> {
        let member = self.connected.swap_remove(&session_key);
        if self.connected.is_empty() {
            self.backlog.go_offline();
        }
        member
    }

    pub(super) fn with_outbox<R>(
        &mut self,
        choice: Choice,
        id: GroupId,
        message: &MessageRef<'_>,
        take_turn: bool,
        visit: impl FnOnce(&mut Outbox, Terms) -> R,
    ) -> R {
        let member = match choice {
            Choice::Backlog => {
                return visit(&mut self.backlog, Terms { qos: message.qos, ..Terms::default() });
            }
            Choice::Offline(key) => &self.offline[&key],
            Choice::Connected(index) => {
                if take_turn {
                    self.next = index + 1;
                }
                &self.connected[index]
            }
        };
        visit(&mut member.session.lock().outbox, member.terms(message, id))
    }

    /// The connected members that are next in turn and may read the topic, each locked.
    pub(super) fn candidates(
        &self,
        topic: &str,
    ) -> impl Iterator<Item = (usize, MutexGuard<'_, State>)> {
        let count = self.connected.len();
        let in_turn = (self.next..self.next + count).map(move |turn| turn % count);
        let locked = in_turn.map(|index| (index, self.connected[index].session.lock()));
        locked.filter(move |(_, member)| member.outbox.check_read(topic).is_ok()).take(CANDIDATES)
    }

    /// The next member in turn that keeps up, or else, unless the backlog is durable, the one that is least behind.
    pub(super) fn choose(&self, topic: &str, cx: &Context) -> Result<Choice, Denial> {
        let (mut best, mut readers): (Option<(usize, usize)>, usize) = (None, 0);
        for (index, member) in self.candidates(topic) {
            readers += 1;
            match member.outbox.lag(cx) {
                0 => return Ok(Choice::Connected(index)),
                lag if best.is_none_or(|(least, _)| lag < least) => best = Some((lag, index)),
                _ => {}
            }
        }
        // In the backlog it would hold up the members that may not read it.
        let is_for_all = readers == self.connected.len().min(CANDIDATES);
        match best {
            Some(_) if self.backlog.is_durable() && is_for_all => Ok(Choice::Backlog),
            Some((_, index)) => Ok(Choice::Connected(index)),
            None => self.choose_offline(topic),
        }
    }

    fn choose_offline(&self, topic: &str) -> Result<Choice, Denial> {
        let check = |member: &Subscriber| member.session.lock().outbox.check_read(topic);
        let mut readers = self.offline.iter().filter(|(_, member)| check(member).is_ok());
        if self.connected.is_empty() && readers.next().is_some() {
            return Ok(Choice::Backlog);
        }
        match readers.max_by_key(|(_, member)| member.options.qos) {
            Some((key, _)) => Ok(Choice::Offline(*key)),
            None => self
                .connected
                .values()
                .chain(self.offline.values())
                .take(1)
                .try_for_each(check)
                .map(|()| Choice::Backlog),
        }
    }
}
