//! The bridge's subscriptions at the far broker.

use std::collections::VecDeque;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use caddis_codec::{Packet, ReasonCode, RetainHandling, SubAck, Subscribe, Unsubscribe};
use foldhash::{HashMap, HashSet};
use tokio::time::Instant;
use tracing::warn;

use super::dial::Negotiated;
use super::fault::Verdict;
use super::near::Near;
use super::pairing::Meeting;
use super::wire::Wire;

const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(60)];

pub(super) struct Subscriptions {
    /// Each with whether it has been refused before.
    asked: HashMap<u16, (Subscribe, bool)>,
    /// Those that met a quota, which may pass.
    refused: VecDeque<Subscribe>,
    pause: Duration,
    retry_at: Instant,
}

impl Subscriptions {
    /// `granted` has the filters that the far session is known to have.
    pub(super) fn begin(
        far: &mut Wire,
        negotiated: &Negotiated,
        meeting: Meeting,
        home: &Near,
        granted: &HashSet<String>,
    ) -> Self {
        // One filter a packet, since some brokers take only a few. The ids are those least used by messages.
        let (mut asked, mut ids) = (HashMap::default(), (1..=u16::MAX).rev());
        let outdated = home.outdated_filters().filter(|_| negotiated.session_present);
        for (filter, packet_id) in outdated.zip(&mut ids) {
            let filters = vec![filter.clone()];
            far.send(&Packet::Unsubscribe(Unsubscribe {
                packet_id,
                filters,
                ..Default::default()
            }));
        }
        for ((filter, interest), packet_id) in home.incoming.interests.iter().zip(ids) {
            // On a two-way topic, what is retained there may be older than what is retained here.
            let replays = !interest.is_two_way || !negotiated.session_present || meeting.is_first;
            if replays || !granted.contains(filter) {
                let handling = if replays { RetainHandling::Always } else { RetainHandling::IfNew };
                let mut options = interest.options(handling);
                options.qos = options.qos.min(negotiated.capacity.max_qos);
                let filters = vec![(filter.clone(), options)];
                let request = Subscribe { packet_id, filters, ..Default::default() };
                far.send(&Packet::Subscribe(request.clone()));
                asked.insert(packet_id, (request, false));
            }
        }
        Self { asked, refused: VecDeque::new(), pause: RETRY_PAUSES[0], retry_at: Instant::now() }
    }

    pub(super) fn are_answered(&self) -> bool {
        self.asked.is_empty()
    }

    /// False if it answers nothing that was asked.
    pub(super) fn hear_grant(
        &mut self,
        ack: &SubAck,
        home: &Near,
        granted: &mut HashSet<String>,
    ) -> bool {
        let Some((request, is_retry)) = self.asked.remove(&ack.packet_id) else { return false };
        let filter = request.filters[0].0.clone();
        let refusal = ack.reasons.iter().copied().find(|reason| reason.is_failure());
        let pause = if is_retry && refusal.is_some() { self.pause * 2 } else { RETRY_PAUSES[0] };
        self.pause = pause.min(RETRY_PAUSES[1]);
        self.retry_at = Instant::now() + self.pause;
        let Some(reason) = refusal else {
            granted.insert(filter);
            return true;
        };
        granted.remove(&filter);
        let may_pass = reason == ReasonCode::QUOTA_EXCEEDED;
        self.refused.extend(may_pass.then_some(request));
        if !(is_retry && may_pass) {
            let (filter, verdict) = (Quoted(&filter), Verdict::new(reason, &ack.properties));
            let sequel = if may_pass { "; the bridge keeps asking" } else { "" };
            warn!(
                client = home.status.client_id,
                "the far broker refused the subscription to {filter} with {verdict}{sequel}"
            );
        }
        true
    }

    /// Asks for a refused one again if it is time, and otherwise says when that is.
    pub(super) fn retry(&mut self, far: &mut Wire, now: Instant) -> Option<Instant> {
        if self.refused.is_empty() || !self.are_answered() {
            return None;
        } else if now < self.retry_at {
            return Some(self.retry_at);
        }
        let request = self.refused.pop_front()?;
        far.send(&Packet::Subscribe(request.clone()));
        self.asked.insert(request.packet_id, (request, true));
        None
    }
}
