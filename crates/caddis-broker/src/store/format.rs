//! Rows as bytes. Any change here is a new format version.

use std::num::NonZeroU64;

use bytes::Bytes;
use caddis_codec::{Properties, QoS, RetainHandling, SubscriptionOptions, wire};
use redb::TableDefinition;

use super::{FlightRow, QueueRow, RetainedRow, SessionRow, StoreError, SubscriptionRow};
use crate::message::{
    Budget, GroupId, Identifiers, Identity, Incoming, Message, MessageRef, Terms, Time,
};

pub(super) const VERSION: u64 = 1;

pub(super) const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
pub(super) const SESSIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("sessions");
pub(super) const SUBSCRIPTIONS: TableDefinition<(u64, &str), &[u8]> =
    TableDefinition::new("subscriptions");
pub(super) const QUEUES: TableDefinition<u64, &[u8]> = TableDefinition::new("queues");
/// By queue, and the number after the segment's last entry.
pub(super) const SEGMENTS: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("segments");
pub(super) const BODIES: TableDefinition<u64, &[u8]> = TableDefinition::new("bodies");
pub(super) const BODY_USES: TableDefinition<u64, u64> = TableDefinition::new("body_uses");
pub(super) const RETAINED: TableDefinition<&str, &[u8]> = TableDefinition::new("retained");

/// The keys of `META`.
pub(super) mod meta {
    pub(in crate::store) const FORMAT: &str = "format";
    pub(in crate::store) const COMMITS: &str = "commits";
    pub(in crate::store) const LAST_KEY: &str = "last_key";
    pub(in crate::store) const LAST_BODY: &str = "last_body";
    pub(in crate::store) const TIME: &str = "time";
    pub(in crate::store) const UNIX_TIME: &str = "unix_time";
}

const RETAIN: u64 = 1 << 2;
const NO_LOCAL: u64 = 1 << 3;
const WAS_SENT: u64 = 1 << 3;
const SHARED_BODY: u64 = 1 << 4;

/// Where an entry's message is.
#[derive(Clone, Copy)]
pub(super) enum Body<'a> {
    Inline(MessageRef<'a>),
    /// In `BODIES`, since several queues have it.
    Shared(u64),
}

pub(super) struct RawEntry<'a> {
    pub(super) number: u64,
    pub(super) was_sent: bool,
    pub(super) terms: Terms,
    pub(super) body: Body<'a>,
}

fn flag(is_set: bool, bit: u64) -> u64 {
    if is_set { bit } else { 0 }
}

#[derive(Default)]
pub(super) struct Encoder(pub(super) Vec<u8>);

impl Encoder {
    pub(super) fn restart(&mut self) -> &mut Self {
        self.0.clear();
        self
    }

    #[inline]
    pub(super) fn number(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    fn optional(&mut self, value: Option<u64>) -> &mut Self {
        self.number(value.map_or(0, |value| value.saturating_add(1)))
    }

    #[inline]
    fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.number(bytes.as_ref().len() as u64).0.extend_from_slice(bytes.as_ref());
        self
    }

    fn list<T>(&mut self, items: &[T], put: impl Fn(&mut Self, &T)) -> &mut Self {
        self.number(items.len() as u64);
        items.iter().for_each(|item| put(self, item));
        self
    }

    fn group(&mut self, group: Option<GroupId>) -> &mut Self {
        self.number(group.map_or(0, |group| group.0.get()))
    }

    pub(super) fn message(&mut self, message: MessageRef<'_>) -> &mut Self {
        self.number(message.qos as u64 | flag(message.retain, RETAIN))
            .optional(message.expires_at.map(Time::as_micros));
        self.bytes(message.topic).bytes(message.properties).bytes(message.payload)
    }

    pub(super) fn entry(
        &mut self,
        offset: u64,
        was_sent: bool,
        terms: &Terms,
        body: Body<'_>,
    ) -> &mut Self {
        let is_shared = matches!(body, Body::Shared(_));
        let flags =
            flag(terms.retain, RETAIN) | flag(was_sent, WAS_SENT) | flag(is_shared, SHARED_BODY);
        self.number(offset).number(terms.qos as u64 | flags).group(terms.group);
        self.list(terms.identifiers.as_slice(), |out, identifier| {
            _ = out.number((*identifier).into())
        });
        match body {
            Body::Inline(message) => self.message(message),
            Body::Shared(id) => self.number(id),
        }
    }

    pub(super) fn session(&mut self, row: &SessionRow) -> &[u8] {
        self.restart()
            .bytes(&*row.client_id)
            .number(row.expiry_interval.into())
            .optional(row.left_at.map(Time::as_micros));
        self.list(row.will.as_slice(), |out, (will, delay)| {
            let Message { topic, payload, qos, retain, properties } = will;
            let (properties, qos, retain) = (properties.as_bytes(), *qos, *retain);
            out.number((*delay).into()).message(MessageRef {
                topic,
                properties,
                payload,
                qos,
                retain,
                expires_at: None,
            });
        });
        if let Some(name) = row.identity.name() {
            self.number(matches!(row.identity, Identity::Proven(_)).into()).bytes(name);
        }
        &self.0
    }

    pub(super) fn subscription(&mut self, row: &SubscriptionRow) -> &[u8] {
        let options = row.options;
        let flags = options.qos as u64
            | flag(options.retain_as_published, RETAIN)
            | flag(options.no_local, NO_LOCAL);
        &self.restart().number(flags).number(row.identifier.into()).group(row.group).0
    }

