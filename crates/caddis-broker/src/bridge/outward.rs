//! Messages on their way to the far broker: sent in order, and again after a refusal that may pass.

use std::collections::VecDeque;
use std::time::Duration;

use caddis_codec::{Ack, PacketType, Publish, QoS, ReasonCode};
use tokio::time::Instant;

use super::fault::Verdict;
use super::lane::{Capacity, End};
use super::local::Local;
use super::pace::Pace;
use super::suspicion::{Candidate, Suspicion};
use super::wire::Wire;
use crate::events::DropCause;

/// These are copies, which the memory budget does not count.
const MAX_HELD_BYTES: usize = 8 << 20;
/// How long a message on which the far broker keeps closing waits for another to probe with.
const WAIT_FOR_PROBE: Duration = Duration::from_secs(30);
/// The refusals that blame the message. Any other may pass.
const FINAL: [ReasonCode; 3] = [
    ReasonCode::NOT_AUTHORIZED,
    ReasonCode::TOPIC_NAME_INVALID,
    ReasonCode::PAYLOAD_FORMAT_INVALID,
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Unanswered,
    Refused,
    Accepted,
    GivenUp,
}

struct Flight {
    /// As the far broker gets it.
    message: Publish,
    /// As this broker gave it.
    topic: String,
    qos: QoS,
    packet_id: u16,
    stage: Stage,
}

impl Flight {
    fn size(&self) -> usize {
        let Publish { topic, properties, payload, .. } = &self.message;
        size_of::<Self>()
            + self.topic.len()
            + topic.len()
            + properties.as_bytes().len()
            + payload.len()
    }

    fn candidate(&self) -> Candidate<'_> {
        Candidate { packet_id: self.packet_id, topic: &self.topic, is_resend: self.message.dup }
    }
}

/// What outlasts a link.
pub(super) struct Habits {
    pub(super) pace: Pace,
    pub(super) suspicion: Suspicion,
}

pub(super) enum Step<'a> {
    Sent(&'a Publish),
    /// One was dropped.
    Moved,
    /// It needs another message from the queue.
    Hungry,
    /// For an answer, or until then.
    Waiting(Option<Instant>),
}

pub(super) struct Outward {
    capacity: Capacity,
    window: usize,
    unsent: VecDeque<Flight>,
    /// This broker is answered in this order, so a new link sends all again from the first that is open.
    sent: VecDeque<Flight>,
    unanswered: usize,
    is_refused: bool,
    /// The ids whose PUBCOMP is awaited, and whether this broker awaits it too.
    releases: VecDeque<(u16, bool)>,
    held_bytes: usize,
    /// When the oldest of all that is awaited became the oldest.
    pub(super) awaited_since: Option<Instant>,
    probe_until: Instant,
    last_sent: Option<Publish>,
}

impl Outward {
    pub(super) fn new(capacity: Capacity, window: u16) -> Self {
        let (unsent, sent, unanswered, is_refused, releases, held_bytes, awaited_since, last_sent) =
            Default::default();
        let (window, probe_until) = (window.into(), Instant::now() + WAIT_FOR_PROBE);
        Self {
            capacity,
            window,
            unsent,
            sent,
            unanswered,
            is_refused,
            releases,
            held_bytes,
            awaited_since,
            probe_until,
            last_sent,
        }
    }

