//! What a message carries, so that its receiver can account for it.

/// The start of every payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) publisher: usize,
    pub(super) sequence: u64,
    /// Nanoseconds on the generator's clock, or 0 where latency isn't measured.
    pub(super) sent_at: u64,
}

const STAMP_LEN: usize = 3 * size_of::<u64>();

/// Writes and checks payloads of one length.
pub(super) struct Payloads {
    filler: Vec<u8>,
}

impl Payloads {
    pub(super) fn new(len: usize) -> Self {
        // Random bytes, so that a shifted or repeated piece of a payload shows.
        let mut filler = vec![0; len.saturating_sub(STAMP_LEN)];
        fastrand::fill(&mut filler);
        Self { filler }
    }

    pub(super) fn len(&self) -> usize {
        STAMP_LEN + self.filler.len()
    }

    pub(super) fn put(&self, stamp: Stamp, out: &mut Vec<u8>) {
        for field in [stamp.publisher as u64, stamp.sequence, stamp.sent_at] {
            out.extend_from_slice(&field.to_le_bytes());
        }
        out.extend_from_slice(&self.filler);
    }

    /// The stamp of a payload that is intact.
    pub(super) fn read(&self, payload: &[u8]) -> Option<Stamp> {
        let (publisher, rest) = payload.split_first_chunk()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        let (sent_at, filler) = rest.split_first_chunk()?;
        (filler == self.filler).then_some(Stamp {
            publisher: usize::try_from(u64::from_le_bytes(*publisher)).ok()?,
            sequence: u64::from_le_bytes(*sequence),
            sent_at: u64::from_le_bytes(*sent_at),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_intact_payload_gives_its_stamp_back() {
        let (payloads, mut payload) = (Payloads::new(64), Vec::new());
        let stamp = Stamp { publisher: 7, sequence: 1 << 40, sent_at: 99 };
        payloads.put(stamp, &mut payload);
        assert_eq!(payload.len(), 64);
        assert_eq!(payloads.read(&payload), Some(stamp));

        assert_eq!(payloads.read(&payload[..63]), None);
        assert_eq!(payloads.read(&payload[..5]), None);
        payload[40] ^= 1;
        assert_eq!(payloads.read(&payload), None);
    }
}
