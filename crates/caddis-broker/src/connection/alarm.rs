//! When a connection wakes, and whether it may then hold a timeout against its client.
//!
//! A broker that has been stopped or starved finds its timers due before it has heard of the input that
//! came meanwhile. So it wakes a little before each deadline, and if it wakes late, it listens first.

use std::time::Duration;

use crate::message::Time;

const EARLY: Duration = Duration::from_millis(100);
const LATE: Duration = Duration::from_millis(50);
const LISTENING_TIME: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Alarm {
    wake_at: Option<Time>,
    /// Whether `wake_at` is the end of a time of listening.
    is_listening: bool,
}

impl Alarm {
    pub(super) fn wake_at(&self) -> Option<Time> {
        self.wake_at
    }

    /// It listens only once for each deadline, or a broker that is always late would time nobody out.
    #[inline]
    pub(super) fn may_judge(&mut self, now: Time) -> bool {
        match self.wake_at {
            Some(until) if self.is_listening => self.is_listening = now < until,
            Some(due) if now > due + LATE => {
                (self.wake_at, self.is_listening) = (Some(now + LISTENING_TIME), true);
            }
            _ => {}
        }
        !self.is_listening
    }

    #[inline]
    pub(super) fn set(&mut self, deadline: Option<Time>, now: Time) {
        self.is_listening &= deadline.is_some() && deadline <= self.wake_at;
        if !self.is_listening {
            let early = |deadline: Time| now + deadline.since(now + EARLY);
            self.wake_at = deadline.map(|it| if it > now + EARLY { early(it) } else { it });
        }
    }
}
