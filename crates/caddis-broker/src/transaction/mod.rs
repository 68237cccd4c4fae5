//! Transactions: the one way to change the router's state.
//!
//! State changes in memory first. Whatever is lasting is also recorded in the transaction, whose
//! changes are saved together or not at all. No I/O and no code of an embedder runs within one.

mod context;
mod journal;
#[cfg(test)]
mod model_check;
mod ticket;
mod token;
mod watch;

/// What the journal is built from. The model check builds it from loom's types.
mod sync {
    pub(super) use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

    pub(super) use parking_lot::{Condvar, Mutex, MutexGuard};
}

use std::task::Waker;

use crate::events::{DropCause, Event};
use crate::message::{Time, thread_index};
use crate::store::Change;
pub(crate) use context::{Context, Memory, Saving, store_capacity};
use journal::Appender;
pub(crate) use journal::Next;
pub(crate) use ticket::{Hold, Ticket, Waiters};
pub(crate) use token::{CommitToken, CommitWait, Condition, Flights, Urgency, Version};
pub(crate) use watch::Watch;

pub(crate) type Journal = journal::Journal<Change>;
pub(crate) type Batch = journal::Batch<Change>;

pub(crate) struct Transaction<'a> {
    pub(crate) cx: &'a Context,
    pub(crate) now: Time,
    /// The deliveries, trie nodes and other steps that it has taken, by which its caller takes turns.
    pub(crate) work: usize,
    /// There with storage.
    appender: Option<Appender<'a, Change>>,
    token: CommitToken,
    /// There if the answers can go as soon as the subscribers have answered, with who is woken then.
    watched: Option<(&'a Waker, Option<Box<Flights>>)>,
    /// The address of the last message that was counted as unsaved.
    last_message: usize,
    drops: Option<Box<Drops>>,
    began_in_panic: bool,
}

/// Drops that are reported when the transaction ends.
#[derive(Default)]
struct Drops {
    /// Each one's client id and topic.
    text: String,
    /// The lengths of those two, the cause and the count.
    list: Vec<(usize, usize, DropCause, u64)>,
}

impl<'a> Transaction<'a> {
    #[inline]
    fn begin(cx: &'a Context, now: Time) -> Self {
        let appender = cx.journal.as_ref().map(|journal| journal.begin(thread_index()));
        let began_in_panic = appender.is_some() && std::thread::panicking();
        let (token, last_message, drops) = (CommitToken::NONE, 0, None);
        Self {
            cx,
            now,
            work: 0,
            watched: None,
            appender,
            token,
            last_message,
            drops,
            began_in_panic,
        }
    }

    /// Ends it, and gives what the answer to its request must wait for.
    #[inline]
    #[must_use]
    pub(crate) fn commit(self) -> CommitToken {
        self.token
    }

    /// From here on, its answers wait for the QoS 1 flights that it starts to be either committed or
    /// acknowledged. `earlier` has those of answers that will leave with them.
    #[inline]
    pub(crate) fn watch_flights(&mut self, waker: &'a Waker, earlier: Option<Box<Flights>>) {
        self.watched = Some((waker, earlier));
    }

    /// Ends a transaction that watches its flights. Its answers must wait for both results.
    #[inline]
    #[must_use]
    pub(crate) fn commit_watched(mut self) -> (CommitToken, Option<Box<Flights>>) {
        (self.token, self.watched.take().and_then(|(_, flights)| flights))
    }

    /// For a QoS 1 flight that is about to be recorded. With a watch, that record can be `unawaited`.
    #[inline]
    pub(crate) fn watch_flight(&mut self) -> Option<Watch> {
        let commit = self.appender.as_ref()?.commit();
        let (waker, flights) = self.watched.as_mut()?;
        let flights =
            flights.get_or_insert_with(|| Box::new(Flights { watch: Watch::new(waker), commit }));
        flights.commit = commit;
        Some(flights.watch.share())
    }

    /// Records a change to the thing that `version` belongs to, whose lock the caller holds.
    #[inline]
    pub(crate) fn record(&mut self, version: &mut Version, change: Change) {
        let Some(appender) = &mut self.appender else { return };
        // A message for many queues is in memory once.
        let held = change.message().map_or(0, |message| {
            let is_new = self.last_message != message.address();
            self.last_message = message.address();
            if is_new { message.size() } else { 0 }
        });
        let urgency = match &change {
            Change::Read(_) => Urgency::Now,
            // A client that has said DISCONNECT expects no will, though it gets no answer.
            Change::Session(..) => Urgency::Grouped,
            Change::Retained(message) if message.qos() == caddis_codec::QoS::AtMostOnce => {
                Urgency::Eventually
            }
            _ => Urgency::Soon,
        };
        let bytes = (change.heap_size(), held);
        appender.push(version, change, bytes, urgency);
        self.token = appender.commit();
    }

    /// By which the next change can be retracted.
    #[inline]
    pub(crate) fn next_index(&self) -> u32 {
        self.appender.as_ref().map_or(0, |appender| appender.next_index() as u32)
    }

    /// Takes back a change that no longer needs saving, unless a commit or another thread has it.
    /// `is_it` must know it from any other that may be at its index.
    #[inline]
    pub(crate) fn retract(&mut self, index: u32, is_it: impl FnOnce(&Change) -> bool) -> bool {
        self.appender.as_mut().is_some_and(|appender| appender.retract(index as usize, is_it))
    }

