use std::io;

/// Why the store cannot be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Damaged(String),
    #[error("it has format {0}, which is newer than this version of Caddis can read")]
    Newer(u64),
    #[error("its database file has a newer format than this version of Caddis can read")]
    NewerFile,
    #[error("it could not be migrated to this version's format: {0}")]
    Migration(Box<StoreError>),
    #[error("another broker is using it")]
    InUse,
}

impl StoreError {
    pub(super) fn damaged(why: impl ToString) -> Self {
        Self::Damaged(why.to_string())
    }
}

impl From<redb::Error> for StoreError {
    fn from(error: redb::Error) -> Self {
        match error {
            // These two are about what the file holds, and not about the disk.
            redb::Error::Io(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof
                ) =>
            {
                Self::damaged(error)
            }
            redb::Error::Io(error) => Self::Io(error),
            redb::Error::Corrupted(words) if is_newer_file(&words) => Self::NewerFile,
            redb::Error::Corrupted(_)
            | redb::Error::TableDoesNotExist(_)
            | redb::Error::TableTypeMismatch(_) => Self::damaged(error),
            _ => Self::Io(io::Error::other(error.to_string())),
        }
    }
}

/// redb has no error of its own for a version that it does not know. 0 is never a version.
fn is_newer_file(words: &str) -> bool {
    words.starts_with("Expected file format version") && !words.ends_with("found 0")
}

macro_rules! from_redb {
    ($($error:ident),+) => {
        $(impl From<redb::$error> for StoreError {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        })+
    };
}

from_redb!(CommitError, DatabaseError, StorageError, TableError, TransactionError);
