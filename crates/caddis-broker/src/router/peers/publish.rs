//! Publishing what comes from another partition, and deleting a retained message in all of them.

use caddis_codec::QoS;

use super::Audience;
use super::outbox::for_retained_only;
use crate::events::DropCause;
use crate::message::{Incoming, Message, OwnedMessage, Stored};
use crate::router::{Backpressure, Origin, Published, Route, Router, is_report};
use crate::transaction::Transaction;

impl Router {
    /// The rest of a publish that another partition has acknowledged, so nothing can refuse it.
    /// `route` is one for a peer.
    pub(crate) fn publish_from_peer(
        &self,
        (stored, audience): (&Stored, Audience<'_>),
        backpressure: Backpressure<'_>,
        route: &mut Route,
        tx: &mut Transaction<'_>,
    ) -> Published {
        let (mut message, publisher) = (stored.view(), stored.envelope().publisher.as_ref());
        let is_saved = message.qos != QoS::AtMostOnce;
        let mut origin = Origin { publisher, rights: None, backpressure, is_saved };
        match audience {
            Audience::Subscribers => {
                tx.work += self.subscriptions.update_route(route, message.topic, None)
            }
            Audience::RetainedOnly => route.clear(),
            Audience::Group(filter, denied_at) => {
                route.clear();
                route.groups.extend(self.subscriptions.group_of(filter));
                (route.from_peer, message.retain) = (Some(denied_at), false);
                if route.groups.is_empty() {
                    tx.report_drop(filter, message.topic, DropCause::GroupEnded);
                }
            }
        }
        if stored.has_expired(tx.now) {
            let sessions = route.sessions.iter().map(|target| &target.session.client_id);
            for name in sessions.chain(route.groups.iter().map(|group| &group.filter)) {
                tx.report_drop(name, message.topic, DropCause::Expired);
            }
            route.clear();
        }
        match (is_saved || message.retain).then(|| self.find_room(&message, origin, route, tx)) {
            Some(Ok(Some(ticket))) => return Published::Wait(ticket),
            Some(Err(_)) => origin.backpressure = Backpressure::Ignore,
            _ => {}
        }
        let mut incoming = stored.incoming();
        let _in_order = message.retain.then(|| self.retained.lock_topic(message.topic));
        if message.retain {
            let _ = self.retain(&mut incoming, true, tx);
            if route.is_for(message.topic) {
                tx.work += self.subscriptions.update_route(route, message.topic, None);
            }
        }
        self.offer((stored.view(), &mut incoming), origin, route, tx);
        Published::Accepted
    }

    /// Tells no subscriber. False if there was none, or it is one of the broker's reports.
    pub(crate) fn delete_retained(&self, topic: &str, tx: &mut Transaction<'_>) -> bool {
        let Some(peers) = &self.peers else { return self.retained.delete(topic, tx) };
        let _in_order = self.retained.lock_topic(topic);
        let empty = OwnedMessage::new(Message::new(topic, "").with_retain(true));
        let mut incoming = Incoming::new(empty.at(tx.now), None, &self.cx.envelopes, tx.now);
        let is_deleted = !is_report(topic)
            && self.retained.get(topic).is_some()
            && self.retain(&mut incoming, false, tx).is_ok();
        for to in peers.others().filter(|_| is_deleted) {
            peers.outbox(to).push(&mut incoming, &for_retained_only(), tx);
        }
        is_deleted
    }
}
