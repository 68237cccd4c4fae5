//! Finding a message that the far broker refuses by closing the connection, as 3.1.1 lets it.
//!
//! When the far broker closes on messages that had been sent before, they are next sent one at a
//! time. If it keeps closing on one, the cause may still be a quota or an outage. So a later message
//! is sent as a probe. Only if that is taken, and the first then fails again, is the first given up.

use std::time::Duration;

use caddis_codec::ReasonCode;
use tokio::time::Instant;

use super::Fault;

const STRIKES: u32 = 5;
/// The strikes for being ignored, which takes far longer to find out than a close.
const OVERDUE: u32 = 3;
const MAX_GRACE: Duration = Duration::from_secs(300);
const MAX_FAILED_PROBES: usize = 64;

/// A DISCONNECT with one of these is about what was just sent.
const ABOUT_A_MESSAGE: [ReasonCode; 5] = [
    ReasonCode::TOPIC_NAME_INVALID,
    ReasonCode::PACKET_TOO_LARGE,
    ReasonCode::PAYLOAD_FORMAT_INVALID,
    ReasonCode::RETAIN_NOT_SUPPORTED,
    ReasonCode::QOS_NOT_SUPPORTED,
];
const MAYBE_ABOUT_A_MESSAGE: [ReasonCode; 3] =
    [ReasonCode::NOT_AUTHORIZED, ReasonCode::PROTOCOL_ERROR, ReasonCode::MALFORMED_PACKET];

#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) packet_id: u16,
    pub(super) topic: &'a str,
    pub(super) is_resend: bool,
}

struct Suspect {
    packet_id: u16,
    /// The closes in a row that followed it alone.
    strikes: u32,
    /// Each probe that fails doubles this, since one that passes overtakes the suspect.
    probe_at: u32,
    probe: Option<u16>,
    failed_probes: Vec<(u16, String)>,
    since: Instant,
    /// The probe may have used up a quota. By then, that has had twice as long to recover as before the probe.
    grace_until: Instant,
    has_probe_passed: bool,
    is_to_blame: bool,
}

#[derive(Default)]
pub(super) struct Suspicion {
    /// How many of the next messages go one at a time.
    singles: usize,
    suspect: Option<Suspect>,
    /// Topics on which two messages failed while another passed. Theirs need no further probe.
    bad_topics: Vec<String>,
}

impl Suspicion {
    pub(super) fn is_wary(&self) -> bool {
        self.singles > 0
    }

    /// Whether the last link ended in a way that the next one will tell more about.
    pub(super) fn is_narrowing(&self) -> bool {
        self.suspect.as_ref().is_some_and(|it| it.strikes <= STRIKES || it.is_to_blame)
    }

    pub(super) fn blames(&self, packet_id: u16) -> bool {
        self.suspect.as_ref().is_some_and(|it| it.packet_id == packet_id && it.is_to_blame)
    }

    /// The message that a probe should go ahead of.
    pub(super) fn awaits_probe(&self) -> Option<u16> {
        let suspect = self.suspect.as_ref().filter(|it| !it.has_probe_passed && !it.is_to_blame)?;
        (suspect.strikes >= suspect.probe_at).then_some(suspect.packet_id)
    }

    /// The place of the first that has not failed, on a topic that has not either if there is one.
    pub(super) fn choose_probe<'a>(
        &mut self,
        later: impl Iterator<Item = (usize, Candidate<'a>)>,
    ) -> Option<usize> {
        let suspect = self.suspect.as_mut()?;
        let failed = &suspect.failed_probes;
        let untried = later.filter(|(_, it)| failed.iter().all(|(id, _)| *id != it.packet_id));
        let (place, probe) =
            untried.min_by_key(|(_, it)| failed.iter().any(|(_, topic)| topic == it.topic))?;
        suspect.probe = Some(probe.packet_id);
        Some(place)
    }

    pub(super) fn note_answer(&mut self, message: Candidate<'_>) {
        self.bad_topics.retain(|topic| topic != message.topic);
        match &mut self.suspect {
            Some(suspect) if suspect.probe == Some(message.packet_id) => {
                suspect.has_probe_passed = true;
                suspect.grace_until = Instant::now() + (2 * suspect.since.elapsed()).min(MAX_GRACE);
            }
            _ => self.note_given_up(),
        }
    }

    pub(super) fn note_given_up(&mut self) {
        (self.singles, self.suspect) = (self.singles.saturating_sub(1), None);
    }

