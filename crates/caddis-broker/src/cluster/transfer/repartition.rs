//! Copying the contents of some stores into a different number of them.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use caddis_codec::{QoS, topic};
use foldhash::HashMap;

use crate::message::{
    Budget, Delivery, GroupId, MessageRef, Partition, Stored, Time, each_partition,
};
use crate::router::link_key;
use crate::store::{
    Batcher, Change, Flight, Header, Loaded, Moment, PeerRow, Position, QueueChange, QueueRow,
    Read, ReadLimit, Restored, SavedSession, SessionChange, Store, StoreError, Wanted,
};

const READ_LIMIT: ReadLimit = ReadLimit { bytes: 1024 * 1024, largest: usize::MAX };

/// A queue of the new stores.
#[derive(Clone, Copy)]
struct Place {
    partition: usize,
    key: u64,
}

/// It has one id everywhere. Its backlog goes to the partition of its first member.
struct Group {
    place: Place,
    partitions: u64,
    next_number: u64,
}

struct Copy<'a> {
    targets: Vec<Batcher<'a>>,
    budget: &'a Budget,
    last_key: u64,
    groups: HashMap<Arc<str>, Group>,
    /// Of the source at hand: how far its clock is behind the new one, its sessions, and its groups.
    shift: Duration,
    sessions: HashMap<u64, Place>,
    filters: HashMap<GroupId, Arc<str>>,
    /// By id, the messages of the present batches, so that their queues share each.
    messages: HashMap<u64, Stored>,
}

/// The targets are empty. What is between the sources' partitions is left out.
pub(super) fn repartition(
    sources: &[Arc<Store>],
    targets: &[Arc<Store>],
    unix_micros: u64,
    budget: &Budget,
) -> Result<(), StoreError> {
    let time_of = |store: &Arc<Store>| {
        Some(store.header()).filter(|it| it.commit > 0).map(|it| it.at.time_at(unix_micros))
    };
    let time = sources.iter().filter_map(time_of).max().unwrap_or(Time::START);
    let last_message = sources.iter().map(|store| store.header().last_message).max().unwrap_or(0);
    let header = Header { at: Moment { time, unix_micros }, last_message, ..Header::default() };
    let targets = targets.iter().map(|store| Batcher::new(store, header)).collect();
    let (last_key, groups, shift, sessions, filters, messages) = Default::default();
    let mut copy = Copy { targets, budget, last_key, groups, shift, sessions, filters, messages };

    // All sessions come first, so that every group has its place by the time its backlog is met.
    let mut each_source = Vec::new();
    for (index, source) in sources.iter().enumerate() {
        let (mut outcome, mut queues) = (Ok(()), Vec::new());
        copy.shift = time.since(time_of(source).unwrap_or(time));
        source.restore(&mut |restored| match restored {
            _ if outcome.is_err() => {}
            // Every partition has them.
            Restored::Retained(message) if index == 0 => outcome = copy.add_retained(&message),
            Restored::Session(saved) => outcome = copy.add_session(saved),
            Restored::Peer(_, PeerRow::Group(filter, Some(id))) => {
                _ = copy.filters.insert(id, filter)
            }
            Restored::Queue(key, row) if key <= source.header().last_key => queues.push((key, row)),
            _ => {}
        })?;
        outcome?;
        each_source.push((
            copy.shift,
            std::mem::take(&mut copy.sessions),
            std::mem::take(&mut copy.filters),
            queues,
        ));
    }
    for (source, (shift, sessions, filters, queues)) in sources.iter().zip(each_source) {
        (copy.shift, copy.sessions, copy.filters, copy.messages) =
            (shift, sessions, filters, HashMap::default());
        queues.into_iter().try_for_each(|(key, row)| copy.add_queue(source, key, &row))?;
    }
    copy.finish(unix_micros)
}

fn read(store: &Store, key: u64, wanted: Wanted) -> Result<Loaded, StoreError> {
    let loaded = store.read(&Read { key, wanted }, READ_LIMIT)?.ok();
    let whole = loaded.filter(|it| it.missing.is_empty() && it.unreadable == 0);
    whole.ok_or_else(|| StoreError::Damaged("a queue cannot be read".to_owned()))
}

