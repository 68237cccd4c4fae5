//! Who subscribes to what: the trie of filters, the shared groups, and the rules that decide who may read.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use caddis_codec::{SubscriptionOptions, topic};
use foldhash::HashMap;
use parking_lot::RwLock;

use super::group::Group;
use super::peers::RemoteFilters;
use super::trie::{Trie, Vacancy};
use crate::auth::{Rights, Rules};
use crate::message::{DeliveryOptions, GroupId, Identity, MessageRef};
use crate::session::{Session, SmallMap, shrink};

/// What a subscription is charged for each level of its filter, were no trie node shared.
const LEVEL_COST: usize = size_of::<Trie<Subscribers>>() + 128;
pub(super) const FILTERS_AT_ONCE: usize = 256;

pub(super) fn cost(filter: &str) -> usize {
    2 * filter.len() + filter.split('/').count() * LEVEL_COST
}

#[derive(Clone)]
pub(super) struct Subscriber {
    pub(super) session: Arc<Session>,
    pub(super) options: SubscriptionOptions,
    pub(super) identifier: Option<NonZeroU32>,
}

impl Subscriber {
    pub(super) fn options(&self, message: &MessageRef<'_>, group: GroupId) -> DeliveryOptions {
        DeliveryOptions {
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
    pub(super) trie: Trie<Subscribers>,
    pub(super) remote: RemoteFilters,
    pub(super) rules: Option<Arc<Rules>>,
    groups: HashMap<GroupId, Arc<Group>>,
    /// By the key of an ended session, its filters that are still in the trie.
    unswept: Vec<(u64, Vec<Box<str>>)>,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    pub(super) table: RwLock<Table>,
    /// Rises with each change to the table, so that a route knows when it is stale.
    pub(super) version: AtomicU64,
}

impl Subscriptions {
    pub(super) fn change<R>(&self, change: impl FnOnce(&mut Table) -> R) -> R {
        let mut table = self.table.write();
        self.version.fetch_add(1, Ordering::SeqCst);
        change(&mut table)
    }

    pub(super) fn outdate_routes(&self) {
        self.change(|_| ());
    }

    /// Adds or replaces a subscription that is not shared. No publisher sees it before `then` has run.
    pub(super) fn add(&self, filter: &str, subscriber: Subscriber, then: impl FnOnce()) {
        self.change(|table| {
            let key = subscriber.session.key;
            table.trie.update(filter, |found| found.sessions.insert(key, subscriber));
            then();
        });
    }

    pub(super) fn remove(&self, filter: &str, session_key: u64) {
        self.change(|table| table.trie.update(filter, |found| found.sessions.remove(&session_key)));
    }

    /// `shared` is the share name and the filter that follows it.
    pub(super) fn join(
        &self,
        (share_name, unshared): (&str, &str),
        join: impl FnOnce(&Group),
        create: impl FnOnce() -> Group,
    ) -> Arc<Group> {
        self.change(|table| {
            let group = table.trie.update(unshared, |found| {
                let group = found.groups.get(share_name).cloned();
                let group = group.unwrap_or_else(|| Arc::new(create()));
                found.groups.insert(share_name.into(), group.clone());
                group
            });
            table.groups.insert(group.id, group.clone());
            join(&group);
            group
        })
    }

    /// Gives the group if `leave` says that it has no member left.
    pub(super) fn leave(
        &self,
        (share_name, unshared): (&str, &str),
        leave: impl FnOnce(&Group) -> bool,
    ) -> Option<Arc<Group>> {
        self.change(|table| {
            let ended = table.trie.update(unshared, |found| {
                let is_deserted = leave(found.groups.get(share_name)?);
                is_deserted.then(|| found.groups.remove(share_name))?
            })?;
            table.groups.remove(&ended.id);
            shrink(&mut table.groups, 0);
            Some(ended)
        })
    }

    /// For the many filters of an ended session. To remove them at once would hold everyone else up.
    pub(super) fn remove_later(&self, session_key: u64, filters: Vec<Box<str>>) {
        self.change(|table| table.unswept.push((session_key, filters)));
    }

    /// Removes some of those. True if there are more.
    pub(super) fn sweep(&self) -> bool {
        if self.table.read().unswept.is_empty() {
            return false;
        }
        let mut table = self.table.write();
        let Some((key, mut filters)) = table.unswept.pop() else { return false };
        for filter in filters.drain(filters.len().saturating_sub(FILTERS_AT_ONCE)..) {
            table.trie.update(&filter, |found| found.sessions.remove(&key));
        }
        table.unswept.extend((!filters.is_empty()).then_some((key, filters)));
        !table.unswept.is_empty()
    }

    pub(super) fn get(&self, filter: &str, session_key: u64) -> Option<Subscriber> {
        let table = self.table.read();
        match topic::split_shared(filter) {
            Some((name, unshared)) => {
                table.trie.get(unshared)?.groups.get(name)?.member(session_key)
            }
            None => table.trie.get(filter)?.sessions.get(&session_key).cloned(),
        }
    }

    pub(super) fn group(&self, id: GroupId) -> Option<Arc<Group>> {
        self.table.read().groups.get(&id).cloned()
    }

    pub(super) fn group_of(&self, filter: &str) -> Option<Arc<Group>> {
        let (name, unshared) = topic::split_shared(filter)?;
        self.table.read().trie.get(unshared)?.groups.get(name).cloned()
    }

    pub(super) fn groups(&self) -> Vec<Arc<Group>> {
        self.table.read().groups.values().cloned().collect()
    }

    pub(super) fn replace_rules(&self, rules: Option<Arc<Rules>>) -> Option<Arc<Rules>> {
        self.change(|table| std::mem::replace(&mut table.rules, rules))
    }

    /// The rights of a client, which need not exist.
    pub(super) fn rights_of(
        &self,
        client_id: &Arc<str>,
        identity: &Identity,
        listener: Option<u32>,
    ) -> Option<Rights> {
        self.table
            .read()
            .rules
            .as_ref()?
            .on(listener.map(|it| it as usize))
            .rights(identity, client_id)
    }

    /// The table stays locked meanwhile, so that older rules cannot overwrite newer ones.
    pub(super) fn apply_rules(&self, session: &Session) {
        let (table, mut state) = (self.table.read(), session.lock());
        let listener = state.listener.map(|index| index as usize);
        // Until its listener is known it collects everything, and that is checked as it leaves.
        let rules = table.rules.as_ref().filter(|it| listener.is_some() || !it.vary_by_listener());
        let rights =
            rules.and_then(|it| it.on(listener).rights(&state.identity, &session.client_id));
        state.rights = rights.map(Arc::new);
    }

    #[cfg(test)]
    pub(super) fn is_vacant(&self) -> bool {
        let table = self.table.read();
        table.trie.is_empty() && table.groups.is_empty()
    }
}
