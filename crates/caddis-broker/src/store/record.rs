//! A commit as one record, whose size follows what changed. It holds each message once.

use bytes::Bytes;
use foldhash::HashMap;

use super::encoding::{Decoded, Decoder, Encoder, malformed};
use super::format::{self, Body, key};
use super::{Change, Flight, Header, PeerRow, Position, QueueChange, SessionChange, StoreError};
use crate::message::{Delivery, Stored};

#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) header: Header,
    pub(super) bytes: Bytes,
}

/// Where records go. Once `append` has returned, the record outlasts a crash.
pub(crate) trait CommitLog {
    /// After a failure it may be called again with the same record.
    fn append(&self, record: &Record) -> Result<(), StoreError>;
}

/// What a record holds for one queue. To apply a run of these again changes nothing.
pub(super) enum Op<'a> {
    Entry { number: u64, size: u64, bytes: &'a [u8] },
    Sent(Flight),
    Moved(Position),
    Removed(Vec<u64>),
    Received(u16),
    Finished(u16),
    Unreleased(u16, bool),
    Closed(&'a str),
    Deleted,
}

mod tag {
    pub(super) const ENTRY: u8 = 1;
    pub(super) const SENT: u8 = 2;
    pub(super) const MOVED: u8 = 3;
    pub(super) const REMOVED: u8 = 4;
    pub(super) const RECEIVED: u8 = 5;
    pub(super) const FINISHED: u8 = 6;
    pub(super) const UNRELEASED: u8 = 7;
    pub(super) const CLOSED: u8 = 8;
    pub(super) const DELETED: u8 = 9;

    /// The parts of a record.
    pub(super) const BODY: u8 = 1;
    pub(super) const PUT: u8 = 2;
    pub(super) const PUT_BODY: u8 = 3;
    pub(super) const DELETE: u8 = 4;
    pub(super) const QUEUE: u8 = 5;
}

pub(super) const DELETED_OP: [u8; 1] = [tag::DELETED];

pub(super) enum Part<'a> {
    /// A message that several later parts share, by its id.
    Body(u64, &'a [u8]),
    /// A row's key, and its value unless it is deleted.
    Row(&'a [u8], Option<Body<&'a [u8]>>),
    /// A queue's key, and its ops.
    Queue(u64, &'a [u8]),
}

impl Record {
    /// Nothing if the changes come to nothing. `header.last_body` is that of the record before.
    pub(crate) fn encode(mut header: Header, changes: &[&Change]) -> Option<Self> {
        let (queues, retained) = (queue_changes(changes), last_retained(changes));
        let mut writer = Writer::default();
        let entries = queues.iter().filter_map(|(_, change)| new_entry(change));
        let messages = entries.map(|(_, _, delivery)| &delivery.message);
        writer.put_bodies(messages.chain(retained.values().flatten().copied()), &mut header);

        for (topic, message) in retained {
            writer.put_retained(topic, message);
        }
        for change in changes {
            match change {
                Change::Session(session, change) => writer.put_session(*session, change),
                Change::Peer(partition, row) => writer.put_peer(*partition, row),
                Change::Deletion(topic, id) => {
                    writer.value.restart().number(id.map_or(0, u64::from));
                    writer.put_row([&[key::DELETION], topic.as_bytes()].concat(), id.is_some());
                }
                _ => {}
            }
        }
        queues.chunk_by(|a, b| a.0 == b.0).for_each(|run| writer.put_queue(run));
        (!writer.parts.0.is_empty()).then(|| Self::of_parts(header, &writer.parts.0))
    }

    /// A record that says only what time it is.
    pub(crate) fn empty(header: Header) -> Self {
        Self::of_parts(header, &[])
    }

    fn of_parts(header: Header, parts: &[u8]) -> Self {
        let mut out = Encoder(Vec::with_capacity(parts.len() + 64));
        out.number(format::VERSION);
        header.fields().into_iter().for_each(|field| _ = out.number(field));
        out.raw(parts);
        Self { header, bytes: out.0.into() }
    }

    /// One that another node has made.
    pub(crate) fn decode(bytes: Bytes) -> Decoded<Self> {
        let header = decode(&bytes)?.0;
        Ok(Self { header, bytes })
    }

    pub(crate) fn has_parts(&self) -> bool {
        self.len() > Self::empty(self.header).len()
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }
}

/// The entry that a change adds, with its number and whether it was sent without being queued.
fn new_entry(change: &QueueChange) -> Option<(u64, bool, &Delivery)> {
    match change {
        QueueChange::Queued(number, delivery) => Some((*number, false, delivery)),
        QueueChange::Sent(flight, Some(delivery)) => Some((flight.number, true, delivery)),
        _ => None,
    }
}

/// By queue. What has been both added and finished within the batch need never be written.
fn queue_changes<'a>(changes: &[&'a Change]) -> Vec<(u64, &'a QueueChange)> {
    let of_queue = |change: &&'a Change| match *change {
        Change::Queue(key, change) => Some((*key, change)),
        _ => None,
    };
    let mut all: Vec<_> = changes.iter().filter_map(of_queue).collect();
    all.sort_by_key(|(key, _)| *key);

    let mut needed = vec![true; all.len()];
    // Going backwards: where each packet id is finished, and where its PUBREC came.
    let mut finished: HashMap<u16, (usize, Option<usize>)> = HashMap::default();
    let mut in_flight: foldhash::HashSet<u64> = Default::default();
    let mut head = None;
    for (index, (key, change)) in all.iter().enumerate().rev() {
        if all.get(index + 1).is_some_and(|(next, _)| next != key) {
            // A table that one queue made large would be slow to clear for all the rest.
            finished.clear();
            finished.shrink_to(256);
            (in_flight, head) = Default::default();
        }
        match change {
            QueueChange::Finished(id) => _ = finished.insert(*id, (index, None)),
            QueueChange::Received(id) => {
                finished.entry(*id).and_modify(|(_, received)| *received = Some(index));
            }
            QueueChange::Sent(flight, delivery) => match finished.remove(&flight.packet_id) {
                Some((end, received)) => {
                    [index, end].into_iter().chain(received).for_each(|at| needed[at] = false);
                }
                None if delivery.is_none() => _ = in_flight.insert(flight.number),
                None => {}
            },
            QueueChange::Moved(position) => {
                needed[index] = head.is_none();
                head.get_or_insert(position.head);
            }
            QueueChange::Queued(number, _) => {
                needed[index] =
                    head.is_none_or(|head| *number >= head) || in_flight.contains(number);
            }
            _ => {}
        }
    }
    let mut needed = needed.into_iter();
    all.retain(|_| needed.next().unwrap_or(true));
    all
}

