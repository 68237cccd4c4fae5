//! The HTTP request that opens a WebSocket, on any path.

use std::net::IpAddr;

use ipnet::IpNet;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tungstenite::handshake::derive_accept_key;
use tungstenite::handshake::machine::TryParse;
use tungstenite::handshake::server::{Request, create_response, write_response};
use tungstenite::http::header::{
    ORIGIN, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION,
};
use tungstenite::http::{HeaderName, HeaderValue};

use super::{Origins, Role, WebSocket};
use crate::events::HandshakeFault;
use crate::transport::Stream;
use crate::transport::handshake::{Failure, interrupted};

/// A browser sends along every cookie of the host.
const MAX_REQUEST: usize = 32 * 1024;
/// In the order of preference.
const SUBPROTOCOLS: [&str; 2] = ["mqtt", "mqttv3.1"];

pub(super) struct Upgrade {
    request_len: usize,
    response: Vec<u8>,
    client: Option<IpAddr>,
}

/// With the stream comes the client's address, if `proxies` are to name one and do.
pub(in crate::transport) async fn accept(
    mut stream: impl Stream + 'static,
    origins: &Origins,
    proxies: &[IpNet],
    is_unguarded: impl Fn() -> bool,
) -> Result<(Box<dyn Stream>, Option<IpAddr>), Failure> {
    let cut_short = |error| interrupted(error, "the WebSocket handshake");
    let mut input = Vec::with_capacity(1024);
    let outcome = loop {
        let seen = input.len();
        let room = (MAX_REQUEST - seen) as u64;
        if (&mut stream).take(room).read_buf(&mut input).await.map_err(cut_short)? == 0 {
            return Err(cut_short(std::io::ErrorKind::UnexpectedEof.into()).into());
        }
        // Parsing after every read would cost quadratic time for a request that drips in.
        let fresh = &input[seen.saturating_sub(2)..];
        let has_blank_line = fresh.windows(2).any(|bytes| bytes == b"\n\n")
            || fresh.windows(3).any(|bytes| bytes == b"\n\r\n");
        if has_blank_line {
            break answer(&input, origins, proxies, is_unguarded());
        }
        if input.len() == MAX_REQUEST {
            break Err(HandshakeFault::RequestTooLarge(MAX_REQUEST));
        }
    };
    match outcome {
        Ok(Upgrade { request_len, response, client }) => {
            stream.write_all(&response).await.map_err(cut_short)?;
            stream.flush().await.map_err(cut_short)?;
            Ok((
                Box::new(WebSocket::new(stream, Role::Server, input[request_len..].to_vec())),
                client,
            ))
        }
        Err(fault) => {
            let reply = refusal(&fault);
            Err(Failure::new(fault, stream).with_reply(reply))
        }
    }
}

/// Accepts the request at the start of `input`.
pub(super) fn answer(
    input: &[u8],
    origins: &Origins,
    proxies: &[IpNet],
    is_unguarded: bool,
) -> Result<Upgrade, HandshakeFault> {
    let wrong = |error| {
        HandshakeFault::NotAnUpgrade(match error {
            tungstenite::Error::Protocol(error) => error.to_string(),
            error => error.to_string(),
        })
    };
    let incomplete = || HandshakeFault::NotAnUpgrade("it is incomplete".to_owned());
    let (request_len, mut request) =
        Request::try_parse(input).map_err(wrong)?.ok_or_else(incomplete)?;
    // Some clients name no version, or have a key of the wrong length. Neither protects anything.
    let headers = request.headers_mut();
    headers.entry(SEC_WEBSOCKET_VERSION).or_insert(HeaderValue::from_static("13"));
    let key = headers.get_mut(SEC_WEBSOCKET_KEY).filter(|key| !key.is_empty());
    let usual = HeaderValue::from_static("AAAAAAAAAAAAAAAAAAAAAA==");
    let proof = key.map(|key| derive_accept_key(std::mem::replace(key, usual).as_bytes()));
    let mut response = create_response(&request).map_err(wrong)?;
    if let Some(proof) = proof.and_then(|proof| HeaderValue::try_from(proof).ok()) {
        response.headers_mut().insert(SEC_WEBSOCKET_ACCEPT, proof);
    }
    let values = |name| {
        let values = request.headers().get_all(name).into_iter();
        values.map(|value| String::from_utf8_lossy(value.as_bytes()))
    };
    values(ORIGIN).try_for_each(|origin| origins.check(&origin, is_unguarded))?;

    let offered = values(SEC_WEBSOCKET_PROTOCOL).collect::<Vec<_>>().join(",");
    let is_offered = |name: &&str| offered.split([',', ' ']).any(|offer| offer.trim() == *name);
    if let Some(name) = SUBPROTOCOLS.into_iter().find(is_offered) {
        response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(name));
    } else if !offered.is_empty() {
        return Err(HandshakeFault::Subprotocols(offered));
    }
    let mut bytes = Vec::new();
    write_response(&mut bytes, &response).map_err(wrong)?;
    let hops = values(HeaderName::from_static("x-forwarded-for")).collect::<Vec<_>>().join(",");
    let client = if proxies.is_empty() { None } else { forwarded_client(&hops, proxies)? };
    Ok(Upgrade { request_len, response: capitalize(bytes), client })
}

/// Each proxy appends the address that it sees. What comes before the last one that is no proxy's was
/// written by the client.
fn forwarded_client(hops: &str, proxies: &[IpNet]) -> Result<Option<IpAddr>, HandshakeFault> {
    let mut client = None;
    for hop in hops.rsplit(',').map(str::trim).filter(|hop| !hop.is_empty()) {
        let with_port = || hop.parse().map(|address: std::net::SocketAddr| address.ip());
        let address = hop.trim_matches(['[', ']']).parse().or_else(|_| with_port());
        let address = address.map_err(|_| HandshakeFault::BadForwardedFor)?.to_canonical();
        client = Some(address);
        if !proxies.iter().any(|network| network.contains(&address)) {
            break;
        }
    }
    Ok(client)
}

/// The names of headers come out in lower case, which some small clients do not recognise.
fn capitalize(response: Vec<u8>) -> Vec<u8> {
    let names = ["Connection:", "Upgrade:", "Sec-WebSocket-Accept:", "Sec-WebSocket-Protocol:"];
    let text = String::from_utf8_lossy(&response).into_owned();
    names.iter().fold(text, |text, name| text.replace(&name.to_lowercase(), name)).into()
}

fn refusal(fault: &HandshakeFault) -> Vec<u8> {
    let (status, body) = match fault {
        HandshakeFault::OriginNotListed(_) | HandshakeFault::ForeignOrigin(_) => {
            ("403 Forbidden", "Pages from this origin may not connect.\n")
        }
        HandshakeFault::BadForwardedFor => ("400 Bad Request", "X-Forwarded-For is malformed.\n"),
        HandshakeFault::Subprotocols(_) => ("400 Bad Request", "Offer the subprotocol mqtt.\n"),
        HandshakeFault::RequestTooLarge(_) => ("431 Request Header Fields Too Large", ""),
        _ => (
            "426 Upgrade Required\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13",
            "This port serves MQTT over WebSocket.\n",
        ),
    };
    let length = body.len();
    let headers =
        format!("Connection: close\r\nContent-Type: text/plain\r\nContent-Length: {length}");
    format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").into()
}
