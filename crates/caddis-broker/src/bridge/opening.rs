//! What the far broker must answer before any message goes to it. So when it closes on a message,
//! that was not for a subscription, and the link had been sound.

use std::ops::RangeInclusive;

use caddis_codec::{Ack, Packet, QoS};
use tracing::info;

use super::dial::Negotiated;
use super::near::Near;
use super::pairing::Meeting;
use super::wire::Wire;

const RELEASES_AT_ONCE: usize = 8192;

pub(super) struct Opening {
    /// Packet ids to release. One that the far broker still held from a session that is gone would
    /// make it take a new QoS 2 message for a resend.
    stale_ids: Option<RangeInclusive<u16>>,
    awaited_releases: usize,
    pub(super) has_pong: bool,
    /// Beats since the far broker last answered any of this.
    pub(super) idle_beats: u8,
}

impl Opening {
    pub(super) fn begin(negotiated: &Negotiated, meeting: Meeting, home: &Near) -> Self {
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
        Self { stale_ids, awaited_releases: 0, has_pong: false, idle_beats: 0 }
    }

    pub(super) fn hear_release(&mut self) {
        (self.awaited_releases, self.idle_beats) = (self.awaited_releases.saturating_sub(1), 0);
    }

    /// True once all has been answered.
    pub(super) fn go_on(&mut self, far: &mut Wire) -> bool {
        for packet_id in
            self.stale_ids.iter_mut().flatten().take(RELEASES_AT_ONCE - self.awaited_releases)
        {
            far.send(&Packet::PubRel(Ack::new(packet_id)));
            self.awaited_releases += 1;
        }
        self.has_pong && self.awaited_releases == 0
    }
}
