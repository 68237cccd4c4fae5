//! Links between partitions. Each carries one partition's filters and messages to one other.
//!
//! The two ends have no socket and no clock, so a simulation runs the same code.

mod frame;
mod receiver;
mod sender;
pub(super) mod tasks;

use std::task::Waker;

use bytes::BytesMut;

use crate::message::Time;
use crate::router::Router;
use crate::store::StoreError;
pub(crate) use receiver::Receiver;
pub(crate) use sender::Sender;

/// Why a link is over. The sender then opens another.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Ended {
    #[error("a newer link has taken its place")]
    Replaced,
    #[error("some of its messages are missing")]
    Gap,
    #[error("what it carries cannot be read")]
    Unreadable,
}

impl From<StoreError> for Ended {
    fn from(_: StoreError) -> Self {
        Self::Unreadable
    }
}

#[derive(Default)]
pub(crate) struct Buffers {
    pub(crate) input: BytesMut,
    pub(crate) output: BytesMut,
}

pub(crate) trait End {
    /// Takes the input that is whole, and adds to the output. `waker` is woken when there may be more to do.
    fn step(
        &mut self,
        router: &Router,
        buffers: &mut Buffers,
        waker: &Waker,
        now: Time,
    ) -> Result<(), Ended>;
}
