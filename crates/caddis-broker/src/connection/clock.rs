use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::message::Time;

/// 100,000 years, which leaves a [`Time`] room for any interval on top.
const MAX_SKIPPED_MICROS: u64 = 100_000 * 365 * 86_400 * 1_000_000;

/// The time, and how much of it was skipped.
pub(crate) type Reading = (Time, Duration);

/// The broker's monotonic clock. It follows Tokio's, plus whatever a test has skipped.
pub(crate) struct Clock {
    start: Instant,
    skipped_micros: AtomicU64,
}

impl Clock {
    pub(crate) fn start() -> Self {
        Self { start: Instant::now(), skipped_micros: AtomicU64::new(0) }
    }

    pub(crate) fn now(&self) -> Time {
        self.read().0
    }

    pub(crate) fn read(&self) -> Reading {
        let skipped = self.skipped();
        (Time::START + self.start.elapsed() + skipped, skipped)
    }

    pub(crate) fn instant(&self, time: Time) -> Instant {
        self.start + time.since(Time::START + self.skipped())
    }

    pub(crate) fn skip(&self, span: Duration) {
        let micros = u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
        let add = |skipped: u64| Some(skipped.saturating_add(micros).min(MAX_SKIPPED_MICROS));
        let _ = self.skipped_micros.fetch_update(Ordering::SeqCst, Ordering::SeqCst, add);
    }

    fn skipped(&self) -> Duration {
        Duration::from_micros(self.skipped_micros.load(Ordering::SeqCst))
    }
}
