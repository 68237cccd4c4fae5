//! A shared subscription. Each message goes to one connected member, or waits for the first to return.

use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::Mutex;

use super::subscriptions::Subscriber;
use crate::events::DropCause;
use crate::message::{Budget, MessageRef, Stored, Time};
use crate::session::{Context, GroupId, Hold, Outbox, Room, Terms, Waiters};

/// How many members are compared for one message, so that its cost does not grow with the group.
const CANDIDATES: usize = 16;

pub(super) struct Group {
    pub(super) id: GroupId,
    filter: Arc<str>,
    members: Mutex<Members>,
}

struct Members {
    connected: IndexMap<u64, Subscriber, RandomState>,
    offline: HashMap<u64, Subscriber>,
    /// Whose turn it is among the connected.
    next: usize,
    /// Holds messages only while nobody is connected. It fills as an offline session does.
    backlog: Outbox,
    /// Publishers that wait because every member is full, and that a new member lets go.
    waiters: Waiters,
}

impl Group {
    pub(super) fn new(id: GroupId, filter: Arc<str>, budget: &Budget) -> Self {
        let members = Members {
            connected: IndexMap::default(),
            offline: HashMap::default(),
            next: 0,
            backlog: Outbox::new(filter.clone(), budget),
            waiters: Waiters::default(),
        };
        Self { id, filter, members: Mutex::new(members) }
    }

    /// Replaces a member's options, or adds it. A new member counts as offline until it is connected.
    pub(super) fn join(&self, member: Subscriber) {
        let mut members = self.members.lock();
        let key = member.session.key;
        match members.connected.get_mut(&key) {
            Some(existing) => *existing = member,
            None => drop(members.offline.insert(key, member)),
        }
    }

    /// True if that was the last member.
    pub(super) fn leave(&self, session_key: u64) -> bool {
        let mut members = self.members.lock();
        members.connected.swap_remove(&session_key);
        members.offline.remove(&session_key);
        members.connected.is_empty() && members.offline.is_empty()
    }

    pub(super) fn end(&self, cx: &Context) {
        let (_, unsent) = self.members.lock().backlog.close();
        for delivery in unsent {
            cx.report_drop(&self.filter, delivery.message.topic(), DropCause::GroupEnded);
        }
    }

    pub(super) fn member_connected(&self, session_key: u64, cx: &Context, now: Time) {
        let mut members = self.members.lock();
        let Some(member) = members.offline.remove(&session_key) else { return };
        members.connected.insert(session_key, member);
        if members.waiters.any() {
            members.next = members.connected.len() - 1;
            members.waiters.release();
        }
        for delivery in members.backlog.take_unsent(|_| true) {
            self.hand_on(&mut members, &delivery.message, cx, now);
        }
    }

    pub(super) fn member_disconnected(&self, session_key: u64) {
        let mut members = self.members.lock();
        if let Some(member) = members.connected.swap_remove(&session_key) {
            members.offline.insert(session_key, member);
        }
    }

    /// Finds a new home for a message that was waiting elsewhere.
    pub(super) fn take_back(&self, message: &Stored, cx: &Context, now: Time) {
        self.hand_on(&mut self.members.lock(), message, cx, now);
    }

    fn hand_on(&self, members: &mut Members, message: &Stored, cx: &Context, now: Time) {
        if message.has_expired(now) {
            return cx.report_drop(&self.filter, message.topic(), DropCause::Expired);
        }
        let mut incoming = message.incoming();
        let message = incoming.message;
        members.with_outbox(self.id, &message, true, cx, |outbox, terms| {
            outbox.offer(&mut incoming, terms, cx, now)
        });
    }

    /// Keeps a publisher waiting until any member has room, leaves or joins.
    pub(super) fn keep_waiting(&self, hold: Hold, size: usize, cx: &Context, now: Time) {
        let mut members = self.members.lock();
        for index in members.candidates() {
            let outbox = &mut members.connected[index].session.lock().outbox;
            if outbox.room_for(size, cx, now) != Room::Wait {
                return;
            }
            outbox.keep_waiting(hold.clone(), now);
        }
        if !members.connected.is_empty() {
            members.waiters.push(hold);
        }
    }

    /// Calls `visit` with the outbox that the message would go to. `take_turn` moves the rotation on.
    pub(super) fn with_outbox<R>(
        &self,
        message: &MessageRef<'_>,
        take_turn: bool,
        cx: &Context,
        visit: impl FnOnce(&mut Outbox, Terms) -> R,
    ) -> R {
        self.members.lock().with_outbox(self.id, message, take_turn, cx, visit)
    }
}

impl Members {
    fn with_outbox<R>(
        &mut self,
        id: GroupId,
        message: &MessageRef<'_>,
        take_turn: bool,
        cx: &Context,
        visit: impl FnOnce(&mut Outbox, Terms) -> R,
    ) -> R {
        let Some(index) = self.choose(cx) else {
            return visit(&mut self.backlog, Terms { qos: message.qos, ..Terms::default() });
        };
        if take_turn {
            self.next = index + 1;
        }
        let member = &self.connected[index];
        visit(&mut member.session.lock().outbox, member.terms(message, id))
    }

    fn candidates(&self) -> impl Iterator<Item = usize> + use<> {
        let count = self.connected.len();
        (self.next..self.next + count.min(CANDIDATES)).map(move |turn| turn % count)
    }

    /// The next member in turn that keeps up, or else the one that is least behind.
    fn choose(&self, cx: &Context) -> Option<usize> {
        let mut best: Option<(usize, usize)> = None;
        for index in self.candidates() {
            match self.connected[index].session.lock().outbox.lag(cx) {
                0 => return Some(index),
                lag if best.is_none_or(|(least, _)| lag < least) => best = Some((lag, index)),
                _ => {}
            }
        }
        best.map(|(_, index)| index)
    }
}
