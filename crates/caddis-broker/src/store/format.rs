//! The tables, and their rows as bytes. Any change here is a new format version.

use std::num::NonZeroU64;
use std::sync::Arc;

use bytes::Bytes;
use caddis_codec::{Properties, QoS, RetainHandling, SubscriptionOptions, wire};
use redb::{ReadableTable, Table, TableDefinition};

use super::encoding::{Decoded, Decoder, Encoder, malformed};
use super::{Flight, Header, Moment, Position, QueueRow, SessionRow, StoreError, SubscriptionRow};
use crate::message::{
    Budget, DeliveryOptions, Envelope, GroupId, Identifiers, Identity, Message, MessageRef,
    Publisher, Stored, Time,
};

pub(super) const VERSION: u64 = 2;

pub(super) const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// Records by their commit, until they have been folded into the other tables.
pub(super) const LOG: TableDefinition<u64, &[u8]> = TableDefinition::new("log");
/// By the keys that [`key`] makes.
pub(super) const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
pub(super) const QUEUES: TableDefinition<u64, &[u8]> = TableDefinition::new("queues");
/// By queue, and the number after the segment's last entry.
pub(super) const SEGMENTS: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("segments");
pub(super) const BODIES: TableDefinition<u64, &[u8]> = TableDefinition::new("bodies");
pub(super) const BODY_USES: TableDefinition<u64, u64> = TableDefinition::new("body_uses");

/// The keys of `META`, beside those of the header.
pub(super) const FORMAT: &str = "format";
pub(super) const STORED_BYTES: &str = "stored_bytes";
pub(super) const FIRST_NUMBER: &str = "first_number";
const HEADER: [&str; 6] = ["commits", "time", "unix_time", "last_key", "last_message", "last_body"];

/// The keys of `ROWS`. The first byte is the kind of row. A kind that is not known is left alone.
pub(super) mod key {
    pub(in crate::store) const RETAINED: u8 = 1;
    pub(in crate::store) const SESSION: u8 = 2;
    pub(in crate::store) const PEER: u8 = 3;
    pub(in crate::store) const DELETION: u8 = 4;

    /// What may follow a partition's number.
    pub(in crate::store) const FILTERS: u8 = 1;
    pub(in crate::store) const GROUP: u8 = 2;

    /// What may follow a session's key.
    pub(in crate::store) const SUBSCRIPTION: u8 = 1;
    pub(in crate::store) const REPLAY: u8 = 2;
    pub(in crate::store) const CONSUMER_STATE: u8 = 3;

    pub(in crate::store) fn retained(topic: &str) -> Vec<u8> {
        [&[RETAINED], topic.as_bytes()].concat()
    }

    pub(in crate::store) fn session(key: u64) -> Vec<u8> {
        [&[SESSION][..], &key.to_be_bytes()].concat()
    }

    pub(in crate::store) fn of_session(key: u64, part: u8, name: &str) -> Vec<u8> {
        [&[SESSION][..], &key.to_be_bytes(), &[part], name.as_bytes()].concat()
    }

    pub(in crate::store) fn of_peer(partition: u16, part: &[u8], name: &[u8]) -> Vec<u8> {
        [&[PEER][..], &partition.to_be_bytes(), part, name].concat()
    }

    /// The last key that goes when this one is deleted. A session takes its rows along.
    pub(in crate::store) fn last_under(key: &[u8]) -> Vec<u8> {
        let is_session = key.len() == 9 && key[0] == SESSION;
        [key, if is_session { &[u8::MAX] } else { &[] }].concat()
    }
}

const RETAIN: u64 = 1 << 2;
const NO_LOCAL: u64 = 1 << 3;
const WAS_SENT: u64 = 1 << 3;
const SHARED_BODY: u64 = 1 << 4;
const HAS_ID: u64 = 1 << 3;
const HAS_PUBLISHER: u64 = 1 << 4;
const HAS_USER: u64 = 1 << 5;

