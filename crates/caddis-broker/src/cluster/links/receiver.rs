//! The end of a link that publishes. Its mark is committed with the deliveries, and only then answered.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use bytes::{Buf, Bytes};

use super::frame::{self, Answer};
use super::{Buffers, End, Ended};
use crate::message::{Charge, Publisher, Time};
use crate::router::{Backpressure, Inbox, Published, Route, Router};
use crate::store::Decoder;
use crate::transaction::{CommitToken, CommitWait, Condition, Ticket, Transaction};

/// Deliveries and the like in one step, after which other tasks get their turn.
const WORK_AT_ONCE: usize = 32 * 1024;
/// A delay is over once the link has not had to wait for this long.
const CAUGHT_UP_AFTER: Duration = Duration::from_secs(2);

/// A frame of entries that is not finished.
struct Batch {
    rest: Bytes,
    length: usize,
    end: u64,
    watermark: u64,
    /// One moment on the sender's clock and on this one.
    clocks: (Time, Time),
    /// The same on the sender's calendar.
    sent_at: u64,
    _charge: Charge,
}

/// A subscriber with a full queue has held the link up, again and again.
struct Delay {
    since: Time,
    /// When it last let the link go on.
    resumed_at: Time,
    subscriber: Option<u64>,
    affects_others: bool,
}

pub(crate) struct Receiver {
    from: u16,
    link: u64,
    batches: VecDeque<Batch>,
    /// Where the next frame of entries must begin.
    expected: u64,
    done: Answer,
    /// Each goes once its commit is done.
    answers: VecDeque<(CommitToken, Answer)>,
    commit_wait: CommitWait,
    ticket: Option<Ticket>,
    delay: Option<Delay>,
    publisher: Option<Arc<Publisher>>,
}

impl Receiver {
    /// Nothing if that partition has had a later owner than that of `epoch`.
    pub(crate) fn new(router: &Router, from: u16, epoch: u64) -> Option<Self> {
        let peers = router.peers.as_ref().filter(|it| it.others().any(|other| other == from))?;
        let (batches, done, answers, commit_wait, ticket, delay, publisher) = Default::default();
        let link = peers.inbox(from).open(epoch)?;
        Some(Self {
            from,
            link,
            batches,
            expected: 0,
            done,
            answers,
            commit_wait,
            ticket,
            delay,
            publisher,
        })
    }

    fn take_interests(
        &mut self,
        mut input: Decoder<'_>,
        (router, inbox): (&Router, &mut Inbox),
        tx: &mut Transaction<'_>,
    ) -> Result<(), Ended> {
        let (flags, serial) = (input.number::<u8>()?, input.number()?);
        if flags & frame::FIRST != 0 {
            router.begin_interests(self.from, inbox);
            // The epoch, before anything that a deposed owner could undo.
            inbox.save(self.from, tx);
        }
        while !input.0.is_empty() {
            router.note_interest(self.from, inbox, frame::announcement(&mut input)?, tx);
        }
        if flags & frame::LAST != 0 {
            router.end_interests(self.from, inbox, tx);
            inbox.save(self.from, tx);
        }
        self.done.serial = self.done.serial.max(serial);
        Ok(())
    }

    fn add_batch(&mut self, body: &Bytes, tx: &Transaction<'_>) -> Result<(), Ended> {
        let mut input = Decoder(body);
        let (start, end, watermark): (u64, _, _) =
            (input.number()?, input.number()?, input.number()?);
        if start != std::mem::replace(&mut self.expected, end) {
            return Err(Ended::Gap);
        }
        let clocks = (input.time()?.ok_or(Ended::Unreadable)?, tx.now);
        let sent_at = input.number()?;
        let (rest, length) = (body.slice(body.len() - input.0.len()..), body.len());
        let _charge = tx.cx.budget.charge(length);
        self.batches.push_back(Batch { rest, length, end, watermark, clocks, sent_at, _charge });
        Ok(())
    }