    pub(super) fn unanswered(&self) -> impl Iterator<Item = Candidate<'_>> {
        self.sent.iter().filter(|it| it.stage == Stage::Unanswered).map(Flight::candidate)
    }

    pub(super) fn is_full(&self) -> bool {
        self.held_bytes > MAX_HELD_BYTES && self.sent.len() + self.unsent.len() > 1
    }

    pub(super) fn push(&mut self, mut message: Publish, remote_topic: String) {
        let topic = std::mem::replace(&mut message.topic, remote_topic);
        let (qos, packet_id, stage) = (message.qos, message.packet_id, Stage::Unanswered);
        let flight = Flight { message: self.capacity.fit(message), topic, qos, packet_id, stage };
        self.held_bytes += flight.size();
        self.unsent.push_back(flight);
    }

    /// Sends the next message, if it may go now.
    pub(super) fn step(
        &mut self,
        (near, far): (&mut Local, &mut Wire),
        Habits { pace, suspicion }: &mut Habits,
        now: Instant,
    ) -> Step<'_> {
        let Some(next) = self.unsent.front() else { return Step::Hungry };
        let window = if suspicion.is_wary() { 1 } else { pace.window() };
        let is_acknowledged = next.message.qos != QoS::AtMostOnce;
        let has_room =
            self.sent.len() < window && self.sent.len() + self.releases.len() < self.window;
        if self.is_refused || !(has_room || (!is_acknowledged && !suspicion.is_wary())) {
            return Step::Waiting(None);
        } else if now < pace.next_at() {
            return Step::Waiting(Some(pace.next_at()));
        }

        let mut place = 0;
        if suspicion.awaits_probe() == Some(next.packet_id) && now < self.probe_until {
            let later = self.unsent.iter().enumerate().skip(1);
            let later = later.filter(|(_, it)| it.message.qos != QoS::AtMostOnce);
            match suspicion.choose_probe(later.map(|(place, it)| (place, it.candidate()))) {
                Some(probe) => place = probe,
                None => return Step::Waiting(Some(self.probe_until)),
            }
        }
        let Some(mut flight) = self.unsent.remove(place) else { return Step::Hungry };
        let cause = if suspicion.blames(flight.packet_id) {
            suspicion.note_given_up();
            Some(DropCause::FarClosed)
        } else {
            (!far.publish(&flight.message, self.capacity.max_packet_size))
                .then_some(DropCause::FarTooLarge)
        };
        self.last_sent = cause.is_none().then(|| flight.message.clone());
        match cause {
            Some(cause) => near.consumer.report_drop(&flight.topic, cause),
            None => pace.note_sent(now),
        }
        if self.last_sent.is_some() && flight.message.qos != QoS::AtMostOnce {
            (flight.stage, self.unanswered) = (Stage::Unanswered, self.unanswered + 1);
            self.awaited_since.get_or_insert(now);
            self.sent.push_back(flight);
        } else {
            self.finish(&flight, near);
        }
        self.last_sent.as_ref().map_or(Step::Moved, Step::Sent)
    }

    fn finish(&mut self, flight: &Flight, near: &mut Local) {
        self.held_bytes -= flight.size();
        near.answer(flight.qos, flight.packet_id);
    }

    /// Takes the far broker's PUBACK or PUBREC. Gives a refusal that may pass, with the message's topic.
    pub(super) fn hear_answer(
        &mut self,
        (qos, ack): (QoS, &Ack),
        (near, far): (&mut Local, &mut Wire),
        Habits { pace, suspicion }: &mut Habits,
    ) -> Option<(String, Verdict)> {
        let (now, under_way, mut refusal) = (Instant::now(), self.sent.len(), None);
        let mut open = self.sent.iter_mut().filter(|it| it.stage == Stage::Unanswered).enumerate();
        let (age, flight) =
            open.find(|(_, it)| (it.packet_id, it.message.qos) == (ack.packet_id, qos))?;
        let holds_id =
            ack.reason == ReasonCode::PACKET_IDENTIFIER_IN_USE && qos == QoS::ExactlyOnce;
        // That is how EMQX answers a resend of a message that it has.
        if !ack.reason.is_failure() || (holds_id && flight.message.dup) {
            flight.stage = Stage::Accepted;
            pace.note_accepted(under_way, now);
        } else if FINAL.contains(&ack.reason) {
            flight.stage = Stage::GivenUp;
            near.consumer.report_drop(&flight.topic, DropCause::FarRefused(ack.reason));
        } else {
            flight.stage = Stage::Refused;
            if !std::mem::replace(&mut self.is_refused, true) {
                pace.note_refused(now);
                refusal = Some((flight.topic.clone(), Verdict::new(ack.reason, &ack.properties)));
            }
            if holds_id {
                far.acknowledge(PacketType::PubRel, ack.packet_id);
                self.releases.push_back((ack.packet_id, false));
            }
        }
        suspicion.note_answer(flight.candidate());
        self.unanswered -= 1;
        self.note_progress(age == 0, now);

        while self
            .sent
            .front()
            .is_some_and(|it| matches!(it.stage, Stage::Accepted | Stage::GivenUp))
            && let Some(flight) = self.sent.pop_front()
        {
            self.finish(&flight, near);
        }
        if self.unanswered == 0 && std::mem::take(&mut self.is_refused) {
            self.go_back(near);
        }
        refusal
    }

    /// What was accepted after a refused message goes again too, so that the newest still comes last.
    fn go_back(&mut self, near: &mut Local) {
        let mut again = VecDeque::new();
        for mut flight in std::mem::take(&mut self.sent) {
            match (flight.stage, flight.qos) {
                (Stage::GivenUp, _) | (Stage::Accepted, QoS::ExactlyOnce) => {
                    self.finish(&flight, near)
                }
                _ => {
                    // Its flow has ended, so to the far broker it is a new message.
                    flight.message.dup = false;
                    again.push_back(flight);
                }
            }
        }
        again.append(&mut self.unsent);
        self.unsent = again;
    }

    fn note_progress(&mut self, was_oldest: bool, now: Instant) {
        let awaits_more = self.unanswered > 0 || !self.releases.is_empty();
        let since = if was_oldest { now } else { self.awaited_since.unwrap_or(now) };
        self.awaited_since = awaits_more.then_some(since);
    }

    pub(super) fn release(&mut self, packet_id: u16, (near, far): (&mut Local, &mut Wire)) {
        if self.capacity.release(packet_id, (near, far)) {
            self.releases.push_back((packet_id, true));
            self.note_progress(false, Instant::now());
        }
    }

    /// Takes the far broker's PUBCOMP.
    pub(super) fn hear_completion(&mut self, packet_id: u16, near: &mut Local) {
        let Some(age) = self.releases.iter().position(|(id, _)| *id == packet_id) else { return };
        if let Some((_, true)) = self.releases.remove(age) {
            near.acknowledge(PacketType::PubComp, packet_id);
        }
        self.note_progress(age == 0 && self.unanswered == 0, Instant::now());
    }
}