    pub(super) fn note_end(&mut self, fault: &Fault, unanswered: &[Candidate<'_>]) {
        let (weight, is_explicit) = match fault {
            Fault::Disconnected(verdict) if ABOUT_A_MESSAGE.contains(&verdict.reason) => (1, true),
            Fault::Disconnected(verdict) => {
                (MAYBE_ABOUT_A_MESSAGE.contains(&verdict.reason).into(), false)
            }
            Fault::Closed => (1, false),
            Fault::Overdue { is_alive: true, .. } => (OVERDUE, false),
            _ => (0, false),
        };
        let before = self.suspect.take();
        match *unanswered {
            _ if weight == 0 => {}
            [message] if self.is_wary() => {
                self.suspect = Some(self.strike(before, message, weight, is_explicit));
            }
            _ if is_explicit || unanswered.iter().any(|it| it.is_resend) => {
                self.singles = unanswered.len()
            }
            _ => {}
        }
    }

    fn strike(
        &mut self,
        before: Option<Suspect>,
        message: Candidate<'_>,
        weight: u32,
        is_explicit: bool,
    ) -> Suspect {
        let Candidate { packet_id, topic, .. } = message;
        let mut suspect = match before {
            Some(mut suspect) if suspect.probe == Some(packet_id) && !suspect.has_probe_passed => {
                suspect.failed_probes.truncate(MAX_FAILED_PROBES - 1);
                suspect.failed_probes.push((packet_id, topic.to_owned()));
                return Suspect {
                    probe: None,
                    probe_at: suspect.strikes.saturating_mul(2),
                    ..suspect
                };
            }
            Some(suspect) if suspect.packet_id == packet_id => suspect,
            _ => {
                let (strikes, probe, failed_probes, has_probe_passed, is_to_blame) =
                    Default::default();
                Suspect {
                    packet_id,
                    strikes,
                    probe_at: STRIKES,
                    probe,
                    failed_probes,
                    since: Instant::now(),
                    grace_until: Instant::now(),
                    has_probe_passed,
                    is_to_blame,
                }
            }
        };
        suspect.strikes = suspect.strikes.saturating_add(weight);
        let is_known = self.bad_topics.iter().any(|bad| bad == topic);
        // Waiting for an acknowledgement has been grace enough.
        let is_proven = suspect.has_probe_passed
            && (weight == OVERDUE || Instant::now() >= suspect.grace_until);
        suspect.is_to_blame = is_explicit || is_proven || is_known;
        if is_proven && suspect.failed_probes.iter().any(|(_, other)| other == topic) {
            self.bad_topics.truncate(MAX_FAILED_PROBES - 1);
            self.bad_topics.push(topic.to_owned());
        }
        suspect
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resent(packet_id: u16, topic: &str) -> Candidate<'_> {
        Candidate { packet_id, topic, is_resend: true }
    }

    fn close_until_probe(suspicion: &mut Suspicion) -> usize {
        let mut closes = 0;
        while suspicion.awaits_probe().is_none() {
            suspicion.note_end(&Fault::Closed, &[resent(1, "a")]);
            closes += 1;
        }
        closes
    }

    #[test]
    fn closes_alone_blame_no_message() {
        let (mut suspicion, later) =
            (Suspicion::default(), [resent(2, "a"), resent(3, "a"), resent(4, "b")]);
        suspicion.note_end(&Fault::Closed, &[Candidate { is_resend: false, ..later[0] }]);
        assert!(!suspicion.is_wary());
        suspicion.note_end(&Fault::Closed, &later);
        close_until_probe(&mut suspicion);
        suspicion.note_end(&Fault::KeepAlive(Duration::ZERO), &[resent(1, "a")]);

        for (closes, probe) in [(5, 0), (5, 2), (10, 1)] {
            assert_eq!(close_until_probe(&mut suspicion), closes);
            assert_eq!(suspicion.choose_probe(later.into_iter().enumerate()), Some(probe));
            suspicion.note_end(&Fault::Closed, &[later[probe]]);
            assert!(!suspicion.blames(1) && !suspicion.blames(later[probe].packet_id));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn message_that_fails_after_a_later_one_has_passed_is_to_blame() {
        let mut suspicion = Suspicion::default();
        suspicion.note_end(&Fault::Closed, &[resent(1, "a"), resent(2, "a")]);
        close_until_probe(&mut suspicion);
        tokio::time::advance(Duration::from_secs(5)).await;
        suspicion.choose_probe([(1, resent(2, "a"))].into_iter());
        suspicion.note_answer(resent(2, "a"));
        assert!(!suspicion.blames(1) && suspicion.awaits_probe().is_none());

        for (seconds, is_to_blame) in [(0, false), (9, false), (1, true)] {
            tokio::time::advance(Duration::from_secs(seconds)).await;
            suspicion.note_end(&Fault::Closed, &[resent(1, "a")]);
            assert_eq!(suspicion.blames(1), is_to_blame);
        }
    }
}
