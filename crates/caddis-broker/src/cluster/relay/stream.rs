//! One client's bytes on a link, with flow control of its own. An idle stream owns no buffer.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Read};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Link;
use super::link::State;
use super::message::{self, Kind, MAX_BODY};
use crate::events::{CloseCause, RelayedClose};
use crate::message::Time;

/// What each side may send unasked. It doubles while the reader keeps up, and else halves.
const FIRST_WINDOW: u32 = 8 * 1024;
const MAX_WINDOW: u32 = 256 * 1024;
/// Credit goes back at least this often, so that a slow client is seen to take its messages.
const MAX_CREDIT_STEP: u32 = 32 * 1024;
const QUICKLY: Duration = Duration::from_millis(100);

/// A partition and an epoch of it. A stream ends with the tenure that it was opened for.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Tenure(u64);

impl Tenure {
    pub(crate) fn new(partition: u16, epoch: u64) -> Self {
        Self(epoch << u16::BITS | u64::from(partition))
    }

    pub(crate) fn partition(self) -> u16 {
        self.0 as u16
    }

    pub(crate) fn epoch(self) -> u64 {
        self.0 >> u16::BITS
    }
}

pub(super) struct Slot {
    pub(super) tenure: Tenure,
    input: VecDeque<u8>,
    error: Option<io::Error>,
    /// One task reads and writes.
    pub(super) waker: Option<Waker>,
    /// What this side may still send.
    credit: u32,
    window: u32,
    /// What has been read since credit was last given, and when that was.
    taken: u32,
    credited_at: Time,
    has_input_ended: bool,
    has_output_ended: bool,
    is_peer_gone: bool,
    is_blocked: bool,
}

impl Default for Slot {
    fn default() -> Self {
        Self {
            tenure: Tenure::default(),
            input: VecDeque::new(),
            error: None,
            waker: None,
            credit: FIRST_WINDOW,
            window: FIRST_WINDOW,
            taken: 0,
            credited_at: Time::START,
            has_input_ended: false,
            has_output_ended: false,
            is_peer_gone: false,
            is_blocked: false,
        }
    }
}

impl Slot {
    /// False if the other side had no credit for it.
    pub(super) fn add_input(&mut self, bytes: &[u8]) -> bool {
        let fits = self.input.len() + bytes.len() + self.taken as usize <= self.window as usize;
        self.input.extend(if fits { bytes } else { &[] });
        fits
    }

    pub(super) fn add_credit(&mut self, bytes: u32) {
        self.credit = self.credit.saturating_add(bytes);
    }

    pub(super) fn end(&mut self, error: Option<io::Error>, is_peer_gone: bool) {
        if !std::mem::replace(&mut self.has_input_ended, true) {
            self.error = error;
        }
        self.is_peer_gone |= is_peer_gone;
    }

    /// False if the other side has let go of it already.
    pub(super) fn cut(&mut self) -> bool {
        let was_open = !self.is_peer_gone;
        self.end(Some(io::Error::other(RelayedClose(CloseCause::RelayLost))), true);
        was_open
    }

    pub(super) fn unblock(&mut self) -> Option<Waker> {
        self.is_blocked = false;
        self.waker.take()
    }

    fn wait<T>(&mut self, cx: &Context<'_>) -> Poll<T> {
        self.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        Poll::Pending
    }

    /// The credit to give for what has been read, once that is worth a message.
    fn credit_for(&mut self, read: usize, spare: &mut u32, link: &Link) -> Option<u32> {
        self.taken += read as u32;
        if self.taken < (self.window / 2).min(MAX_CREDIT_STEP) {
            return None;
        }
        let (now, taken) = (link.clock.now(), std::mem::take(&mut self.taken));
        let is_quick = now.since(std::mem::replace(&mut self.credited_at, now)) < QUICKLY;
        let window = if is_quick {
            (2 * self.window).min(MAX_WINDOW).min(self.window + *spare)
        } else {
            (self.window - taken / 2).max(FIRST_WINDOW)
        };
        let old = std::mem::replace(&mut self.window, window);
        *spare = *spare + old - window;
        Some(taken + window - old)
    }
}

pub(crate) struct RelayStream {
    link: Arc<Link>,
    id: u64,
}

fn broken() -> io::Error {
    io::ErrorKind::BrokenPipe.into()
}

impl RelayStream {
    pub(super) fn new(link: Arc<Link>, id: u64) -> Self {
        Self { link, id }
    }

    pub(crate) fn set_tenure(&self, tenure: Tenure) {
        self.link.state.lock().streams.entry(self.id).and_modify(|slot| slot.tenure = tenure);
    }

