//! Subscribing and unsubscribing a session that the caller owns.

use std::num::{NonZeroU32, NonZeroU64};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use caddis_codec::{QoS, RetainHandling, SubscriptionOptions, topic};

use super::group::Group;
use super::subscriptions::{FILTERS_AT_ONCE, Subscriber, cost};
use super::{QueueOwner, Router};
use crate::events::{DropCause, Refusal};
use crate::message::GroupId;
use crate::session::{Cursor, Replay, Scope, Session};
use crate::store::{SessionChange, SubscriptionRow};
use crate::transaction::Transaction;

/// Up to this cost, a session may subscribe whatever the budget, since it may have come to drain a queue.
const ALWAYS_ALLOWED: usize = 4 * 1024;

impl Router {
    /// Adds or replaces a subscription.
    pub(crate) fn subscribe(
        &self,
        session: &Arc<Session>,
        filter: &str,
        options: SubscriptionOptions,
        identifier: Option<NonZeroU32>,
        tx: &mut Transaction<'_>,
    ) -> Result<(), Refusal> {
        let is_new = self.check_subscription(session, filter)?;
        let replays = match options.retain_handling {
            RetainHandling::Always => true,
            RetainHandling::IfNew => is_new,
            RetainHandling::Never => false,
        };
        let identifier = identifier.map_or(0, NonZeroU32::get);
        let row = SubscriptionRow { options, identifier, group: None };
        let pending = session.lock().pending_replays();
        let group =
            self.add_subscription(session, filter, row, replays.then_some(Bound::Unbounded), tx);

        let mut state = session.lock();
        let row = SubscriptionRow { group, ..row };
        state.save_part(SessionChange::Subscription(filter.into(), Some(row)), tx);
        if state.pending_replays() > pending {
            state.save_new_replay(tx);
        }
        Ok(())
    }

    /// Whether the subscription would be a new one, if it is within the limits.
    pub(crate) fn check_subscription(
        &self,
        session: &Session,
        filter: &str,
    ) -> Result<bool, Refusal> {
        let limits = &self.cx.config.limits;
        if self.is_too_deep(topic::split_shared(filter).map_or(filter, |(_, unshared)| unshared)) {
            return Err(Refusal::FilterTooDeep(limits.max_topic_levels));
        }
        let rights = session.lock().rights.clone();
        rights.map_or(Ok(()), |rights| rights.check_filter(filter)).map_err(Refusal::Denied)?;

        let state = session.lock();
        let (is_new, charge) = (!state.subscriptions.contains_key(filter), state.charge.bytes());
        let grows = is_new && charge + cost(filter) > ALWAYS_ALLOWED;
        if is_new && state.subscriptions.len() >= limits.max_subscriptions {
            Err(Refusal::TooManySubscriptions(limits.max_subscriptions))
        } else if state.pending_replays() > limits.max_subscriptions.max(1024) {
            Err(Refusal::TooManyReplays)
        } else if grows && charge + cost(filter) > self.cx.budget.free_with_reserve() {
            Err(Refusal::MemoryBudget)
        } else if grows && state.queue.is_durable() && !self.cx.store_has_room(filter.len()) {
            Err(Refusal::StoreFull)
        } else {
            Ok(is_new)
        }
    }

    /// Gives the subscription's group. A group that is new takes its id from `row`, if that has one.
    pub(super) fn add_subscription(
        &self,
        session: &Arc<Session>,
        filter: &str,
        SubscriptionRow { options, identifier, group }: SubscriptionRow,
        replay_from: Option<Bound<String>>,
        tx: &mut Transaction<'_>,
    ) -> Option<GroupId> {
        let identifier = NonZeroU32::new(identifier);
        let subscriber = Subscriber { session: session.clone(), options, identifier };
        let group = match topic::split_shared(filter) {
            Some(_) => Some(self.join(filter, group, subscriber, tx)),
            None => {
                // Its live messages queue behind the replay, and whatever is retained from here on is among them.
                self.subscriptions.add(filter, subscriber, || {
                    if let Some((from, last)) = replay_from.zip(self.retained.serial_for(filter)) {
                        let cursor = Cursor {
                            no_local: options.no_local,
                            ..Cursor::new(filter, from, last)
                        };
                        let how = (options.qos, identifier.into());
                        session.lock().add_replay(Replay::new(
                            cursor,
                            Scope::All,
                            how,
                            &self.cx.budget,
                        ));
                    }
                });
                None
            }
        };

        let mut state = session.lock();
        if state.subscriptions.insert(filter.into(), group).is_none() {
            state.charge.add(cost(filter));
            drop(state);
            self.peers.iter().for_each(|peers| peers.add_interest(filter));
        }
        group
    }

