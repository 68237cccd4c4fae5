//! The publishers that wait for a full queue, and whether its consumer does enough for them.

use std::time::Duration;

use crate::message::Time;
use crate::transaction::{Hold, Waiters};

const FIRST_WARNING: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// How many of its `held` messages a consumer that delays others must take in each stall timeout.
pub(crate) fn least_pace(held: usize) -> usize {
    (held / 100).clamp(4, 100).min(held / 2)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Fine,
    /// Publishers have been waiting for a while, and that has not been said lately.
    Slow,
    /// It took nothing for the whole timeout.
    Stalled,
    /// It took only so many messages in that time, while other subscribers went without.
    Starving(u32),
}

#[derive(Default)]
pub(super) struct Backpressure {
    pub(super) waiters: Waiters,
    /// Publishers that wait for a shared group which this consumer holds up. The group lets them go.
    group_waiters: Waiters,
    /// This consumer's part of the least pace of that group.
    group_pace: usize,
    /// When the consumer last took something, or when the wait began if that is later.
    progress_at: Time,
    /// When a publisher was last seen waiting.
    waited_at: Option<Time>,
    /// When publishers began to wait, with no long pause since.
    waiting_since: Time,
    /// Its pace is judged by what it has taken since this time.
    period: (Time, u32),
    warn_at: Time,
    /// Whether the waiters may include a link from another partition.
    pub(super) has_link: bool,
}

impl Backpressure {
    pub(super) fn has_waiters(&mut self) -> bool {
        self.waiters.any() || self.group_waiters.any()
    }

    /// True for the first waiter.
    pub(super) fn add(
        &mut self,
        hold: Hold,
        group_pace: Option<usize>,
        timeout: Duration,
        now: Time,
    ) -> bool {
        let is_first = !self.has_waiters();
        if is_first {
            self.progress_at = now;
            if self.waited_at.is_none_or(|waited_at| now.since(waited_at) >= timeout) {
                (self.period, self.waiting_since) = ((now, 0), now);
                self.warn_at = self.warn_at.max(now + FIRST_WARNING.min(timeout / 2));
            }
        }
        self.waited_at = Some(now);
        self.group_pace = group_pace.unwrap_or(self.group_pace);
        if group_pace.is_some() { &mut self.group_waiters } else { &mut self.waiters }.push(hold);
        is_first
    }

    #[inline]
    pub(super) fn note_progress(&mut self, messages: u32, now: Time) {
        self.progress_at = now;
        self.period.1 = self.period.1.saturating_add(messages);
    }

    /// The clock has been moved on by `span`, which the consumer never had.
    pub(super) fn skip(&mut self, span: Duration, now: Time) {
        for time in [&mut self.progress_at, &mut self.period.0, &mut self.waiting_since]
            .into_iter()
            .chain(&mut self.waited_at)
        {
            *time = (*time + span).min(now);
        }
    }

    /// With it comes when to ask again. `held` is how many messages the queue has.
    pub(super) fn judge(
        &mut self,
        held: usize,
        timeout: Duration,
        now: Time,
    ) -> (Verdict, Option<Time>) {
        if !self.has_waiters() {
            return (Verdict::Fine, None);
        }
        self.waited_at = Some(now);
        let mut verdict = Verdict::Fine;
        if now >= self.progress_at + timeout {
            verdict = Verdict::Stalled;
        } else if self.has_link
            && self.waiters.any_is_overdue()
            && now >= self.waiting_since + timeout
        {
            // A link may still be late from this client's last connection, which does not count.
            verdict = Verdict::Starving(self.period.1);
        } else if now >= self.period.0 + timeout {
            let (_, taken) = std::mem::replace(&mut self.period, (now, 0));
            let is_behind = |least: usize, waiters: &Waiters| {
                (taken as usize) < least && waiters.any_delays_others()
            };
            if is_behind(least_pace(held), &self.waiters)
                || is_behind(self.group_pace, &self.group_waiters)
            {
                verdict = Verdict::Starving(taken);
            }
        }
        if verdict == Verdict::Fine && now >= self.warn_at {
            (verdict, self.warn_at) = (Verdict::Slow, now + WARNING_INTERVAL);
        }
        (verdict, Some((self.progress_at.min(self.period.0) + timeout).min(self.warn_at)))
    }
}
