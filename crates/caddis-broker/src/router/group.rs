//! A shared subscription. Each message goes to one connected member, or waits for the first to return.

use std::sync::Arc;
use std::task::Wake;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::Mutex;

use super::subscriptions::Subscriber;
use crate::events::DropCause;
use crate::message::{Budget, Delivery, GroupId, MessageRef, Stored, Terms, Time};
use crate::session::{Context, Hold, Journal, Outbox, Room, Ticket, Waiters};
use crate::store::{Batch, Load, Loaded, QueueRow};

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
    /// Fills while nobody is connected, as an offline session does. A durable one also keeps all that
    /// no member can be sent at once: in a member's queue it might be stranded on disk, or not be saved.
    backlog: Outbox,
    /// Held while the backlog waits for a member to catch up.
    ticket: Option<Ticket>,
    /// Whoever waits for any member, and so is let go by a new one.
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
            ticket: None,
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
        members.take_connected(session_key);
        members.offline.remove(&session_key);
        members.connected.is_empty() && members.offline.is_empty()
    }

    pub(super) fn end(&self, cx: &Context) {
        let (_, unsent) = self.members.lock().backlog.close(cx);
        self.report_lost(unsent, cx);
    }

    fn report_lost(&self, unsent: Vec<Delivery>, cx: &Context) {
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
        members.backlog.count_as_connected();
        members.ticket = None;
        self.drain(&mut members, cx, now);
    }

    pub(super) fn drain_backlog(&self, cx: &Context, now: Time) {
        self.drain(&mut self.members.lock(), cx, now);
    }

    /// Hands the backlog to connected members, as far as they take it.
    fn drain(&self, members: &mut Members, cx: &Context, now: Time) {
        if members.ticket.as_ref().is_some_and(|ticket| !ticket.is_called())
            || members.connected.is_empty()
        {
            return;
        }
        while let Some(index) = members.choose(cx) {
            let Some(Delivery { message, .. }) = members.backlog.take_first(cx) else { break };
            if message.has_expired(now) {
                cx.report_drop(&self.filter, message.topic(), DropCause::Expired);
            } else {
                let member = &members.connected[index];
                let terms = member.terms(&message.view(), self.id);
                member.session.lock().outbox.offer(&mut message.incoming(), terms, cx, now);
                members.next = index + 1;
            }
        }
        members.backlog.request_load(cx);
        members.backlog.release_waiters(cx);
        if let Some(journal) = cx.journal.as_ref().filter(|_| members.backlog.has_first()) {
            let ticket = Ticket::new(&Arc::new(Nudge(journal.clone(), self.id)).into());
            let hold = ticket.hold();
            members.ticket = Some(ticket);
            for index in members.candidates() {
                members.connected[index]
                    .session
                    .lock()
                    .outbox
                    .wake_when_caught_up(hold.clone(), cx);
            }
            members.waiters.push(hold);
        }
    }

    /// A group is saved from when it has a member that is.
    pub(super) fn make_durable(&self) {
        self.members.lock().backlog.make_durable(self.id.0.get());
    }

    pub(super) fn restore(&self, row: &QueueRow) {
        self.members.lock().backlog.restore(self.id.0.get(), row, Vec::new());
    }

    pub(super) fn collect_changes(
        &self,
        batch: &mut Batch,
        loads: &mut Vec<Load>,
        cx: &Context,
    ) -> bool {
        self.members.lock().backlog.collect_changes(std::iter::empty(), batch, loads, cx)
    }

    pub(super) fn accept_loaded(&self, load: Load, loaded: Loaded, cx: &Context, now: Time) {
        let left_over = self.members.lock().backlog.accept_loaded(load, loaded, cx, now);
        self.report_lost(left_over, cx);
    }

    pub(super) fn member_disconnected(&self, session_key: u64) {
        let mut members = self.members.lock();
        if let Some(member) = members.take_connected(session_key) {
            members.offline.insert(session_key, member);
        }
    }

    /// Finds a new home for a message that was waiting elsewhere.
    pub(super) fn take_back(&self, message: &Stored, cx: &Context, now: Time) {
        if message.has_expired(now) {
            return cx.report_drop(&self.filter, message.topic(), DropCause::Expired);
        }
        let mut incoming = message.incoming();
        let message = incoming.message;
        self.with_outbox(&message, true, cx, now, |outbox, terms| {
            outbox.offer(&mut incoming, terms, cx, now)
        });
    }

    /// Keeps a publisher waiting until any member has room, leaves or joins.
    pub(super) fn keep_waiting(&self, hold: Hold, size: usize, cx: &Context, now: Time) {
        let mut members = self.members.lock();
        let is_backlog_full = !members.backlog.is_empty();
        if is_backlog_full {
            members.backlog.keep_waiting(hold.clone(), now);
        }
        for index in members.candidates() {
            let outbox = &mut members.connected[index].session.lock().outbox;
            if !is_backlog_full && outbox.room_for(size, cx, now) != Room::Wait {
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
        now: Time,
        visit: impl FnOnce(&mut Outbox, Terms) -> R,
    ) -> R {
        let members = &mut *self.members.lock();
        let outcome = members.with_outbox(self.id, message, take_turn, cx, visit);
        if !members.backlog.is_empty() {
            self.drain(members, cx, now);
        }
        outcome
    }
}

/// Has the saving thread, which drains durable backlogs, look at a group again.
struct Nudge(Arc<Journal>, GroupId);

impl Wake for Nudge {
    fn wake(self: Arc<Self>) {
        self.0.nudge(self.1.0.get());
    }
}

impl Members {
    fn take_connected(&mut self, session_key: u64) -> Option<Subscriber> {
        let member = self.connected.swap_remove(&session_key);
        if self.connected.is_empty() {
            self.backlog.go_offline();
        }
        member
    }

    fn with_outbox<R>(
        &mut self,
        id: GroupId,
        message: &MessageRef<'_>,
        take_turn: bool,
        cx: &Context,
        visit: impl FnOnce(&mut Outbox, Terms) -> R,
    ) -> R {
        let Some(index) = self.choose(cx).filter(|_| self.backlog.is_empty()) else {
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

    /// The next member in turn that keeps up, or else, unless the backlog is durable, the one that is least behind.
    fn choose(&self, cx: &Context) -> Option<usize> {
        let mut best: Option<(usize, usize)> = None;
        for index in self.candidates() {
            match self.connected[index].session.lock().outbox.lag(cx) {
                0 => return Some(index),
                lag if best.is_none_or(|(least, _)| lag < least) => best = Some((lag, index)),
                _ => {}
            }
        }
        best.filter(|_| !self.backlog.is_durable()).map(|(_, index)| index)
    }
}
