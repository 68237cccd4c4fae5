//! PUBLISH from a client, and the PUBREL that ends a QoS 2 one.

use std::time::Duration;

use caddis_codec::wire::{self, Frame, PublishRef};
use caddis_codec::{Ack, Packet, PacketType, QoS, ReasonCode};

use super::Common;
use super::active::Active;
use super::aliases::Aliases;
use super::intake::{Stop, Turn};
use super::receipts::{Receipt, Receipts};
use crate::events::{Advice, CloseCause, Event, Refusal, Request};
use crate::message::{MessageRef, forwarded_properties};
use crate::router::{Backpressure, Origin, Published};
use crate::session::State;
use crate::transaction::Transaction;

/// A client whose runs come closer together than this is streaming.
const STREAMING: Duration = Duration::from_millis(20);

/// Publishes and acknowledgements that follow each other, and so share a transaction.
struct Run<'a, 't, 'r> {
    common: &'a Common,
    turn: &'t mut Turn<'r>,
    tx: Transaction<'a>,
    receipts: Receipts,
}

/// Why a run ends at a PUBLISH.
enum Halt {
    Wait,
    /// The refusal is reported once the transaction has ended.
    Refused(Box<Refused>),
}

struct Refused {
    topic: String,
    qos: QoS,
    packet_id: u16,
    refusal: Refusal,
}

fn starts_with_publish(input: &[u8]) -> bool {
    input.first().is_some_and(|first| first >> 4 == PacketType::Publish as u8)
}

/// The rules for a client's messages that the broker's own program is free of.
#[inline]
pub(crate) fn check_client_message(
    message: &MessageRef<'_>,
    claims_utf8: bool,
    owns_system_topic: impl FnOnce(&str) -> bool,
) -> Result<(), Refusal> {
    if message
        .topic
        .strip_prefix("$SYS")
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        && !owns_system_topic(message.topic)
    {
        Err(Refusal::SystemTopic)
    } else if claims_utf8 && str::from_utf8(message.payload).is_err() {
        Err(Refusal::PayloadFormat)
    } else {
        Ok(())
    }
}

impl Active {
    /// Handles the publishes and bare acknowledgements from `used` on, and adds their length to it.
    #[inline]
    pub(super) fn handle_run(
        &mut self,
        common: &Common,
        input: &[u8],
        used: &mut usize,
        turn: &mut Turn<'_>,
    ) -> Result<Option<Stop>, CloseCause> {
        if !starts_with_publish(&input[*used..]) && wire::bare_ack(&input[*used..]).is_none() {
            return Ok(None);
        }
        let mut tx = common.router().cx.begin(turn.now);
        // A client that publishes now and then is cheaper to answer with the crowd, after the commit.
        let is_streaming =
            turn.now.since(std::mem::replace(&mut self.last_run_at, turn.now)) < STREAMING;
        if is_streaming || self.flights.is_some() {
            tx.watch_flights(&common.waker, self.flights.take());
        }
        let mut run = Run { common, turn, tx, receipts: Receipts::default() };
        let halt = self.run(input, used, &mut run);
        run.receipts.hand_over(&self.session, &mut run.tx);
        run.turn.work += run.tx.work;
        let token;
        (token, self.flights) = run.tx.commit_watched();
        self.waits_for.raise(token);

        match halt? {
            Ok(stop) => Ok(stop),
            Err((Halt::Wait, _)) => Ok(Some(Stop::Paused)),
            Err((Halt::Refused(refused), length)) => {
                self.refuse(common, *refused)?;
                turn.received.packets += 1;
                *used += length;
                Ok(None)
            }
        }
    }

