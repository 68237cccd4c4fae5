//! Small TLS records, for devices that have no room for one of 16 KiB.
//!
//! rustls neither reads nor echoes the two extensions by which a client asks for them. Clients go on
//! without the echo, so it is enough to keep to the size.

const HANDSHAKE: u8 = 22;
const HEADER_LEN: usize = 5;
/// The most that encryption adds to a record: TLS 1.2's nonce and tag.
const MAX_EXPANSION: usize = 8 + 16;
const SIZES: [usize; 2] = [64, 16 * 1024];
/// RFC 6066, section 4.
const MAX_FRAGMENT_LENGTH: usize = 1;
/// RFC 8449.
const RECORD_SIZE_LIMIT: usize = 28;

fn take_number(input: &mut &[u8], width: usize) -> Option<usize> {
    Some(input.split_off(..width)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
}

/// A field that follows its length, which has `width` bytes.
fn take_field<'a>(input: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = take_number(input, width)?;
    input.split_off(..length)
}

/// What the handshake records at the start of `records` hold, and the records that follow them.
fn split_handshake(mut records: &[u8]) -> (Vec<u8>, &[u8]) {
    let mut messages = Vec::new();
    while let [HANDSHAKE, _, _, rest @ ..] = records
        && let mut rest = rest
        && let Some(contents) = take_field(&mut rest, 2)
    {
        messages.extend_from_slice(contents);
        records = rest;
    }
    (messages, records)
}

/// The size that the ClientHello in `records` asks for, if that is less than the usual one.
pub(in crate::transport) fn asked_size(records: &[u8]) -> Option<usize> {
    let (messages, _) = split_handshake(records);
    // Its type and length, the version and the random.
    let mut hello = messages.get(4 + 2 + 32..)?;
    // The session id, the cipher suites and the compression methods.
    [1, 2, 1].into_iter().try_for_each(|width| take_field(&mut hello, width).map(drop))?;
    let mut extensions = take_field(&mut hello, 2)?;
    let extensions = std::iter::from_fn(|| {
        Some((take_number(&mut extensions, 2)?, take_field(&mut extensions, 2)?))
    });
    let sizes = extensions.filter_map(|extension| match extension {
        (MAX_FRAGMENT_LENGTH, [code @ 1..=4]) => Some(256 << code),
        (RECORD_SIZE_LIMIT, [high, low]) => Some(u16::from_be_bytes([*high, *low]).into()),
        _ => None,
    });
    sizes.min().filter(|size| *size < SIZES[1]).map(|size| size.max(SIZES[0]))
}

/// rustls's setting for records of at most `limit` bytes, once encrypted.
pub(super) fn fragment_size(limit: usize) -> usize {
    limit - MAX_EXPANSION + HEADER_LEN
}

/// Starts a new record for each unencrypted handshake message. rustls cuts them anywhere, and Mbed TLS
/// before 3.6.3 cannot read one that spans two records.
pub(super) fn reframe(flight: &[u8], limit: usize) -> Vec<u8> {
    let (messages, rest) = split_handshake(flight);
    let (mut messages, mut out) = (messages.as_slice(), Vec::new());
    while let Some(length) = messages.get(1..).and_then(|mut length| take_number(&mut length, 3))
        && let Some(message) = messages.split_off(..(4 + length).min(messages.len()))
    {
        for piece in message.chunks(limit) {
            out.extend([HANDSHAKE, 3, 3]);
            out.extend((piece.len() as u16).to_be_bytes());
            out.extend(piece);
        }
    }
    [&out, rest].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(messages: &[u8], size: usize) -> Vec<u8> {
        let record = |piece: &[u8]| [&[HANDSHAKE, 3, 3, 0, piece.len() as u8], piece].concat();
        messages.chunks(size).flat_map(record).collect()
    }

    #[test]
    fn the_smaller_of_both_extensions_counts_however_the_hello_is_cut() {
        for (extensions, size) in [
            (&b"\0\x01\0\x01\x02"[..], Some(1024)),
            (b"\0\x1c\0\x02\x02\xbc\0\x01\0\x01\x04", Some(700)),
            (b"\0\x1c\0\x02\0\x01", Some(64)),
            (b"\0\x1c\0\x02\x40\x01", None),
            (b"\0\x01\0\x01\x09", None),
        ] {
            let fields = [0, 0, 2, 0, 0, 1, 0, 0, extensions.len() as u8];
            let hello = [&[1; 38][..], &fields, extensions].concat();
            for cut in 1..hello.len() {
                assert_eq!(asked_size(&records(&hello, cut)), size);
            }
        }
    }

    #[test]
    fn message_that_fits_in_a_record_is_not_cut() {
        let [short, long] =
            [2, 9].map(|length| [vec![11, 0, 0, length], vec![7; length.into()]].concat());
        let encrypted = [20, 3, 3, 0, 1, 1, HANDSHAKE, 3, 3, 0, 1, 9];
        let flight = [&records(&[&short[..], &long, &short].concat(), 5), &encrypted[..]].concat();

        let each = [&short, &long, &short].map(|message| records(message, 8)).concat();
        assert_eq!(reframe(&flight, 8), [&each, &encrypted[..]].concat());
    }
}