    /// The commit that will hold its changes.
    #[inline]
    pub(crate) fn own_commit(&self) -> CommitToken {
        self.appender.as_ref().map_or(CommitToken::NONE, Appender::commit)
    }

    /// The answer vouches for an earlier change too.
    pub(crate) fn depend_on(&mut self, token: CommitToken) {
        self.token.raise(token);
    }

    /// In a cluster the answer waits for a commit even if nothing has changed. Only a commit proves
    /// that this node is still the owner, and so knew every session and subscription.
    #[inline]
    pub(crate) fn confirm_ownership(&mut self) {
        if let Some(appender) = self.appender.as_ref().filter(|it| it.is_replicated()) {
            self.token.raise(appender.commit());
        }
    }

    /// What `work` changes is saved as usual, but no answer vouches for it or waits for it.
    #[inline]
    pub(crate) fn unawaited<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        self.awaited_if(false, work)
    }

    #[inline(always)]
    pub(crate) fn awaited_if<R>(
        &mut self,
        is_awaited: bool,
        work: impl FnOnce(&mut Self) -> R,
    ) -> R {
        let before =
            (!is_awaited && self.appender.is_some()).then(|| (self.token, self.watched.take()));
        let result = work(self);
        if let Some(before) = before {
            (self.token, self.watched) = before;
        }
        result
    }

    /// Whether so much is unsaved that clients must wait before they add to it.
    #[inline]
    pub(crate) fn is_backed_up(&self) -> bool {
        self.appender.as_ref().is_some_and(|appender| appender.halves_used() >= 2)
    }

    /// The same for the broker's own work, which leaves room for clients.
    pub(crate) fn is_busy(&self) -> bool {
        self.appender.as_ref().is_some_and(|appender| appender.halves_used() >= 1)
    }

    /// Keeps the ticket's owner waiting until the next commit.
    pub(crate) fn wait_for_room(&self, ticket: &Ticket) {
        if let Some(journal) = &self.cx.journal {
            journal.wait_for_room(ticket.hold());
        }
    }

    /// A ticket for the next commit, if the journal is backed up.
    pub(crate) fn ticket_if_backed_up(&self, waker: &Waker) -> Option<Ticket> {
        self.is_backed_up().then(|| Ticket::new(waker)).inspect(|ticket| self.wait_for_room(ticket))
    }

    /// In a cluster, a ticket for the next commit unless that of `token` is done.
    pub(crate) fn ticket_until_confirmed(
        &self,
        token: CommitToken,
        waker: &Waker,
    ) -> Option<Ticket> {
        let journal =
            self.cx.journal.as_ref().filter(|it| it.is_replicated() && !it.is_committed(token))?;
        let ticket = Ticket::new(waker);
        journal.wait_for_room(ticket.hold());
        Some(ticket)
    }

    pub(crate) fn report_drop(&mut self, client_id: &str, topic: &str, cause: DropCause) {
        self.report_drops(client_id, topic, cause, 1);
    }

    /// `topic` is that of one of them, or empty if none is known.
    pub(crate) fn report_drops(
        &mut self,
        client_id: &str,
        topic: &str,
        cause: DropCause,
        count: u64,
    ) {
        if self.appender.is_none() {
            return self.cx.report(&Event::Dropped { client_id, topic, cause, count });
        }
        let drops = self.drops.get_or_insert_default();
        drops.text.extend([client_id, topic]);
        drops.list.push((client_id.len(), topic.len(), cause, count));
    }

    #[cold]
    fn report_deferred(&self, drops: Drops) {
        let mut text = drops.text.as_str();
        for (id_length, topic_length, cause, count) in drops.list {
            let (client_id, topic);
            (client_id, text) = text.split_at(id_length);
            (topic, text) = text.split_at(topic_length);
            self.cx.report(&Event::Dropped { client_id, topic, cause, count });
        }
    }
}

impl Drop for Transaction<'_> {
    #[inline]
    fn drop(&mut self) {
        let Some(appender) = self.appender.take() else { return };
        if std::thread::panicking() && !self.began_in_panic {
            // Half of its changes must never be saved.
            self.cx.fail("a panic interrupted a change to the broker's state".to_owned());
        }
        drop(appender);
        if let Some(drops) = self.drops.take() {
            self.report_deferred(*drops);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::journal::{Journal, Settings};
    use super::*;
    use crate::message::Budget;

    #[test]
    fn change_can_be_retracted_only_in_its_own_shard_and_until_it_is_sealed() {
        let delays = [Duration::ZERO; 3];
        let settings = Settings {
            shards: 2,
            max_unsaved: 1 << 20,
            sync_interval: None,
            is_replicated: false,
            delays,
        };
        let journal = Journal::new(settings, &Budget::new(1 << 20));
        let mut version = Version::default();
        let mut push = |thread, change: char| {
            let mut appender = journal.begin(thread);
            let index = appender.next_index();
            appender.push(&mut version, change, (0, 0), Urgency::Soon);
            index
        };
        let retract = |thread, index, it| journal.begin(thread).retract(index, |each| *each == it);

        let [a, b, _] = [push(0, 'a'), push(0, 'b'), push(1, 'c')];
        assert!(!retract(1, a, 'a') && retract(0, b, 'b') && !retract(0, b, 'b'));
        assert_eq!(journal.seal().changes(), [&'a', &'c']);
        push(0, 'd');
        assert!(!retract(0, a, 'a'));
        assert_eq!(journal.seal().changes(), [&'d']);
    }
}
