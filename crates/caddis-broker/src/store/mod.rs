//! Bytes on disk. docs/store-format.md describes them.

#[cfg(feature = "storage")]
mod backend;
#[cfg(feature = "storage")]
mod database;
#[cfg(feature = "storage")]
mod directory;
#[cfg(feature = "storage")]
mod error;
#[cfg(feature = "storage")]
mod format;
#[cfg(feature = "storage")]
mod read;
mod rows;
#[cfg(feature = "storage")]
mod write;

#[cfg(all(test, feature = "storage"))]
pub(crate) use database::Opener;
pub(crate) use rows::*;
#[cfg(feature = "storage")]
pub(crate) use {
    database::Store, directory::Directory, directory::FileIdentity, error::StoreError,
};
