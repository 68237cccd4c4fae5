//! Bytes on disk. docs/store-format.md describes them.

#[cfg(feature = "storage")]
mod backend;
#[cfg(feature = "storage")]
mod batcher;
mod change;
#[cfg(feature = "storage")]
mod contents;
#[cfg(feature = "storage")]
mod database;
#[cfg(feature = "storage")]
mod directory;
#[cfg(feature = "storage")]
mod encoding;
#[cfg(feature = "storage")]
mod error;
#[cfg(feature = "storage")]
mod fold;
#[cfg(feature = "storage")]
mod format;
#[cfg(feature = "storage")]
mod memtable;
#[cfg(feature = "storage")]
mod migrate;
#[cfg(feature = "storage")]
mod read;
#[cfg(feature = "storage")]
mod record;
#[cfg(feature = "cluster")]
mod replica;

pub(crate) use change::*;
#[cfg(all(test, feature = "storage"))]
pub(crate) use database::Opener;
#[cfg(feature = "storage")]
pub(crate) use {
    batcher::Batcher,
    database::Store,
    directory::{Directory, FileIdentity},
    error::StoreError,
    read::{ReadLimit, TooLarge},
    record::{CommitLog, Record},
};
#[cfg(feature = "cluster")]
pub(crate) use {
    encoding::{Decoder, Encoder},
    replica::{Dump, Loader, LogPosition},
};
