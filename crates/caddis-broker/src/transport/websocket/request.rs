//! Opening a WebSocket as the client.

use caddis_codec::wire::Quoted;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tungstenite::handshake::client::{Response, generate_key};
use tungstenite::handshake::derive_accept_key;
use tungstenite::handshake::machine::TryParse;
use tungstenite::http::StatusCode;
use tungstenite::http::header::SEC_WEBSOCKET_ACCEPT;

use super::{Role, WebSocket};
use crate::config::Destination;
use crate::transport::{Stream, explain_dialing};

const MAX_RESPONSE: usize = 32 * 1024;

pub(in crate::transport) async fn request(
    mut stream: Box<dyn Stream>,
    destination: &Destination,
) -> Result<Box<dyn Stream>, String> {
    let (key, host, path) = (generate_key(), destination.authority(), &destination.path);
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await.map_err(explain_dialing)?;
    stream.flush().await.map_err(explain_dialing)?;

    let not_http = || "the far broker does not speak WebSocket on this port".to_owned();
    let mut input = Vec::new();
    let (used, response) = loop {
        let is_over = stream.read_buf(&mut input).await.map_err(explain_dialing)? == 0;
        match Response::try_parse(&input).map_err(|_| not_http())? {
            Some(parsed) => break parsed,
            None if is_over || input.len() > MAX_RESPONSE => return Err(not_http()),
            None => {}
        }
    };
    let proof = response.headers().get(SEC_WEBSOCKET_ACCEPT);
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        let (status, path) =
            (response.status(), Quoted(path.split('?').next().unwrap_or_default()));
        Err(format!("the far broker answered the WebSocket request for {path} with {status}"))
    } else if proof.is_none_or(|proof| *proof != derive_accept_key(key.as_bytes())) {
        Err(not_http())
    } else {
        Ok(Box::new(WebSocket::new(stream, Role::Client, input.split_off(used))))
    }
}
