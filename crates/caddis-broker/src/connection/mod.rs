//! One Tokio task a client: bytes in, bytes out, one timer.
//!
//! A turn reads what has arrived, handles every whole packet in it, and then writes once. Reading
//! and writing never wait for each other.

mod clock;
mod held;
mod reader;
mod roster;
mod turns;
mod writer;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::coop::unconstrained;
use tokio::time::Sleep;

use crate::events::CloseCause;
use crate::message::Time;
use crate::protocol::{Arrival, Client, Services};
use crate::session::Journal;
pub(crate) use clock::{Clock, Reading};
use reader::Reader;
pub(crate) use roster::{Roster, Seat};
pub use turns::note_worker_woke;
use turns::{go_on_later, is_out_of_turn};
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
    pub(crate) roster: Roster,
}

impl Shared {
    /// Has every client's credentials and rights looked at again.
    pub(crate) fn review(&self) {
        self.services.access.ask_for_review();
        self.roster.wake_all();
    }
}

#[derive(Clone, Copy)]
enum Stage {
    Open,
    Flushing { until: Time },
    Lingering { until: Time, spare: u8 },
}

struct Connection<S> {
    stream: S,
    client: Client,
    reader: Reader,
    writer: Writer,
    stage: Stage,
    /// What the timer is set to.
    alarm: Option<Time>,
    /// How far the clock had been moved on at the last turn.
    skipped: Duration,
    seat: Seat,
}

/// A connection needs its task's waker. What it is made from shares its room in that task.
#[expect(clippy::large_enum_variant)]
enum Life<S> {
    Unstarted(Option<(S, Arrival, Reading, Seat)>),
    Running(Connection<S>),
}