    /// With a halt comes the length of its packet.
    #[inline]
    fn run(
        &mut self,
        input: &[u8],
        used: &mut usize,
        run: &mut Run<'_, '_, '_>,
    ) -> Result<Result<Option<Stop>, (Halt, usize)>, CloseCause> {
        let router = run.common.router();
        while !run.turn.is_spent_with(run.tx.work) {
            let rest = &input[*used..];
            let (count, length) = if starts_with_publish(rest) {
                let frame = match run.common.frame(rest, router.cx.config.limits.max_packet_size)? {
                    Ok(frame) => frame,
                    Err(missing) => return Ok(Ok(Some(Stop::Incomplete(missing)))),
                };
                if let Some(halt) = self.publish(frame, run)? {
                    return Ok(Err((halt, frame.bytes.len())));
                }
                (1, frame.bytes.len())
            } else if wire::bare_ack(rest).is_some() {
                run.receipts.hand_over(&self.session, &mut run.tx);
                let count = self.handle_bare_acks(router, rest, &mut run.tx);
                (count, count * wire::BARE_ACK_LEN)
            } else {
                (0, 0)
            };
            if count == 0 {
                return Ok(Ok(None));
            }
            run.tx.work += count;
            run.turn.received.packets += count as u64;
            *used += length;
        }
        Ok(Ok(Some(Stop::Done)))
    }

    #[inline]
    fn publish(
        &mut self,
        frame: Frame<'_>,
        run: &mut Run<'_, '_, '_>,
    ) -> Result<Option<Halt>, CloseCause> {
        let (common, turn) = (run.common, &mut *run.turn);
        let Some(has_waited) = self.take_turn(common, frame, turn.now)? else {
            return Ok(Some(Halt::Wait));
        };

        let publish = frame.publish(common.version())?;
        if publish.has_subscription_identifier {
            return Err(CloseCause::Violation(
                "a client's PUBLISH has a Subscription Identifier [MQTT-3.3.4-6]",
            ));
        }
        if !has_waited {
            turn.received.messages += 1;
            turn.received.payload_bytes += publish.payload.len() as u64;
        }
        let Some(alias) = publish.topic_alias else {
            return self.publish_to(&publish, publish.topic, has_waited, run);
        };

        let cx = &common.router().cx;
        let maximum = cx.config.limits.max_topic_aliases;
        if alias > maximum {
            return Err(CloseCause::AliasTooHigh { alias, maximum });
        }
        let mut aliases = self.aliases.take().unwrap_or_else(|| Box::new(Aliases::new(&cx.budget)));
        let topic = aliases.resolve(alias, publish.topic, &cx.budget)?;
        let handled = self.publish_to(&publish, topic, has_waited, run);
        self.aliases = Some(aliases);
        handled
    }

    #[inline]
    fn publish_to(
        &mut self,
        publish: &PublishRef<'_>,
        topic: &str,
        has_waited: bool,
        Run { common, turn, tx, receipts }: &mut Run<'_, '_, '_>,
    ) -> Result<Option<Halt>, CloseCause> {
        let PublishRef { qos, packet_id, .. } = *publish;
        if qos == QoS::ExactlyOnce
            && (receipts.has_received(packet_id)
                || self.session.lock().unreleased.contains_key(&packet_id))
        {
            if !publish.dup && self.session.lock().unreleased.get(&packet_id) == Some(&false) {
                let (client_id, advice) = (Some(common.client_id()), Advice::ReusedId);
                common.report(&Event::Advised { client_id, topic, advice });
            }
            // MQTT-4.3.3-10
            receipts.hand_over(&self.session, tx);
            tx.confirm_ownership();
            self.session.lock().put_ack(PacketType::PubRec, packet_id, ReasonCode::SUCCESS);
            return Ok(None);
        }
        let router = common.router();
        let receive_maximum = router.cx.config.limits.receive_maximum;
        // QoS 1 is acknowledged at once, so only QoS 2 uses up the quota.
        if qos != QoS::AtMostOnce && common.is_v5() && self.unreleased >= receive_maximum {
            return Err(CloseCause::ReceiveMaximum(receive_maximum));
        }

        let has_own_properties = publish.topic_alias.is_some() || publish.expiry_interval.is_some();
        let forwarded = has_own_properties.then(|| forwarded_properties(publish.properties));
        let message = MessageRef {
            topic,
            properties: forwarded.as_deref().unwrap_or(publish.properties),
            payload: publish.payload,
            qos,
            retain: publish.retain,
            expires_at: publish.expiry_interval.map(|seconds| turn.now.plus_seconds(seconds)),
        };
        // A node that has been deposed would deliver it ahead of what the client has since sent elsewhere.
        if self.publisher.is_none()
            && let Some(ticket) = tx.ticket_until_confirmed(self.waits_for, &common.waker)
        {
            self.wait_for_connack(ticket, message.size(), turn.now);
            return Ok(Some(Halt::Wait));
        }
        let origin = Origin {
            publisher: Some(self.publisher.get_or_insert_with(|| self.session.publisher())),
            rights: self.rights.as_deref(),
            is_saved: qos == QoS::ExactlyOnce && self.departure.session_expiry > 0,
            backpressure: match &self.input_end {
                Some(end) if end.overfills && !has_waited => Backpressure::Overfill(&common.waker),
                _ if has_waited => Backpressure::Waited(&common.waker),
                _ => Backpressure::Wait(&common.waker),
            },
        };
        let outcome = check_client_message(&message, publish.claims_utf8, |topic| {
            common.owns_state_topic(topic)
        })
        .and_then(|()| common.services.access.check(common.client_id(), Request::Publish, topic))
        .and_then(|()| router.publish(message, origin, turn.route, tx));

        let receipt = match (outcome, qos) {
            (Ok(Published::Accepted), QoS::AtMostOnce) => return Ok(None),
            (Ok(Published::Accepted), QoS::AtLeastOnce) => {
                Receipt::Acknowledged(packet_id, turn.route.len() > 0)
            }
            (Ok(Published::Accepted), QoS::ExactlyOnce) => {
                self.unreleased += 1;
                Receipt::Received(packet_id)
            }
            (Ok(Published::Wait(ticket)), _) => {
                self.wait(ticket, message.size(), turn.now);
                return Ok(Some(Halt::Wait));
            }
            (Err(refusal), _) => {
                let refused = Refused { topic: topic.to_owned(), qos, packet_id, refusal };
                return Ok(Some(Halt::Refused(Box::new(refused))));
            }
        };
        receipts.add(receipt, &self.session, tx);
        Ok(None)
    }