impl Copy<'_> {
    fn commit_if_full(&mut self) -> Result<(), StoreError> {
        for target in self.targets.iter_mut().filter(|target| target.is_full()) {
            target.header.last_key = self.last_key;
            target.commit()?;
            self.messages.clear();
        }
        Ok(())
    }

    fn shifted(&mut self, message: &Stored) -> Stored {
        let expires_at = message.expires_at().map(|at| at + self.shift);
        let new = || {
            Stored::new(
                &MessageRef { expires_at, ..message.view() },
                message.envelope().clone(),
                self.budget,
            )
        };
        match message.envelope().id {
            0 => new(),
            id => self.messages.entry(id).or_insert_with(new).clone(),
        }
    }

    fn add_retained(&mut self, message: &Stored) -> Result<(), StoreError> {
        let message = self.shifted(message);
        self.targets.iter_mut().for_each(|target| target.add(Change::Retained(message.clone())));
        self.commit_if_full()
    }

    fn add_session(&mut self, saved: SavedSession) -> Result<(), StoreError> {
        let SavedSession { key: old_key, mut row, subscriptions, replays, consumer_state } = saved;
        let partition = Partition::of(&row.client_id, self.targets.len() as u16).number.into();
        self.last_key += 1;
        let key = self.last_key;
        self.sessions.insert(old_key, Place { partition, key });
        row.left_at = row.left_at.map(|at| at + self.shift);
        let mut changes = vec![SessionChange::Row(Some(row))];
        for (filter, mut row) in subscriptions {
            if topic::split_shared(&filter).is_some() {
                let group = self.groups.entry((*filter).into()).or_insert_with(|| {
                    self.last_key += 1;
                    Group {
                        place: Place { partition, key: self.last_key },
                        partitions: 0,
                        next_number: 0,
                    }
                });
                group.partitions |= 1 << partition;
                self.filters.extend(row.group.map(|id| (id, (*filter).into())));
                row.group = NonZeroU64::new(group.place.key).map(GroupId);
            }
            changes.push(SessionChange::Subscription(filter, Some(row)));
        }
        changes.extend(
            replays.into_iter().map(|(filter, from)| SessionChange::Replay(filter, Some(from))),
        );
        changes.extend(consumer_state.map(SessionChange::ConsumerState));
        changes
            .into_iter()
            .for_each(|it| self.targets[partition].add(Change::Session(key, Box::new(it))));
        self.commit_if_full()
    }

    fn add_queue(&mut self, source: &Store, key: u64, row: &QueueRow) -> Result<(), StoreError> {
        let session = self.sessions.get(&key).copied();
        for flight in &row.flights {
            if flight.qos.is_some() {
                for (number, delivery) in
                    read(source, key, Wanted::Flights(vec![flight.number]))?.entries
                {
                    self.add_entry(key, (number, delivery), Some(*flight))?;
                }
            } else if let Some(Place { partition, key }) = session {
                self.targets[partition].add(Change::Queue(key, QueueChange::Sent(*flight, None)));
            }
        }
        if let Some(Place { partition, key }) = session {
            let changes = row
                .unreleased
                .iter()
                .map(|id| Change::Queue(key, QueueChange::Unreleased(*id, true)));
            changes.for_each(|change| self.targets[partition].add(change));
        }
        let Position { mut head, end, len, .. } = row.position;
        while len > 0 && head < end {
            let loaded = read(source, key, Wanted::Backlog(head..end, READ_LIMIT.bytes))?;
            loaded.entries.into_iter().try_for_each(|entry| self.add_entry(key, entry, None))?;
            head = loaded.next;
        }
        Ok(())
    }

    /// What a session that has ended had of a group goes back to that, as at a restart.
    fn add_entry(
        &mut self,
        key: u64,
        (number, old): (u64, Delivery),
        flight: Option<Flight>,
    ) -> Result<(), StoreError> {
        let mut delivery = Delivery { message: self.shifted(&old.message), options: old.options };
        let own_id = NonZeroU64::new(key).map(GroupId).filter(|id| self.filters.contains_key(id));
        let filter = own_id.or(delivery.options.group).and_then(|id| self.filters.get(&id));
        let group = filter.and_then(|filter| self.groups.get_mut(filter));
        let (place, change) = match (self.sessions.get(&key), group) {
            (Some(place), group) => {
                delivery.options.group =
                    group.and_then(|it| NonZeroU64::new(it.place.key)).map(GroupId);
                match flight {
                    Some(flight) => (*place, QueueChange::Sent(flight, Some(delivery))),
                    None => (*place, QueueChange::Queued(number, delivery)),
                }
            }
            // MQTT-4.8.2-5
            (None, Some(group)) if flight.is_none_or(|it| it.qos != Some(QoS::ExactlyOnce)) => {
                (delivery.options.group, group.next_number) = (None, group.next_number + 1);
                (group.place, QueueChange::Queued(group.next_number, delivery))
            }
            (None, _) => return Ok(()),
        };
        self.targets[place.partition].add(Change::Queue(place.key, change));
        self.commit_if_full()
    }

    /// Each partition learns of the others' groups. Until it has their filters, it sends them everything.
    fn finish(mut self, first_number: u64) -> Result<(), StoreError> {
        let count = self.targets.len() as u16;
        for (number, target) in (0..).zip(&mut self.targets) {
            let others = Partition { number, count }.others();
            for (filter, group) in &self.groups {
                let row = || {
                    PeerRow::Group(filter.clone(), NonZeroU64::new(group.place.key).map(GroupId))
                };
                each_partition(group.partitions & others)
                    .for_each(|it| target.add(Change::Peer(it, Box::new(row()))));
            }
            // Above the mark of any partition that an import which is cut short does not reach.
            let position = Position { head: first_number, end: first_number, len: 0, bytes: 0 };
            each_partition(others).for_each(|to| {
                target.add(Change::Queue(link_key(to), QueueChange::Moved(position)))
            });
            target.header.last_key = self.last_key;
            target.commit()?;
        }
        Ok(())
    }
}
