//! PUBLISH from a client, and the PUBREL that ends a QoS 2 one.

use caddis_codec::wire::{Frame, PublishRef};
use caddis_codec::{Ack, Packet, PacketType, QoS, ReasonCode};

use super::Line;
use super::active::Active;
use super::aliases::Aliases;
use super::intake::{Handled, Turn};
use super::receipts::Receipt;
use crate::events::{CloseCause, Event, Peer, Refusal, Request};
use crate::message::{MessageRef, forwarded_properties};
use crate::router::{Patience, Published, Publisher};
use crate::session::{State, Ticket};

/// A PUBLISH that stays in the input until its ticket is called.
pub(super) struct Waiting {
    ticket: Ticket,
    /// At least the size of the packet.
    pub(super) length: usize,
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
    #[inline]
    pub(super) fn publish(
        &mut self,
        line: &mut Line,
        frame: Frame<'_>,
        turn: &mut Turn<'_>,
    ) -> Result<Handled, CloseCause> {
        let has_waited = match &self.waiting {
            Some(waiting) if !waiting.ticket.is_called() => return Ok(Handled::Later),
            Some(_) => {
                self.waiting = None;
                if let Some(pace) = &mut self.pace {
                    pace.excuse_wait(turn.now);
                }
                line.heard_at = Some(turn.now);
                true
            }
            None => false,
        };
        let publish = frame.publish(line.version())?;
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
            return self.publish_to(line, &publish, publish.topic, has_waited, turn);
        };

        let cx = &line.router().cx;
        let maximum = cx.config.limits.max_topic_aliases;
        if alias > maximum {
            return Err(CloseCause::AliasTooHigh { alias, maximum });
        }
        let mut aliases = self.aliases.take().unwrap_or_else(|| Box::new(Aliases::new(&cx.budget)));
        let topic = aliases.resolve(alias, publish.topic, &cx.budget)?;
        let handled = self.publish_to(line, &publish, topic, has_waited, turn);
        self.aliases = Some(aliases);
        handled
    }

    #[inline]
    fn publish_to(
        &mut self,
        line: &Line,
        publish: &PublishRef<'_>,
        topic: &str,
        has_waited: bool,
        turn: &mut Turn<'_>,
    ) -> Result<Handled, CloseCause> {
        let PublishRef { qos, packet_id, .. } = *publish;
        if qos == QoS::ExactlyOnce
            && (turn.receipts.has_received(packet_id)
                || self.session.lock().unreleased.contains_key(&packet_id))
        {
            // MQTT-4.3.3-10
            self.hand_over_receipts(line, turn);
            self.session.lock().outbox.put_ack(PacketType::PubRec, packet_id, ReasonCode::SUCCESS);
            return Ok(Handled::Done);
        }
        let router = line.router();
        let receive_maximum = router.cx.config.limits.receive_maximum;
        // QoS 1 is acknowledged at once, so only QoS 2 uses up the quota.
        // A bridge relays for a broker that may never have been told of it.
        if qos != QoS::AtMostOnce
            && line.is_v5()
            && self.unreleased >= usize::from(receive_maximum)
            && line.peer != Peer::InProcess
        {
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
        let publisher = Publisher {
            client_id: Some(&self.session.client_id),
            rights: self.rights.as_deref(),
            is_saved: qos == QoS::ExactlyOnce && self.farewell.session_expiry > 0,
            patience: if has_waited { Patience::HasWaited } else { Patience::CanWait(&line.waker) },
        };
        let outcome = check_client_message(&message, publish.claims_utf8, |topic| {
            line.owns_state_topic(topic)
        })
        .and_then(|()| line.services.access.check(line.client_id(), Request::Publish, topic))
        .and_then(|()| router.publish(message, publisher, turn.route, turn.now));
        turn.work += turn.route.take_work();
        match outcome {
            Ok(Published::Accepted) => self.accept(line, qos, packet_id, turn),
            Ok(Published::Wait(ticket)) => {
                let length = message.size();
                self.waiting = Some(Box::new(Waiting { ticket, length }));
                return Ok(Handled::Later);
            }
            Err(refusal) => {
                self.hand_over_receipts(line, turn);
                self.refuse(line, topic, qos, packet_id, refusal)?;
            }
        }
        Ok(Handled::Done)
    }

    #[inline]
    fn accept(&mut self, line: &Line, qos: QoS, packet_id: u16, turn: &mut Turn<'_>) {
        let receipt = match qos {
            QoS::AtMostOnce => return,
            QoS::AtLeastOnce => Receipt::Acknowledged(packet_id, turn.route.len() > 0),
            QoS::ExactlyOnce => {
                self.unreleased += 1;
                Receipt::Received(packet_id)
            }
        };
        turn.receipts.add(receipt, &self.session, &line.router().cx);
    }

    #[inline]
    pub(super) fn hand_over_receipts(&self, line: &Line, turn: &mut Turn<'_>) {
        turn.receipts.hand_over(&self.session, &line.router().cx);
    }

    /// Tells the client in the acknowledgement where that can carry the code, and closes otherwise.
    #[cold]
    fn refuse(
        &mut self,
        line: &Line,
        topic: &str,
        qos: QoS,
        packet_id: u16,
        refusal: Refusal,
    ) -> Result<(), CloseCause> {
        let reason = refusal.reason_code();
        let can_tell =
            line.is_v5() && qos != QoS::AtMostOnce && reason.is_allowed_in(PacketType::PubAck);
        // A closed 3.x client would resend for ever what it may never publish, so 3.1.1 allows an
        // acknowledgement [MQTT-3.3.5-2]. A QoS 0 message that does not fit is simply dropped.
        let is_harmless = matches!(refusal, Refusal::SystemTopic | Refusal::Denied(_))
            || (qos == QoS::AtMostOnce && line.peer == Peer::InProcess)
            || (qos == QoS::AtMostOnce
                && matches!(
                    refusal,
                    Refusal::MemoryBudget
                        | Refusal::TooManyRetained(_)
                        | Refusal::RetainedTooLarge(_)
                ));
        if !can_tell && !is_harmless {
            return Err(refusal.into());
        }
        let (client_id, peer) = (line.client_id(), line.peer);
        line.report(&Event::Refused {
            client_id,
            peer,
            request: Request::Publish,
            topic,
            cause: refusal.clone(),
        });
        let wrap = match qos {
            QoS::AtMostOnce => return Ok(()),
            QoS::AtLeastOnce => Packet::PubAck,
            QoS::ExactlyOnce => Packet::PubRec,
        };
        self.reply_explaining(line, Some(&refusal), |properties| {
            wrap(Ack { packet_id, reason, properties })
        })
    }
}

/// `unreleased` counts the QoS 2 publishes of this connection that await their PUBREL.
#[inline]
pub(super) fn release(state: &mut State, unreleased: &mut usize, line: &Line, packet_id: u16) {
    let came_on_this_connection = state.unreleased.remove(&packet_id);
    state.outbox.touch(&line.router().cx);
    *unreleased -= usize::from(came_on_this_connection == Some(true));
    let reason = came_on_this_connection
        .map_or(ReasonCode::PACKET_IDENTIFIER_NOT_FOUND, |_| ReasonCode::SUCCESS);
    state.outbox.put_ack(PacketType::PubComp, packet_id, reason);
}
