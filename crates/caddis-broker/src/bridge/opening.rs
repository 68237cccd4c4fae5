//! What the far broker must answer before any message goes to it. So when it closes on a message,
//! that was not for a subscription, and the link had been sound.

use std::ops::RangeInclusive;

use caddis_codec::wire::Quoted;
use caddis_codec::{Ack, Packet, QoS, RetainHandling, SubAck, Subscribe};
use foldhash::{HashMap, HashSet};
use tracing::{info, warn};

use super::dial::Negotiated;
use super::fault::Verdict;
use super::near::Near;
use super::pairing::Meeting;
use super::wire::Wire;

const RELEASES_AT_ONCE: usize = 8192;

pub(super) struct Opening {
    subscriptions: HashMap<u16, String>,
    /// Packet ids to release. One that the far broker still held from a session that is gone would
    /// make it take a new QoS 2 message for a resend.
    stale_ids: Option<RangeInclusive<u16>>,
    awaited_releases: usize,
    pub(super) has_pong: bool,

    /// Beats since the far broker last answered any of this.
    pub(super) idle_beats: u8,
}

impl Opening {
    /// `granted` has the filters that the far session is known to have.
    pub(super) fn begin(
        far: &mut Wire,
        negotiated: &Negotiated,
        meeting: Meeting,
        home: &Near,
        granted: &HashSet<String>,
    ) -> Self {
        let mut subscriptions = HashMap::default();
        // One filter a packet, since some brokers take only a few. The ids are those least used by messages.
        for ((filter, interest), packet_id) in
            home.incoming.interests.iter().zip((1..=u16::MAX).rev())
        {
            // On a two-way topic, what is retained there may be older than what is retained here.
            let replays = !interest.is_two_way || !negotiated.session_present || meeting.is_first;
            if replays || !granted.contains(filter) {
                let handling = if replays { RetainHandling::Always } else { RetainHandling::IfNew };
                let filters = vec![(filter.clone(), interest.options(handling))];
                far.send(&Packet::Subscribe(Subscribe {
                    packet_id,
                    filters,
                    ..Default::default()
                }));
                subscriptions.insert(packet_id, filter.clone());
            }
        }
        let may_hold_ids = meeting.is_fresh
            && negotiated.session_present
            && negotiated.capacity.max_qos == QoS::ExactlyOnce
            && home.sends_exactly_once();
        if may_hold_ids {
            info!(
                client = home.status.client_id,
                "releasing the packet ids of an earlier session at the far broker"
            );
        }
        let stale_ids = may_hold_ids.then_some(1..=u16::MAX);
        Self { subscriptions, stale_ids, awaited_releases: 0, has_pong: false, idle_beats: 0 }
    }

    pub(super) fn hear_release(&mut self) {
        (self.awaited_releases, self.idle_beats) = (self.awaited_releases.saturating_sub(1), 0);
    }

    pub(super) fn hear_grant(&mut self, ack: &SubAck, home: &Near, granted: &mut HashSet<String>) {
        let Some(filter) = self.subscriptions.remove(&ack.packet_id) else { return };
        self.idle_beats = 0;
        let Some(&reason) = ack.reasons.iter().find(|reason| reason.is_failure()) else {
            granted.insert(filter);
            return;
        };
        granted.remove(&filter);
        let (filter, verdict) = (Quoted(&filter), Verdict::new(reason, &ack.properties));
        warn!(
            client = home.status.client_id,
            "the far broker refused the subscription to {filter} with {verdict}"
        );
    }

    /// True once all has been answered.
    pub(super) fn go_on(&mut self, far: &mut Wire) -> bool {
        for packet_id in
            self.stale_ids.iter_mut().flatten().take(RELEASES_AT_ONCE - self.awaited_releases)
        {
            far.send(&Packet::PubRel(Ack::new(packet_id)));
            self.awaited_releases += 1;
        }
        self.has_pong && self.subscriptions.is_empty() && self.awaited_releases == 0
    }
}
