use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crate::config::ConfigError;

/// Why a broker did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is wrong.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A listener could not be set up.
    #[error("cannot listen on {url}: {}", explain(error))]
    #[non_exhaustive]
    Listen {
        /// The listener.
        url: String,
        /// What the system said.
        error: io::Error,
    },
    /// The data directory or its store cannot be used.
    #[error("cannot use {}: {problem}", path.display())]
    #[non_exhaustive]
    Storage {
        /// The directory or file.
        path: PathBuf,
        /// What is wrong, and the way out.
        problem: String,
    },
    /// The node cannot be part of its cluster.
    #[error("cannot join the cluster: {problem}")]
    #[non_exhaustive]
    Cluster {
        /// What is wrong, and the way out.
        problem: String,
    },
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::AddrInUse => {
            "the port is already in use; stop the program that has it, or choose another".to_owned()
        }
        ErrorKind::AddrNotAvailable => "this machine does not have that address".to_owned(),
        ErrorKind::PermissionDenied => {
            "permission denied; ports below 1024 need special rights".to_owned()
        }
        _ => error.to_string(),
    }
}