    fn publish(
        &mut self,
        (router, inbox): (&Router, &mut Inbox),
        waker: &Waker,
        tx: &mut Transaction<'_>,
    ) -> Result<(), Ended> {
        let mut route = Route::for_peer();
        while let Some(batch) = self.batches.front_mut() {
            if batch.rest.is_empty() {
                inbox.watermark = inbox.watermark.max(batch.watermark);
                (self.done.end, self.done.bytes) =
                    (batch.end, self.done.bytes + batch.length as u64);
                self.batches.pop_front();
                continue;
            } else if self.ticket.as_ref().is_some_and(|ticket| !ticket.is_called()) {
                return Ok(());
            } else if tx.work >= WORK_AT_ONCE {
                waker.wake_by_ref();
                return Ok(());
            }
            let mut input = Decoder(&batch.rest);
            let (mark, audience) = (input.number::<u64>()?, frame::audience(&mut input)?);
            let mut raw = input.message()?;
            if mark == 0 || mark > inbox.mark {
                let (theirs, ours) = batch.clocks;
                raw.message.expires_at = raw.message.expires_at.map(|at| ours + at.since(theirs));
                let stored = raw.store(&mut self.publisher, &tx.cx.budget);
                let has_waited = self.ticket.take().is_some();
                self.delay.iter_mut().filter(|_| has_waited).for_each(|it| it.resumed_at = tx.now);
                let backpressure =
                    if has_waited { Backpressure::Waited } else { Backpressure::Wait };
                let published = router.publish_from_peer(
                    (&stored, audience),
                    backpressure(waker),
                    &mut route,
                    tx,
                );
                if let Published::Wait(ticket) = published {
                    let queued = batch.sent_at.saturating_sub(stored.envelope().arrived_at);
                    let age = Duration::from_micros(queued).saturating_add(tx.now.since(ours));
                    self.wait(ticket, (route.only_key(), age), tx);
                    return Ok(());
                }
                if let Some(delay) = self.delay.as_mut().filter(|_| route.len() > 0) {
                    delay.affects_others |= route.only_key() != delay.subscriber;
                }
                inbox.mark = inbox.mark.max(mark);
            }
            tx.work += 1;
            batch.rest.advance(batch.rest.len() - input.0.len());
        }
        Ok(())
    }

    /// What lies behind the message may be as old as that is. Part of its age may be an outage's.
    fn wait(
        &mut self,
        ticket: Ticket,
        (subscriber, age): (Option<u64>, Duration),
        tx: &Transaction<'_>,
    ) {
        let timeout = tx.cx.config.queue.stall_timeout;
        self.delay
            .take_if(|it| tx.now >= it.resumed_at + CAUGHT_UP_AFTER || it.subscriber != subscriber);
        let delay = self.delay.get_or_insert(Delay {
            since: tx.now,
            resumed_at: tx.now,
            subscriber,
            affects_others: false,
        });
        if delay.affects_others {
            ticket.note_delays_others();
            if age.min(tx.now.since(delay.since)) >= timeout {
                ticket.note_overdue();
            }
        }
        self.ticket = Some(ticket);
    }
}

impl End for Receiver {
    fn step(
        &mut self,
        router: &Router,
        buffers: &mut Buffers,
        waker: &Waker,
        now: Time,
    ) -> Result<(), Ended> {
        let peers = router.peers.as_deref().ok_or(Ended::Unreadable)?;
        let mut tx = router.cx.begin(now);
        let mut inbox = peers.inbox(self.from);
        if inbox.link != self.link {
            return Err(Ended::Replaced);
        }
        let (before, mark) = (self.done, inbox.mark);
        while let Some((kind, body)) = frame::next(&mut buffers.input) {
            match kind {
                frame::INTERESTS => {
                    let taken = self.take_interests(Decoder(&body), (router, &mut inbox), &mut tx);
                    router.save_filters(self.from, &mut inbox, &mut tx);
                    taken?
                }
                frame::ENTRIES => self.add_batch(&body, &tx)?,
                frame::FIGURES => {
                    inbox.figures = Some((now, Decoder(&body).list(Decoder::number)?))
                }
                _ => return Err(Ended::Unreadable),
            }
        }
        let outcome = self.publish((router, &mut inbox), waker, &mut tx);
        if inbox.mark != mark {
            inbox.save(self.from, &mut tx);
        }
        let token = inbox.last_commit();
        drop(inbox);
        drop(tx);
        outcome?;

        if self.done != before {
            self.answers.retain(|(other, _)| *other != token);
            self.answers.push_back((token, self.done));
        }
        while let Some((token, answer)) = self.answers.front()
            && self
                .commit_wait
                .poll(router.cx.journal.as_ref(), &Condition::new(*token), waker, now)
                .is_ready()
        {
            answer.put(&mut buffers.output);
            self.answers.pop_front();
        }
        Ok(())
    }
}