    /// Tells the client in the acknowledgement where that can carry the code, and closes otherwise.
    #[cold]
    fn refuse(&mut self, common: &Common, refused: Refused) -> Result<(), CloseCause> {
        let Refused { topic, qos, packet_id, refusal } = refused;
        let reason = refusal.reason_code();
        let can_tell =
            common.is_v5() && qos != QoS::AtMostOnce && reason.is_allowed_in(PacketType::PubAck);
        // A closed 3.x client would resend for ever what it may never publish, so 3.1.1 allows an
        // acknowledgement [MQTT-3.3.5-2]. A QoS 0 message that does not fit is simply dropped.
        let is_harmless = matches!(refusal, Refusal::SystemTopic | Refusal::Denied(_))
            || (qos == QoS::AtMostOnce
                && matches!(
                    refusal,
                    Refusal::MemoryBudget
                        | Refusal::StoreFull
                        | Refusal::TooLargeToStore(_)
                        | Refusal::TooManyRetained(_)
                        | Refusal::RetainedTooLarge(_)
                ));
        let (client_id, peer) = (common.client_id(), common.peer);
        if !can_tell && !is_harmless {
            common.report(&Event::RefusedByClosing { client_id, topic: &topic, cause: &refusal });
            return Err(refusal.into());
        }
        common.report(&Event::Refused {
            client_id,
            peer,
            request: Request::Publish,
            topic: &topic,
            cause: refusal.clone(),
        });
        let wrap = match qos {
            QoS::AtMostOnce => return Ok(()),
            QoS::AtLeastOnce => Packet::PubAck,
            QoS::ExactlyOnce => Packet::PubRec,
        };
        self.reply_explaining(common, Some(&refusal), |properties| {
            wrap(Ack { packet_id, reason, properties })
        })
    }
}

/// `unreleased` counts the QoS 2 publishes of this connection that await their PUBREL.
#[inline]
pub(super) fn release(
    state: &mut State,
    unreleased: &mut u16,
    packet_id: u16,
    tx: &mut Transaction<'_>,
) {
    let came_on_this_connection = state.release(packet_id, tx);
    *unreleased -= u16::from(came_on_this_connection == Some(true));
    let reason = came_on_this_connection
        .map_or(ReasonCode::PACKET_IDENTIFIER_NOT_FOUND, |_| ReasonCode::SUCCESS);
    state.put_ack(PacketType::PubComp, packet_id, reason);
}
