//! For clients that take only the first packet of a WebSocket frame, or of a read.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use caddis_codec::Version;
use caddis_codec::wire::FixedHeader;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;

const MAX_HEADER_LEN: usize = 5;

pub(crate) struct PacketPerWrite {
    stream: Box<dyn Stream>,
    /// What is left of the packet that is going out.
    left: usize,
}

impl PacketPerWrite {
    pub(crate) fn new(stream: Box<dyn Stream>) -> Self {
        Self { stream, left: 0 }
    }
}

impl AsyncRead for PacketPerWrite {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, out)
    }
}

impl AsyncWrite for PacketPerWrite {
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
        if self.left == 0 {
            // With its buffer nearly full, TLS would take only a part of the packet.
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            let bytes = data.iter().flat_map(|slice| slice.iter().copied());
            let start: Vec<u8> = bytes.take(MAX_HEADER_LEN).collect();
            // What starts with no header comes from a test's fault, and goes as it is.
            let header = FixedHeader::parse(&start, Version::V5).ok().flatten();
            self.left = header.map_or(data.iter().map(|it| it.len()).sum(), |it| it.packet_len());
        }
        let mut room = self.left;
        let own = data.iter().map_while(|slice| {
            let part = &slice[..slice.len().min(room)];
            let has_room = room > 0;
            room -= part.len();
            has_room.then(|| IoSlice::new(part))
        });
        let own: Vec<IoSlice<'_>> = own.collect();
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, &own))?;
        self.left -= written;
        Poll::Ready(Ok(written))
    }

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
