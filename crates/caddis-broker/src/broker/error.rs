use std::io::{self, ErrorKind};
use std::path::PathBuf;

use caddis_codec::{CodecError, ReasonCode};

use crate::config::ConfigError;
use crate::events::Refusal;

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

/// Why the broker turned down a publish or subscribe through its handle.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{words}")]
pub struct RequestError {
    reason: ReasonCode,
    words: String,
}

impl RequestError {
    /// The code that a 5.0 client would have been given.
    pub fn reason_code(&self) -> ReasonCode {
        self.reason
    }

    pub(super) fn new(reason: ReasonCode, words: impl ToString) -> Self {
        Self { reason, words: words.to_string() }
    }

    pub(super) fn invalid(words: String) -> Self {
        Self::new(ReasonCode::PROTOCOL_ERROR, words)
    }

    pub(super) fn too_large(limit: usize) -> Self {
        let words = format!("the message is larger than {limit} bytes (limits.max_packet_size)");
        Self::new(ReasonCode::PACKET_TOO_LARGE, words)
    }

    pub(super) fn stopped() -> Self {
        Self::new(ReasonCode::SERVER_SHUTTING_DOWN, "the broker has stopped")
    }

    pub(super) fn from_codec(error: CodecError) -> Self {
        match error {
            CodecError::Packet(error) => Self::new(error.reason_code(), error),
            _ => Self::stopped(),
        }
    }

    pub(super) fn from_refusal(refusal: Refusal) -> Self {
        Self::new(refusal.reason_code(), refusal)
    }
}