/// About what a row of this many bytes takes of the file. Leaves may be half full, and redb gives a
/// large row a power of two of pages.
pub(super) fn footprint(length: usize) -> usize {
    if length < 2000 { 2 * (length + 24) } else { (length + 64).next_power_of_two().max(4096) }
}

impl Header {
    pub(super) fn fields(self) -> [u64; 6] {
        let Self { commit, at, last_key, last_message, last_body } = self;
        [commit, at.time.as_micros(), at.unix_micros, last_key, last_message, last_body]
    }

    pub(super) fn from_fields(mut next: impl FnMut(&str) -> Decoded<u64>) -> Decoded<Self> {
        let [commit, time, unix_micros, last_key, last_message, last_body] = HEADER.map(&mut next);
        let at = Moment { time: Time::from_micros(time?), unix_micros: unix_micros? };
        let (last_key, last_message, last_body) = (last_key?, last_message?, last_body?);
        Ok(Self { commit: commit?, at, last_key, last_message, last_body })
    }

    pub(super) fn save(self, meta: &mut Table<'_, &str, u64>) -> Result<(), StoreError> {
        for (name, value) in HEADER.into_iter().zip(self.fields()) {
            meta.insert(name, value)?;
        }
        Ok(())
    }
}

/// 0 if it is not there.
pub(super) fn fact(meta: &impl ReadableTable<&'static str, u64>, name: &str) -> Decoded<u64> {
    Ok(meta.get(name)?.map_or(0, |value| value.value()))
}

/// A message as it lies in a row.
#[derive(Clone, Copy)]
pub(crate) struct RawMessage<'a> {
    pub(crate) message: MessageRef<'a>,
    /// With its time of arrival.
    id: (u64, u64),
    pub(super) publisher: Option<(&'a str, Option<&'a str>)>,
}

impl RawMessage<'_> {
    /// `last` is the publisher of the message before, which is often the same.
    pub(crate) fn store(self, last: &mut Option<Arc<Publisher>>, budget: &Budget) -> Stored {
        let publisher = self.publisher.map(|(client_id, user)| {
            last.take_if(|last| *last.client_id != *client_id || last.user.as_deref() != user);
            let new =
                || Arc::new(Publisher { client_id: client_id.into(), user: user.map(Into::into) });
            last.get_or_insert_with(new).clone()
        });
        let envelope = Envelope { id: self.id.0, arrived_at: self.id.1, publisher };
        Stored::new(&self.message, envelope, budget)
    }
}

/// Where an entry's message is.
#[derive(Clone, Copy)]
pub(super) enum Body<M> {
    Inline(M),
    /// In `BODIES`, since several queues have it.
    Shared(u64),
}

pub(super) struct RawEntry<'a> {
    /// It went out without being queued, so it is there for its flight alone.
    pub(super) was_sent: bool,
    pub(super) options: DeliveryOptions,
    pub(super) body: Body<RawMessage<'a>>,
}

fn flag(is_set: bool, bit: u64) -> u64 {
    if is_set { bit } else { 0 }
}

impl Encoder {
    fn group(&mut self, group: Option<GroupId>) -> &mut Self {
        self.number(group.map_or(0, |group| group.0.get()))
    }

    pub(super) fn message(&mut self, message: MessageRef<'_>, envelope: &Envelope) -> &mut Self {
        let publisher = envelope.publisher.as_deref();
        let user = publisher.and_then(|publisher| publisher.user.as_deref());
        let flags = flag(message.retain, RETAIN)
            | flag(envelope.id != 0, HAS_ID)
            | flag(publisher.is_some(), HAS_PUBLISHER)
            | flag(user.is_some(), HAS_USER);
        self.number(message.qos as u64 | flags).time(message.expires_at);
        self.bytes(message.topic).bytes(message.properties).bytes(message.payload);
        if envelope.id != 0 {
            self.number(envelope.id).number(envelope.arrived_at);
        }
        for name in publisher.map(|publisher| &*publisher.client_id).into_iter().chain(user) {
            self.bytes(name);
        }
        self
    }

