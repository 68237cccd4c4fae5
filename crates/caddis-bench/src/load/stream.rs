//! A socket, bare or inside TLS or WebSocket.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, StreamOwned};
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{ClientRequestBuilder, Message, WebSocket};

#[derive(Clone)]
pub(crate) enum Layer {
    None,
    Tls(Arc<ClientConfig>),
    WebSocket,
}

pub(super) trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

impl Layer {
    /// Shakes hands on `socket`, which must still block. Nothing if there is no layer.
    pub(super) fn wrap(&self, socket: &TcpStream) -> Result<Option<Box<dyn Stream>>> {
        let address = socket.peer_addr()?;
        Ok(match self {
            Self::None => None,
            Self::Tls(settings) => {
                let session = ClientConnection::new(settings.clone(), address.ip().into())?;
                let mut stream = StreamOwned::new(session, socket.try_clone()?);
                stream.conn.complete_io(&mut stream.sock)?;
                Some(Box::new(stream))
            }
            Self::WebSocket => {
                let request = ClientRequestBuilder::new(format!("ws://{address}/mqtt").parse()?);
                // It clears its whole buffer for each read.
                let config = Some(WebSocketConfig::default().read_buffer_size(8 * 1024));
                let opened = tungstenite::client::client_with_config(
                    request.with_sub_protocol("mqtt"),
                    socket.try_clone()?,
                    config,
                );
                let (socket, _) = opened.map_err(|error| anyhow!("{error}"))?;
                Some(Box::new(Frames { socket, unread: Default::default() }))
            }
        })
    }
}

/// Each write is one frame.
struct Frames {
    socket: WebSocket<TcpStream>,
    unread: tungstenite::Bytes,
}

fn as_io(error: tungstenite::Error) -> io::Error {
    if let tungstenite::Error::Io(error) = error { error } else { io::Error::other(error) }
}

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            if let Message::Binary(bytes) = self.socket.read().map_err(as_io)? {
                self.unread = bytes;
            }
        }
        (&self.unread.split_to(self.unread.len().min(buffer.len()))[..]).read(buffer)
    }
}

impl Write for Frames {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.socket.write(Message::binary(bytes.to_vec())).map_err(as_io) {
            // The frame is then in its buffer.
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(bytes.len()),
            written => written.map(|()| bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.socket.flush().map_err(as_io)
    }
}
