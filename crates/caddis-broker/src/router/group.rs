//! A shared subscription. Each message goes to one member that has room, or waits for the first that does.

use std::sync::Arc;

use caddis_codec::QoS;
use parking_lot::Mutex;

use super::members::{Choice, Members, SAMPLE};
use super::peers::{Spread, for_group};
use super::publish::Recipient;
use super::subscriptions::Subscriber;
use super::{Peers, Router};
use crate::events::{Denial, DropCause};
use crate::message::{DeliveryOptions, GroupId, MessageRef, Stored};
use crate::queue::{Leftovers, Queue, QueueStats, Room, least_pace};
use crate::store::{Loaded, QueueRow, Wanted};
use crate::transaction::{Hold, Transaction};

pub(super) struct Group {
    pub(super) id: GroupId,
    pub(super) filter: Arc<str>,
    peers: Option<Arc<Peers>>,
    state: Mutex<State>,
}

struct State {
    members: Members,
    /// What no member can be sent at once.
    backlog: Queue,
    spread: Spread,
    /// Where the backlog began at the last review, and whether no member here has taken any since.
    reviewed_head: Option<u64>,
    is_stuck: bool,
}

impl State {
    /// How many members here take messages.
    fn weight(&self) -> u32 {
        if self.is_stuck { 0 } else { self.members.connected() as u32 }
    }
}

impl Group {
    pub(super) fn new(id: GroupId, filter: Arc<str>, router: &Router) -> Self {
        let (members, spread, reviewed_head, is_stuck) = Default::default();
        let backlog = Queue::new(filter.clone(), &router.cx);
        let state = State { members, backlog, spread, reviewed_head, is_stuck };
        Self { id, filter, peers: router.peers.clone(), state: Mutex::new(state) }
    }

    /// Another partition has members, of which so many take messages. `resume` must follow.
    pub(super) fn join_remotely(&self, partition: u16, weight: u32) {
        self.state.lock().spread.set(partition, Some(weight));
    }

    pub(super) fn resume(&self, tx: &mut Transaction<'_>) {
        self.follow_members(&mut self.state.lock(), tx);
    }

    /// True if no member is left anywhere.
    pub(super) fn leave_remotely(&self, partition: u16, tx: &mut Transaction<'_>) -> bool {
        let mut state = self.state.lock();
        state.spread.set(partition, None);
        self.is_deserted(&mut state, tx)
    }

    fn is_deserted(&self, state: &mut State, tx: &mut Transaction<'_>) -> bool {
        let is_deserted = state.members.is_empty() && state.spread.is_empty();
        if !is_deserted {
            self.follow_members(state, tx);
        }
        is_deserted
    }

    /// The backlog counts as connected while a member is, in any partition.
    fn follow_members(&self, state: &mut State, tx: &mut Transaction<'_>) {
        if state.members.connected() > 0 || state.spread.has_weight() {
            state.backlog.attach(0);
            self.drain(state, tx);
        } else if state.backlog.is_connected() {
            state.backlog.go_offline(tx);
        }
    }

    fn announce_weight(&self, state: &State) {
        self.peers.iter().for_each(|peers| peers.set_weight(&self.filter, state.weight(), None));
    }

    /// Called about once a second. Members that take nothing leave their share to other partitions.
    pub(super) fn review(&self, tx: &mut Transaction<'_>) {
        let (state, Some(peers)) = (&mut *self.state.lock(), &self.peers) else { return };
        let head = (!state.backlog.is_idle()).then(|| state.backlog.head());
        let has_stood = std::mem::replace(&mut state.reviewed_head, head) == head && head.is_some();
        let was_stuck = state.is_stuck;
        state.is_stuck =
            (was_stuck || has_stood) && state.spread.has_weight() && !state.members.any_is_ready();
        peers.set_weight(
            &self.filter,
            state.weight(),
            (was_stuck == state.is_stuck).then_some(tx.now),
        );
        self.drain(state, tx);
    }

    /// Replaces a member's options, or adds it. A new member counts as offline until it is connected.
    pub(super) fn join(&self, member: Subscriber) {
        self.state.lock().members.insert(member);
    }

