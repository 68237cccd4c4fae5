//! Finding a client's partition. The node reads the CONNECT, and leaves every decision to that partition.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use caddis_codec::wire::{self, FixedHeader, Frame};
use caddis_codec::{Packet, PacketType, Version};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::config::Config;
use crate::protocol::Arrival;
use crate::transport::Stream;

/// A stream whose start has been read already.
pub(super) struct Peeked {
    start: Bytes,
    error: Option<io::Error>,
    stream: Box<dyn Stream>,
}

/// What has been read of a connection.
#[derive(Default)]
pub(super) struct Start {
    bytes: BytesMut,
    error: Option<io::Error>,
}

impl Start {
    /// Nothing if any partition will do, since the id is to be assigned or the client will be refused.
    pub(super) async fn read_client_id(
        &mut self,
        stream: &mut Box<dyn Stream>,
        arrival: &Arrival,
        config: &Config,
    ) -> Option<String> {
        let limit = config.limits.max_packet_size.min(config.limits.max_connect_size);
        let connect = loop {
            if let Some(header) = FixedHeader::parse(&self.bytes, Version::V3_1).ok()? {
                if header.packet_type != PacketType::Connect || header.packet_len() > limit {
                    return None;
                } else if let Some(frame) = Frame::new(header, &self.bytes) {
                    match frame.packet(wire::connect_version(header, &self.bytes)?).ok()? {
                        Packet::Connect(connect) => break connect,
                        _ => return None,
                    }
                }
            }
            self.bytes.reserve(256);
            let read = stream.read_buf(&mut self.bytes).await;
            read.map_err(|error| self.error = Some(error)).ok().filter(|length| *length > 0)?;
        };
        if config.listeners.get(arrival.listener).is_some_and(|it| it.user_as_client_id) {
            let certified = arrival.certificate.as_ref().and_then(|it| it.name());
            return certified.map(str::to_owned).or(connect.username);
        }
        Some(connect.client_id).filter(|id| !id.is_empty())
    }

    pub(super) fn followed_by(self, stream: Box<dyn Stream>) -> Box<dyn Stream> {
        Box::new(Peeked { start: self.bytes.freeze(), error: self.error, stream })
    }
}

impl AsyncRead for Peeked {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.start.is_empty() {
            return match self.error.take() {
                Some(error) => Poll::Ready(Err(error)),
                None => Pin::new(&mut self.stream).poll_read(cx, out),
            };
        }
        let length = self.start.len().min(out.remaining());
        out.put_slice(&self.start[..length]);
        self.start.advance(length);
        if self.start.is_empty() {
            self.start = Bytes::new();
            // A reader may take a short read to mean that nothing more is there.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Peeked {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.get_mut().stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.get_mut().stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(cx)
    }
}
