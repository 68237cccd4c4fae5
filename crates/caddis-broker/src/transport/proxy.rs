//! The PROXY protocol, versions 1 and 2.

use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::handshake::interrupted;
use crate::events::{CloseCause, HandshakeFault};

const MAX_V1_LENGTH: usize = 107;
const V2_FIXED_LENGTH: usize = 16;

/// Takes the header and not a byte more, so that the socket needs no buffer in front of it.
/// Gives the client's address, or nothing if the proxy speaks for itself.
pub(super) async fn read_header(socket: &mut TcpStream) -> Result<Option<SocketAddr>, CloseCause> {
    let cut_short = |error| interrupted(error, "the PROXY header");
    let mut header = Vec::new();
    let mut ahead = [0; 512];
    loop {
        let arrived = socket.peek(&mut ahead).await.map_err(cut_short)?;
        // At the end of the input, asking for one byte gives the error.
        let taken = share(&header, &ahead[..arrived]).max(1);
        socket.read_exact(&mut ahead[..taken]).await.map_err(cut_short)?;
        header.extend_from_slice(&ahead[..taken]);
        if let Some(outcome) = parse(&header) {
            return Ok(outcome?);
        }
    }
}

/// How many of the bytes `ahead` are sure to belong to a header that starts with `header`.
fn share(header: &[u8], ahead: &[u8]) -> usize {
    let wanted = match header.first().or(ahead.first()) {
        Some(b'P') => ahead.iter().position(|&byte| byte == b'\n').map_or(usize::MAX, |at| at + 1),
        _ => v2_length(header).saturating_sub(header.len()),
    };
    wanted.min(ahead.len())
}

fn v2_length(header: &[u8]) -> usize {
    match header.first_chunk::<V2_FIXED_LENGTH>() {
        Some(&[.., high, low]) => V2_FIXED_LENGTH + usize::from(u16::from_be_bytes([high, low])),
        None => V2_FIXED_LENGTH,
    }
}

/// Nothing while the header is incomplete.
fn parse(header: &[u8]) -> Option<Result<Option<SocketAddr>, HandshakeFault>> {
    let source = if header.starts_with(b"P") {
        if !header.ends_with(b"\n") && header.len() < MAX_V1_LENGTH {
            return None;
        }
        v1::Header::try_from(header).ok().map(|header| match header.addresses {
            v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Unknown => None,
        })
    } else {
        let parsed = match v2::Header::try_from(header) {
            Err(v2::ParseError::Incomplete(_) | v2::ParseError::Partial(..)) => return None,
            parsed => parsed.ok(),
        };
        parsed.map(|header| match header.addresses {
            _ if header.command == v2::Command::Local => None,
            v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
            v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
            v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
        })
    };
    Some(source.ok_or(HandshakeFault::BadProxyHeader))
}

/// What `read_header` makes of `input` when it arrives `step` bytes at a time, and how much it takes.
#[cfg(any(test, fuzzing))]
pub(super) fn read_in_steps(input: &[u8], step: usize) -> Option<(Option<SocketAddr>, usize)> {
    let mut taken = 0;
    while taken < input.len() {
        taken += share(&input[..taken], &input[taken..input.len().min(taken + step)]).max(1);
        if let Some(outcome) = parse(&input[..taken]) {
            return Some((outcome.ok()?, taken));
        }
    }
    None
}