fn last_retained<'a>(changes: &[&'a Change]) -> HashMap<&'a str, Option<&'a Stored>> {
    let of_topic = |change: &&'a Change| match *change {
        Change::Retained(message) => {
            Some((message.topic(), Some(message).filter(|it| !it.tail(false).is_empty())))
        }
        Change::RetainedDeleted(topic) => Some((&**topic, None)),
        _ => None,
    };
    changes.iter().filter_map(of_topic).collect()
}

#[derive(Default)]
struct Writer {
    parts: Encoder,
    ops: Encoder,
    value: Encoder,
    /// By its address, the id of each message that is used more than once.
    shared: HashMap<usize, u64>,
}

impl Writer {
    /// All deliveries of one publish are in one batch, so this is where sharing shows.
    fn put_bodies<'a>(&mut self, messages: impl Iterator<Item = &'a Stored>, header: &mut Header) {
        let mut uses: HashMap<usize, u32> = HashMap::default();
        for message in messages {
            let uses = uses.entry(message.address()).or_default();
            *uses += 1;
            if *uses == 2 {
                header.last_body += 1;
                self.shared.insert(message.address(), header.last_body);
                let body = &self.value.restart().stored(message).0;
                self.parts.number(tag::BODY).number(header.last_body).bytes(body);
            }
        }
    }

    fn body<'a>(&self, message: &'a Stored) -> Body<&'a Stored> {
        self.shared.get(&message.address()).map_or(Body::Inline(message), |id| Body::Shared(*id))
    }

    fn put_retained(&mut self, topic: &str, message: Option<&Stored>) {
        let key = key::retained(topic);
        match message.map(|message| self.body(message)) {
            None => self.parts.number(tag::DELETE).bytes(key),
            Some(Body::Shared(id)) => self.parts.number(tag::PUT_BODY).bytes(key).number(id),
            Some(Body::Inline(message)) => {
                let value = &self.value.restart().stored(message).0;
                self.parts.number(tag::PUT).bytes(key).bytes(value)
            }
        };
    }

    fn put_session(&mut self, session: u64, change: &SessionChange) {
        let out = self.value.restart();
        let (key, value) = match change {
            SessionChange::Row(row) => {
                (key::session(session), row.as_ref().map(|row| out.session(row)))
            }
            SessionChange::Subscription(filter, row) => (
                key::of_session(session, key::SUBSCRIPTION, filter),
                row.as_ref().map(|row| out.subscription(row)),
            ),
            SessionChange::Replay(filter, topic) => (
                key::of_session(session, key::REPLAY, filter),
                topic.as_ref().map(|topic| out.raw(topic.as_bytes())),
            ),
            SessionChange::ConsumerState(state) => {
                (key::of_session(session, key::CONSUMER_STATE, ""), Some(out.raw(state.as_bytes())))
            }
        };
        let is_there = value.is_some();
        self.put_row(key, is_there);
    }

    fn put_peer(&mut self, partition: u16, row: &PeerRow) {
        let out = self.value.restart();
        let (key, is_there) = match row {
            PeerRow::Link { epoch, mark, has_filters } => {
                out.number(*epoch).number(*mark).number(*has_filters);
                (key::of_peer(partition, &[], &[]), true)
            }
            PeerRow::Filters(number, changes) => {
                for (filter, has_come) in changes {
                    out.raw(&filter.to_be_bytes()).number(*has_come);
                }
                (
                    key::of_peer(partition, &[key::FILTERS], &number.to_be_bytes()),
                    !changes.is_empty(),
                )
            }
            PeerRow::Group(filter, id) => {
                out.number(id.map_or(0, |id| id.0.get()));
                (key::of_peer(partition, &[key::GROUP], filter.as_bytes()), id.is_some())
            }
        };
        self.put_row(key, is_there);
    }

    /// Puts `value`, or else deletes the row.
    fn put_row(&mut self, key: Vec<u8>, is_there: bool) {
        if is_there {
            self.parts.number(tag::PUT).bytes(key).bytes(&self.value.0);
        } else {
            self.parts.number(tag::DELETE).bytes(key);
        }
    }

    fn put_queue(&mut self, changes: &[(u64, &QueueChange)]) {
        self.ops.restart();
        for (_, change) in changes {
            if let Some((number, was_sent, delivery)) = new_entry(change) {
                let body = self.body(&delivery.message);
                let entry = &self.value.restart().entry(was_sent, &delivery.options, body).0;
                self.ops.number(tag::ENTRY).number(number).length(delivery.size()).bytes(entry);
            }
            let ops = &mut self.ops;
            match change {
                QueueChange::Queued(..) => ops,
                QueueChange::Sent(flight, _) => ops.number(tag::SENT).flight(flight),
                QueueChange::Moved(position) => ops.number(tag::MOVED).position(*position),
                QueueChange::Removed(numbers) => {
                    ops.number(tag::REMOVED).list(numbers, |out, number| _ = out.number(*number))
                }
                QueueChange::Received(id) => ops.number(tag::RECEIVED).number(*id),
                QueueChange::Finished(id) => ops.number(tag::FINISHED).number(*id),
                QueueChange::Unreleased(id, is_unreleased) => {
                    ops.number(tag::UNRELEASED).number(*id).number(*is_unreleased)
                }
                QueueChange::Closed(name) => ops.number(tag::CLOSED).bytes(&**name),
                QueueChange::Deleted => ops.number(tag::DELETED),
            };
        }
        self.parts.number(tag::QUEUE).number(changes[0].0).bytes(&self.ops.0);
    }
}

