//! Adding and removing subscriptions.

use std::num::{NonZeroU32, NonZeroU64};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use caddis_codec::{RetainHandling, SubscriptionOptions, topic};
use foldhash::HashMap;

use super::Router;
use super::durable::Saved;
use super::group::Group;
use super::trie::{Trie, Vacancy};
use crate::auth::Rules;
use crate::events::Refusal;
use crate::message::{GroupId, MessageRef, Terms, Time};
use crate::session::{Cursor, Replay, Session, SmallMap, shrink};
use crate::store::SubscriptionRow;

/// What a subscription is charged for each level of its filter, were no trie node shared.
const LEVEL_COST: usize = size_of::<Trie<Subscribers>>() + 128;
const FILTERS_AT_ONCE: usize = 256;

/// A filter, with its group if it is shared.
type Subscription = (Box<str>, Option<GroupId>);

#[derive(Clone)]
pub(super) struct Subscriber {
    pub(super) session: Arc<Session>,
    pub(super) options: SubscriptionOptions,
    pub(super) identifier: Option<NonZeroU32>,
}

impl Subscriber {
    pub(super) fn terms(&self, message: &MessageRef<'_>, group: GroupId) -> Terms {
        Terms {
            qos: self.options.qos.min(message.qos),
            retain: message.retain && self.options.retain_as_published,
            identifiers: self.identifier.into(),
            group: Some(group),
        }
    }
}

/// Everyone who has one filter.
#[derive(Default)]
pub(super) struct Subscribers {
    /// By session key.
    pub(super) sessions: SmallMap<u64, Subscriber>,
    /// By share name.
    pub(super) groups: SmallMap<Box<str>, Arc<Group>>,
}

