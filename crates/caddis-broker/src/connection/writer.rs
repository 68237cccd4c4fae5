//! From the state machine to the socket, all that is pending in one write.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::go_on_later;
use crate::message::Time;
use crate::protocol::Client;
use crate::session::Output;
use crate::transaction::{CommitWait, Journal};

const WRITES_PER_TURN: usize = 4;
const SLICES_PER_WRITE: usize = 32;

#[derive(Default)]
pub(super) struct Writer {
    output: Output,
    /// An output has less than 4 GiB, and a connection's task has no bytes to spare.
    written: u32,
    /// When the socket last took bytes, or failed.
    wrote_at: Time,
    commit_wait: CommitWait,
    is_broken: bool,
    error: Option<io::Error>,
}

impl Writer {
    /// Whether the socket has yet to take all of the last output.
    pub(super) fn is_blocked(&self) -> bool {
        !self.output.is_empty()
    }

    pub(super) fn wrote_at(&self) -> Time {
        self.wrote_at
    }

    pub(super) fn failed_at(&self) -> Option<Time> {
        self.is_broken.then_some(self.wrote_at)
    }

    pub(super) fn skip(&mut self, span: Duration) {
        self.wrote_at = self.wrote_at + span;
    }

    pub(super) fn take_error(&mut self) -> Option<io::Error> {
        self.error.take()
    }

    /// Writes what the client has pending. True once there is no more that could be written.
    pub(super) fn write(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        client: &mut Client,
        cx: &mut Context<'_>,
        now: Time,
    ) -> bool {
        for _ in 0..WRITES_PER_TURN {
            if self.is_broken {
                return true;
            }
            if self.output.is_empty() {
                self.output = client.take_output(now);
                self.written = 0;
            }
            let (journal, condition) = (client.journal(), &self.output.waits_for);
            if !self.output.is_empty()
                && self.commit_wait.poll(journal, condition, cx.waker(), now).is_pending()
            {
                return false;
            }
            let poll = if self.output.is_empty() {
                Pin::new(&mut *stream).poll_flush(cx).map_ok(|()| None)
            } else {
                self.poll_write(stream, cx).map_ok(Some)
            };
            match poll {
                Poll::Pending => return false,
                Poll::Ready(Ok(None)) => return true,
                Poll::Ready(Ok(Some(0))) => self.fail(io::ErrorKind::WriteZero.into(), now),
                Poll::Ready(Ok(Some(length))) => self.advance(length, client, now),
                Poll::Ready(Err(error)) => self.fail(error, now),
            }
        }
        go_on_later(cx);
        false
    }

    /// Whether its output waits for a commit that the disk keeps failing.
    pub(super) fn waits_for_failing_disk(&self, client: &Client) -> bool {
        let is_held = |journal: &Journal| {
            journal.is_failing() && !journal.allows(self.output.waits_for.commit().0)
        };
        self.is_blocked() && client.journal().is_some_and(is_held)
    }

    /// For a node that has stepped down.
    pub(super) fn discard_uncommitted(&mut self, client: &Client) {
        let token = self.output.waits_for.commit().0;
        if client.journal().is_some_and(|journal| !journal.allows(token)) {
            self.output.discard();
        }
    }

    fn poll_write(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if let Some(bytes) = self.output.as_one_slice(self.written as usize) {
            return Pin::new(stream).poll_write(cx, bytes);
        }
        let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
        let count = slices
            .iter_mut()
            .zip(self.output.slices(self.written as usize))
            .map(|(slot, slice)| *slot = slice)
            .count();
        Pin::new(stream).poll_write_vectored(cx, &slices[..count])
    }

    fn advance(&mut self, length: usize, client: &mut Client, now: Time) {
        if self.output.has_messages() {
            client.note_progress(now);
        }
        self.wrote_at = now;
        self.written += length as u32;
        if self.written as usize >= self.output.len() {
            self.output.recycle();
        }
    }

    fn fail(&mut self, error: io::Error, now: Time) {
        self.output.recycle();
        self.wrote_at = now;
        self.is_broken = true;
        self.error = Some(error);
    }
}
