use tokio::time::Instant;

use crate::message::Time;

/// The broker's monotonic clock. It follows Tokio's, so it stops when a test pauses that.
pub(crate) struct Clock {
    start: Instant,
}

impl Clock {
    pub(crate) fn start() -> Self {
        Self { start: Instant::now() }
    }

    pub(crate) fn now(&self) -> Time {
        Time::START + self.start.elapsed()
    }

    pub(crate) fn instant(&self, time: Time) -> Instant {
        self.start + time.since(Time::START)
    }
}
