//! What a node needs of the engine that replicates its log.

use std::time::Duration;

use bytes::Bytes;

use crate::message::Time;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    /// It may pass by itself. Whether a write has happened is unknown.
    #[error("{0}")]
    Unavailable(String),
    #[error("NATS has no room left ({0}); give JetStream more storage")]
    Full(String),
    /// It takes an operator.
    #[error("{0}")]
    Broken(String),
    #[error("another node has claimed the log")]
    Fenced,
    #[error("this node's cache cannot be used: {0}")]
    Cache(#[from] StoreError),
}

/// The entries that the log has. An empty one has `first` beyond `last`, or both 0.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Bounds {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ping {
    Answered,
    /// Nobody listens under that name.
    Gone,
    Silent,
    /// It is this node that is cut off.
    Unsent,
}

/// Any read may be stale. Only an append that succeeds proves that the reader was current.
pub(crate) trait Engine: Sync {
    /// This process, which no other ever has been.
    fn instance(&self) -> u64;

    /// It may jump, and no promise rests on it.
    fn now(&self) -> Time;

    /// The most that one entry or piece of a checkpoint may hold.
    fn chunk_size(&self) -> usize;

    /// False, with nothing stored, unless the log ends at `after`.
    fn append(
        &self,
        after: u64,
        entry: Bytes,
        timeout: Duration,
    ) -> impl Future<Output = Result<bool, Fault>> + Send;

    fn bounds(&self) -> impl Future<Output = Result<Bounds, Fault>> + Send;

    fn read(&self, sequence: u64) -> impl Future<Output = Result<Option<Bytes>, Fault>> + Send;

    /// A cheaper read, from a replica that may lack the entry.
    fn read_nearby(&self, sequence: u64) -> impl Future<Output = Option<Bytes>> + Send;

    fn trim(&self, before: u64) -> impl Future<Output = Result<(), Fault>> + Send;

    fn put_piece(
        &self,
        checkpoint: &str,
        piece: &str,
        bytes: Bytes,
    ) -> impl Future<Output = Result<(), Fault>> + Send;

    fn get_piece(
        &self,
        checkpoint: &str,
        piece: &str,
    ) -> impl Future<Output = Result<Option<Bytes>, Fault>> + Send;

    /// The checkpoints that have this piece.
    fn checkpoints_with(
        &self,
        piece: &str,
    ) -> impl Future<Output = Result<Vec<String>, Fault>> + Send;

    fn delete_checkpoint(&self, checkpoint: &str)
    -> impl Future<Output = Result<(), Fault>> + Send;

    fn ping(&self, instance: u64) -> impl Future<Output = Ping> + Send;
}