/// Serves one client until it has gone, or the broker stops. Its connect timeout runs from `began`.
pub(crate) fn serve<S>(
    stream: S,
    arrival: Arrival,
    began: Reading,
    shared: &Arc<Shared>,
) -> impl Future<Output = ()> + use<S>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    // The seat is taken before the task first runs, so that a shutdown waits for it too.
    let mut life = Life::Unstarted(Some((stream, arrival, began, Seat::take(shared))));
    async move {
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        poll_fn(|cx| life.poll(cx, timer.as_mut())).await;
        if let Life::Running(connection) = &mut life {
            // Boxed, since an idle connection would otherwise have room for it.
            Box::pin(connection.seat.shared().roster.queue_to_leave()).await;
            connection.reader.may_end = true;
            poll_fn(|cx| connection.poll(cx, timer.as_mut())).await;
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Life<S> {
    /// Ready once the connection has begun to end.
    fn poll(&mut self, cx: &mut Context<'_>, timer: Pin<&mut Sleep>) -> Poll<()> {
        if let Self::Unstarted(parts) = self
            && let Some((stream, arrival, began, seat)) = parts.take()
        {
            *self = Self::Running(Connection::new(stream, arrival, began, seat, cx.waker()));
        }
        match self {
            Self::Running(_) if is_out_of_turn() => {
                go_on_later(cx);
                Poll::Pending
            }
            Self::Running(connection) => connection.poll(cx, timer),
            Self::Unstarted(_) => Poll::Ready(()),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    fn new(stream: S, arrival: Arrival, began: Reading, seat: Seat, waker: &Waker) -> Self {
        seat.wake_at_shutdown(waker);
        let (opened_at, skipped) = began;
        Self {
            stream,
            client: Client::new(seat.shared().services.clone(), arrival, waker.clone(), opened_at),
            reader: Reader::default(),
            writer: Writer::default(),
            stage: Stage::Open,
            alarm: None,
            skipped,
            seat,
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>, timer: Pin<&mut Sleep>) -> Poll<()> {
        // A method is somebody else's code. It may be slow, or publish, so it runs outside the scope.
        let auth_step = self.client.auth_work().map(|work| work.as_mut().poll(cx));
        let journal = self.client.journal().cloned();
        let _scope = journal.as_deref().map(Journal::enter);
        let now = self.read_clock();
        if let Some(Poll::Ready(step)) = auth_step {
            self.client.finish_auth(step, now);
        }
        let poll = self.advance(cx, timer, now);
        self.client.end_turn(now);
        if let (Some(journal), true) =
            (&journal, poll.is_ready() && self.reader.may_end && self.writer.is_blocked())
        {
            journal.forget(cx.waker());
        }
        poll
    }

    fn advance(&mut self, cx: &mut Context<'_>, timer: Pin<&mut Sleep>, now: Time) -> Poll<()> {
        let mut deadline = None;
        if let Stage::Open = self.stage {
            deadline = self.take_turn(cx, now);
            if !self.reader.may_end && (self.client.is_closed() || self.reader.has_ended()) {
                return Poll::Ready(());
            } else if self.client.is_closed() {
                self.reader.discard(&self.client);
                self.stage = Stage::Flushing { until: now + FLUSH_TIME };
            }
        }
        if let Stage::Flushing { until } = self.stage {
            let is_flushed = self.writer.write(&mut self.stream, &mut self.client, cx, now);
            if is_flushed && Pin::new(&mut self.stream).poll_shutdown(cx).is_ready() {
                self.stage = Stage::Lingering { until: now + LINGER_TIME, spare: MORE_LINGERING };
            } else if now >= until {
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
                if !is_talking || *spare == 0 || self.seat.shared().roster.is_closing() {
                    return Poll::Ready(());
                }
                (*until, *spare) = (now + LINGER_TIME, *spare - 1);
            }
            deadline = Some(*until);
        }
        self.set_timer(timer, deadline, cx, now);
        Poll::Pending
    }

    /// A test may move the clock on. A connection's timeouts go by the time that really passes.
    fn read_clock(&mut self) -> Time {
        let (now, skipped) = self.seat.shared().clock.read();
        if skipped != self.skipped {
            let span = skipped - std::mem::replace(&mut self.skipped, skipped);
            self.client.skip(span, now);
            self.writer.skip(span);
            if let Stage::Flushing { until } | Stage::Lingering { until, .. } = &mut self.stage {
                *until = *until + span;
            }
            self.alarm = None;
        }
        now
    }

    /// Gives the client's next deadline.
    fn take_turn(&mut self, cx: &mut Context<'_>, now: Time) -> Option<Time> {
        let had_auth_work = self.client.auth_work().is_some();
        let shared = self.seat.shared();
        let was_choked = self.is_choked();
        let budget = &shared.services.router.cx.budget;
        let caught_up =
            was_choked || self.reader.read(&mut self.stream, &mut self.client, budget, cx, now);
        if shared.roster.is_closing() {
            self.client.close(CloseCause::Shutdown, now);
        }
        if self.client.is_closed() {
            return None;
        }

        self.writer.write(&mut self.stream, &mut self.client, cx, now);
        if was_choked && self.writer.wrote_at() == now {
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
        if !caught_up || has_new_auth_work || (was_choked && !self.is_choked()) {
            go_on_later(cx);
        }
        Time::earliest(self.client.tick(caught_up, now), give_up_at)
    }

    fn is_choked(&self) -> bool {
        self.writer.is_blocked() && self.client.is_choked()
    }

    /// The timer is moved only to an earlier time. When it fires too soon, it is set again then.
    fn set_timer(
        &mut self,
        mut timer: Pin<&mut Sleep>,
        deadline: Option<Time>,
        cx: &mut Context<'_>,
        now: Time,
    ) {
        self.alarm.take_if(|alarm| *alarm <= now);
        if let Some(deadline) =
            deadline.filter(|&deadline| self.alarm.is_none_or(|alarm| deadline < alarm))
        {
            timer.as_mut().reset(self.seat.shared().clock.instant(deadline));
            self.alarm = Some(deadline);
            // The task's waker never changes, so the timer needs to be given it only once. It would
            // not take it from a task that has spent its budget.
            if pin!(unconstrained(timer)).poll(cx).is_ready() {
                self.alarm = None;
                cx.waker().wake_by_ref();
            }
        }
    }
}

/// A task that is cancelled, as when its runtime stops, must still let go of its session.
impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        if !self.client.is_closed() {
            let shared = self.seat.shared();
            let _scope = shared.services.router.cx.enter();
            self.client.close(CloseCause::Shutdown, shared.clock.now());
        }
    }
}