impl Vacancy for Subscribers {
    fn is_vacant(&self) -> bool {
        self.sessions.is_empty() && self.groups.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Table {
    /// By the key of an ended session, its filters that are still in the trie.
    unswept: Vec<(u64, Vec<Subscription>)>,
    pub(super) trie: Trie<Subscribers>,
    pub(super) rules: Option<Arc<Rules>>,
    pub(super) groups: HashMap<GroupId, Arc<Group>>,
}

#[cfg(test)]
impl Table {
    pub(super) fn is_empty(&self) -> bool {
        self.trie.is_empty() && self.groups.is_empty()
    }
}

fn cost(filter: &str) -> usize {
    2 * filter.len() + filter.split('/').count() * LEVEL_COST
}

impl Router {
    /// Adds or replaces a subscription of a connected session, which the caller owns.
    pub(crate) fn subscribe(
        &self,
        session: &Arc<Session>,
        filter: &str,
        options: SubscriptionOptions,
        identifier: Option<NonZeroU32>,
    ) -> Result<(), Refusal> {
        let is_new = self.check_subscription(session, filter)?;
        let replays = match options.retain_handling {
            RetainHandling::Always => true,
            RetainHandling::IfNew => is_new,
            RetainHandling::Never => false,
        };
        let row = SubscriptionRow {
            options,
            identifier: identifier.map_or(0, NonZeroU32::get),
            group: None,
        };
        let group =
            self.add_subscription(session, filter, row, replays.then_some(Bound::Unbounded));
        let mut state = session.lock();
        state.save_subscription(
            session.key,
            filter,
            Some(SubscriptionRow { group, ..row }),
            &self.cx,
        );
        if state.outbox.pending_replays() > 0 {
            state.outbox.touch(&self.cx);
        }
        Ok(())
    }

    /// Gives the subscription's group. A group that is new takes its id from `row`, if that has one.
    pub(super) fn add_subscription(
        &self,
        session: &Arc<Session>,
        filter: &str,
        row: SubscriptionRow,
        replay_from: Option<Bound<String>>,
    ) -> Option<GroupId> {
        let subscriber = Subscriber {
            session: session.clone(),
            options: row.options,
            identifier: NonZeroU32::new(row.identifier),
        };
        let group = match topic::split_shared(filter) {
            Some(parts) => Some(
                self.change_table(|table| self.join(table, filter, parts, row.group, subscriber)),
            ),
            None => {
                self.add_unshared(filter, subscriber, replay_from);
                None
            }
        };
        let mut state = session.lock();
        if state.subscriptions.insert(filter.into(), group).is_none() {
            let charged = state.charge.bytes();
            state.charge.set(charged + cost(filter));
        }
        group
    }

    /// Lets the groups of these filters, which the session has just subscribed to, send to it.
    pub(crate) fn start_sharing<'a>(
        &self,
        session: &Session,
        filters: impl Iterator<Item = &'a str>,
        now: Time,
    ) {
        for filter in filters.filter(|filter| topic::split_shared(filter).is_some()) {
            let id = session.lock().subscriptions.get(filter).copied().flatten();
            if let Some(group) = id.and_then(|id| self.group(id)) {
                group.member_connected(session.key, &self.cx, now);
            }
        }
    }

    /// Whether the subscription would be a new one, if it is within the limits.
    fn check_subscription(&self, session: &Session, filter: &str) -> Result<bool, Refusal> {
        let limits = &self.cx.config.limits;
        if self.is_too_deep(topic::split_shared(filter).map_or(filter, |(_, unshared)| unshared)) {
            return Err(Refusal::FilterTooDeep(limits.max_topic_levels));
        }
        let rights = session.lock().outbox.rights.clone();
        rights.map_or(Ok(()), |rights| rights.check_filter(filter)).map_err(Refusal::Denied)?;
        let state = session.lock();
        let is_new = !state.subscriptions.contains_key(filter);
        if is_new && state.subscriptions.len() >= limits.max_subscriptions {
            Err(Refusal::TooManySubscriptions(limits.max_subscriptions))
        } else if state.outbox.pending_replays() > limits.max_subscriptions.max(1024) {
            Err(Refusal::TooManyReplays)
        } else if state.charge.bytes() + cost(filter) > self.cx.budget.free_with_reserve() {
            Err(Refusal::MemoryBudget)
        } else {
            Ok(is_new)
        }
    }

    fn add_unshared(
        &self,
        filter: &str,
        subscriber: Subscriber,
        replay_from: Option<Bound<String>>,
    ) {
        let Subscriber { session, options, identifier } = subscriber.clone();
        self.change_table(|table| {
            table.trie.update(filter, |found| found.sessions.insert(session.key, subscriber));
            // No publisher sees the subscription until the table is unlocked, so its live messages
            // queue behind the replay, and whatever is retained from here on is among them.
            if let Some((from, last_serial)) = replay_from.zip(self.retained.last_serial(filter)) {
                let no_local = options.no_local;
                let cursor = Cursor { filter: filter.into(), from, last_serial, no_local };
                let replay = Replay::new(cursor, options.qos, identifier.into(), &self.cx.budget);
                session.lock().outbox.add_replay(replay);
            }
        });
    }

    fn join(
        &self,
        table: &mut Table,
        filter: &str,
        (share_name, unshared): (&str, &str),
        saved_id: Option<GroupId>,
        member: Subscriber,
    ) -> GroupId {
        let group = table.trie.update(unshared, |found| {
            let create = || {
                let id = saved_id.unwrap_or_else(|| {
                    GroupId(NonZeroU64::new(self.new_key()).unwrap_or(NonZeroU64::MAX))
                });
                Arc::new(Group::new(id, filter.into(), &self.cx.budget))
            };
            let group = found.groups.get(share_name).cloned().unwrap_or_else(create);
            found.groups.insert(share_name.into(), group.clone());
            group
        });
        table.groups.insert(group.id, group.clone());
        if member.session.lock().outbox.is_durable() {
            group.make_durable();
            self.saved.lock().insert(group.id.0.get(), Saved::Group(group.clone()));
        }
        group.join(member);
        group.id
    }

    /// Removes a subscription of a session that the caller owns. False if there was none.
    pub(crate) fn unsubscribe(&self, session: &Session, filter: &str) -> bool {
        {
            let mut state = session.lock();
            if state.subscriptions.remove(filter).is_none() {
                return false;
            }
            state.save_subscription(session.key, filter, None, &self.cx);
            let charged = state.charge.bytes();
            state.charge.set(charged - cost(filter));
        }
        self.remove_from_table(session.key, filter);
        true
    }

    /// For a session that is ending. To remove many filters at once would hold everyone else up, so
    /// those are left to [`sweep`](Self::sweep). A group must know of a lost member now.
    pub(super) fn unsubscribe_all(&self, session: &Session) {
        let mut filters = std::mem::take(&mut session.lock().subscriptions).into_entries();
        let are_few = filters.len() <= FILTERS_AT_ONCE;
        session.has_ended.store(true, Ordering::SeqCst);
        for (filter, _) in filters.extract_if(.., |(_, group)| are_few || group.is_some()) {
            self.remove_from_table(session.key, &filter);
        }
        if !filters.is_empty() {
            self.change_table(|table| table.unswept.push((session.key, filters)));
        }
    }

    /// Removes some of the filters that ended sessions left behind. True if there are more.
    pub(super) fn sweep(&self) -> bool {
        let mut table = self.table.write();
        let Some((key, mut filters)) = table.unswept.pop() else { return false };
        for (filter, _) in filters.drain(filters.len().saturating_sub(FILTERS_AT_ONCE)..) {
            table.trie.update(&filter, |found| found.sessions.remove(&key));
        }
        table.unswept.extend((!filters.is_empty()).then_some((key, filters)));
        !table.unswept.is_empty()
    }

    fn remove_from_table(&self, session_key: u64, filter: &str) {
        let Some((share_name, unshared)) = topic::split_shared(filter) else {
            return self.change_table(|table| {
                table.trie.update(filter, |found| found.sessions.remove(&session_key));
            });
        };
        let ended = self.change_table(|table| {
            let ended = table.trie.update(unshared, |found| {
                let is_deserted = found.groups.get(share_name)?.leave(session_key);
                is_deserted.then(|| found.groups.remove(share_name))?
            })?;
            table.groups.remove(&ended.id);
            shrink(&mut table.groups, 0);
            Some(ended)
        });
        if let Some(group) = ended {
            group.end(&self.cx);
        }
    }

    pub(super) fn group(&self, id: GroupId) -> Option<Arc<Group>> {
        self.table.read().groups.get(&id).cloned()
    }

    pub(super) fn change_table<R>(&self, change: impl FnOnce(&mut Table) -> R) -> R {
        let mut table = self.table.write();
        self.table_version.fetch_add(1, Ordering::SeqCst);
        change(&mut table)
    }
}
