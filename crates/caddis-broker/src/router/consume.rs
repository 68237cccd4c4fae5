//! What follows for others when a queue is consumed, read back or closed.

use std::sync::Arc;

use caddis_codec::QoS;

use super::group::Group;
use super::{Peers, Router};
use crate::events::DropCause;
use crate::message::{Delivery, GroupId, Time};
use crate::queue::Leftovers;
use crate::session::{ForGroups, Session, State};
use crate::store::{Loaded, Read};
use crate::transaction::Transaction;

#[derive(Clone)]
pub(super) enum QueueOwner {
    Session(Arc<Session>),
    Group(Arc<Group>),
    /// To the partition with this number.
    Link(Arc<Peers>, u16),
}

impl Router {
    /// Lets a consumer take or acknowledge messages, and then gives its groups their turn. No answer
    /// waits for those changes: if a crash undoes them, the consumer is asked again.
    #[inline]
    pub(crate) fn consume<R>(
        &self,
        session: &Session,
        tx: &mut Transaction<'_>,
        work: impl FnOnce(&mut State, &mut Transaction<'_>) -> R,
    ) -> R {
        tx.unawaited(|tx| {
            let mut state = session.lock();
            let result = work(&mut state, tx);
            let for_groups = state.take_for_groups(tx.cx);
            drop(state);
            if let Some(for_groups) = for_groups {
                self.tell_groups(session, for_groups, tx);
            }
            result
        })
    }

    fn tell_groups(&self, session: &Session, for_groups: ForGroups, tx: &mut Transaction<'_>) {
        for (delivery, denial) in for_groups.withdrawn {
            self.return_to_group(&session.client_id, &delivery, DropCause::Withdrawn(denial), tx);
        }
        for group in for_groups.waiting.into_iter().filter_map(|id| self.subscriptions.group(id)) {
            group.member_caught_up(session.key, tx);
        }
    }

    pub(super) fn durable_queue(&self, key: u64) -> Option<QueueOwner> {
        let link = |peers: &Arc<Peers>| Some(QueueOwner::Link(peers.clone(), peers.with_key(key)?));
        self.peers.as_ref().and_then(link).or_else(|| self.durable_queues.lock().get(&key).cloned())
    }

    /// Nothing if the group has ended.
    pub(crate) fn group_filter(&self, id: GroupId) -> Option<Arc<str>> {
        self.subscriptions.group(id).map(|group| group.filter.clone())
    }

    /// Gives a queue what was read for it.
    pub(crate) fn accept_loaded(&self, read: &Read, loaded: Loaded, now: Time) {
        let mut tx = self.cx.begin(now);
        let (name, leftovers, cause) = match self.durable_queue(read.key) {
            Some(QueueOwner::Session(session)) => {
                let mut state = session.lock();
                let leftovers = state.queue.accept_loaded(&read.wanted, loaded, &mut tx);
                state.wake_if_idle();
                (session.client_id.clone(), leftovers, DropCause::SessionEnded)
            }
            Some(QueueOwner::Group(group)) => {
                let leftovers = group.accept_loaded(&read.wanted, loaded, &mut tx);
                (group.filter.clone(), leftovers, DropCause::GroupEnded)
            }
            Some(QueueOwner::Link(peers, to)) => {
                return peers.outbox(to).accept_loaded(&read.wanted, loaded, &mut tx);
            }
            None => return,
        };
        if let Some(leftovers) = leftovers {
            if leftovers.is_finished {
                self.durable_queues.lock().remove(&read.key);
            }
            self.hand_on(&name, leftovers, cause, &mut tx);
        }
    }

    /// Gives back to their groups what a closed queue had of theirs, and reports the rest as dropped.
    pub(super) fn hand_on(
        &self,
        name: &str,
        Leftovers { unacknowledged, unsent, unread, .. }: Leftovers,
        cause: DropCause,
        tx: &mut Transaction<'_>,
    ) {
        for delivery in &unacknowledged {
            if delivery.options.qos == QoS::ExactlyOnce {
                // The client may have it, so no other member may [MQTT-4.8.2-5].
                tx.report_drop(name, delivery.message.topic(), cause.clone());
            } else {
                self.return_to_group(name, delivery, cause.clone(), tx);
            }
        }
        unsent.iter().for_each(|delivery| self.return_to_group(name, delivery, cause.clone(), tx));
        tx.work += unacknowledged.len() + unsent.len();
        if unread > 0 {
            tx.report_drops(name, "", cause, unread);
        }
    }

    /// Reports a drop instead, if the delivery has no group or that has ended.
    pub(super) fn return_to_group(
        &self,
        client_id: &str,
        delivery: &Delivery,
        cause: DropCause,
        tx: &mut Transaction<'_>,
    ) {
        match delivery.options.group.and_then(|id| self.subscriptions.group(id)) {
            Some(group) => group.take_back(&delivery.message, tx),
            None => tx.report_drop(client_id, delivery.message.topic(), cause),
        }
    }
}
