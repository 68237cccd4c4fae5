//! Finding a message that the far broker refuses by closing the connection, as 3.1.1 lets it.
//!
//! When the far broker closes on messages that had been sent before, they are next sent one at a
//! time. One on which it then keeps closing, each time just after it has answered a ping, is given up.

use caddis_codec::ReasonCode;

use super::Fault;

pub(super) const STRIKES: u8 = 5;

/// A DISCONNECT with one of these is about what was just sent.
const ABOUT_A_MESSAGE: [ReasonCode; 5] = [
    ReasonCode::TOPIC_NAME_INVALID,
    ReasonCode::PACKET_TOO_LARGE,
    ReasonCode::PAYLOAD_FORMAT_INVALID,
    ReasonCode::RETAIN_NOT_SUPPORTED,
    ReasonCode::QOS_NOT_SUPPORTED,
];

#[derive(Default)]
pub(super) struct Suspicion {
    /// How many of the next messages go one at a time.
    suspects: usize,
    /// A packet id, and the closes in a row that followed it alone.
    accused: Option<(u16, u8)>,
    /// Whether none has been answered since one was given up. It may then be the path that is at fault.
    is_in_doubt: bool,
}

impl Suspicion {
    pub(super) fn is_wary(&self) -> bool {
        self.suspects > 0
    }

    /// Whether the last link ended in a way that the next one will tell more about.
    pub(super) fn is_narrowing(&self) -> bool {
        self.accused.is_some() && !self.is_in_doubt
    }

    pub(super) fn is_convicted(&self, packet_id: u16) -> bool {
        self.accused.is_some_and(|(id, strikes)| id == packet_id && strikes >= STRIKES)
    }

    /// A message has been answered or given up.
    pub(super) fn settle(&mut self, was_given_up: bool) {
        self.is_in_doubt = was_given_up;
        (self.suspects, self.accused) = (self.suspects.saturating_sub(1), None);
    }

    /// `unanswered` has each message's id, and whether it was a resend.
    pub(super) fn note_end(&mut self, fault: &Fault, unanswered: &[(u16, bool)]) {
        let weight = match fault {
            Fault::Disconnected(verdict) if ABOUT_A_MESSAGE.contains(&verdict.reason) => STRIKES,
            Fault::Disconnected(verdict) => u8::from(
                [
                    ReasonCode::NOT_AUTHORIZED,
                    ReasonCode::PROTOCOL_ERROR,
                    ReasonCode::MALFORMED_PACKET,
                ]
                .contains(&verdict.reason),
            ),
            Fault::Closed => 1,
            _ => 0,
        };
        let before = self.accused.take();
        match *unanswered {
            _ if weight == 0 => {}
            [(id, _)] if self.is_wary() => {
                let strikes = before.filter(|(accused, _)| *accused == id).map_or(0, |(_, n)| n);
                self.accused = Some((id, strikes + weight));
            }
            _ if unanswered.iter().any(|(_, is_resend)| *is_resend || weight == STRIKES) => {
                self.suspects = unanswered.len();
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_closes_in_a_row_on_a_lone_message_convict_it() {
        let mut suspicion = Suspicion::default();
        suspicion.note_end(&Fault::Closed, &[(1, false), (2, false)]);
        assert!(!suspicion.is_wary());
        suspicion.note_end(&Fault::Closed, &[(1, true), (2, true)]);
        for excuse in [(Fault::KeepAlive(Duration::ZERO), &[(1, true)][..]), (Fault::Closed, &[])] {
            (1..STRIKES).for_each(|_| suspicion.note_end(&Fault::Closed, &[(1, true)]));
            suspicion.note_end(&excuse.0, excuse.1);
            assert!(suspicion.is_wary() && !suspicion.is_convicted(1));
        }
        (0..STRIKES).for_each(|_| suspicion.note_end(&Fault::Closed, &[(1, true)]));
        assert!(suspicion.is_convicted(1) && !suspicion.is_convicted(2));
        suspicion.settle(true);
        suspicion.note_end(&Fault::Closed, &[(2, true)]);
        assert!(!suspicion.is_narrowing());
        suspicion.settle(false);
        assert!(!suspicion.is_wary() && !suspicion.is_convicted(1));
    }
}
