use caddis_codec::{CodecError, ReasonCode};

use crate::events::{CloseCause, Refusal};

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

    pub(crate) fn of_node() -> Self {
        let words = "a cluster's node takes no publish or subscription through its handle; connect to it as a client";
        Self::new(ReasonCode::IMPLEMENTATION_SPECIFIC_ERROR, words)
    }

    pub(super) fn from_codec(error: CodecError) -> Self {
        match error {
            CodecError::Packet(error) => Self::new(error.reason_code(), error),
            _ => Self::stopped(),
        }
    }

    pub(crate) fn from_close(cause: &CloseCause) -> Self {
        match cause.reason_code() {
            Some(ReasonCode::SERVER_SHUTTING_DOWN) | None => Self::stopped(),
            Some(reason) => Self::new(reason, cause),
        }
    }

    pub(crate) fn from_refusal(refusal: Refusal) -> Self {
        Self::new(refusal.reason_code(), refusal)
    }
}
