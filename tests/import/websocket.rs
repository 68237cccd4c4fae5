//! Just enough of a WebSocket client for short packets.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::*;

const REQUEST: &str = "GET /mqtt HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
    Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n";
const CLOSE: u8 = 0x88;

struct Frames(TcpStream);

pub(super) fn open(address: SocketAddr, version: Version) -> Client {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(REQUEST.as_bytes()).unwrap();
    let (mut answer, mut byte) = (Vec::new(), [0]);
    while !answer.ends_with(b"\r\n\r\n") {
        stream.read_exact(&mut byte).unwrap();
        answer.extend(byte);
    }
    Client::over(stream.try_clone().unwrap().into(), Box::new(Frames(stream)), version)
}

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut pair = [0; 2];
        self.0.read_exact(&mut pair)?;
        let length = match pair {
            [CLOSE, _] => 0,
            [_, 126] => self.0.read_exact(&mut pair).map(|()| u16::from_be_bytes(pair))?,
            [_, short] => short.into(),
        };
        self.0.read_exact(&mut buffer[..length.into()]).map(|()| length.into())
    }
}

impl Write for Frames {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = bytes.len().min(125);
        // A mask of zeros leaves the payload as it is.
        self.0
            .write_all(&[&[0x82, 0x80 | length as u8, 0, 0, 0, 0], &bytes[..length]].concat())
            .map(|()| length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
