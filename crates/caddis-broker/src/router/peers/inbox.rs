//! What another partition has told this one: its filters and groups, and how far its messages have come.

use std::sync::Arc;

use caddis_codec::topic;
use foldhash::{HashMap, HashSet};

use super::filter_log::FilterLog;
use super::{Announcement, Interest};
use crate::message::{Charge, GroupId, Time};
use crate::router::Router;
use crate::store::{Change, PeerRow};
use crate::transaction::{CommitToken, Transaction, Version};

/// Whom a message from another partition is for.
#[derive(Clone, Copy)]
pub(crate) enum Audience<'a> {
    Subscribers,
    /// With the partitions where no member may read it.
    Group(&'a str, u64),
    /// It deletes a retained message, and nobody is told.
    RetainedOnly,
}

#[derive(Default)]
pub(crate) struct Inbox {
    /// The newest owner of that partition that has been heard. Older ones are refused.
    epoch: u64,
    /// Its saved entries before this number have been published here.
    pub(crate) mark: u64,
    has_filters: bool,
    filter_log: FilterLog,
    /// Counts the links from it. Only the last is heard.
    pub(crate) link: u64,
    pub(crate) watermark: u64,
    /// Its last counts for the broker's reports, and when they came.
    pub(crate) figures: Option<(Time, Vec<u64>)>,
    groups: HashMap<Arc<str>, GroupId>,
    /// While it gives all its interests, the earlier ones that it has not named yet.
    unconfirmed: HashSet<Interest>,
    version: Version,
    charge: Option<Charge>,
}

impl Inbox {
    /// Gives the link's number, unless its sender has been deposed.
    pub(crate) fn open(&mut self, epoch: u64) -> Option<u64> {
        (epoch >= self.epoch).then(|| {
            (self.epoch, self.link) = (epoch, self.link + 1);
            self.link
        })
    }

    /// An answer vouches for this commit.
    pub(crate) fn last_commit(&self) -> CommitToken {
        self.version.commit
    }

    fn record(&mut self, from: u16, row: PeerRow, tx: &mut Transaction<'_>) {
        tx.record(&mut self.version, Change::Peer(from, Box::new(row)));
    }

    /// `memory` is that of all other partitions' filters.
    fn charge_share(&mut self, memory: usize, tx: &Transaction<'_>) {
        let share = memory / usize::from(tx.cx.partition.count - 1);
        self.charge.get_or_insert_with(|| tx.cx.budget.charge(0)).set(share);
    }

    pub(crate) fn save(&mut self, from: u16, tx: &mut Transaction<'_>) {
        let Self { epoch, mark, has_filters, .. } = *self;
        self.record(from, PeerRow::Link { epoch, mark, has_filters }, tx);
    }
}

impl Router {
    pub(in crate::router) fn restore_peer(
        &self,
        from: u16,
        row: PeerRow,
        tx: &mut Transaction<'_>,
    ) {
        let Some(peers) = self.peers.as_ref().filter(|it| from < it.own.count) else { return };
        let inbox = &mut *peers.inbox(from);
        match row {
            PeerRow::Link { epoch, mark, has_filters } => {
                (inbox.epoch, inbox.mark, inbox.has_filters) = (epoch, mark, has_filters);
                self.subscriptions
                    .change(|it| it.remote.unknown &= !(u64::from(has_filters) << from));
            }
            PeerRow::Filters(number, changes) => {
                inbox.filter_log.restore(number, &changes);
                let memory = self.subscriptions.change(|table| {
                    changes
                        .iter()
                        .for_each(|&(key, is_wanted)| _ = table.remote.set(key, from, is_wanted));
                    table.remote.memory()
                });
                inbox.charge_share(memory, tx);
            }
            PeerRow::Group(filter, id) => {
                let id = self.add_remote_members(&filter, (from, 0), id, tx);
                inbox.groups.extend(id.map(|id| (filter, id)));
            }
        }
    }

    /// That partition is about to give all its interests.
    pub(crate) fn begin_interests(&self, from: u16, inbox: &mut Inbox) {
        let table = self.subscriptions.table.read();
        let groups = inbox.groups.keys().cloned().map(Interest::Group);
        inbox.unconfirmed =
            table.remote.keys_of(from).map(Interest::Filter).chain(groups).collect();
    }

    pub(crate) fn end_interests(&self, from: u16, inbox: &mut Inbox, tx: &mut Transaction<'_>) {
        for interest in std::mem::take(&mut inbox.unconfirmed) {
            self.note_interest(from, inbox, (interest, None), tx);
        }
        inbox.has_filters = true;
        self.subscriptions.change(|table| table.remote.unknown &= !(1 << from));
    }

    /// It must follow in the transaction that has noted any.
    pub(crate) fn save_filters(&self, from: u16, inbox: &mut Inbox, tx: &mut Transaction<'_>) {
        let all_keys = || self.subscriptions.table.read().remote.keys_of(from).collect();
        for row in inbox.filter_log.take_rows(all_keys) {
            inbox.record(from, row, tx);
        }
    }

    pub(crate) fn note_interest(
        &self,
        from: u16,
        inbox: &mut Inbox,
        (interest, weight): Announcement,
        tx: &mut Transaction<'_>,
    ) {
        inbox.unconfirmed.remove(&interest);
        let row = match (interest, weight) {
            (Interest::Filter(key), _) => {
                let (has_changed, memory) = self.subscriptions.change(|table| {
                    (table.remote.set(key, from, weight.is_some()), table.remote.memory())
                });
                inbox.charge_share(memory, tx);
                if has_changed {
                    inbox.filter_log.push(key, weight.is_some());
                }
                None
            }
            (Interest::Group(filter), Some(weight)) => {
                let id = self.add_remote_members(&filter, (from, weight), None, tx);
                let is_new =
                    id.is_some_and(|id| inbox.groups.insert(filter.clone(), id) != Some(id));
                is_new.then_some(PeerRow::Group(filter, id))
            }
            (Interest::Group(filter), None) => inbox.groups.remove(&filter).map(|_| {
                self.leave_group(&filter, tx, |group, tx| group.leave_remotely(from, tx));
                PeerRow::Group(filter, None)
            }),
        };
        row.into_iter().for_each(|row| inbox.record(from, row, tx));
    }

    fn add_remote_members(
        &self,
        filter: &str,
        (from, weight): (u16, u32),
        saved_id: Option<GroupId>,
        tx: &mut Transaction<'_>,
    ) -> Option<GroupId> {
        topic::split_shared(filter)?;
        let group = self.join_group(filter, saved_id, |group| group.join_remotely(from, weight));
        // Whether those members persist is not known here.
        self.save_group(&group, tx);
        group.resume(tx);
        Some(group.id)
    }
}
