use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Context;
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use crate::message::{Time, unix_micros};

/// 100,000 years, which leaves a [`Time`] room for any interval on top.
const MAX_SKIPPED_MICROS: u64 = 100_000 * 365 * 86_400 * 1_000_000;

/// The time, and how much of it was skipped.
pub(crate) type Reading = (Time, Duration);

/// When the date is next a whole number of intervals. Chores that wait for that share one wake-up,
/// over all partitions and nodes.
pub(crate) fn next_multiple(interval: Duration) -> Instant {
    let past = u128::from(unix_micros()) % interval.as_micros().max(1);
    Instant::now() + interval.saturating_sub(Duration::from_micros(past as u64))
}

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

    /// Has the task woken at `deadline`. The timer is moved only to an earlier time, so when it fires
    /// too soon, it is set again then. `set_to` is the caller's note of that time.
    pub(crate) fn wake_at(
        &self,
        deadline: Option<Time>,
        (mut timer, set_to): (Pin<&mut Sleep>, &mut Option<Reading>),
        (now, skipped): Reading,
        cx: &mut Context<'_>,
    ) {
        set_to.take_if(|(time, skipped_then)| *time <= now || *skipped_then != skipped);
        if let Some(deadline) = deadline.filter(|it| set_to.is_none_or(|(time, _)| *it < time)) {
            timer.as_mut().reset(self.instant(deadline));
            *set_to = Some((deadline, skipped));
            // The task's waker never changes, so the timer needs to be given it only once. It would
            // not take it from a task that has spent its budget.
            if pin!(unconstrained(timer)).poll(cx).is_ready() {
                *set_to = None;
                cx.waker().wake_by_ref();
            }
        }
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
