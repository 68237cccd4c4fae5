//! MQTT over WebSocket, as a stream of bytes.
//!
//! tungstenite reads and writes the handshake and the frame headers. Its own stream is not used,
//! because that keeps a buffer each way, and reserves as much as a frame announces.

mod frames;
mod origin;
#[cfg(feature = "bridge")]
mod request;
mod upgrade;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

use crate::events::FrameFault;
use frames::{End, MAX_HEADER, Unframer};
pub(super) use origin::Origins;
#[cfg(feature = "bridge")]
pub(super) use request::request;
pub(super) use upgrade::accept;

/// After so many reads that bring no data, other connections get their turn.
const EMPTY_READS_PER_TURN: usize = 4;
const SLICES_PER_FRAME: usize = 32;
/// A client must copy what it sends, to mask it.
const MAX_MASKED_FRAME: usize = 16 * 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Role {
    #[default]
    Server,
    Client,
}

/// Each write is one frame. After a partial write, the next ones go on with that frame.
struct WebSocket<S> {
    stream: S,
    unframer: Unframer,
    /// Data that came along with the HTTP request.
    early: Vec<u8>,
    /// A control frame, a masked frame or the end of a header, which goes out before anything else.
    unsent: Vec<u8>,
    /// What the frame that is going out still lacks.
    owed: usize,
    has_sent_close: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    fn new(stream: S, role: Role, mut early: Vec<u8>) -> Self {
        let mut unframer = Unframer::new(role);
        let length = unframer.unframe(&mut early);
        early.truncate(length);
        Self { stream, unframer, early, unsent: Vec::new(), owed: 0, has_sent_close: false }
    }

    fn queue(&mut self, opcode: OpCode, payload: &[u8]) -> io::Result<()> {
        let mask = (self.unframer.role == Role::Client).then(getrandom::u32).transpose();
        let mask = mask.map_err(io::Error::other)?.map(u32::to_ne_bytes);
        let (header, length) = header(opcode, mask, payload.len())?;
        self.unsent.extend_from_slice(&header[..length]);
        let masks = mask.unwrap_or_default().into_iter().cycle();
        self.unsent.extend(payload.iter().zip(masks).map(|(byte, mask)| byte ^ mask));
        Ok(())
    }

    fn poll_unsent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            while !self.unsent.is_empty() {
                match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent))? {
                    0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    written => self.unsent = self.unsent.split_off(written),
                }
            }
            let may_answer = self.owed == 0 && !self.has_sent_close;
            match self.unframer.ping.take_if(|_| may_answer) {
                Some(payload) => self.queue(OpCode::Control(Control::Pong), &payload)?,
                None => return Poll::Ready(Ok(())),
            }
        }
    }
}

