//! Standard output, written by a thread of its own, since its reader may stall for any time.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Instant;

pub(super) struct Output {
    pub(super) buffer: Vec<u8>,
    chunks: Sender<Vec<u8>>,
    outcomes: Receiver<io::Result<()>>,
}

impl Output {
    pub(super) fn new() -> Self {
        let ((chunks, waiting), (written, outcomes)) =
            (mpsc::channel::<Vec<u8>>(), mpsc::channel());
        std::thread::spawn(move || {
            let mut stdout = io::stdout().lock();
            waiting.iter().try_for_each(|chunk| {
                written.send(stdout.write_all(&chunk).and_then(|()| stdout.flush()))
            })
        });
        Self { buffer: Vec::new(), chunks, outcomes }
    }

    pub(super) fn start_writing(&mut self) {
        let _ = self.chunks.send(std::mem::take(&mut self.buffer));
    }

    /// How that went, or nothing if it is not over by `deadline`.
    pub(super) fn outcome(&self, deadline: Instant) -> Option<io::Result<()>> {
        match self.outcomes.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(outcome) => Some(outcome),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                Some(Err(io::Error::other("its thread has ended")))
            }
        }
    }
}
