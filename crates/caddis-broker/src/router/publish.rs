//! The one way in for every message.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use caddis_codec::QoS;

use super::retained::is_report;
use super::{Route, Router};
use crate::auth::Rights;
use crate::events::{DropCause, Event, Refusal};
use crate::message::{Incoming, Message, MessageRef, OwnedMessage, Terms, Time};
use crate::session::{Outbox, Room, Ticket};

/// What a publisher can do about a connected subscriber whose queue is full.
#[derive(Clone, Copy)]
pub(crate) enum Patience<'a> {
    /// Wait, and publish the message again when woken.
    CanWait(&'a Waker),
    /// It has had its wait, so the message goes in now.
    HasWaited,
    /// Nobody is there to wait or to be refused, as with a will.
    Gone,
}

#[derive(Clone, Copy)]
pub(crate) struct Publisher<'a> {
    pub(crate) client_id: Option<&'a Arc<str>>,
    /// There while rules apply to it.
    pub(crate) rights: Option<&'a Rights>,
    pub(crate) patience: Patience<'a>,
    /// Whether the store will know that the message was received, so that a resend is no new one.
    pub(crate) is_saved: bool,
}

pub(crate) enum Published {
    /// Every subscriber on the route has it, or has had its drop reported.
    Accepted,
    /// Nobody has it yet.
    Wait(Ticket),
}

impl Router {
    /// Whether the settings allow such a message at all.
    #[inline]
    pub(crate) fn check_message(&self, message: &MessageRef<'_>) -> Result<(), Refusal> {
        let config = &self.cx.config;
        if message.qos > config.mqtt.max_qos {
            Err(Refusal::QoSTooHigh(config.mqtt.max_qos))
        } else if message.retain && !config.mqtt.retain {
            Err(Refusal::RetainOff)
        } else if message.retain
            && message.payload.len() > config.limits.max_retained_size
            && !is_report(message.topic)
        {
            Err(Refusal::RetainedTooLarge(config.limits.max_retained_size))
        } else if self.is_too_deep(message.topic) {
            Err(Refusal::TopicTooDeep(config.limits.max_topic_levels))
        } else {
            Ok(())
        }
    }

    /// Retains the message if it asks for that, and offers it to every subscriber or to none.
    /// Afterwards `route` holds its subscribers.
    #[inline]
    pub(crate) fn publish(
        &self,
        message: MessageRef<'_>,
        publisher: Publisher<'_>,
        route: &mut Route,
        now: Time,
    ) -> Result<Published, Refusal> {
        self.check_message(&message)?;
        // A topic gets a route only once it has been allowed.
        if let Some(rights) = publisher.rights.filter(|_| !route.is_for(message.topic)) {
            rights.check_write(message.topic).map_err(Refusal::Denied)?;
        }
        let client_id = publisher.client_id.map(|id| &**id);
        self.update_route(route, message.topic, client_id);
        let is_gone = matches!(publisher.patience, Patience::Gone);
        if (message.qos != QoS::AtMostOnce || message.retain)
            && !is_gone
            && let Some(ticket) = self.find_room(&message, publisher.patience, route, now)?
        {
            return Ok(Published::Wait(ticket));
        }

        // Nothing acknowledges QoS 0, so its publisher has no sync to wait for.
        let _unvouched = self
            .cx
            .journal
            .as_ref()
            .filter(|_| message.qos == QoS::AtMostOnce)
            .map(|journal| journal.unvouched());
        let mut incoming = Incoming::new(message);
        if message.retain {
            self.retained.update(&mut incoming, publisher.client_id, &self.cx)?;
            // Whoever subscribed just now has left this message out of their replay.
            self.update_route(route, message.topic, client_id);
        }
        if self.reports_messages && !is_report(message.topic) {
            self.cx.report(&Event::Published { client_id, message: &message.to_message(now) });
        }
        if self.cx.stats.topic_watchers.load(Relaxed) > 0 {
            let MessageRef { topic, payload, qos, retain, .. } = message;
            self.cx.report(&Event::Routed { client_id, topic, payload, qos, retain });
        }
        // Were it to leave before its id is saved, a crash could make the publisher's resend a second copy.
        let receipt =
            self.cx.journal.as_ref().filter(|_| publisher.is_saved).map(|journal| journal.batch());
        let mut offer = |outbox: &mut Outbox, terms: Terms| {
            if let Some(batch) = receipt.filter(|_| terms.qos == QoS::ExactlyOnce) {
                outbox.wait_for_batch(batch);
            }
            if is_gone {
                outbox.offer_unless_overrun(&mut incoming, terms, &self.cx, now);
            } else {
                outbox.offer(&mut incoming, terms, &self.cx, now);
            }
        };
        for target in &route.sessions {
            offer(&mut target.session.lock().outbox, target.terms(&message));
        }
        for group in &route.groups {
            group.offer(&message, &self.cx, now, &mut offer);
        }
        for (session, denial) in &route.denied {
            self.cx.report_drop(
                &session.client_id,
                message.topic,
                DropCause::Denied(denial.clone()),
            );
        }
        route.work += route.len() + route.denied.len();
        Ok(Published::Accepted)
    }

    /// Publishes something that the broker says of itself, retained if that is allowed. False if it was refused.
    pub(crate) fn announce(&self, topic: String, value: String, qos: QoS, now: Time) -> bool {
        let mqtt = &self.cx.config.mqtt;
        let message =
            Message::new(topic, value).with_qos(qos.min(mqtt.max_qos)).with_retain(mqtt.retain);
        let publisher =
            Publisher { client_id: None, rights: None, patience: Patience::Gone, is_saved: false };
        let _scope = self.cx.enter();
        self.publish(OwnedMessage::new(message).at(now), publisher, &mut Route::default(), now)
            .is_ok()
    }

    /// Gives a ticket if the publisher must wait. It waits for all full subscribers at once, so
    /// their stall timers run side by side.
    fn find_room(
        &self,
        message: &MessageRef<'_>,
        patience: Patience<'_>,
        route: &Route,
        now: Time,
    ) -> Result<Option<Ticket>, Refusal> {
        let (cx, size) = (&self.cx, message.size());
        let room_in = |outbox: &mut Outbox, terms: Terms| match terms.qos {
            QoS::AtMostOnce => Room::Yes,
            _ => outbox.room_for(size, cx, now),
        };
        let mut ticket = None;
        let mut hold_for = |room: Room| match (room, patience, &cx.journal) {
            (Room::WaitForDisk, Patience::CanWait(waker), Some(journal)) => {
                journal.keep_waiting(ticket.get_or_insert_with(|| Ticket::new(waker)).hold());
                Ok(None)
            }
            (Room::Refuse, ..) => Err(Refusal::QueueFull),
            (Room::Wait, Patience::CanWait(waker), _) => {
                Ok(Some(ticket.get_or_insert_with(|| Ticket::new(waker)).hold()))
            }
            _ => Ok(None),
        };
        if message.retain && cx.journal.as_ref().is_some_and(|journal| journal.is_backed_up()) {
            hold_for(Room::WaitForDisk)?;
        }
        for target in &route.sessions {
            let outbox = &mut target.session.lock().outbox;
            if let Some(hold) = hold_for(room_in(outbox, target.terms(message)))? {
                outbox.keep_waiting(hold, now);
            }
        }
        for group in &route.groups {
            let room = group.with_outbox(message, false, cx, now, room_in).unwrap_or(Room::Yes);
            if let Some(hold) = hold_for(room)? {
                group.keep_waiting(hold, message, cx, now);
            }
        }
        Ok(ticket)
    }
}
