//! What a link carries, as bytes. docs/store-format.md describes them.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::Ended;
use crate::router::{Announcement, Audience, Interest};
use crate::store::{Decoder, Encoder};

/// From the sender.
pub(super) const INTERESTS: u8 = 1;
pub(super) const ENTRIES: u8 = 2;
pub(super) const FIGURES: u8 = 3;
/// From the receiver.
pub(super) const ANSWER: u8 = 4;

/// The flags of a frame of interests: it is the first or the last of those that give them all.
pub(super) const FIRST: u8 = 1;
pub(super) const LAST: u8 = 2;

pub(super) fn put(kind: u8, body: &Encoder, output: &mut BytesMut) {
    output.put_u8(kind);
    output.put_u32(body.0.len() as u32);
    output.put_slice(&body.0);
}

/// Takes one off the front, if it is whole.
pub(super) fn next(input: &mut BytesMut) -> Option<(u8, Bytes)> {
    let mut head = &input[..];
    let (kind, length) = (head.try_get_u8().ok()?, head.try_get_u32().ok()? as usize);
    (head.len() >= length).then(|| (kind, input.split_to(5 + length).split_off(5).freeze()))
}

pub(super) fn put_announcement((interest, weight): &Announcement, out: &mut Encoder) {
    match interest {
        Interest::Filter(key) => out.number(0_u8).number(*key),
        Interest::Group(filter) => out.number(1_u8).bytes(&**filter),
    };
    out.number(weight.map_or(0, |weight| u64::from(weight) + 1));
}

pub(super) fn announcement(input: &mut Decoder<'_>) -> Result<Announcement, Ended> {
    let interest = match input.number::<u8>()? {
        0 => Interest::Filter(input.number()?),
        1 => Interest::Group(input.text()?.into()),
        _ => return Err(Ended::Unreadable),
    };
    Ok((interest, input.number::<u32>()?.checked_sub(1)))
}

pub(super) fn put_audience(audience: Audience<'_>, out: &mut Encoder) {
    match audience {
        Audience::Subscribers => out.number(0_u8),
        Audience::Group(filter, denied_at) => out.number(1_u8).bytes(filter).number(denied_at),
        Audience::RetainedOnly => out.number(2_u8),
    };
}

pub(super) fn audience<'a>(input: &mut Decoder<'a>) -> Result<Audience<'a>, Ended> {
    match input.number::<u8>()? {
        0 => Ok(Audience::Subscribers),
        1 => Ok(Audience::Group(input.text()?, input.number()?)),
        2 => Ok(Audience::RetainedOnly),
        _ => Err(Ended::Unreadable),
    }
}

/// How far the receiver has come. All of it is saved.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Answer {
    /// The number after the last entry.
    pub(super) end: u64,
    /// Of all frames of entries.
    pub(super) bytes: u64,
    /// Of the last announcement.
    pub(super) serial: u64,
}

impl Answer {
    pub(super) fn put(self, output: &mut BytesMut) {
        put(
            ANSWER,
            Encoder::default().number(self.end).number(self.bytes).number(self.serial),
            output,
        );
    }

    pub(super) fn decode(mut input: Decoder<'_>) -> Result<Self, Ended> {
        Ok(Self { end: input.number()?, bytes: input.number()?, serial: input.number()? })
    }
}
