//! What a frame holds for each of a link's streams.

use std::io;

use bytes::Buf;
use strum::FromRepr;

use crate::events::{CloseCause, RelayedClose};

pub(super) const MAX_BODY: usize = 16 * 1024 - 16;

#[derive(Clone, Copy, PartialEq, Eq, FromRepr)]
#[repr(u8)]
pub(super) enum Kind {
    Open = 1,
    Data,
    /// The other side may send so many more bytes.
    Credit,
    /// No more data will come. The rest say why, with words as their body.
    End,
    NetworkFailed,
    BadFrame,
    Withdrawn,
    ShuttingDown,
    /// The sender has let go of the stream.
    Close,
}

pub(super) fn head(kind: Kind, stream: u64, length: usize) -> [u8; 11] {
    let mut head = [kind as u8; 11];
    head[1..9].copy_from_slice(&stream.to_be_bytes());
    head[9..].copy_from_slice(&(length as u16).to_be_bytes());
    head
}

/// Takes one message off the front.
pub(super) fn next<'a>(frame: &mut &'a [u8]) -> Option<(Kind, u64, &'a [u8])> {
    let (kind, stream) = (Kind::from_repr(frame.try_get_u8().ok()?)?, frame.try_get_u64().ok()?);
    let length = frame.try_get_u16().ok()?;
    Some((kind, stream, frame.split_off(..length.into())?))
}

/// How the relaying node tells the owner why a client must go.
pub(super) fn of_cause(cause: &CloseCause) -> (Kind, String) {
    match cause {
        CloseCause::BadFrame(fault) => (Kind::BadFrame, fault.to_string()),
        CloseCause::Withdrawn(why) => (Kind::Withdrawn, why.clone()),
        CloseCause::Shutdown => (Kind::ShuttingDown, String::new()),
        CloseCause::Network(error) => (Kind::NetworkFailed, error.to_string()),
        other => (Kind::NetworkFailed, other.to_string()),
    }
}

/// The error with which the owner's read then ends.
pub(super) fn error_of(kind: Kind, words: &[u8]) -> Option<io::Error> {
    let words = String::from_utf8_lossy(words).replace(char::is_control, " ");
    Some(io::Error::other(RelayedClose(match kind {
        Kind::NetworkFailed => CloseCause::Network(io::Error::other(words)),
        Kind::BadFrame => CloseCause::BadRelayedFrame(words),
        Kind::Withdrawn => CloseCause::Withdrawn(words),
        Kind::ShuttingDown => CloseCause::Shutdown,
        _ => return None,
    })))
}
