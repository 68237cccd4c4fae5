//! The one way in for every message.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use caddis_codec::QoS;

use super::peers::{Outbox, for_subscribers};
use super::retained::is_report;
use super::{Route, Router};
use crate::auth::Rights;
use crate::events::{Advice, DropCause, Event, Refusal};
use crate::message::{
    DeliveryOptions, Incoming, Message, MessageRef, OwnedMessage, Publisher, Time, each_partition,
};
use crate::queue::{Queue, Room};
use crate::session::{SPLICE_FROM, State};
use crate::transaction::{Ticket, Transaction};

/// What a publisher does about a connected subscriber whose queue is full. Any but the last
/// waits for the disk, and publishes the message again when woken.
#[derive(Clone, Copy)]
pub(crate) enum Backpressure<'a> {
    Wait(&'a Waker),
    /// It has had its wait, so the message goes in now.
    Waited(&'a Waker),
    /// Its client has gone, so the queue may take up to twice its limit.
    Overfill(&'a Waker),
    /// Nobody is there to wait or to be refused, as with a will. Past twice the limit it is this
    /// message that is dropped, since it was never acknowledged, unlike the others.
    Ignore,
}

/// Where a message comes from.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    /// Nothing for the broker and its program.
    pub(crate) publisher: Option<&'a Arc<Publisher>>,
    /// There while rules apply to it.
    pub(crate) rights: Option<&'a Rights>,
    pub(crate) backpressure: Backpressure<'a>,
    /// Whether the store will know that the message was received, so that a resend is no new one.
    pub(crate) is_saved: bool,
}

pub(crate) enum Published {
    /// Every subscriber on the route has it, or has had its drop reported.
    Accepted,
    /// Nobody has it yet.
    Wait(Ticket),
}

/// Where one copy of a message goes.
pub(super) enum Recipient<'a> {
    Session(&'a mut State),
    /// Of a shared group.
    Backlog(&'a mut Queue),
    /// To another partition.
    Link(&'a mut Outbox),
}

impl Recipient<'_> {
    #[inline]
    pub(super) fn queue(&mut self) -> &mut Queue {
        match self {
            Self::Session(state) => &mut state.queue,
            Self::Backlog(queue) => queue,
            Self::Link(outbox) => &mut outbox.queue,
        }
    }

    #[inline]
    pub(super) fn offer(
        &mut self,
        incoming: &mut Incoming<'_>,
        options: &DeliveryOptions,
        tx: &mut Transaction<'_>,
    ) {
        match self {
            Self::Session(state) => state.offer(incoming, options, tx),
            Self::Backlog(queue) => queue.push(incoming, options, tx),
            Self::Link(outbox) => outbox.push(incoming, options, tx),
        }
    }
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
            self.cx
                .refused_text(message)
                .map_or(Ok(()), |part| Err(Refusal::ControlCharacter(part)))
        }
    }

    /// Retains the message if it asks for that, and offers it to every subscriber or to none.
    /// Afterwards `route` holds its subscribers.
    #[inline]
    pub(crate) fn publish(
        &self,
        message: MessageRef<'_>,
        origin: Origin<'_>,
        route: &mut Route,
        tx: &mut Transaction<'_>,
    ) -> Result<Published, Refusal> {
        self.check_message(&message)?;
        let client_id = origin.publisher.map(|publisher| &*publisher.client_id);
        // A topic gets a route only once it has been allowed.
        if !route.is_for(message.topic) {
            let topic = message.topic;
            origin.rights.map_or(Ok(()), |it| it.check_write(topic)).map_err(Refusal::Denied)?;
            let advice = message.part_with_control_character().map(Advice::ControlCharacter);
            if let Some(advice) = advice.or_else(|| Advice::on_topic(topic)) {
                self.cx.report(&Event::Advised { client_id, topic, advice });
            }
        }
        tx.work += self.subscriptions.update_route(route, message.topic, client_id);

        if (message.qos != QoS::AtMostOnce || message.retain || self.peers.is_some())
            && let Some(ticket) = self.find_room(&message, origin, route, tx)?
        {
            return Ok(Published::Wait(ticket));
        }
        // Nothing acknowledges QoS 0, so its publisher has no commit to wait for.
        let is_acknowledged = message.qos != QoS::AtMostOnce;
        tx.awaited_if(is_acknowledged, |tx| self.deliver(message, origin, route, tx))?;
        Ok(Published::Accepted)
    }

    pub(super) fn retain(
        &self,
        incoming: &mut Incoming<'_>,
        is_from_peer: bool,
        tx: &mut Transaction<'_>,
    ) -> Result<(), Refusal> {
        self.retained.update(incoming, is_from_peer, tx)?;
        if let Some(peers) = self.peers.as_ref().filter(|_| !is_report(incoming.message.topic)) {
            peers.has_new_retained.store(true, Relaxed);
        }
        Ok(())
    }

    /// Visits the queue of each other partition that gets the message.
    #[inline(never)]
    fn for_each_link(
        &self,
        message: MessageRef<'_>,
        route: &Route,
        visit: &mut dyn FnMut(&mut Outbox, &DeliveryOptions),
    ) {
        let Some(peers) = self.peers.as_ref().filter(|_| route.from_peer.is_none()) else { return };
        let is_for_all = message.retain && !is_report(message.topic);
        for to in each_partition(if is_for_all { peers.own.others() } else { route.partitions }) {
            visit(&mut peers.outbox(to), &for_subscribers(&message));
        }
    }

    #[inline(always)]
    fn deliver(
        &self,
        message: MessageRef<'_>,
        origin: Origin<'_>,
        route: &mut Route,
        tx: &mut Transaction<'_>,
    ) -> Result<(), Refusal> {
        let client_id = origin.publisher.map(|publisher| &*publisher.client_id);
        let mut incoming = Incoming::new(message, origin.publisher, &self.cx.envelopes, tx.now);
        // Subscribers get a topic's retained messages in the order in which they replace each other.
        let _in_order = message.retain.then(|| self.retained.lock_topic(message.topic));
        if route.len() == 1 && !message.retain && message.size() < SPLICE_FROM {
            incoming.expect_one_holder();
        }
        if message.retain {
            self.retain(&mut incoming, false, tx)?;
            // Whoever subscribed just now has left this message out of their replay.
            tx.work += self.subscriptions.update_route(route, message.topic, client_id);
        }
        if self.reports_messages && !is_report(message.topic) {
            self.cx.report(&Event::Published { client_id, message: &message.to_message(tx.now) });
        }
        if self.cx.stats.topic_watchers.load(Relaxed) > 0 {
            let MessageRef { topic, payload, qos, retain, .. } = message;
            self.cx.report(&Event::Routed { client_id, topic, payload, qos, retain });
        }
        self.offer((message, &mut incoming), origin, route, tx);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn offer(
        &self,
        (message, incoming): (MessageRef<'_>, &mut Incoming<'_>),
        origin: Origin<'_>,
        route: &Route,
        tx: &mut Transaction<'_>,
    ) {
        let mut offer =
            |mut to: Recipient<'_>, options: &DeliveryOptions, tx: &mut Transaction<'_>| {
                // Were it to leave before its id is saved, a crash could make the publisher's resend a second copy.
                if origin.is_saved
                    && options.qos == QoS::ExactlyOnce
                    && let Recipient::Session(state) = &mut to
                {
                    state.wait_for(tx.own_commit());
                }
                if matches!(origin.backpressure, Backpressure::Ignore)
                    && to.queue().drop_if_overrun(&message, tx)
                {
                    return;
                }
                to.offer(incoming, options, tx);
            };
        for target in &route.sessions {
            offer(Recipient::Session(&mut target.session.lock()), &target.options(&message), tx);
        }
        for group in &route.groups {
            group.offer(&message, route.from_peer, tx, &mut offer);
        }
        if self.peers.is_some() {
            self.for_each_link(incoming.message, route, &mut |outbox, options| {
                outbox.push(incoming, options, tx);
            });
        }
        for (session, denial) in &route.denied {
            tx.report_drop(&session.client_id, message.topic, DropCause::Denied(denial.clone()));
        }
        tx.work += route.len() + route.denied.len();
    }

    /// Publishes something that the broker says of itself, retained if that is allowed. False if it was refused.
    pub(crate) fn announce(&self, topic: String, value: String, qos: QoS, now: Time) -> bool {
        let mqtt = &self.cx.config.mqtt;
        let message =
            Message::new(topic, value).with_qos(qos.min(mqtt.max_qos)).with_retain(mqtt.retain);
        let backpressure = Backpressure::Ignore;
        let origin = Origin { publisher: None, rights: None, backpressure, is_saved: false };
        let (message, tx) = (OwnedMessage::new(message), &mut self.cx.begin(now));
        self.publish(message.at(now), origin, &mut Route::default(), tx).is_ok()
    }

    /// For a message that lies behind one that waits: whether a subscriber that is not to blame wants it.
    pub(crate) fn is_wanted_by_others(&self, topic: &str, route: &mut Route) -> bool {
        self.subscriptions.update_route(route, topic, None);
        let is_wanted = route.has_others();
        // Its publisher's rights have not been checked.
        route.clear();
        is_wanted
    }

    /// Gives a ticket if the publisher must wait. It waits for all full subscribers at once, so their
    /// stall timers run side by side.
    #[inline]
    pub(super) fn find_room(
        &self,
        message: &MessageRef<'_>,
        origin: Origin<'_>,
        route: &Route,
        tx: &mut Transaction<'_>,
    ) -> Result<Option<Ticket>, Refusal> {
        use Backpressure::{Ignore, Overfill, Wait, Waited};
        let waker = match origin.backpressure {
            Wait(waker) | Waited(waker) | Overfill(waker) => waker,
            Ignore => return Ok(None),
        };
        let (size, mut ticket, mut waits_for_commit) =
            (message.size(), None, (message.retain || origin.is_saved) && tx.is_backed_up());

        // Gives the hold, if it is a group's backlog that the publisher waits for.
        let mut ask =
            |mut to: Recipient<'_>, options: &DeliveryOptions, tx: &mut Transaction<'_>| {
                let room = match options.qos {
                    QoS::AtMostOnce if !matches!(to, Recipient::Link(_)) => return Ok(None),
                    _ => to.queue().room_for(size, tx),
                };
                let mut hold = || ticket.get_or_insert_with(|| Ticket::new(waker)).hold();
                match (room, origin.backpressure) {
                    (Room::Yes, _) | (Room::Wait, Waited(_)) => {}
                    (Room::Wait, Overfill(_)) if !to.queue().is_overrun(size, tx.cx) => {}
                    (Room::Refuse(refusal), _) => return Err(refusal),
                    (Room::WaitForCommit, _) => waits_for_commit = true,
                    (Room::WaitForRead, _) => to.queue().wait_for_read(hold()),
                    (Room::Wait, _) => match to {
                        Recipient::Session(state) => state.keep_waiting(hold(), None, tx),
                        Recipient::Backlog(_) => return Ok(Some(hold())),
                        Recipient::Link(outbox) => _ = outbox.queue.keep_waiting(hold(), None, tx),
                    },
                }
                Ok(None)
            };
        if self.peers.is_some() {
            let mut refusal = None;
            self.for_each_link(*message, route, &mut |outbox, options| {
                refusal = refusal.take().or(ask(Recipient::Link(outbox), options, tx).err());
            });
            refusal.map_or(Ok(()), Err)?;
        }
        for target in route.sessions.iter().filter(|_| message.qos != QoS::AtMostOnce) {
            ask(Recipient::Session(&mut target.session.lock()), &target.options(message), tx)?;
        }
        for group in &route.groups {
            if let Some(hold) = group
                .with_recipient(message, (false, route.from_peer), tx, &mut ask)
                .unwrap_or(Ok(None))?
            {
                group.keep_waiting(hold, tx);
            }
        }

        if waits_for_commit {
            tx.wait_for_room(ticket.get_or_insert_with(|| Ticket::new(waker)));
        }
        if let Some(ticket) = ticket.as_ref().filter(|_| route.has_others()) {
            ticket.note_delays_others();
        }
        Ok(ticket)
    }
}
