//! One client's connection: bytes in, bytes out, and when it must next be looked at.
//!
//! A turn reads what has arrived, handles every whole packet in it, and then writes once. Reading
//! and writing never wait for each other.

mod alarm;
mod clock;
mod held;
mod reader;
mod serve;
mod tasks;
mod turns;
mod writer;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::events::CloseCause;
use crate::message::Time;
use crate::protocol::{Arrival, Client, Services};
use alarm::Alarm;
pub(crate) use clock::{Clock, Reading, next_multiple};
use reader::Reader;
pub(crate) use reader::cause_of;
pub(crate) use serve::serve;
pub(crate) use tasks::{TaskGuard, Tasks};
use turns::go_on_later;
pub use turns::note_worker_woke;
use writer::Writer;

/// How long a closed connection may take to write its last packets.
const FLUSH_TIME: Duration = Duration::from_secs(2);
/// How long it then reads on. Closing with unread input resets the connection, which can destroy
/// the DISCONNECT on its way.
const LINGER_TIME: Duration = Duration::from_millis(500);
/// A slow client may still be answering what came before the DISCONNECT. It gets that time this often again.
const MORE_LINGERING: u8 = 9;

/// What the connections of one broker share.
pub(crate) struct Shared {
    pub(crate) services: Arc<Services>,
    pub(crate) clock: Clock,
    pub(crate) tasks: Tasks,
    /// A timer may have fallen due before its time.
    pub(crate) timers_moved: Notify,
}

impl Shared {
    pub(crate) fn new(services: Arc<Services>) -> Self {
        Self {
            services,
            clock: Clock::start(),
            tasks: Tasks::default(),
            timers_moved: Notify::new(),
        }
    }

    /// When a chore that runs at this interval is next due.
    pub(crate) fn next_round(&self, interval: Duration) -> Instant {
        if self.services.router.cx.config.cluster.nats.is_empty() {
            Instant::now() + interval
        } else {
            next_multiple(interval)
        }
    }

    /// Has every client's credentials and rights looked at again.
    pub(crate) fn review(&self) {
        self.services.access.ask_for_review();
        self.tasks.wake_all();
    }

    /// Has every task end.
    pub(crate) fn begin_shutdown(&self) {
        self.services.router.begin_shutdown(self.clock.now());
        self.tasks.close();
    }
}

#[derive(Clone, Copy)]
enum Stage {
    Open,
    Flushing { until: Time },
    Lingering { until: Time, spare: u8 },
}

/// It has no clock and no timer, so a simulation can drive it as a task does.
pub(crate) struct Connection<S> {
    stream: S,
    client: Client,
    reader: Reader,
    writer: Writer,
    stage: Stage,
    alarm: Alarm,
    /// How far the clock had been moved on at the last turn.
    skipped: Duration,
    guard: TaskGuard,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    /// Its connect timeout runs from `began`.
    pub(crate) fn new(
        stream: S,
        arrival: Arrival,
        began: Reading,
        guard: TaskGuard,
        waker: &Waker,
    ) -> Self {
        guard.wake_at_shutdown(waker);
        let (opened_at, skipped) = began;
        Self {
            stream,
            client: Client::new(guard.shared().services.clone(), arrival, waker.clone(), opened_at),
            reader: Reader::default(),
            writer: Writer::default(),
            stage: Stage::Open,
            alarm: Alarm::default(),
            skipped,
            guard,
        }
    }

