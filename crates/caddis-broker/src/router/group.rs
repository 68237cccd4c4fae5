//! A shared subscription. Each message goes to one connected member, or waits for the first to return.

use std::sync::Arc;
use std::task::Wake;

use parking_lot::Mutex;

use super::members::{Choice, Members};
use super::subscriptions::Subscriber;
use crate::events::{Denial, DropCause};
use crate::message::{Budget, Delivery, GroupId, MessageRef, Stored, Terms, Time};
use crate::session::{Context, Hold, Holdings, Journal, Outbox, Room, Ticket};
use crate::store::{Batch, Load, Loaded, QueueRow};

pub(super) struct Group {
    pub(super) id: GroupId,
    pub(super) filter: Arc<str>,
    members: Mutex<Members>,
}

impl Group {
    pub(super) fn new(id: GroupId, filter: Arc<str>, budget: &Budget) -> Self {
        let members = Members::new(Outbox::new(filter.clone(), budget));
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

    pub(super) fn member(&self, session_key: u64) -> Option<Subscriber> {
        let members = self.members.lock();
        members.connected.get(&session_key).or(members.offline.get(&session_key)).cloned()
    }

    pub(super) fn holdings(&self) -> Holdings {
        self.members.lock().backlog.holdings()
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
        while let Some(message) = members.backlog.first().cloned() {
            let mut incoming = message.incoming();
            let topic = incoming.message.topic;
            let choice = members.choose(topic, cx);
            if let Ok(Choice::Backlog) = choice {
                break;
            }
            members.backlog.take_first(cx);
            match choice {
                _ if message.has_expired(now) => {
                    cx.report_drop(&self.filter, topic, DropCause::Expired)
                }
                Err(denial) => cx.report_drop(&self.filter, topic, DropCause::Withdrawn(denial)),
                Ok(choice) => {
                    let view = incoming.message;
                    members.with_outbox(choice, self.id, &view, true, |outbox, terms| {
                        outbox.offer(&mut incoming, terms, cx, now)
                    });
                }
            }
        }
        members.backlog.request_load(cx);
        members.backlog.release_waiters(cx);
        if let (Some(journal), Some(first)) = (&cx.journal, members.backlog.first()) {
            let ticket = Ticket::new(&Arc::new(Nudge(journal.clone(), self.id)).into());
            let hold = ticket.hold();
            for (_, mut member) in members.candidates(first.topic()) {
                member.outbox.wake_when_caught_up(hold.clone(), cx);
            }
            members.ticket = Some(ticket);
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
        self.offer(&message, cx, now, |outbox, terms| outbox.offer(&mut incoming, terms, cx, now));
    }

    /// Calls `give` with the outbox whose turn it is, or reports that no member may read the message.
    pub(super) fn offer(
        &self,
        message: &MessageRef<'_>,
        cx: &Context,
        now: Time,
        give: impl FnOnce(&mut Outbox, Terms),
    ) {
        if let Err(denial) = self.with_outbox(message, true, cx, now, give) {
            cx.report_drop(&self.filter, message.topic, DropCause::Denied(denial));
        }
    }

    /// Keeps a publisher waiting until any member has room, leaves or joins.
    pub(super) fn keep_waiting(
        &self,
        hold: Hold,
        message: &MessageRef<'_>,
        cx: &Context,
        now: Time,
    ) {
        let mut members = self.members.lock();
        let is_backlog_full = !members.backlog.is_empty();
        if is_backlog_full {
            members.backlog.keep_waiting(hold.clone(), now);
        }
        // It is whoever holds up the backlog that holds up the publisher.
        let topic = members.backlog.first().map_or(message.topic, Stored::topic);
        let mut is_held = is_backlog_full;
        for (_, mut member) in members.candidates(topic) {
            if !is_backlog_full && member.outbox.room_for(message.size(), cx, now) != Room::Wait {
                return;
            }
            member.outbox.keep_waiting(hold.clone(), now);
            is_held = true;
        }
        if is_held && !members.connected.is_empty() {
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
    ) -> Result<R, Denial> {
        let members = &mut *self.members.lock();
        let choice = members.choose(message.topic, cx)?;
        let choice = if members.backlog.is_empty() { choice } else { Choice::Backlog };
        let outcome = members.with_outbox(choice, self.id, message, take_turn, visit);
        if !members.backlog.is_empty() {
            self.drain(members, cx, now);
        }
        Ok(outcome)
    }
}

/// Has the saving thread, which drains durable backlogs, look at a group again.
struct Nudge(Arc<Journal>, GroupId);

impl Wake for Nudge {
    fn wake(self: Arc<Self>) {
        self.0.nudge(self.1.0.get());
    }
}
