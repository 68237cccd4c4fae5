//! Publishing in the name of a local consumer's session, as a bridge does with what comes in.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use caddis_codec::{Ack, PacketType, Property, Publish, QoS, ReasonCode};
use tokio::time::Instant;

use super::Consumer;
use crate::events::{DropCause, Event, Flow, Peer, Refusal, Request};
use crate::message::{self, Charge, Message, OwnedMessage, Time};
use crate::protocol::check_client_message;
use crate::router::{Backpressure, Origin, Published, Route};
use crate::transaction::{CommitToken, CommitWait, Condition, Ticket, Transaction};

/// With this much waiting, no more should be added.
const BACKLOG: usize = 256 * 1024;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);

enum Input {
    Message(u16, OwnedMessage),
    Release(u16),
}

/// It keeps the order of its input, and answers each part once that is saved.
pub(crate) struct Publisher {
    publisher: Arc<message::Publisher>,
    input: VecDeque<Input>,
    charge: Charge,
    /// Held while the first message waits.
    ticket: Option<Ticket>,
    /// Set while the first message is refused for lack of room.
    retry_at: Option<Instant>,
    answers: VecDeque<(CommitToken, PacketType, Ack)>,
    commit_wait: CommitWait,
}

impl Publisher {
    pub(crate) fn new(consumer: &Consumer) -> Self {
        let (input, ticket, answers, commit_wait) = Default::default();
        let charge = consumer.router().cx.budget.charge(0);
        Self {
            publisher: consumer.session.publisher(),
            input,
            charge,
            ticket,
            retry_at: None,
            answers,
            commit_wait,
        }
    }

    pub(crate) fn publish(&mut self, publish: Publish, consumer: &Consumer) {
        let Publish { topic, payload, qos, retain, properties, packet_id, .. } = publish;
        let received = Flow { messages: 1, payload_bytes: payload.len() as u64, ..Flow::default() };
        consumer.router().cx.stats.received.add(received);
        let message = OwnedMessage::new(Message { topic, payload, qos, retain, properties });
        self.charge.add(message.at(Time::START).size());
        self.input.push_back(Input::Message(packet_id, message));
    }

    /// Takes the PUBREL of one of its QoS 2 messages.
    pub(crate) fn release(&mut self, packet_id: u16) {
        self.charge.add(size_of::<Input>());
        self.input.push_back(Input::Release(packet_id));
    }

    /// Frees the ids of QoS 2 messages whose PUBREL will never come.
    pub(crate) fn forget_unreleased(&self, consumer: &Consumer) {
        let (mut tx, mut state) = (consumer.begin(), consumer.session.lock());
        for packet_id in state.unreleased.keys().copied().collect::<Vec<_>>() {
            state.release(packet_id, &mut tx);
        }
    }

    /// The acknowledgements that others wait for may lie behind its input, and then it takes more.
    pub(crate) fn is_backed_up(&self, consumer: &Consumer) -> bool {
        let held = self.charge.bytes() + self.answers.len() * size_of::<Ack>();
        held > BACKLOG && (held > consumer.router().cx.budget.free() || !consumer.is_awaited())
    }

    /// When it must be asked for an answer again, even if nothing wakes it.
    pub(crate) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    /// Goes on with its input. Nothing if it must wait for the consumer's waker.
    pub(crate) fn next_answer(&mut self, consumer: &Consumer) -> Option<(PacketType, Ack)> {
        self.handle_input(consumer);
        let (journal, now) = (consumer.router().cx.journal.as_ref(), consumer.shared.clock.now());
        let is_committed = self.commit_wait.poll(
            journal,
            &Condition::new(self.answers.front()?.0),
            &consumer.waker,
            now,
        );
        is_committed.is_ready().then(|| self.answers.pop_front())?.map(|(_, kind, ack)| (kind, ack))
    }