    pub(super) fn queue(&mut self, row: &QueueRow) -> &[u8] {
        self.restart().bytes(&*row.name).number(row.head).number(row.end).number(row.bytes);
        // Counting back from the end keeps these numbers short.
        self.list(&row.flights, |out, flight| {
            out.number(flight.packet_id.into())
                .number(flight.number.map_or(0, |number| row.end - number));
        });
        self.list(&row.unreleased, |out, id| _ = out.number((*id).into()));
        &self.list(&row.replays, |out, (filter, topic)| _ = out.bytes(&**filter).bytes(topic)).0
    }

    pub(super) fn retained(&mut self, row: &RetainedRow) -> &[u8] {
        &self
            .restart()
            .bytes(row.publisher.as_deref().unwrap_or_default())
            .message(row.message.view())
            .0
    }
}

type Decoded<T> = Result<T, StoreError>;

pub(super) fn malformed() -> StoreError {
    StoreError::damaged("a row cannot be read")
}

pub(super) struct Decoder<'a>(pub(super) &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub(super) fn number<T: TryFrom<u64>>(&mut self) -> Decoded<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first().ok_or_else(malformed)?;
            value |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return T::try_from(value).map_err(|_| malformed());
            }
        }
        Err(malformed())
    }

    fn time(&mut self) -> Decoded<Option<Time>> {
        Ok(self.number::<u64>()?.checked_sub(1).map(Time::from_micros))
    }

    fn bytes(&mut self) -> Decoded<&'a [u8]> {
        let length: usize = self.number()?;
        self.0.split_off(..length).ok_or_else(malformed)
    }

    fn text(&mut self) -> Decoded<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| malformed())
    }

    fn list<T>(&mut self, get: impl Fn(&mut Self) -> Decoded<T>) -> Decoded<Vec<T>> {
        (0..self.number::<usize>()?).map(|_| get(self)).collect()
    }

    fn flags(&mut self) -> Decoded<(QoS, u64)> {
        let flags: u64 = self.number()?;
        Ok((QoS::from_u8(flags as u8 & 3).ok_or_else(malformed)?, flags))
    }

    fn group(&mut self) -> Decoded<Option<GroupId>> {
        Ok(NonZeroU64::new(self.number()?).map(GroupId))
    }

    pub(super) fn message(&mut self) -> Decoded<MessageRef<'a>> {
        let ((qos, flags), expires_at) = (self.flags()?, self.time()?);
        let (topic, properties, payload) = (self.text()?, self.bytes()?, self.bytes()?);
        Ok(MessageRef { topic, properties, payload, qos, retain: flags & RETAIN != 0, expires_at })
    }

    /// The entries of a segment.
    pub(super) fn entries(mut self) -> Decoded<impl Iterator<Item = Decoded<RawEntry<'a>>>> {
        let first = self.number()?;
        Ok(std::iter::from_fn(move || (!self.0.is_empty()).then(|| self.entry(first))))
    }

    fn entry(&mut self, first: u64) -> Decoded<RawEntry<'a>> {
        let (number, (qos, flags), group) =
            (first.saturating_add(self.number()?), self.flags()?, self.group()?);
        let mut identifiers = Identifiers::None;
        for _ in 0..self.number::<usize>()? {
            identifiers.push(self.number()?);
        }
        let body = if flags & SHARED_BODY == 0 {
            Body::Inline(self.message()?)
        } else {
            Body::Shared(self.number()?)
        };
        let terms = Terms { qos, retain: flags & RETAIN != 0, identifiers, group };
        Ok(RawEntry { number, was_sent: flags & WAS_SENT != 0, terms, body })
    }

    pub(super) fn session(mut self) -> Decoded<SessionRow> {
        let (client_id, expiry_interval, left_at) =
            (self.text()?.into(), self.number()?, self.time()?);
        let mut wills = self.list(|input| {
            let (delay, MessageRef { topic, properties, payload, qos, retain, .. }) =
                (input.number()?, input.message()?);
            let properties =
                Properties::encode(wire::properties(properties)).map_err(|_| malformed())?;
            Ok((
                Message {
                    topic: topic.into(),
                    payload: Bytes::copy_from_slice(payload),
                    qos,
                    retain,
                    properties,
                },
                delay,
            ))
        })?;
        let identity = match (!self.0.is_empty()).then(|| self.number::<u8>()).transpose()? {
            None => Identity::Anonymous,
            Some(1) => Identity::Proven(self.text()?.into()),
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

    pub(super) fn queue(mut self) -> Decoded<QueueRow> {
        let (name, head, end, bytes): (_, _, u64, _) =
            (self.text()?.into(), self.number()?, self.number()?, self.number()?);
        let flights = self.list(|input| {
            let (packet_id, back): (u16, u64) = (input.number()?, input.number()?);
            Ok(FlightRow { packet_id, number: (back > 0).then(|| end.saturating_sub(back)) })
        })?;
        let unreleased = self.list(Self::number)?;
        let replays = self.list(|input| Ok((input.text()?.into(), input.text()?.into())))?;
        Ok(QueueRow { name, head, end, bytes, flights, unreleased, replays })
    }

    pub(super) fn retained(mut self, budget: &Budget) -> Decoded<RetainedRow> {
        let publisher = Some(self.text()?).filter(|id| !id.is_empty()).map(Into::into);
        Ok(RetainedRow { publisher, message: Incoming::new(self.message()?).stored(budget) })
    }
}