    pub(crate) fn stored(&mut self, message: &Stored) -> &mut Self {
        self.message(message.view(), message.envelope())
    }

    pub(super) fn entry(
        &mut self,
        was_sent: bool,
        options: &DeliveryOptions,
        body: Body<&Stored>,
    ) -> &mut Self {
        let is_shared = matches!(body, Body::Shared(_));
        let flags =
            flag(options.retain, RETAIN) | flag(was_sent, WAS_SENT) | flag(is_shared, SHARED_BODY);
        self.number(options.qos as u64 | flags).group(options.group);
        self.list(options.identifiers.as_slice(), |out, identifier| _ = out.number(*identifier));
        match body {
            Body::Inline(message) => self.stored(message),
            Body::Shared(id) => self.number(id),
        }
    }

    pub(super) fn session(&mut self, row: &SessionRow) -> &mut Self {
        self.bytes(&*row.client_id).number(row.expiry_interval).time(row.left_at);
        self.list(row.will.as_slice(), |out, (will, delay)| {
            let Message { topic, payload, qos, retain, properties } = will;
            let (properties, qos, retain) = (properties.as_bytes(), *qos, *retain);
            let message = MessageRef { topic, properties, payload, qos, retain, expires_at: None };
            out.number(*delay).message(message, &Envelope::default());
        });
        if let Some(name) = row.identity.name() {
            let proof: u8 = match row.identity {
                Identity::Proven(_) => 1,
                Identity::Imported(_) => 2,
                _ => 0,
            };
            self.number(proof).bytes(name);
        }
        self
    }

    pub(super) fn subscription(&mut self, row: &SubscriptionRow) -> &mut Self {
        let options = row.options;
        let flags = options.qos as u64
            | flag(options.retain_as_published, RETAIN)
            | flag(options.no_local, NO_LOCAL);
        self.number(flags).number(row.identifier).group(row.group)
    }

    pub(super) fn position(&mut self, Position { head, end, len, bytes }: Position) -> &mut Self {
        self.number(head).number(end).number(len).number(bytes)
    }

    pub(super) fn flight(&mut self, flight: &Flight) -> &mut Self {
        self.number(flight.packet_id).number(flight.qos.map_or(0, |qos| qos as u64));
        self.number(flight.size).number(flight.number)
    }

    pub(super) fn queue(&mut self, row: &QueueRow) -> &mut Self {
        self.bytes(&*row.name).position(row.position).number(row.has_shared);
        self.list(&row.flights, |out, flight| _ = out.flight(flight));
        self.list(&row.unreleased, |out, id| _ = out.number(*id))
    }
}

impl<'a> Decoder<'a> {
    #[inline]
    fn flags(&mut self) -> Decoded<(QoS, u64)> {
        let flags: u64 = self.number()?;
        Ok((QoS::from_u8(flags as u8 & 3).ok_or_else(malformed)?, flags))
    }

    fn group(&mut self) -> Decoded<Option<GroupId>> {
        Ok(NonZeroU64::new(self.number()?).map(GroupId))
    }