    /// How much a write would take now. Nothing once nobody reads.
    pub(super) fn poll_room(&self, cx: &Context<'_>) -> Poll<Option<usize>> {
        self.room(&mut self.link.state.lock(), cx)
    }

    fn room(&self, state: &mut State, cx: &Context<'_>) -> Poll<Option<usize>> {
        let slot = state.streams.get_mut(&self.id);
        let Some(slot) =
            slot.filter(|it| !state.is_closed && !it.is_peer_gone && !it.has_output_ended)
        else {
            return Poll::Ready(None);
        };
        if slot.credit == 0 {
            slot.wait(cx)
        } else if state.channel.is_full() {
            state
                .blocked
                .extend((!std::mem::replace(&mut slot.is_blocked, true)).then_some(self.id));
            slot.wait(cx)
        } else {
            Poll::Ready(Some(slot.credit as usize))
        }
    }

    /// For bytes that `poll_room` has allowed.
    pub(super) fn send(&self, bytes: &[u8]) {
        self.send_within_credit(&mut self.link.state.lock(), bytes);
    }

    fn send_within_credit(&self, state: &mut State, bytes: &[u8]) -> usize {
        let Some(slot) = state.streams.get_mut(&self.id) else { return 0 };
        let bytes = &bytes[..bytes.len().min(slot.credit as usize)];
        slot.credit -= bytes.len() as u32;
        bytes.chunks(MAX_BODY).for_each(|body| state.send(Kind::Data, self.id, body, &self.link));
        bytes.len()
    }

    /// Ends its output. With a cause, the other side's last read fails with that.
    pub(super) fn finish(&self, cause: Option<&CloseCause>) {
        let mut state = self.link.state.lock();
        let slot = state.streams.get_mut(&self.id);
        if slot.is_some_and(|slot| !std::mem::replace(&mut slot.has_output_ended, true)) {
            let (kind, words) = cause.map_or((Kind::End, String::new()), message::of_cause);
            state.send(kind, self.id, words.as_bytes(), &self.link);
        }
    }

    /// Ready once the other side has let go of the stream, or the link is lost.
    pub(super) fn poll_abandoned(&self, cx: &Context<'_>) -> Poll<()> {
        let state = &mut *self.link.state.lock();
        match state.streams.get_mut(&self.id) {
            Some(slot) if !state.is_closed && !slot.is_peer_gone => slot.wait(cx),
            _ => Poll::Ready(()),
        }
    }

    /// Lets `take` remove input, and say how much. That is 0 at the end.
    pub(super) fn poll_input(
        &self,
        cx: &Context<'_>,
        take: impl FnOnce(&mut VecDeque<u8>) -> usize,
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.link.state.lock();
        let Some(slot) = state.streams.get_mut(&self.id) else { return Poll::Ready(Err(broken())) };
        if slot.input.is_empty() {
            return match (slot.has_input_ended, state.is_closed) {
                (true, _) => Poll::Ready(slot.error.take().map_or(Ok(0), Err)),
                (_, true) => {
                    Poll::Ready(Err(io::Error::other(RelayedClose(CloseCause::RelayLost))))
                }
                _ => slot.wait(cx),
            };
        }
        let length = take(&mut slot.input);
        if slot.input.is_empty() {
            slot.input = VecDeque::new();
        }
        if let Some(credit) = slot.credit_for(length, &mut state.spare_window, &self.link) {
            state.send(Kind::Credit, self.id, &credit.to_be_bytes(), &self.link);
        }
        Poll::Ready(Ok(length))
    }
}

impl AsyncRead for RelayStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let copy = |input: &mut VecDeque<u8>| {
            let room = out.initialize_unfilled_to(input.len().min(out.remaining()));
            input.read_exact(room).map_or(0, |()| room.len())
        };
        self.poll_input(cx, copy).map_ok(|length| out.advance(length))
    }
}

impl AsyncWrite for RelayStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.link.state.lock();
        self.room(state, cx).map(|room| {
            room.ok_or_else(broken)?;
            Ok(slices.iter().map(|slice| self.send_within_credit(state, slice)).sum())
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.finish(None);
        Poll::Ready(Ok(()))
    }
}

impl Drop for RelayStream {
    fn drop(&mut self) {
        let mut state = self.link.state.lock();
        let Some(slot) = state.remove(self.id) else { return };
        state.spare_window += slot.window - FIRST_WINDOW;
        if !slot.is_peer_gone {
            state.send(Kind::Close, self.id, &[], &self.link);
        }
        // Its waker may be the last hold on a task that has another stream.
        drop(state);
    }
}
