//! From Mosquitto's state to the records that a broker would have committed for it.

use std::num::NonZeroU32;
use std::sync::Arc;

use caddis_codec::{Properties, QoS};
use foldhash::{HashMap, HashSet};

use super::mosquitto_db::{Database, Entry, Progress, Session};
use super::selection::bridge_of;
use crate::config::Bridge;
use crate::message::{
    BRIDGE_ID_PREFIX, Budget, Delivery, DeliveryOptions, Envelope, Identity, MessageRef, Publisher,
    Stored, Time, forwarded_properties, is_for_one_hop,
};
use crate::session::NEVER_EXPIRES;
use crate::store::{
    Batcher, Change, Flight, Header, Moment, QueueChange, SessionChange, SessionRow, Store,
    StoreError, SubscriptionRow,
};

struct Writer<'a> {
    database: &'a Database<'a>,
    budget: &'a Budget,
    batch: Batcher<'a>,
    /// The messages of this batch, so that its queues share each.
    stored: HashMap<usize, Stored>,
}

/// One message of one queue.
struct Place {
    /// The latest message up to here in its queue. To sort by this keeps each queue's order, and brings
    /// the deliveries of one message into one batch.
    turn: usize,
    key: u64,
    number: u64,
    entry: Entry,
}

pub(super) fn write(
    database: &Database<'_>,
    bridges: &[Bridge],
    at: Moment,
    store: &Store,
    budget: &Budget,
) -> Result<(), StoreError> {
    let header = Header { at, last_key: database.sessions.len() as u64, ..store.header() };
    let (batch, stored) = (Batcher::new(store, header), HashMap::default());
    let mut writer = Writer { database, budget, batch, stored };
    for index in &database.retained {
        let message = writer.message(*index);
        writer.batch.add(Change::Retained(message));
        writer.commit_if_full()?;
    }
    let mut places = Vec::new();
    for (session, key) in database.sessions.iter().zip(1..) {
        writer.add_session(key, session, bridge_of(session.client_id, bridges));
        writer.commit_if_full()?;
        places.extend(places_of(key, session));
    }
    places.sort_by_key(|place| place.turn);
    for same_turn in places.chunk_by(|a, b| a.turn == b.turn) {
        same_turn.iter().for_each(|place| writer.add_entry(place));
        writer.commit_if_full()?;
    }
    writer.batch.commit()
}

/// What is in flight comes first, and no packet id is used twice.
fn places_of<'a>(key: u64, session: &'a Session<'_>) -> impl Iterator<Item = Place> + 'a {
    let mut ids = HashSet::default();
    let (flights, unsent): (Vec<Entry>, Vec<Entry>) = session
        .outgoing
        .iter()
        .partition(|it| it.progress != Progress::Unsent && ids.insert(it.packet_id));
    let unsent = unsent.into_iter().filter(|entry| entry.progress != Progress::Received);
    let unsent = unsent.map(|entry| Entry { progress: Progress::Unsent, ..entry });
    flights.into_iter().chain(unsent).zip(0..).scan(0, move |turn, (entry, number)| {
        *turn = entry.message.max(*turn);
        Some(Place { turn: *turn, key, number, entry })
    })
}

impl Writer<'_> {
    fn seconds_until(&self, date: u64) -> u32 {
        let seconds = date.saturating_sub(self.batch.header.at.unix_micros / 1_000_000);
        seconds.min(u64::from(NEVER_EXPIRES - 1)) as u32
    }

    fn message(&mut self, index: usize) -> Stored {
        if let Some(stored) = self.stored.get(&index) {
            return stored.clone();
        }
        let saved = &self.database.messages[index];
        let properties =
            Properties::encode(saved.properties.iter().filter(|it| !is_for_one_hop(it)));
        let message = MessageRef {
            topic: saved.topic,
            properties: &forwarded_properties(properties.unwrap_or_default().as_bytes()),
            payload: saved.payload,
            qos: saved.qos,
            retain: saved.retain,
            expires_at: saved
                .expires_at
                .map(|date| Time::START.plus_seconds(self.seconds_until(date))),
        };
        let publisher = (!saved.client_id.is_empty()).then(|| {
            let user = (!saved.user.is_empty()).then(|| saved.user.into());
            Arc::new(Publisher { client_id: saved.client_id.into(), user })
        });
        let stored =
            Stored::new(&message, Envelope { publisher, ..Envelope::default() }, self.budget);
        self.stored.insert(index, stored.clone());
        stored
    }

    fn add_session(&mut self, key: u64, session: &Session<'_>, bridge: Option<&Bridge>) {
        let has_user = (1..=Identity::MAX_NAME).contains(&session.user.len());
        let own_id = bridge.map(|bridge| format!("{BRIDGE_ID_PREFIX}{}", bridge.name));
        let row = SessionRow {
            client_id: own_id.as_deref().unwrap_or(session.client_id).into(),
            identity: if has_user {
                Identity::Imported(session.user.into())
            } else {
                Identity::Anonymous
            },
            expiry_interval: session
                .expires_at
                .map_or(NEVER_EXPIRES, |date| self.seconds_until(date)),
            left_at: Some(Time::START),
            will: None,
        };
        self.batch.add(Change::Session(key, Box::new(SessionChange::Row(Some(row)))));
        for &(filter, options, identifier) in &session.subscriptions {
            let row = SubscriptionRow { options, identifier, group: None };
            self.batch.add(Change::Session(
                key,
                Box::new(SessionChange::Subscription(filter.into(), Some(row))),
            ));
        }
        for entry in &session.incoming {
            self.batch.add(Change::Queue(key, QueueChange::Unreleased(entry.packet_id, true)));
        }
    }

    fn add_entry(&mut self, &Place { key, number, entry, .. }: &Place) {
        let Entry { packet_id, qos, retain, progress, .. } = entry;
        if progress == Progress::Received {
            let flight = Flight { packet_id, qos: None, size: 0, number };
            return self.batch.add(Change::Queue(key, QueueChange::Sent(flight, None)));
        }
        let identifiers = NonZeroU32::new(entry.identifier).into();
        let options = DeliveryOptions { qos, retain, identifiers, group: None };
        let delivery = Delivery { message: self.message(entry.message), options };
        let flight = Flight { packet_id, qos: Some(qos), size: delivery.size() as u32, number };
        self.batch.add(Change::Queue(
            key,
            if progress == Progress::Sent && qos != QoS::AtMostOnce {
                QueueChange::Sent(flight, Some(delivery))
            } else {
                QueueChange::Queued(number, delivery)
            },
        ));
    }

    fn commit_if_full(&mut self) -> Result<(), StoreError> {
        if self.batch.is_full() {
            self.stored.clear();
            self.batch.commit()?;
        }
        Ok(())
    }
}