    pub(crate) fn message(&mut self) -> Decoded<RawMessage<'a>> {
        let ((qos, flags), expires_at) = (self.flags()?, self.time()?);
        let (topic, properties, payload) = (self.text()?, self.bytes()?, self.bytes()?);
        let id = if flags & HAS_ID == 0 { (0, 0) } else { (self.number()?, self.number()?) };
        let [client_id, user] = [HAS_PUBLISHER, HAS_USER]
            .map(|bit| (flags & bit != 0).then(|| self.text()).transpose());
        let (client_id, user, retain) = (client_id?, user?, flags & RETAIN != 0);
        let message = MessageRef { topic, properties, payload, qos, retain, expires_at };
        Ok(RawMessage { message, id, publisher: client_id.map(|client_id| (client_id, user)) })
    }

    /// The entries of a segment, each with its number and its bytes.
    pub(super) fn segment(
        mut self,
    ) -> Decoded<impl Iterator<Item = Decoded<(u64, RawEntry<'a>, &'a [u8])>>> {
        let first: u64 = self.number()?;
        Ok(self.until_end(move |input| {
            let (number, start) = (first.saturating_add(input.number()?), input.0);
            let entry = input.entry()?;
            Ok((number, entry, &start[..start.len() - input.0.len()]))
        }))
    }

    pub(super) fn entry(&mut self) -> Decoded<RawEntry<'a>> {
        let ((qos, flags), group) = (self.flags()?, self.group()?);
        let mut identifiers = Identifiers::None;
        for _ in 0..self.number::<usize>()? {
            identifiers.push(self.number()?);
        }
        let body = if flags & SHARED_BODY == 0 {
            Body::Inline(self.message()?)
        } else {
            Body::Shared(self.number()?)
        };
        let options = DeliveryOptions { qos, retain: flags & RETAIN != 0, identifiers, group };
        Ok(RawEntry { was_sent: flags & WAS_SENT != 0, options, body })
    }

    /// Of an entry: whether it was sent without being queued, and whether it came through a group.
    #[inline]
    pub(super) fn entry_head(mut self) -> Decoded<(bool, bool)> {
        Ok((self.flags()?.1 & WAS_SENT != 0, self.group()?.is_some()))
    }

    pub(super) fn session(mut self) -> Decoded<SessionRow> {
        let (client_id, expiry_interval, left_at) =
            (self.text()?.into(), self.number()?, self.time()?);
        let mut wills = self.list(|input| {
            let (delay, MessageRef { topic, properties, payload, qos, retain, .. }) =
                (input.number()?, input.message()?.message);
            let properties =
                Properties::encode(wire::properties(properties)).map_err(|_| malformed())?;
            let payload = Bytes::copy_from_slice(payload);
            Ok((Message { topic: topic.into(), payload, qos, retain, properties }, delay))
        })?;
        let identity = match (!self.0.is_empty()).then(|| self.number::<u8>()).transpose()? {
            None => Identity::Anonymous,
            Some(1) => Identity::Proven(self.text()?.into()),
            Some(2) => Identity::Imported(self.text()?.into()),
            Some(_) => Identity::Claimed(self.text()?.into()),
        };
        Ok(SessionRow { client_id, identity, expiry_interval, left_at, will: wills.pop() })
    }

    pub(super) fn subscription(mut self) -> Decoded<SubscriptionRow> {
        let (qos, flags) = self.flags()?;
        let options = SubscriptionOptions {
            qos,
            no_local: flags & NO_LOCAL != 0,
            retain_as_published: flags & RETAIN != 0,
            // That option concerns only the moment of subscribing.
            retain_handling: RetainHandling::Never,
        };
        Ok(SubscriptionRow { options, identifier: self.number()?, group: self.group()? })
    }

    pub(super) fn position(&mut self) -> Decoded<Position> {
        let (head, end) = (self.number()?, self.number()?);
        Ok(Position { head, end, len: self.number()?, bytes: self.number()? })
    }

    #[inline]
    pub(super) fn flight(&mut self) -> Decoded<Flight> {
        let (packet_id, (qos, _)) = (self.number()?, self.flags()?);
        let qos = (qos != QoS::AtMostOnce).then_some(qos);
        Ok(Flight { packet_id, qos, size: self.number()?, number: self.number()? })
    }

    pub(super) fn queue(mut self) -> Decoded<QueueRow> {
        let (name, position) = (self.text()?.into(), self.position()?);
        let (has_shared, flights) = (self.number::<u8>()? != 0, self.list(Self::flight)?);
        Ok(QueueRow { name, position, has_shared, flights, unreleased: self.list(Self::number)? })
    }
}
