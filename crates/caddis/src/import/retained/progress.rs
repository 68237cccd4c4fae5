//! Says on standard error how far the work has come.

use std::time::{Duration, Instant};

use super::super::tell;

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Progress {
    last_shown: Instant,
}

impl Progress {
    pub(super) fn new() -> Self {
        Self { last_shown: Instant::now() }
    }

    pub(super) fn show(&mut self, words: impl FnOnce() -> String) {
        if self.last_shown.elapsed() >= INTERVAL {
            self.last_shown = Instant::now();
            tell(&words());
        }
    }
}
