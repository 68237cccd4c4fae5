//! A stream between the socket and the broker, which sees whole packets and can tamper with them.
//!
//! The connection's task drives it by reading, writing and flushing. Only a tap that outlives the
//! broker's side of the connection gets a task of its own.

mod inspect;
mod lane;
mod line;
mod remains;
mod topics;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use caddis_broker::internal::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::Direction;
use crate::rig::Rig;
use inspect::{Cut, Inspector};
pub(crate) use line::{Ending, Line};

const READ_SIZE: usize = 16 * 1024;

pub(crate) struct Tap {
    /// Gone after an abrupt cut.
    socket: Option<Box<dyn Stream>>,
    inspector: Inspector,
    /// How the client's side ended, which the broker hears after what came before it.
    input_end: Option<io::Result<()>>,
    has_announced_cut: bool,
    has_own_task: bool,
}

impl Tap {
    pub(crate) fn new(socket: Box<dyn Stream>, line: Arc<Line>, rig: Arc<Rig>) -> Self {
        Self {
            socket: Some(socket),
            inspector: Inspector::new(line, rig),
            input_end: None,
            has_announced_cut: false,
            has_own_task: false,
        }
    }

    /// Carries out what the test has asked for since the last call, and writes what is due.
    /// Ready when nothing is left for the client, or the connection has been cut.
    fn drive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inspector.take_orders(cx.waker());
        let written = self.poll_write_due(cx);
        match (self.inspector.cut, &mut self.socket) {
            (None, _) => return written,
            (Some(Cut::Abrupt), socket) => *socket = None,
            (Some(Cut::Orderly), Some(socket)) if written.is_ready() => {
                let _ = Pin::new(socket).poll_shutdown(cx);
            }
            (Some(Cut::Orderly), _) => {}
        }
        if !std::mem::replace(&mut self.has_announced_cut, true) {
            // The broker learns of a cut by reading.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write_due(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(socket) = &mut self.socket else { return Poll::Ready(Ok(())) };
        let lane = &mut self.inspector.to_client;
        while let Some(bytes) = ready!(lane.poll_front(cx)) {
            match ready!(Pin::new(&mut *socket).poll_write(cx, bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                length => lane.consume(length),
            }
        }
        Pin::new(socket).poll_flush(cx)
    }

    fn poll_read_socket(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(socket) = &mut self.socket else { return Poll::Pending };
        let mut buffer = [0; READ_SIZE];
        let mut fresh = ReadBuf::new(&mut buffer);
        match ready!(Pin::new(socket).poll_read(cx, &mut fresh)) {
            Ok(()) if !fresh.filled().is_empty() => {
                self.inspector.feed(Direction::ToBroker, fresh.filled())
            }
            end => {
                self.inspector.to_broker.give_up_framing();
                self.input_end = Some(end);
            }
        }
        Poll::Ready(())
    }
}

impl AsyncRead for Tap {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            // A failed write shows again when the broker next writes or flushes.
            let _ = self.drive(cx);
            let lane = &mut self.inspector.to_broker;
            let mut is_drained = false;
            while out.remaining() > 0 && !is_drained {
                let Poll::Ready(front) = lane.poll_front(cx) else { break };
                let bytes = front.unwrap_or_default();
                let length = bytes.len().min(out.remaining());
                out.put_slice(&bytes[..length]);
                lane.consume(length);
                is_drained = length == 0;
            }
            if !out.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
            let is_full = lane.is_full();
            if is_drained && self.inspector.cut.is_some() {
                let words =
                    self.inspector.line.ending().map(|ending| ending.words).unwrap_or_default();
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::ConnectionAborted, words)));
            }
            if is_drained && self.input_end.is_some() {
                return Poll::Ready(self.input_end.replace(Ok(())).unwrap_or(Ok(())));
            }
            if is_full || self.inspector.cut.is_some() || self.input_end.is_some() {
                return Poll::Pending;
            }
            ready!(self.poll_read_socket(cx));
        }
    }
}

impl AsyncWrite for Tap {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.drive(cx)?.is_pending() && self.inspector.to_client.is_full() {
            return Poll::Pending;
        }
        self.inspector.feed(Direction::ToClient, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.drive(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.drive(cx))?;
        let is_heard = self.inspector.silence().is_none() && self.inspector.cut.is_none();
        match self.socket.as_mut().filter(|_| is_heard) {
            Some(socket) => Pin::new(socket).poll_shutdown(cx),
            None => Poll::Ready(Ok(())),
        }
    }
}