    fn join(
        &self,
        filter: &str,
        saved_id: Option<GroupId>,
        member: Subscriber,
        tx: &mut Transaction<'_>,
    ) -> GroupId {
        let session = member.session.clone();
        let mut state = session.lock();
        // The group outlives this partition's owner, and then takes back what the member had not finished.
        let is_saved = self.peers.is_some() && member.options.qos != QoS::AtMostOnce;
        if is_saved && state.queue.stats().inflight == 0 {
            state.queue.make_durable(session.key, tx);
            self.durable_queues.lock().insert(session.key, QueueOwner::Session(session.clone()));
        }
        let is_durable = state.queue.is_durable();
        drop(state);
        let group = self.join_group(filter, saved_id, |group| group.join(member));
        if is_durable {
            self.save_group(&group, tx);
        }
        group.id
    }

    /// For a shared filter. A group that is new takes the saved id, if there is one.
    pub(super) fn join_group(
        &self,
        filter: &str,
        saved_id: Option<GroupId>,
        join: impl FnOnce(&Group),
    ) -> Arc<Group> {
        self.subscriptions.join(topic::split_shared(filter).unwrap_or_default(), join, || {
            let new_id = || GroupId(NonZeroU64::new(self.new_key()).unwrap_or(NonZeroU64::MAX));
            Group::new(saved_id.unwrap_or_else(new_id), filter.into(), self)
        })
    }

    pub(super) fn save_group(&self, group: &Arc<Group>, tx: &mut Transaction<'_>) {
        self.durable_queues.lock().insert(group.id.0.get(), QueueOwner::Group(group.clone()));
        group.make_durable(tx);
    }

    /// The group ends if `leave` says that it has no member left.
    pub(super) fn leave_group(
        &self,
        filter: &str,
        tx: &mut Transaction<'_>,
        leave: impl FnOnce(&Group, &mut Transaction<'_>) -> bool,
    ) {
        let parts = topic::split_shared(filter).unwrap_or_default();
        if let Some(ended) = self.subscriptions.leave(parts, |group| leave(group, tx)) {
            let leftovers = ended.close(tx);
            if leftovers.is_finished {
                self.durable_queues.lock().remove(&ended.id.0.get());
            }
            self.hand_on(filter, leftovers, DropCause::GroupEnded, tx);
        }
    }

    /// Lets the groups of these filters, which the session has just subscribed to, send to it.
    pub(crate) fn start_sharing<'a>(
        &self,
        session: &Session,
        filters: impl Iterator<Item = &'a str>,
        tx: &mut Transaction<'_>,
    ) {
        for filter in filters.filter(|filter| topic::split_shared(filter).is_some()) {
            let id = session.lock().subscriptions.get(filter).copied().flatten();
            if let Some(group) = id.and_then(|id| self.subscriptions.group(id)) {
                group.member_connected(session.key, tx);
            }
        }
    }

    /// False if there was no such subscription.
    pub(crate) fn unsubscribe(
        &self,
        session: &Session,
        filter: &str,
        tx: &mut Transaction<'_>,
    ) -> bool {
        let mut state = session.lock();
        if state.subscriptions.remove(filter).is_none() {
            // Its removal may not be committed yet.
            state.wait_for_saved();
            return false;
        }
        state.save_part(SessionChange::Subscription(filter.into(), None), tx);
        let charged = state.charge.bytes();
        state.charge.set(charged - cost(filter));
        drop(state);
        self.peers.iter().for_each(|peers| peers.remove_interest(filter, tx));
        self.remove_subscription(session.key, filter, tx);
        true
    }

    /// For a session that is ending. Many filters are left to a sweep, but a group must know now.
    pub(super) fn unsubscribe_all(&self, session: &Session, tx: &mut Transaction<'_>) {
        let mut filters = std::mem::take(&mut session.lock().subscriptions).into_entries();
        let are_few = filters.len() <= FILTERS_AT_ONCE;
        session.has_ended.store(true, Ordering::SeqCst);
        if let Some(peers) = &self.peers {
            filters.iter().for_each(|(filter, _)| peers.remove_interest(filter, tx));
        }
        for (filter, _) in filters.extract_if(.., |(_, group)| are_few || group.is_some()) {
            self.remove_subscription(session.key, &filter, tx);
        }
        if !filters.is_empty() {
            let filters = filters.into_iter().map(|(filter, _)| filter).collect();
            self.subscriptions.remove_later(session.key, filters);
        }
    }

    fn remove_subscription(&self, session_key: u64, filter: &str, tx: &mut Transaction<'_>) {
        match topic::split_shared(filter) {
            Some(_) => self.leave_group(filter, tx, |group, tx| group.leave(session_key, tx)),
            None => self.subscriptions.remove(filter, session_key),
        }
    }
}
