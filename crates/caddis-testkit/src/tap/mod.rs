//! A stream between the socket and the broker, which sees whole packets and can tamper with them.
//!
//! It has no task of its own: the connection's task drives it by reading, writing and flushing.

mod inspect;
mod lane;
mod line;
mod topics;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use caddis_broker::internal::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::Handle;

use crate::Direction;
use crate::rig::Rig;
use inspect::Inspector;
pub(crate) use line::{Ending, Line};

const READ_SIZE: usize = 16 * 1024;

pub(crate) struct Tap {
    /// Gone once the connection has been cut.
    socket: Option<Box<dyn Stream>>,
    inspector: Inspector,
    /// How the client's side ended, which the broker hears after what came before it.
    input_end: Option<io::Result<()>>,
}

impl Tap {
    pub(crate) fn new(socket: Box<dyn Stream>, line: Arc<Line>, rig: Arc<Rig>) -> Self {
        Self { socket: Some(socket), inspector: Inspector::new(line, rig), input_end: None }
    }

    /// Carries out what the test has asked for since the last call, and writes what is due.
    /// Ready when nothing is left for the client.
    fn drive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inspector.take_orders(cx.waker());
        let written = self.poll_write_due(cx);
        if written.is_ready() && self.inspector.is_cut && self.socket.take().is_some() {
            // The broker learns of a cut by reading.
            cx.waker().wake_by_ref();
        }
        written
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
            if is_drained && self.socket.is_none() {
                let words =
                    self.inspector.line.ending().map(|ending| ending.words).unwrap_or_default();
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::ConnectionAborted, words)));
            }
            if is_drained && self.input_end.is_some() {
                return Poll::Ready(self.input_end.replace(Ok(())).unwrap_or(Ok(())));
            }
            if is_full || self.inspector.is_cut || self.input_end.is_some() {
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
        let is_silent = self.inspector.silence().is_some();
        match self.socket.as_mut().filter(|_| !is_silent) {
            Some(socket) => Pin::new(socket).poll_shutdown(cx),
            None => Poll::Ready(Ok(())),
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // A silent network does not pass on the broker's close either.
        if let (Some(silence), Some(mut socket), Ok(runtime)) =
            (self.inspector.silence().cloned(), self.socket.take(), Handle::try_current())
        {
            runtime.spawn(async move {
                let mut nowhere = tokio::io::sink();
                tokio::select! {
                    _ = tokio::io::copy(&mut socket, &mut nowhere) => {}
                    () = silence.cleared() => {}
                }
            });
        }
        self.inspector.rig.forget_line(&self.inspector.line);
    }
}
