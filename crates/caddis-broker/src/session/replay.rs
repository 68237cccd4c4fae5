//! The retained messages that a new subscription is owed, as a place among them and not a copy.

use std::ops::{Bound, RangeInclusive};

use caddis_codec::QoS;

use super::State;
use crate::events::DropCause;
use crate::message::{Budget, Charge, Delivery, DeliveryOptions, Identifiers, Stored, Time};
use crate::queue::{Entry, Taken};
use crate::store::SessionChange;
use crate::transaction::Transaction;

pub(crate) struct Cursor {
    pub(crate) filter: Box<str>,
    /// Where in the order of topics to look next.
    pub(crate) from: Bound<String>,
    /// Messages that were retained after these reach the subscription live.
    pub(crate) serials: RangeInclusive<u64>,
    pub(crate) no_local: bool,
    /// Whether it has passed over a message for being too new.
    pub(crate) has_met_newer: bool,
}

impl Cursor {
    pub(crate) fn new(filter: &str, from: Bound<String>, last_serial: u64) -> Self {
        let serials = 0..=last_serial;
        Self { filter: filter.into(), from, serials, no_local: false, has_met_newer: false }
    }

    /// The first topic that it may still find.
    pub(crate) fn place(&self) -> String {
        match &self.from {
            Bound::Unbounded => String::new(),
            Bound::Included(topic) => topic.clone(),
            // No topic holds a null, so this sorts straight after it.
            Bound::Excluded(topic) => format!("{topic}\0"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    All,
    /// Leaves out what would go at a higher QoS. Such a replay is not saved.
    UpTo(QoS),
    /// It follows a replay that left some messages to arrive live, in case those are dropped.
    Missed,
}

pub(crate) struct Replay {
    pub(crate) cursor: Cursor,
    /// Its place in the queue.
    pub(super) place: u64,
    qos: QoS,
    identifiers: Identifiers,
    scope: Scope,
    /// The highest QoS at which a retained message has been dropped while it was pending.
    missed: Option<QoS>,
    has_moved: bool,
    _charge: Charge,
}

impl Replay {
    pub(crate) fn new(
        cursor: Cursor,
        scope: Scope,
        (qos, identifiers): (QoS, Identifiers),
        budget: &Budget,
    ) -> Self {
        let _charge = budget.charge(size_of::<Self>() + cursor.filter.len());
        Self { cursor, place: 0, qos, identifiers, scope, missed: None, has_moved: false, _charge }
    }
}

pub(crate) enum Step {
    Found(Stored),
    /// The cursor moved, and there may be more.
    Skipped,
    Done,
}

pub(crate) trait RetainedSource {
    /// Moves the cursor to the next match, or a short way towards it.
    fn step(&self, cursor: &mut Cursor, client_id: &str, now: Time) -> Step;

    /// The serial of the newest message.
    fn last_serial(&self) -> u64;
}

impl State {
    pub(crate) fn pending_replays(&self) -> usize {
        self.replays.len()
    }

    /// It comes after all that is queued now.
    pub(crate) fn add_replay(&mut self, replay: Replay) {
        self.note_missed();
        self.replays.push_back(Replay { place: self.queue.end(), ..replay });
    }

    /// Saves that the replay which was added last is owed.
    pub(crate) fn save_new_replay(&mut self, tx: &mut Transaction<'_>) {
        if let Some(Replay { cursor, .. }) = self.replays.back() {
            self.save_part(SessionChange::Replay(cursor.filter.clone(), Some(cursor.place())), tx);
        }
    }

    pub(crate) fn put_replays_last(&mut self) {
        self.replays.iter_mut().for_each(|replay| replay.place = self.queue.end());
    }

    /// Gives the number of replays that were looked at.
    pub(crate) fn end_unsubscribed_replays(&mut self, tx: &mut Transaction<'_>) -> usize {
        let pending = self.replays.len();
        for _ in 0..pending {
            match self.replays.pop_front() {
                Some(replay) if !self.subscriptions.contains_key(&replay.cursor.filter) => {
                    self.save_part(SessionChange::Replay(replay.cursor.filter, None), tx);
                }
                kept => self.replays.extend(kept),
            }
        }
        pending
    }

    fn note_missed(&mut self) {
        if let Some(qos) = self.queue.take_missed_retained() {
            self.replays.iter_mut().for_each(|replay| replay.missed = replay.missed.max(Some(qos)));
        }
    }

    /// For when the first replay's turn has come.
    pub(super) fn take_retained(
        &mut self,
        retained: &impl RetainedSource,
        tx: &mut Transaction<'_>,
    ) -> Taken {
        self.note_missed();
        let Some(replay) = self.replays.front_mut() else { return Taken::Nothing };
        if replay.scope == Scope::Missed {
            match replay.missed.take() {
                Some(qos) => replay.scope = Scope::UpTo(qos),
                None => self.end_replay(retained, tx),
            }
            return Taken::Skipped;
        }
        if !self.queue.has_window(replay.qos, tx.cx) {
            return Taken::Nothing;
        }

        let message = match retained.step(&mut replay.cursor, self.queue.name(), tx.now) {
            Step::Found(message) => message,
            Step::Skipped => return Taken::Skipped,
            Step::Done => {
                self.end_replay(retained, tx);
                return Taken::Skipped;
            }
        };
        let (qos, identifiers) = (replay.qos.min(message.qos()), replay.identifiers.clone());
        if matches!(replay.scope, Scope::UpTo(highest) if qos > highest) {
            return Taken::Skipped;
        }
        replay.has_moved = true;
        let denial = self.check_read(message.topic()).err().map(DropCause::Denied);
        if let Some(cause) = denial.or_else(|| tx.cx.refused_saved_text(&message)) {
            self.queue.report_drop(message.topic(), cause, tx);
            return Taken::Skipped;
        }

        let options = DeliveryOptions { qos, retain: true, identifiers, group: None };
        let packet_id = self.queue.pass_through(&mut message.incoming(), &options, tx);
        self.wait_for_queue();
        Taken::Entry(Entry { delivery: Delivery { message, options }, packet_id, is_resend: false })
    }

    fn end_replay(&mut self, retained: &impl RetainedSource, tx: &mut Transaction<'_>) {
        let Some(mut replay) = self.replays.pop_front() else { return };
        if replay.scope == Scope::All {
            self.save_part(SessionChange::Replay(replay.cursor.filter.clone(), None), tx);
        }
        if std::mem::take(&mut replay.cursor.has_met_newer) {
            let newer = replay.cursor.serials.end() + 1..=retained.last_serial();
            (replay.cursor.from, replay.cursor.serials) = (Bound::Unbounded, newer);
            self.add_replay(Replay { scope: Scope::Missed, ..replay });
        } else if self.replays.is_empty() {
            self.replays.shrink_to_fit();
        }
    }

    /// It is saved in one commit with the flights that it has started, so that QoS 2 stays exactly once.
    #[inline]
    pub(super) fn save_replay_progress(&mut self, tx: &mut Transaction<'_>) {
        if let Some(Replay { cursor, has_moved, scope: Scope::All, .. }) = self.replays.front_mut()
            && std::mem::take(has_moved)
            && self.queue.is_durable()
        {
            let change = SessionChange::Replay(cursor.filter.clone(), Some(cursor.place()));
            self.save_part(change, tx);
        }
    }
}