    pub(super) fn member(&self, session_key: u64) -> Option<Subscriber> {
        self.state.lock().members.get(session_key).cloned()
    }

    pub(super) fn stats(&self) -> QueueStats {
        self.state.lock().backlog.stats()
    }

    /// Whether it has a connected member, and if so whether publishers wait for it.
    pub(super) fn is_awaited(&self) -> Option<bool> {
        let backlog = &mut self.state.lock().backlog;
        backlog.is_connected().then(|| backlog.is_awaited())
    }

    /// True if that was the last member.
    pub(super) fn leave(&self, session_key: u64, tx: &mut Transaction<'_>) -> bool {
        let mut state = self.state.lock();
        state.members.remove(session_key);
        self.announce_weight(&state);
        self.is_deserted(&mut state, tx)
    }

    pub(super) fn close(&self, tx: &mut Transaction<'_>) -> Leftovers {
        self.state.lock().backlog.close(tx)
    }

    pub(super) fn member_connected(&self, session_key: u64, tx: &mut Transaction<'_>) {
        let mut state = self.state.lock();
        state.members.set_ready(session_key);
        state.is_stuck = false;
        self.announce_weight(&state);
        self.follow_members(&mut state, tx);
    }

    pub(super) fn member_caught_up(&self, session_key: u64, tx: &mut Transaction<'_>) {
        let mut state = self.state.lock();
        state.members.set_caught_up(session_key);
        if std::mem::take(&mut state.is_stuck) {
            self.announce_weight(&state);
        }
        self.drain(&mut state, tx);
    }

    pub(super) fn member_disconnected(&self, session_key: u64, tx: &mut Transaction<'_>) {
        let mut state = self.state.lock();
        if let Some(member) = state.members.remove(session_key) {
            state.members.insert(member);
            self.announce_weight(&state);
            self.follow_members(&mut state, tx);
        }
    }

    /// Hands the backlog to connected members, as far as they take it.
    fn drain(&self, state: &mut State, tx: &mut Transaction<'_>) {
        let hands_on = state.weight() == 0;
        let State { members, backlog, spread, .. } = state;
        while backlog.is_connected()
            && let Some(message) = backlog.front().map(|first| first.message.clone())
        {
            let mut incoming = message.incoming();
            let view = incoming.message;
            let choice = members.choose(view.topic, self.id, tx.cx);
            if let Some(peers) = self.peers.as_ref().filter(|_| hands_on || choice.is_err())
                && let Some(to) = spread.choose(0, 0, true)
            {
                let mut outbox = peers.outbox(to);
                // The next review goes on.
                if outbox.queue.room_for(message.size(), tx) == Room::Wait {
                    break;
                }
                let denied_at = u64::from(choice.is_err()) << peers.own.number;
                backlog.pop(tx);
                tx.work += 1;
                outbox.push(&mut incoming, &for_group(view.qos, self.id, denied_at), tx);
                continue;
            }
            if let Ok(Choice::Backlog) = choice {
                break;
            }
            backlog.pop(tx);
            tx.work += 1;
            match choice.map(|choice| members.chosen(choice, true)) {
                _ if message.has_expired(tx.now) => {
                    backlog.report_drop(view.topic, DropCause::Expired, tx)
                }
                Err(denial) => backlog.report_drop(view.topic, DropCause::Withdrawn(denial), tx),
                Ok(None) => {}
                Ok(Some(member)) => {
                    let (mut state, options) =
                        (member.session.lock(), member.options(&view, self.id));
                    // Or else a crash could give it to a second member.
                    if options.qos == QoS::ExactlyOnce {
                        state.wait_for(backlog.last_commit());
                    }
                    state.offer(&mut incoming, &options, tx);
                }
            }
        }
        backlog.read_ahead(tx);
        backlog.release_waiters(tx.cx);
    }

    /// A group is saved from when it has a member that is.
    pub(super) fn make_durable(&self, tx: &mut Transaction<'_>) {
        self.state.lock().backlog.make_durable(self.id.0.get(), tx);
    }

    pub(super) fn restore(&self, row: &QueueRow) {
        self.state.lock().backlog.restore(row);
    }