    fn handle_input(&mut self, consumer: &Consumer) {
        let mut route = Route::default();
        while self.ticket.as_ref().is_none_or(Ticket::is_called)
            && self.retry_at.is_none_or(|at| at <= Instant::now())
            && let Some(input) = self.input.pop_front()
        {
            let mut tx = consumer.begin();
            let (size, kind, packet_id, outcome) = match &input {
                Input::Release(id) => {
                    consumer.session.lock().release(*id, &mut tx);
                    (size_of::<Input>(), Some(PacketType::PubComp), *id, Ok(Published::Accepted))
                }
                Input::Message(id, message) => {
                    let kinds = [None, Some(PacketType::PubAck), Some(PacketType::PubRec)];
                    let outcome = self.try_publish(*id, message, consumer, &mut route, &mut tx);
                    (
                        message.at(tx.now).size(),
                        kinds[message.as_given().qos as usize],
                        *id,
                        outcome,
                    )
                }
            };
            tx.confirm_ownership();
            let token = tx.commit().max(consumer.session.lock().waits_for());

            let is_retry = self.retry_at.take().is_some();
            let reason = match (outcome, &input) {
                (Ok(Published::Wait(ticket)), _) => {
                    self.ticket = Some(ticket);
                    self.input.push_front(input);
                    continue;
                }
                // The far broker has it until it is answered, so nothing is lost by waiting.
                (Err(refusal), Input::Message(_, message))
                    if refusal.may_pass() && kind.is_some() =>
                {
                    if !is_retry {
                        self.refuse(message, refusal, consumer);
                    }
                    self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
                    self.input.push_front(input);
                    continue;
                }
                (Err(refusal), Input::Message(_, message)) => {
                    self.refuse(message, refusal, consumer)
                }
                _ => ReasonCode::SUCCESS,
            };
            self.charge.set(self.charge.bytes() - size);
            self.answers
                .extend(kind.map(|kind| (token, kind, Ack { reason, ..Ack::new(packet_id) })));
        }
    }

    fn try_publish(
        &mut self,
        packet_id: u16,
        message: &OwnedMessage,
        consumer: &Consumer,
        route: &mut Route,
        tx: &mut Transaction<'_>,
    ) -> Result<Published, Refusal> {
        let (view, session) = (message.at(tx.now), &consumer.session);
        let (has_waited, is_saved) = (self.ticket.take().is_some(), view.qos == QoS::ExactlyOnce);
        if is_saved && session.lock().unreleased.contains_key(&packet_id) {
            return Ok(Published::Accepted); // MQTT-4.3.3-10
        }
        let mut properties = message.as_given().properties.iter();
        check_client_message(
            &view,
            properties.any(|it| it == Property::PayloadFormatIndicator(1)),
            |_| false,
        )?;
        consumer.shared.services.access.check(&session.client_id, Request::Publish, view.topic)?;

        let backpressure = if has_waited { Backpressure::Waited } else { Backpressure::Wait };
        let backpressure = backpressure(&consumer.waker);
        let origin =
            Origin { publisher: Some(&self.publisher), rights: None, backpressure, is_saved };
        let published = consumer.router().publish(view, origin, route, tx)?;
        if is_saved && matches!(published, Published::Accepted) {
            session.lock().await_release(packet_id, tx);
        }
        Ok(published)
    }

    fn refuse(&self, message: &OwnedMessage, cause: Refusal, consumer: &Consumer) -> ReasonCode {
        let reason = Some(cause.reason_code()).filter(|it| it.is_allowed_in(PacketType::PubAck));
        let (client_id, topic) = (&*self.publisher.client_id, &*message.as_given().topic);
        let (peer, request) = (Peer::InProcess, Request::Publish);
        consumer.router().cx.report(&Event::Refused { client_id, peer, request, topic, cause });
        reason.unwrap_or(ReasonCode::UNSPECIFIED_ERROR)
    }

    /// Publishes what can go without waiting, and reports the rest.
    pub(crate) fn finish(mut self, consumer: &Consumer) {
        self.handle_input(consumer);
        for input in &self.input {
            if let Input::Message(_, message) = input {
                let topic = &message.as_given().topic;
                consumer.router().cx.report_drop(
                    &self.publisher.client_id,
                    topic,
                    DropCause::NeverAccepted,
                );
            }
        }
    }
}
