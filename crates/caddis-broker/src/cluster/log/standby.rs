//! When a node claims the log. A wrong guess costs a failover, and never a message.

use std::time::Duration;

use super::{Engine, Follower, Ping, Volume};
use crate::message::Time;
use crate::store::LogPosition;

/// An owner that is not idle appends every second.
const QUIET: Duration = Duration::from_millis(1500);
/// How long its pings must then fail. It may be between two servers, or on one that has stopped.
const WHEN_GONE: Duration = Duration::from_secs(1);
const WHEN_SILENT: Duration = Duration::from_secs(4);
/// How long it may answer them and yet append nothing to a log that answers.
const WHEN_STUCK: Duration = Duration::from_secs(10);

/// A longer gap between pings means that it was this node that was cut off.
const PING_GAP: Duration = Duration::from_secs(3);

/// Why the log has no owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Vacancy {
    New,
    Released,
    /// This node was the last owner, and gave up.
    Abandoned,
    OwnerGone,
    OwnerSilent,
    OwnerStuck,
}

pub(crate) struct Standby {
    tip: LogPosition,
    epoch: u64,
    grew_at: Time,
    /// Since when the log has answered and not grown.
    quiet_since: Option<Time>,
    /// Since when the owner's pings have failed, and when the last of them was sent.
    unanswered: Option<(Time, Time)>,
}

impl Standby {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            tip: LogPosition::default(),
            epoch: 0,
            grew_at: now,
            quiet_since: None,
            unanswered: None,
        }
    }

    pub(crate) fn has_grown_lately(&self, now: Time) -> bool {
        now.since(self.grew_at) < QUIET
    }

    /// The log has been quiet until now because its owner was idle.
    pub(crate) fn excuse_silence(&mut self, now: Time) {
        (self.quiet_since, self.unanswered) = (Some(now), None);
    }

    /// Called after each try to catch up, with whether that worked.
    pub(crate) async fn judge<E: Engine, V: Volume>(
        &mut self,
        follower: &Follower<'_, '_, E, V>,
        is_current: bool,
    ) -> Option<Vacancy> {
        let (engine, now) = (follower.engine, follower.engine.now());
        let (tip, epoch) = (follower.tip(), follower.lease().map_or(0, |lease| lease.epoch));
        // What is read after an outage of the log may be old, and shows no life in the owner.
        let may_be_old = self.quiet_since.is_none() && epoch == self.epoch;
        if std::mem::replace(&mut self.tip, tip) != tip && !may_be_old {
            *self = Self { tip, epoch, ..Self::new(now) };
        }
        self.quiet_since = is_current.then(|| self.quiet_since.unwrap_or(now));
        let vacancy = match follower.lease() {
            None => Some(Vacancy::New),
            Some(lease) if lease.is_released => Some(Vacancy::Released),
            Some(lease) if lease.owner == engine.instance() => Some(Vacancy::Abandoned),
            Some(_) if self.has_grown_lately(now) => None,
            // Also while the log does not answer, so that the two waits overlap.
            Some(lease) => self.weigh(engine.ping(lease.owner).await, now),
        };
        vacancy.filter(|_| is_current)
    }

    fn weigh(&mut self, ping: Ping, sent_at: Time) -> Option<Vacancy> {
        let run = self.unanswered.filter(|(_, last)| sent_at.since(*last) < PING_GAP);
        let first = run.map_or(sent_at, |(first, _)| first);
        let (since, limit, vacancy) = match ping {
            Ping::Gone => (Some(first), WHEN_GONE, Vacancy::OwnerGone),
            Ping::Silent => (Some(first), WHEN_SILENT, Vacancy::OwnerSilent),
            Ping::Answered => (self.quiet_since, WHEN_STUCK, Vacancy::OwnerStuck),
            Ping::Unsent => return None,
        };
        self.unanswered = (ping != Ping::Answered).then_some((first, sent_at));
        (sent_at.since(since?) >= limit).then_some(vacancy)
    }
}
