//! The log's entries as bytes. docs/store-format.md describes them.

use bytes::{Buf, BufMut, Bytes};
use sha2::{Digest, Sha256};

use super::Fault;
use crate::store::LogPosition;

/// The newest format of entries, checkpoints and relay frames that this version reads.
pub(crate) const FORMAT: u8 = 1;
const HASH_LEN: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    /// Begins an epoch. It ends any record that the last owner left unfinished.
    Claim,
    Heartbeat,
    /// A part of a commit record, which counts once its last part is stored.
    Chunk {
        bytes: Bytes,
        is_last: bool,
    },
    /// The checkpoint of this name replaces the store.
    Import(String),
    Release,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) previous: LogPosition,
    pub(crate) epoch: u64,
    /// The instance that wrote it.
    pub(crate) writer: u64,
    pub(crate) body: Body,
}

fn hash_of(context: &[u8], bytes: &[u8]) -> u128 {
    let digest = Sha256::new().chain_update(context).chain_update(bytes).finalize();
    (&digest[..HASH_LEN]).get_u128()
}

/// Puts a hash after the bytes, which also covers where they belong.
pub(super) fn with_hash(context: &[u8], mut bytes: Vec<u8>) -> (Bytes, u128) {
    let hash = hash_of(context, &bytes);
    bytes.put_u128(hash);
    (bytes.into(), hash)
}

/// Nothing unless the hash is right.
pub(super) fn without_hash(context: &[u8], mut bytes: Bytes) -> Option<(Bytes, u128)> {
    let hash = bytes.split_off(bytes.len().checked_sub(HASH_LEN)?).get_u128();
    (hash == hash_of(context, &bytes)).then_some((bytes, hash))
}

pub(super) fn check_format(format: u8) -> Result<(), Fault> {
    if format <= FORMAT {
        return Ok(());
    }
    Err(Fault::Broken(format!(
        "the cluster writes format {format}, which is newer than this version of Caddis can read; upgrade this node"
    )))
}

impl Entry {
    /// With the position that it has once it is stored.
    pub(crate) fn encode(&self) -> (Bytes, LogPosition) {
        let (kind, body): (u8, &[u8]) = match &self.body {
            Body::Claim => (1, &[]),
            Body::Heartbeat => (2, &[]),
            Body::Chunk { bytes, is_last } => (3 + u8::from(*is_last), bytes),
            Body::Import(checkpoint) => (5, checkpoint.as_bytes()),
            Body::Release => (6, &[]),
        };
        let LogPosition { log_id, sequence, hash } = self.previous;
        let mut out = Vec::with_capacity(body.len() + 80);
        out.put_slice(&[FORMAT, kind]);
        [log_id, sequence + 1, self.epoch, self.writer].into_iter().for_each(|it| out.put_u64(it));
        out.put_u128(hash);
        out.put_slice(body);
        let (bytes, hash) = with_hash(&[], out);
        (bytes, LogPosition { log_id, sequence: sequence + 1, hash })
    }

    /// For what was read at `sequence`.
    pub(crate) fn decode(bytes: Bytes, sequence: u64) -> Result<(Self, LogPosition), Fault> {
        let damaged = || Fault::Broken(format!("entry {sequence} of the cluster's log is damaged"));
        let (mut bytes, hash) = without_hash(&[], bytes).ok_or_else(damaged)?;
        check_format(bytes.try_get_u8().map_err(|_| damaged())?)?;
        let entry = Self::fields(bytes).filter(|it| it.previous.sequence + 1 == sequence);
        let entry = entry.ok_or_else(damaged)?;
        let position = LogPosition { log_id: entry.previous.log_id, sequence, hash };
        Ok((entry, position))
    }

    fn fields(mut bytes: Bytes) -> Option<Self> {
        let kind = bytes.try_get_u8().ok()?;
        let [log_id, sequence, epoch, writer] = [(); 4].map(|()| bytes.try_get_u64().ok());
        let (sequence, hash) = (sequence?.checked_sub(1)?, bytes.try_get_u128().ok()?);
        let body = match kind {
            1 => Body::Claim,
            2 => Body::Heartbeat,
            3 | 4 => Body::Chunk { bytes, is_last: kind == 4 },
            5 => Body::Import(String::from_utf8(bytes.into()).ok()?),
            6 => Body::Release,
            _ => return None,
        };
        let previous = LogPosition { log_id: log_id?, sequence, hash };
        Some(Self { previous, epoch: epoch?, writer: writer?, body })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunk() -> Entry {
        let body = Body::Chunk { bytes: "record".into(), is_last: true };
        Entry {
            previous: LogPosition { log_id: 1, sequence: 2, hash: 3 },
            epoch: 4,
            writer: 5,
            body,
        }
    }

    #[test]
    fn entry_is_read_back_only_whole_and_at_its_own_place() {
        let (bytes, position) = chunk().encode();
        assert_eq!(Entry::decode(bytes.clone(), 3).unwrap(), (chunk(), position));
        assert!(Entry::decode(bytes.clone(), 4).is_err());
        for at in 0..bytes.len() {
            let mut flipped = bytes.to_vec();
            flipped[at] ^= 1;
            assert!(Entry::decode(flipped.into(), 3).is_err());
            assert!(Entry::decode(bytes.slice(..at), 3).is_err());
        }
    }

    #[test]
    fn newer_format_is_named_and_not_taken_for_damage() {
        let error = Entry::decode(with_hash(&[], vec![FORMAT + 1]).0, 1).unwrap_err();
        assert!(error.to_string().contains("upgrade this node"), "{error}");
    }
}
