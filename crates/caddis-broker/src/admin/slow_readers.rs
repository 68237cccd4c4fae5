//! Bounds on what a reader that stalls can make the broker hold.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep};

use super::ApiError;

const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// A shorter answer fits in a socket's buffer.
const LONG_ANSWER: u64 = 256 * 1024;
/// Of all long answers that are on their way. One that is longer still goes alone.
pub(super) const MAX_UNREAD: usize = 64 << 20;

struct Counted {
    bytes: Bytes,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// `room` has a permit for each byte.
pub(super) async fn count_long_answers(
    State(room): State<Arc<Semaphore>>,
    request: Request,
    next: Next,
) -> Response {
    let (head, body) = next.run(request).await.into_parts();
    let Some(size @ LONG_ANSWER..) = body.size_hint().exact() else {
        return Response::from_parts(head, body);
    };
    let room = room.try_acquire_many_owned(size.min(MAX_UNREAD as u64) as u32);
    match (room, axum::body::to_bytes(body, usize::MAX).await) {
        (Ok(_room), Ok(bytes)) => {
            Response::from_parts(head, Body::from(Bytes::from_owner(Counted { bytes, _room })))
        }
        _ => {
            let words = "other long answers have not been read yet; try again soon";
            ApiError::new(StatusCode::SERVICE_UNAVAILABLE, words).into_response()
        }
    }
}

/// A stream whose writes fail once the reader has taken nothing for a minute.
pub(super) struct WriteTimeout<S> {
    stream: S,
    timer: Option<Pin<Box<Sleep>>>,
}

impl<S> WriteTimeout<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, timer: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WriteTimeout<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, out)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WriteTimeout<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, data);
        if written.is_ready() {
            self.timer = None;
            return written;
        }
        ready!(self.timer.get_or_insert_with(|| Box::pin(sleep(WRITE_TIMEOUT))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    /// Otherwise hyper copies each body, and the copy is not counted.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn slow_reader_is_served_and_one_that_stops_is_not() {
        let ((near, mut far), start) = (duplex(1), Instant::now());
        let mut near = WriteTimeout::new(near);
        let reading = async {
            for _ in 0..3 {
                sleep(WRITE_TIMEOUT / 2).await;
                far.read_u8().await.unwrap();
            }
        };

        let (written, ()) = tokio::join!(near.write_all(&[0; 10]), reading);

        assert_eq!(written.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(start.elapsed(), WRITE_TIMEOUT * 5 / 2);
    }
}