    /// Takes one turn. It is ready once when the connection begins to end, and then, after
    /// [`allow_end`](Self::allow_end), when it has ended.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, (now, skipped): Reading) -> Poll<()> {
        self.follow_clock(now, skipped);
        if let Some(Poll::Ready(step)) = self.client.auth_work().map(|work| work.as_mut().poll(cx))
        {
            self.client.finish_auth(step, now);
        }
        let poll = self.advance(cx, now);
        if poll.is_ready() && self.reader.may_end && self.writer.is_blocked() {
            self.client.journal().inspect(|journal| journal.forget(cx.waker()));
        }
        poll
    }

    pub(crate) fn allow_end(&mut self) {
        self.reader.may_end = true;
    }

    /// When it must be polled again at the latest.
    pub(crate) fn wake_at(&self) -> Option<Time> {
        self.alarm.wake_at()
    }

    #[cfg(test)]
    pub(crate) fn client(&mut self) -> &mut Client {
        &mut self.client
    }

    fn advance(&mut self, cx: &mut Context<'_>, now: Time) -> Poll<()> {
        let mut deadline = None;
        if let Stage::Open = self.stage {
            deadline = self.take_turn(cx, now);
            if !self.reader.may_end && (self.client.is_closed() || self.reader.has_ended()) {
                return Poll::Ready(());
            } else if self.client.is_closed() {
                self.reader.discard(&self.client);
                if self.guard.shared().services.router.has_stepped_down() {
                    self.writer.discard_uncommitted(&self.client);
                }
                self.stage = Stage::Flushing { until: now + FLUSH_TIME };
            }
        }
        if let Stage::Flushing { until } = self.stage {
            let is_flushed = self.writer.write(&mut self.stream, &mut self.client, cx, now);
            if is_flushed && Pin::new(&mut self.stream).poll_shutdown(cx).is_ready() {
                self.stage = Stage::Lingering { until: now + LINGER_TIME, spare: MORE_LINGERING };
            } else if now >= until
                || (self.reader.has_ended() && self.writer.waits_for_failing_disk(&self.client))
            {
                return Poll::Ready(());
            } else {
                // The client may not read until its own write has gone through.
                let _ = self.reader.poll_drain(&mut self.stream, cx);
                deadline = Some(until);
            }
        }
        if let Stage::Lingering { until, spare } = &mut self.stage {
            if self.reader.poll_drain(&mut self.stream, cx).is_ready() {
                return Poll::Ready(());
            } else if now >= *until {
                let is_talking = std::mem::take(&mut self.reader.has_drained);
                if !is_talking || *spare == 0 || self.guard.shared().tasks.is_closing() {
                    return Poll::Ready(());
                }
                (*until, *spare) = (now + LINGER_TIME, *spare - 1);
            }
            deadline = Some(*until);
        }
        self.alarm.set(deadline, now);
        Poll::Pending
    }

    /// A test may move the clock on. A connection's timeouts go by the time that really passes.
    fn follow_clock(&mut self, now: Time, skipped: Duration) {
        if skipped != self.skipped {
            let span = skipped - std::mem::replace(&mut self.skipped, skipped);
            self.client.skip(span, now);
            self.writer.skip(span);
            if let Stage::Flushing { until } | Stage::Lingering { until, .. } = &mut self.stage {
                *until = *until + span;
            }
            self.alarm = Alarm::default();
        }
    }

    /// Gives the client's next deadline.
    fn take_turn(&mut self, cx: &mut Context<'_>, now: Time) -> Option<Time> {
        let had_auth_work = self.client.auth_work().is_some();
        let shared = self.guard.shared();
        let was_congested = self.is_congested();
        let budget = &shared.services.router.cx.budget;
        let caught_up =
            was_congested || self.reader.read(&mut self.stream, &mut self.client, budget, cx, now);
        if shared.tasks.is_closing() {
            let is_replicated = shared.services.router.cx.is_replicated();
            let cause = if is_replicated { CloseCause::OwnerChanged } else { CloseCause::Shutdown };
            self.client.close(cause, now);
        }
        if self.client.is_closed() {
            return None;
        }

        self.writer.write(&mut self.stream, &mut self.client, cx, now);
        if was_congested && self.writer.wrote_at() == now {
            // It is the broker that does not listen, and the client is alive.
            self.client.note_arrival(now);
        }
        // What the client sent before it vanished still counts, and may not even show as readable
        // yet. So after a failed write it is the end of the input that closes the connection.
        let give_up_at = self
            .writer
            .failed_at()
            .filter(|_| !self.reader.is_paused())
            .map(|failed_at| failed_at + FLUSH_TIME);
        if caught_up
            && give_up_at.is_some_and(|give_up_at| now >= give_up_at)
            && let Some(error) = self.writer.take_error()
        {
            self.client.close(CloseCause::Network(error), now);
        }
        let has_new_auth_work = !had_auth_work && self.client.auth_work().is_some();
        if !caught_up || has_new_auth_work || (was_congested && !self.is_congested()) {
            go_on_later(cx);
        }
        let may_judge = self.alarm.may_judge(now);
        Time::earliest(self.client.tick(caught_up, may_judge, now), give_up_at)
    }

    fn is_congested(&self) -> bool {
        self.writer.is_blocked() && self.client.is_congested()
    }
}

/// A task that is cancelled, as when its runtime stops, must still let go of its session.
impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        if !self.client.is_closed() {
            self.client.close(CloseCause::Shutdown, self.guard.shared().clock.now());
        }
    }
}
