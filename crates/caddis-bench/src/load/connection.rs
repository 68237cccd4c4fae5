//! One client's socket: whole packets in, batches of bytes out.

use std::io::{ErrorKind, Write};
use std::net::{Shutdown, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use caddis_codec::wire::{self, FixedHeader, Frame};
use caddis_codec::{Disconnect, Packet, Version};
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use socket2::SockRef;

use super::stream::{Layer, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Connection {
    socket: TcpStream,
    wrapped: Option<Box<dyn Stream>>,
    version: Version,
    partial_packet: Vec<u8>,
    out: Vec<u8>,
    written: usize,
}

impl Connection {
    pub(crate) fn open(
        address: SocketAddr,
        layer: &Layer,
        version: Version,
        registry: &Registry,
        token: Token,
    ) -> Result<Self> {
        let stream = std::net::TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)
            .with_context(|| format!("cannot connect to {address}"))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(CONNECT_TIMEOUT))?;
        let wrapped = layer.wrap(&stream)?;
        stream.set_nonblocking(true)?;
        // Closing with a reset leaves no TIME_WAIT, where a few trials would use up every port.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        let mut stream = TcpStream::from_std(stream);
        registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self {
            socket: stream,
            wrapped,
            version,
            partial_packet: Vec::new(),
            out: Vec::new(),
            written: 0,
        })
    }

    fn stream<'a>(
        socket: &'a mut TcpStream,
        wrapped: &'a mut Option<Box<dyn Stream>>,
    ) -> &'a mut dyn Stream {
        match wrapped {
            Some(wrapped) => wrapped,
            None => socket,
        }
    }

    /// What the next flush sends.
    pub(crate) fn out(&mut self) -> &mut Vec<u8> {
        &mut self.out
    }

    /// Hands each packet that has arrived to `handle`, along with the buffer for its answer.
    pub(crate) fn receive(
        &mut self,
        scratch: &mut [u8],
        is_closing: bool,
        mut handle: impl FnMut(Frame, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        loop {
            let kept = self.partial_packet.len();
            let filled = match Self::stream(&mut self.socket, &mut self.wrapped)
                .read(&mut scratch[kept..])
            {
                Ok(0) => bail!("the broker closed the connection"),
                Ok(count) => kept + count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            scratch[..kept].copy_from_slice(&self.partial_packet);

            let mut rest = &scratch[..filled];
            while let Some(header) = FixedHeader::parse(rest, self.version)? {
                header.check_size(scratch.len(), self.version)?;
                let Some(frame) = Frame::new(header, rest) else { break };
                handle(frame, &mut self.out)?;
                rest = &rest[frame.bytes.len()..];
            }
            self.partial_packet.clear();
            self.partial_packet.extend_from_slice(rest);

            // With epoll a short read shows that the socket is empty, which saves a system call.
            if cfg!(target_os = "linux")
                && self.wrapped.is_none()
                && filled < scratch.len()
                && !is_closing
            {
                return Ok(());
            }
        }
    }

    /// Closes it without a DISCONNECT.
    pub(crate) fn cut_off(self) {
        // It fails only if the connection has ended already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    /// Writes what the socket takes. The rest goes when it is writable again.
    pub(crate) fn flush(&mut self) -> Result<()> {
        while self.written < self.out.len() {
            match Self::stream(&mut self.socket, &mut self.wrapped).write(&self.out[self.written..])
            {
                Ok(count) => self.written += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        if self.written >= self.out.len() / 2 {
            self.out.drain(..self.written);
            self.written = 0;
        }
        match self.wrapped.as_mut().map(Write::flush) {
            Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
            _ => Ok(()),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let disconnect = Packet::Disconnect(Disconnect::default());
        if wire::put_packet(&disconnect, self.version, &mut self.out).is_ok() {
            // Only a courtesy to the broker's log, so failing is of no consequence.
            let _ = self.flush();
        }
    }
}