pub(super) fn decode(record: &[u8]) -> Decoded<(Header, impl Iterator<Item = Decoded<Part<'_>>>)> {
    let mut input = Decoder(record);
    match input.number()? {
        format::VERSION => {}
        newer if newer > format::VERSION => return Err(StoreError::Newer(newer)),
        _ => return Err(malformed()),
    }
    let header = Header::from_fields(|_| input.number())?;
    let parts = input.until_end(|input| {
        Ok(match input.number()? {
            tag::BODY => Part::Body(input.number()?, input.bytes()?),
            tag::PUT => Part::Row(input.bytes()?, Some(Body::Inline(input.bytes()?))),
            tag::PUT_BODY => Part::Row(input.bytes()?, Some(Body::Shared(input.number()?))),
            tag::DELETE => Part::Row(input.bytes()?, None),
            tag::QUEUE => Part::Queue(input.number()?, input.bytes()?),
            _ => return Err(malformed()),
        })
    });
    Ok((header, parts))
}

pub(super) fn ops(bytes: &[u8]) -> impl Iterator<Item = Decoded<Op<'_>>> {
    Decoder(bytes).until_end(|input| {
        Ok(match input.number()? {
            tag::ENTRY => {
                Op::Entry { number: input.number()?, size: input.number()?, bytes: input.bytes()? }
            }
            tag::SENT => Op::Sent(input.flight()?),
            tag::MOVED => Op::Moved(input.position()?),
            tag::REMOVED => Op::Removed(input.list(Decoder::number)?),
            tag::RECEIVED => Op::Received(input.number()?),
            tag::FINISHED => Op::Finished(input.number()?),
            tag::UNRELEASED => Op::Unreleased(input.number()?, input.number::<u8>()? != 0),
            tag::CLOSED => Op::Closed(input.text()?),
            tag::DELETED => Op::Deleted,
            _ => return Err(malformed()),
        })
    })
}