    pub(super) fn accept_loaded(
        &self,
        wanted: &Wanted,
        loaded: Loaded,
        tx: &mut Transaction<'_>,
    ) -> Option<Leftovers> {
        let mut state = self.state.lock();
        let leftovers = state.backlog.accept_loaded(wanted, loaded, tx);
        self.drain(&mut state, tx);
        leftovers
    }

    /// Finds a new home for a message that was waiting elsewhere.
    pub(super) fn take_back(&self, message: &Stored, tx: &mut Transaction<'_>) {
        if message.has_expired(tx.now) {
            return tx.report_drop(&self.filter, message.topic(), DropCause::Expired);
        }
        let mut incoming = message.incoming();
        let view = incoming.message;
        self.offer(&view, None, tx, |mut recipient, options, tx| {
            recipient.offer(&mut incoming, options, tx)
        });
    }

    /// Calls `give` with whose turn it is, or reports that no member may read the message.
    pub(super) fn offer(
        &self,
        message: &MessageRef<'_>,
        from_peer: Option<u64>,
        tx: &mut Transaction<'_>,
        give: impl FnOnce(Recipient<'_>, &DeliveryOptions, &mut Transaction<'_>),
    ) {
        if let Err(denial) = self.with_recipient(message, (true, from_peer), tx, give) {
            tx.report_drop(&self.filter, message.topic, DropCause::Denied(denial));
        }
    }

    /// Keeps a publisher waiting for the backlog. It is the members that hold that up, so they are timed.
    pub(super) fn keep_waiting(&self, hold: Hold, tx: &mut Transaction<'_>) {
        let State { members, backlog, .. } = &mut *self.state.lock();
        if backlog.is_idle() {
            return;
        }
        let pace = least_pace(backlog.stats().queued) / members.connected().max(1);
        for member in members.behind.values().take(SAMPLE) {
            member.session.lock().keep_waiting(hold.clone(), Some(pace), tx);
        }
        backlog.keep_waiting(hold, None, tx);
    }

    /// Calls `visit` with where the message would go. `take_turn` moves the rotation on. `from_peer` is
    /// as in a route.
    pub(super) fn with_recipient<R>(
        &self,
        message: &MessageRef<'_>,
        (take_turn, from_peer): (bool, Option<u64>),
        tx: &mut Transaction<'_>,
        visit: impl FnOnce(Recipient<'_>, &DeliveryOptions, &mut Transaction<'_>) -> R,
    ) -> Result<R, Denial> {
        let state = &mut *self.state.lock();
        let choice = state.members.choose(message.topic, self.id, tx.cx);
        if let Some(peers) = &self.peers {
            let weight = if choice.is_ok() { state.weight() } else { 0 };
            let denied_at = from_peer.unwrap_or(0) | u64::from(choice.is_err()) << peers.own.number;
            // With no member here, it must not overtake a backlog that is being handed on.
            let may_leave = if weight > 0 {
                from_peer.is_none()
            } else {
                state.backlog.is_idle() || choice.is_err()
            };
            if may_leave && let Some(to) = state.spread.choose(weight, denied_at, take_turn) {
                let options = for_group(message.qos, self.id, denied_at);
                return Ok(visit(Recipient::Link(&mut peers.outbox(to)), &options, tx));
            }
        }
        let choice = choice?;
        let choice = if state.backlog.is_idle() { choice } else { Choice::Backlog };
        if let Some(member) = state.members.chosen(choice, take_turn) {
            let options = member.options(message, self.id);
            return Ok(visit(Recipient::Session(&mut member.session.lock()), &options, tx));
        }

        // Members that take only QoS 0 make no publisher wait.
        let highest = state.members.behind.values().take(SAMPLE).map(|it| it.options.qos).max();
        let is_lossy = highest == Some(QoS::AtMostOnce) && !state.backlog.is_durable();
        let qos = if is_lossy { QoS::AtMostOnce } else { message.qos };
        let options = DeliveryOptions { qos, ..DeliveryOptions::default() };
        let outcome = visit(Recipient::Backlog(&mut state.backlog), &options, tx);
        self.drain(state, tx);
        Ok(outcome)
    }
}
