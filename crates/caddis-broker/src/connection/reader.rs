//! From the socket to the state machine. An idle connection owns no buffer.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use super::go_on_later;
use super::held::Held;
use crate::events::{CloseCause, Refusal, RelayedClose};
use crate::message::{Budget, Time};
use crate::protocol::{Client, Stop, Turn};
use crate::router::Route;

const READ_SIZE: usize = 256 * 1024;
const READS_PER_TURN: usize = 2;
/// A partial packet up to this size is held even when the memory budget is spent.
const ALWAYS_HELD: usize = 4 * 1024;

struct Scratch {
    buffer: Box<[u8]>,
    route: Route,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> =
        RefCell::new(Scratch { buffer: vec![0; READ_SIZE].into(), route: Route::default() });
}

enum End {
    Closed,
    Failed(io::Error),
}

pub(super) struct Reader {
    held: Option<Box<Held>>,
    /// Why the state machine last stopped taking input.
    stop: Stop,
    end: Option<End>,
    /// Until this is set, the end of the input is noted, and does not close the client.
    pub(super) may_end: bool,
    /// Whether input has been thrown away since this was last cleared.
    pub(super) has_drained: bool,
}

impl Default for Reader {
    fn default() -> Self {
        Self {
            held: None,
            stop: Stop::Incomplete(None),
            end: None,
            may_end: false,
            has_drained: false,
        }
    }
}

impl Reader {
    pub(super) fn is_paused(&self) -> bool {
        self.stop == Stop::Paused
    }

    pub(super) fn has_ended(&self) -> bool {
        self.end.is_some()
    }

    /// Gives the client what has arrived. False if the turn ended with more at hand.
    pub(super) fn read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        client: &mut Client,
        budget: &Budget,
        cx: &mut Context<'_>,
        now: Time,
    ) -> bool {
        let caught_up = SCRATCH.with_borrow_mut(|Scratch { buffer, route }| {
            let turn = &mut Turn::new(route, now);
            if !matches!(self.stop, Stop::Incomplete(_)) && !client.is_closed() {
                self.handle_held(client, turn);
            }
            for _ in 0..READS_PER_TURN {
                if self.stop == Stop::Done {
                    return false;
                }
                if self.end.is_some() || !self.wants_input(client, budget, now) {
                    return true;
                }
                match poll_read(stream, buffer, cx) {
                    Poll::Pending => return true,
                    Poll::Ready(Err(end)) => self.end = Some(end),
                    Poll::Ready(Ok(fresh)) => {
                        client.note_arrival(now);
                        self.handle_fresh(fresh, client, budget, turn);
                    }
                }
            }
            false
        });
        // The end of the input comes after the packets before it, even when those must wait, unless
        // publishers wait in turn for acknowledgements that can now never come.
        let is_awaited = self.end.is_some() && self.is_paused() && client.is_awaited();
        if self.end.is_some() && self.is_paused() {
            client.note_input_end(now);
        }
        if self.may_end && (matches!(self.stop, Stop::Incomplete(_)) || is_awaited) {
            match self.end.replace(End::Closed) {
                Some(End::Closed) => client.hang_up(self.held.is_some() && !is_awaited, now),
                Some(End::Failed(error)) => client.close(cause_of(error), now),
                None => self.end = None,
            }
        }
        caught_up
    }

    fn wants_input(&self, client: &mut Client, budget: &Budget, now: Time) -> bool {
        let held = self.held.as_ref().map_or(0, |held| held.as_slice().len());
        let is_affordable = || held <= ALWAYS_HELD || held < budget.free();
        if self.is_paused() {
            return is_affordable() && held < client.read_ahead();
        }
        if !is_affordable() {
            client.close(Refusal::MemoryBudget.into(), now);
        }
        !client.is_closed()
    }

    fn handle_fresh(
        &mut self,
        mut fresh: &[u8],
        client: &mut Client,
        budget: &Budget,
        turn: &mut Turn<'_>,
    ) {
        if let Some(held) = &mut self.held {
            // Only what completes the held packet is copied. The rest is handled where it lies.
            let wanted = match self.stop {
                Stop::Incomplete(Some(missing)) => missing.min(fresh.len()),
                _ => fresh.len(),
            };
            held.push(&fresh[..wanted]);
            fresh = &fresh[wanted..];
            self.handle_held(client, turn);
        }
        if self.held.is_none() {
            let used;
            (used, self.stop) = client.receive(fresh, turn);
            fresh = &fresh[used..];
        }
        if !fresh.is_empty() && !client.is_closed() {
            self.held.get_or_insert_with(|| Box::new(Held::new(budget))).push(fresh);
            self.search_held(client, turn);
        }
    }

    fn handle_held(&mut self, client: &mut Client, turn: &mut Turn<'_>) {
        let used;
        (used, self.stop) =
            client.receive(self.held.as_ref().map_or(&[], |held| held.as_slice()), turn);
        if let Some(held) = &mut self.held {
            held.consume(used);
        }
        self.held.take_if(|held| held.as_slice().is_empty());
        self.search_held(client, turn);
    }

    fn search_held(&mut self, client: &mut Client, turn: &mut Turn<'_>) {
        if let (Stop::Paused, Some(held)) = (self.stop, &mut self.held) {
            held.search(|input| client.receive_ahead(input, turn));
        }
    }

    pub(super) fn discard(&mut self, client: &Client) {
        if let Some(held) = self.held.take().filter(|_| self.is_paused()) {
            client.abandon(held.as_slice());
        }
    }

    /// Throws input away until it ends.
    pub(super) fn poll_drain(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if self.end.is_none() {
            let read = SCRATCH.with_borrow_mut(|scratch| {
                poll_read(stream, &mut scratch.buffer, cx).map(Result::err)
            });
            self.end = ready!(read);
        }
        if self.end.is_none() {
            self.has_drained = true;
            go_on_later(cx);
            return Poll::Pending;
        }
        Poll::Ready(())
    }
}

/// For the error of a read.
pub(crate) fn cause_of(error: io::Error) -> CloseCause {
    match error.downcast() {
        Ok(RelayedClose(cause)) => cause,
        Err(error) => error.downcast().map_or_else(CloseCause::Network, CloseCause::BadFrame),
    }
}

fn poll_read<'a>(
    stream: &mut (impl AsyncRead + Unpin),
    buffer: &'a mut [u8],
    cx: &mut Context<'_>,
) -> Poll<Result<&'a [u8], End>> {
    let mut unfilled = ReadBuf::new(buffer);
    ready!(Pin::new(stream).poll_read(cx, &mut unfilled)).map_err(|error| match error.kind() {
        // TLS says this of a client that leaves without close_notify. MQTT shows a cut by itself.
        io::ErrorKind::UnexpectedEof => End::Closed,
        _ => End::Failed(error),
    })?;
    Poll::Ready(match unfilled.filled().len() {
        0 => Err(End::Closed),
        length => Ok(&buffer[..length]),
    })
}
