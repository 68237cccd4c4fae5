//! The bytes that go one way through a tap, in order, some of them held back until a time.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::time::{Instant, Sleep, sleep_until};

/// Past this much, the sender waits.
const MAX_QUEUED: usize = 256 * 1024;

#[derive(Default)]
pub(super) struct Lane {
    /// Less than a packet.
    pub(super) partial: Vec<u8>,
    /// Set after a malformed packet. The bytes then pass unseen, and the broker deals with them.
    pub(super) is_unframed: bool,
    /// Runs of packets, each with the time that it must wait for.
    queue: VecDeque<(Option<Instant>, BytesMut)>,
    queued: usize,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Lane {
    pub(super) fn push(&mut self, bytes: &[u8], delay: Option<Duration>) {
        self.queued += bytes.len();
        match (self.queue.back_mut(), delay) {
            _ if bytes.is_empty() => {}
            (Some((_, run)), None) => run.extend_from_slice(bytes),
            _ => self.queue.push_back((delay.map(|delay| Instant::now() + delay), bytes.into())),
        }
    }

    pub(super) fn give_up_framing(&mut self) {
        self.is_unframed = true;
        let partial = std::mem::take(&mut self.partial);
        self.push(&partial, None);
    }

    pub(super) fn lose_all(&mut self) {
        self.lose_from(0);
    }

    /// Loses the first packet that is held back, and those behind it.
    pub(super) fn lose_held(&mut self) {
        if let Some(first) = self.queue.iter().position(|(due, _)| due.is_some()) {
            self.lose_from(first);
        }
    }

    fn lose_from(&mut self, first: usize) {
        self.queued -= self.queue.drain(first..).map(|(_, run)| run.len()).sum::<usize>();
        self.timer = None;
    }

    /// When the last of what is held back is due.
    pub(super) fn held_until(&self) -> Option<Instant> {
        self.queue.iter().filter_map(|(due, _)| *due).max()
    }

    pub(super) fn is_full(&self) -> bool {
        self.queued >= MAX_QUEUED
    }

    /// The next bytes once they are due, or nothing if the lane is empty.
    pub(super) fn poll_front(&mut self, cx: &mut Context<'_>) -> Poll<Option<&[u8]>> {
        let Some((due, run)) = self.queue.front_mut() else { return Poll::Ready(None) };
        if let Some(due_at) = *due {
            ready!(
                self.timer.get_or_insert_with(|| Box::pin(sleep_until(due_at))).as_mut().poll(cx)
            );
            (*due, self.timer) = (None, None);
        }
        Poll::Ready(Some(run))
    }

    pub(super) fn consume(&mut self, length: usize) {
        if let Some((_, run)) = self.queue.front_mut() {
            run.advance(length);
            self.queued -= length;
            if run.is_empty() {
                self.queue.pop_front();
            }
        }
    }
}
