use std::num::NonZeroU64;
use std::ops::Add;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The calendar, in microseconds since 1970.
pub(crate) fn unix_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

/// A moment on the broker's monotonic clock, in microseconds since it started. With storage the clock
/// goes on from one run to the next, by the calendar.
///
/// It holds one more than that, so that an optional time takes no more room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(NonZeroU64);

impl Default for Time {
    fn default() -> Self {
        Self::START
    }
}

impl Time {
    pub(crate) const START: Self = Self(NonZeroU64::MIN);

    pub(crate) fn from_micros(micros: u64) -> Self {
        Self(NonZeroU64::MIN.saturating_add(micros))
    }

    pub(crate) fn as_micros(self) -> u64 {
        self.0.get() - 1
    }

    pub(crate) fn plus_seconds(self, seconds: u32) -> Self {
        self + Duration::from_secs(seconds.into())
    }

    /// Zero if `earlier` is in fact later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.get().saturating_sub(earlier.0.get()))
    }

    /// Rounded up, so that an interval loses only the whole seconds that have passed.
    pub(crate) fn seconds_until(self, later: Self) -> u32 {
        let seconds = later.0.get().saturating_sub(self.0.get()).div_ceil(1_000_000);
        u32::try_from(seconds).unwrap_or(u32::MAX)
    }

    /// The earlier of two deadlines, where `None` is never.
    pub(crate) fn earliest(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        a.into_iter().chain(b).min()
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_micros()).unwrap_or(u64::MAX)))
    }
}
