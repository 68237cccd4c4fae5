//! The relaying node's task for one client. It copies bytes, and leaves every decision to the owner.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use caddis_codec::Version;
use caddis_codec::wire::FixedHeader;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::RelayStream;
use crate::connection::{TaskGuard, cause_of};
use crate::events::{ClientCertificate, CloseCause};

const READ_SIZE: usize = 64 * 1024;
/// How long a client has to take its last bytes.
const FLUSH_TIME: Duration = Duration::from_secs(1);

thread_local!(static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_SIZE].into()));

struct Relay<S> {
    socket: S,
    stream: RelayStream,
    certificate: Option<Arc<dyn ClientCertificate>>,
    /// What the socket has not taken yet.
    output: VecDeque<u8>,
    /// There with `packet_per_write`.
    left_of_packet: Option<usize>,
    reviews: u64,
    is_reading: bool,
    /// The owner is told no more, and what the client says is thrown away.
    is_dismissed: bool,
    is_writing: bool,
    guard: TaskGuard,
}

pub(crate) fn relay<S: AsyncRead + AsyncWrite + Unpin>(
    socket: S,
    stream: RelayStream,
    certificate: Option<Arc<dyn ClientCertificate>>,
    packet_per_write: bool,
    guard: TaskGuard,
) -> impl Future<Output = ()> {
    let (output, is_reading, is_dismissed, is_writing) = (VecDeque::new(), true, false, true);
    let mut relay = Relay {
        socket,
        stream,
        certificate,
        output,
        left_of_packet: packet_per_write.then_some(0),
        reviews: 0,
        is_reading,
        is_dismissed,
        is_writing,
        guard,
    };
    async move {
        poll_fn(|cx| {
            relay.guard.wake_at_shutdown(cx.waker());
            Poll::Ready(())
        })
        .await;
        poll_fn(|cx| relay.poll(cx)).await;
        if relay.is_writing {
            // Boxed, since an idle client would otherwise have room for the timer.
            let _ = Box::pin(tokio::time::timeout(FLUSH_TIME, poll_fn(|cx| relay.poll_write(cx))))
                .await;
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Relay<S> {
    /// Ready once the owner has let go of the client.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_reading {
            self.is_reading = self.poll_read(cx).is_pending();
        }
        if let Err(cause) = self.review() {
            self.stream.finish(Some(&cause));
            self.is_dismissed = true;
            cx.waker().wake_by_ref();
        }
        if self.is_writing {
            self.is_writing = self.poll_write(cx).is_pending();
        } else {
            // A socket that has failed must not look like a slow one.
            while let Poll::Ready(Ok(1..)) =
                self.stream.poll_input(cx, |input| std::mem::take(input).len())
            {}
        }
        self.stream.poll_abandoned(cx)
    }

    fn review(&mut self) -> Result<(), CloseCause> {
        let shared = self.guard.shared();
        let reviews = shared.services.access.reviews();
        match &self.certificate {
            _ if self.is_dismissed => Ok(()),
            _ if shared.tasks.is_closing() => Err(CloseCause::Shutdown),
            Some(certificate) if std::mem::replace(&mut self.reviews, reviews) != reviews => {
                certificate.check().map_err(CloseCause::Withdrawn)
            }
            _ => Ok(()),
        }
    }

    /// Ready at the end of the client's input.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        BUFFER.with_borrow_mut(|buffer| {
            loop {
                let room = ready!(self.stream.poll_room(cx));
                let mut fresh =
                    ReadBuf::new(&mut buffer[..room.unwrap_or(READ_SIZE).min(READ_SIZE)]);
                let cause = match ready!(Pin::new(&mut self.socket).poll_read(cx, &mut fresh)) {
                    Ok(()) if fresh.filled().is_empty() => None,
                    Ok(()) => {
                        room.inspect(|_| self.stream.send(fresh.filled()));
                        continue;
                    }
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => None,
                    Err(error) => Some(cause_of(error)),
                };
                self.stream.finish(cause.as_ref());
                return Poll::Ready(());
            }
        })
    }

    /// How much of the output may go now. With `packet_per_write`, a packet waits until it is whole.
    fn writable(&mut self) -> usize {
        let length = self.output.len();
        let Some(left) = &mut self.left_of_packet else { return length };
        if *left == 0 {
            let header = FixedHeader::parse(self.output.make_contiguous(), Version::V5);
            let packet = header.map_or(length, |header| header.map_or(0, |it| it.packet_len()));
            *left = if length >= packet.min(READ_SIZE) { packet } else { 0 };
        }
        length.min(*left)
    }

    /// Ready once all of the owner's output is written, or the socket has failed.
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let (length, socket) = (self.writable(), Pin::new(&mut self.socket));
            if length > 0 {
                let bytes = [IoSlice::new(&self.output.make_contiguous()[..length])];
                let Ok(written @ 1..) = ready!(socket.poll_write_vectored(cx, &bytes)) else {
                    self.output = VecDeque::new();
                    return Poll::Ready(());
                };
                self.output.drain(..written);
                self.left_of_packet.iter_mut().for_each(|left| *left -= written);
                continue;
            }
            let take = |input: &mut VecDeque<u8>| {
                // Credit follows what the socket takes, so it goes in pieces.
                let length = input.len().min(READ_SIZE / 2);
                if length == input.len() && self.output.is_empty() {
                    self.output = std::mem::take(input);
                } else {
                    self.output.extend(input.drain(..length));
                }
                length
            };
            match self.stream.poll_input(cx, take) {
                Poll::Ready(Ok(1..)) => {}
                Poll::Ready(_) => return socket.poll_shutdown(cx).map(drop),
                Poll::Pending => {
                    self.output.shrink_to_fit();
                    return if ready!(socket.poll_flush(cx)).is_ok() {
                        Poll::Pending
                    } else {
                        Poll::Ready(())
                    };
                }
            }
        }
    }
}
