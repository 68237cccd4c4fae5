//! How many messages and bytes a second one client may send.

use crate::config::Limits;
use crate::events::CloseCause;
use crate::message::Time;

/// What a client has not used, it may use later, up to this many seconds' worth.
const BURST_SECONDS: f64 = 2.0;

struct Bucket {
    rate: f64,
    left: f64,
}

pub(super) struct RateLimit {
    messages: Bucket,
    bytes: Bucket,
    filled_at: Time,
}

impl RateLimit {
    /// Nothing if there is no limit.
    pub(super) fn new(limits: &Limits, now: Time) -> Option<Box<Self>> {
        let rates =
            [limits.max_message_rate.map(f64::from), limits.max_byte_rate.map(|rate| rate as f64)];
        let [messages, bytes] = rates
            .map(|rate| rate.unwrap_or(f64::MAX))
            .map(|rate| Bucket { rate, left: rate * BURST_SECONDS });
        rates
            .iter()
            .any(Option::is_some)
            .then(|| Box::new(Self { messages, bytes, filled_at: now }))
    }

    /// What piled up while the broker made the client wait is no burst of the client's.
    pub(super) fn excuse_wait(&mut self, now: Time) {
        self.fill(f64::INFINITY, now);
    }

    fn fill(&mut self, most_seconds: f64, now: Time) {
        let seconds = now.since(std::mem::replace(&mut self.filled_at, now)).as_secs_f64();
        for Bucket { rate, left } in [&mut self.messages, &mut self.bytes] {
            *left = left.max((*left + seconds * *rate).min(most_seconds * *rate));
        }
    }

    pub(super) fn take(
        &mut self,
        is_message: bool,
        length: usize,
        now: Time,
    ) -> Result<(), CloseCause> {
        self.fill(BURST_SECONDS, now);
        self.messages.left -= f64::from(is_message);
        self.bytes.left -= length as f64;
        if self.messages.left < 0.0 {
            Err(CloseCause::TooFast("max_message_rate", format!("{} messages", self.messages.rate)))
        } else if self.bytes.left < 0.0 {
            Err(CloseCause::TooFast("max_byte_rate", format!("{} bytes", self.bytes.rate)))
        } else {
            Ok(())
        }
    }
}