fn header(
    opcode: OpCode,
    mask: Option<[u8; 4]>,
    length: usize,
) -> io::Result<([u8; MAX_HEADER], usize)> {
    let (header, mut bytes) =
        (FrameHeader { opcode, mask, ..FrameHeader::default() }, [0; MAX_HEADER]);
    header.format(length as u64, &mut &mut bytes[..]).map_err(io::Error::other)?;
    Ok((bytes, header.len(length as u64)))
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for WebSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.early.is_empty() {
            let length = self.early.len().min(out.remaining());
            out.put_slice(&self.early[..length]);
            self.early = self.early[length..].to_vec();
            return Poll::Ready(Ok(()));
        }
        let start = out.filled().len();
        for _ in 0..EMPTY_READS_PER_TURN {
            match self.unframer.end {
                Some(End::Closed) => return Poll::Ready(Ok(())),
                Some(End::Failed(fault)) => return Poll::Ready(Err(io::Error::other(fault))),
                None => ready!(Pin::new(&mut self.stream).poll_read(cx, out))?,
            }
            if out.filled().len() == start {
                return Poll::Ready(Ok(()));
            }
            let length = self.unframer.unframe(&mut out.filled_mut()[start..]);
            out.set_filled(start + length);
            if length > 0 {
                return Poll::Ready(Ok(()));
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for WebSocket<S> {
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
        let data = &data[..data.len().min(SLICES_PER_FRAME)];
        let total: usize = data.iter().map(|slice| slice.len()).sum();
        if total == 0 {
            return Poll::Ready(Ok(0));
        }
        loop {
            ready!(self.poll_unsent(cx))?;
            if self.unframer.role == Role::Client {
                let bytes = data.iter().flat_map(|slice| slice.iter().copied());
                let payload: Vec<u8> = bytes.take(MAX_MASKED_FRAME).collect();
                self.queue(OpCode::Data(Data::Binary), &payload)?;
                return Poll::Ready(Ok(payload.len()));
            }
            let (length, (header, header_length)) = match self.owed {
                0 => (total, header(OpCode::Data(Data::Binary), None, total)?),
                owed => (owed, ([0; MAX_HEADER], 0)),
            };
            let mut slices = [IoSlice::new(&header[..header_length]); 1 + SLICES_PER_FRAME];
            let mut room = length;
            for (slot, slice) in slices[1..].iter_mut().zip(data) {
                *slot = IoSlice::new(&slice[..slice.len().min(room)]);
                room -= slot.len();
            }
            let slices = &slices[..=data.len()];
            let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))?;
            if written == 0 {
                return Poll::Ready(Ok(0));
            }
            let taken = written.saturating_sub(header_length);
            self.owed = length - taken;
            if taken > 0 {
                return Poll::Ready(Ok(taken));
            }
            self.unsent = header[written..header_length].to_vec();
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_unsent(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.owed == 0 && !std::mem::replace(&mut self.has_sent_close, true) {
            let code = match self.unframer.end {
                Some(End::Failed(FrameFault::Text)) => CloseCode::Unsupported,
                Some(End::Failed(FrameFault::Malformed(_))) => CloseCode::Protocol,
                _ => CloseCode::Normal,
            };
            self.queue(OpCode::Control(Control::Close), &u16::from(code).to_be_bytes())?;
        }
        ready!(self.poll_unsent(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Panics unless `input` means the same whole as in pieces of `step`, as frames and as a request.
#[cfg(any(test, fuzzing))]
pub(super) fn check_input(input: &[u8], step: usize) {
    let unframe = |step: usize| {
        let (mut unframer, mut data) = (Unframer::default(), Vec::new());
        for piece in input.to_vec().chunks_mut(step) {
            let length = unframer.unframe(piece);
            data.extend_from_slice(&piece[..length]);
        }
        (data, unframer.ping, unframer.end)
    };
    assert_eq!(unframe(step), unframe(usize::MAX));
    if let Err(fault) = upgrade::answer(input, &Origins::new(&[]), &[ipnet::IpNet::default()], true)
    {
        assert!(!fault.to_string().contains(char::is_control));
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn pong_waits_for_the_end_of_a_frame_that_goes_out_in_pieces() {
        for room in 1..8 {
            let (near, mut far) = duplex(room);
            let mut socket = WebSocket::new(near, Role::Server, Vec::new());
            let sending = async move {
                let mut rest = &[7; 200][..];
                rest = &rest[socket.write(rest).await.unwrap()..];
                socket.unframer.unframe(&mut [0x89, 0x81, 0, 0, 0, 0, b'?']);
                socket.write_all(&[rest, &[8]].concat()).await.unwrap();
                socket.shutdown().await.unwrap();
            };
            let mut sent = Vec::new();
            tokio::join!(sending, far.read_to_end(&mut sent)).1.unwrap();

            let after = [0x8A, 1, b'?', 0x82, 1, 8, 0x88, 2, 0x03, 0xE8];
            assert_eq!(sent, [&[0x82, 126, 0, 200][..], &[7; 200], &after].concat());
        }
    }
}
