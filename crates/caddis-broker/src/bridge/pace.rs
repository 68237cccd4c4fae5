//! How fast messages go to the far broker: within `max_rate`, and slower once it has shown a limit.

use std::time::Duration;

use tokio::time::Instant;

use crate::config;

/// A broker that refuses one message may take the next, out of its order. So few are under way at first.
const FIRST_WINDOW: usize = 32;
const ANSWERS_PER_WIDENING: usize = 8;
/// After a refusal, messages go one at a time until there has been none for this long.
const CAUTION: Duration = Duration::from_secs(30);
const PAUSES: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(5)];
/// The rate after a message has been ignored. It is half of what AWS IoT Core takes.
const RATE_AFTER_SILENCE: u32 = 50;
const RATE_DOUBLES_AFTER: Duration = Duration::from_secs(60);
/// Timers are no finer than this, so a high rate is kept in small bursts.
const BURST: Duration = Duration::from_millis(2);
const USUAL_ACK_TIMEOUTS: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(20)];
const MOST_DOUBLINGS: u32 = 5;

pub(super) struct Pace {
    max_rate: Option<u32>,
    /// What the far broker is thought to take, and since when.
    guessed_rate: Option<(u32, Instant)>,
    next_at: Instant,
    /// In parts of a message.
    window: usize,
    cautious_until: Instant,
    pause: Duration,
    ack_timeout: Duration,
    /// Timeouts since the last answer, in quarters. Each whole one doubles the next, in case the
    /// line is just slow.
    timeouts: u32,
}

impl Pace {
    pub(super) fn new(settings: &config::Bridge) -> Self {
        let [shortest, longest] = USUAL_ACK_TIMEOUTS;
        Self {
            max_rate: settings.max_rate,
            guessed_rate: None,
            next_at: Instant::now(),
            window: settings.max_inflight.map_or(FIRST_WINDOW, usize::from) * ANSWERS_PER_WIDENING,
            cautious_until: Instant::now(),
            pause: PAUSES[0],
            ack_timeout: settings
                .ack_timeout
                .unwrap_or(settings.keepalive.clamp(shortest, longest)),
            timeouts: 0,
        }
    }

    pub(super) fn window(&self) -> usize {
        self.window / ANSWERS_PER_WIDENING
    }

    pub(super) fn next_at(&self) -> Instant {
        self.next_at
    }

    pub(super) fn ack_timeout(&self) -> Duration {
        self.ack_timeout * (1 << (self.timeouts / 4).min(MOST_DOUBLINGS))
    }

    fn guess(&self, now: Instant) -> Option<u32> {
        let (rate, since) = self.guessed_rate?;
        let doublings = (now - since).as_secs() / RATE_DOUBLES_AFTER.as_secs();
        (doublings < 12).then(|| rate << doublings)
    }

    pub(super) fn note_sent(&mut self, now: Instant) {
        if let Some(rate) = self.max_rate.into_iter().chain(self.guess(now)).min() {
            let earliest = now.checked_sub(BURST).unwrap_or(now);
            self.next_at = self.next_at.max(earliest) + Duration::from_secs(1) / rate;
        }
    }

    /// The window grows only while it is what holds messages back.
    pub(super) fn note_accepted(&mut self, under_way: usize, now: Instant) {
        (self.pause, self.timeouts) = (PAUSES[0], 0);
        self.window += usize::from(now >= self.cautious_until && 2 * under_way >= self.window());
    }

    /// The far broker has said that it takes no more for now.
    pub(super) fn note_refused(&mut self, now: Instant) {
        (self.window, self.cautious_until) = (ANSWERS_PER_WIDENING, now + CAUTION);
        self.next_at = self.next_at.max(now + self.pause);
        (self.pause, self.timeouts) = ((self.pause * 2).min(PAUSES[1]), 0);
    }

    /// With `is_alive`, the far broker has ignored the message and not the link.
    pub(super) fn note_overdue(&mut self, is_alive: bool) {
        self.timeouts = self.timeouts.saturating_add(if is_alive { 1 } else { 4 });
    }

    /// The far broker seems to have a rate limit.
    pub(super) fn slow_down(&mut self, now: Instant) {
        let rate = self.guess(now).map_or(RATE_AFTER_SILENCE, |rate| (rate / 2).clamp(1, 1 << 16));
        self.guessed_rate = Some((rate, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent_in_a_second(pace: &mut Pace, start: Instant) -> usize {
        let sends = (0..1000).map(|millis| start + Duration::from_millis(millis)).map(|now| {
            std::iter::from_fn(|| (pace.next_at() <= now).then(|| pace.note_sent(now)))
                .take(99)
                .count()
        });
        sends.sum()
    }

    #[test]
    fn rate_is_kept_and_a_quiet_time_earns_no_burst() {
        for rate in [1, 90, 20_000] {
            let mut pace =
                Pace::new(&config::Bridge { max_rate: Some(rate), ..Default::default() });
            let sent = sent_in_a_second(&mut pace, Instant::now() + Duration::from_secs(9)) as u32;
            assert!((rate..=rate + 1 + rate / 400).contains(&sent), "{sent} at {rate}");
        }
    }

    #[test]
    fn ignored_message_slows_the_bridge_for_a_while() {
        let (mut pace, start) = (Pace::new(&config::Bridge::default()), Instant::now());
        pace.note_overdue(false);
        pace.slow_down(start);
        assert_eq!(pace.ack_timeout(), Duration::from_secs(40));
        let rates = [0, 1, 60]
            .map(|minutes| sent_in_a_second(&mut pace, start + RATE_DOUBLES_AFTER * minutes));
        assert!(matches!(rates, [50..=51, 100..=101, 99_000]), "{rates:?}");
    }
}
