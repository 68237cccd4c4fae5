//! Reading a mosquitto.db of format 5 or 6, as Mosquitto 1.6 to 2.1 write them.
//!
//! After a header come chunks, each with a type and a length. Their fixed parts are C structs, so
//! 64-bit fields have the writer's byte order, and padding differs between machines.

use caddis_codec::wire::Quoted;
use caddis_codec::{
    Properties, Property, QoS, RetainHandling, SubscriptionOptions, Version, topic, wire,
};
use foldhash::HashMap;

const MAGIC: &[u8] = b"\x00\xB5\x00mosquitto db";

pub(super) struct Message<'a> {
    pub(super) topic: &'a str,
    pub(super) payload: &'a [u8],
    pub(super) properties: Properties,
    pub(super) qos: QoS,
    pub(super) retain: bool,
    /// In seconds since 1970.
    pub(super) expires_at: Option<u64>,
    pub(super) client_id: &'a str,
    pub(super) user: &'a str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Unsent,
    Sent,
    /// The client has answered with PUBREC.
    Received,
}

/// A message that goes to or comes from one client.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// Its place in `Database::messages`.
    pub(super) message: usize,
    pub(super) packet_id: u16,
    pub(super) qos: QoS,
    pub(super) retain: bool,
    pub(super) progress: Progress,
    /// 0 for none.
    pub(super) identifier: u32,
}

#[derive(Default)]
pub(super) struct Session<'a> {
    pub(super) client_id: &'a str,
    pub(super) user: &'a str,
    /// In seconds since 1970.
    pub(super) expires_at: Option<u64>,
    pub(super) subscriptions: Vec<(&'a str, SubscriptionOptions, u32)>,
    pub(super) outgoing: Vec<Entry>,
    /// Its QoS 2 messages that await PUBREL, before which Mosquitto passes nothing on.
    pub(super) incoming: Vec<Entry>,
}

#[derive(Default)]
pub(super) struct Database<'a> {
    pub(super) was_stopped: bool,
    pub(super) messages: Vec<Message<'a>>,
    pub(super) retained: Vec<usize>,
    pub(super) sessions: Vec<Session<'a>>,
    /// Those of sessions that the file does not have, since they end with their connection.
    pub(super) stray_subscriptions: u64,
    message_by_id: HashMap<[u8; 8], usize>,
    session_by_id: HashMap<&'a str, usize>,
}

type Parsed<T> = Result<T, String>;

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, length: usize) -> Parsed<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(|| "is cut short".to_owned())
    }

    fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        Ok(self.bytes(N)?.try_into().unwrap_or([0; N]))
    }

    fn u16(&mut self) -> Parsed<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Parsed<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Of its two readings, a date is the one that is not billions of years away.
    fn date(&mut self) -> Parsed<Option<u64>> {
        let bytes = self.array()?;
        Ok(Some(u64::from_le_bytes(bytes).min(u64::from_be_bytes(bytes))).filter(|date| *date > 0))
    }

    fn text(&mut self, length: u16) -> Parsed<&'a str> {
        let text = str::from_utf8(self.bytes(length.into())?).ok().filter(|it| !it.contains('\0'));
        text.ok_or_else(|| "has a name that is not UTF-8".to_owned())
    }

    /// Passes over the padding that comes before the last `length` bytes.
    fn skip_to_last(&mut self, length: usize) -> Parsed<()> {
        let padding = self.0.len().checked_sub(length).filter(|padding| *padding < 8);
        self.bytes(padding.ok_or("has a wrong length")?).map(drop)
    }

    /// All that is left: nothing, or the properties of a PUBLISH after their length.
    fn properties(self) -> Parsed<Properties> {
        let malformed = || "has malformed properties".to_owned();
        if self.0.is_empty() {
            return Ok(Properties::new());
        }
        // The codec checks them as part of a packet.
        let mut length = 3 + self.0.len();
        let mut packet = vec![0x30];
        while length > 0 {
            packet.push((length & 0x7F) as u8 | if length > 0x7F { 0x80 } else { 0 });
            length >>= 7;
        }
        packet.extend(b"\0\x01t".iter().chain(self.0));
        let header = wire::FixedHeader::parse(&packet, Version::V5).ok().flatten();
        let frame = header.and_then(|header| wire::Frame::new(header, &packet));
        let publish = frame.and_then(|frame| frame.publish(Version::V5).ok());
        let publish = publish.filter(|it| it.payload.is_empty()).ok_or_else(malformed)?;
        Properties::encode(wire::properties(publish.properties)).map_err(|_| malformed())
    }
}

fn qos_of(byte: u8) -> Parsed<QoS> {
    QoS::from_u8(byte).ok_or_else(|| format!("has the QoS {byte}"))
}

impl<'a> Database<'a> {
    /// The error is worded to follow the name of the file.
    pub(super) fn parse(file: &'a [u8]) -> Parsed<Self> {
        let Some(rest) = file.strip_prefix(MAGIC) else {
            return Err(match file {
                [] => "is empty",
                _ if file.starts_with(b"SQLite format 3") => {
                    "is an SQLite database, and only the mosquitto.db of `persistence true` can be read"
                }
                _ if MAGIC.starts_with(file) => "is cut short",
                _ => "is not a mosquitto.db",
            }
            .to_owned());
        };
        let (mut reader, mut database) = (Reader(rest), Self::default());
        // A checksum that Mosquitto never computes comes first.
        let version = match reader.u32().and_then(|_| reader.u32())? {
            version @ (5 | 6) => version,
            old @ 1..5 => {
                return Err(format!(
                    "has format {old}, from before Mosquitto 1.6; start and stop Mosquitto 2 on it once"
                ));
            }
            other => return Err(format!("has format {other}, and only formats 5 and 6 are known")),
        };
        let first = reader.0.len();
        while !reader.0.is_empty() || reader.0.len() == first {
            let (offset, is_first) = (file.len() - reader.0.len(), reader.0.len() == first);
            database
                .read_chunk(&mut reader, version, is_first)
                .map_err(|problem| format!("is damaged: the chunk at byte {offset} {problem}"))?;
        }
        Ok(database)
    }

    fn read_chunk(&mut self, file: &mut Reader<'a>, version: u32, is_first: bool) -> Parsed<()> {
        let (kind, length) = (file.u32()?, file.u32()?);
        let mut chunk = Reader(file.bytes(length as usize)?);
        match kind {
            1 if is_first => {
                let [.., was_stopped, id_size] = chunk.array::<10>()?;
                self.was_stopped = was_stopped != 0;
                chunk.skip_to_last(0)?;
                if id_size == 8 { Ok(()) } else { Err(format!("has ids of {id_size} bytes")) }
            }
            _ if is_first => Err("is not the one that must come first".to_owned()),
            2 => self.read_message(chunk),
            3 => self.read_entry(chunk),
            4 => {
                self.retained.push(self.message(&mut chunk)?);
                chunk.skip_to_last(0)
            }
            5 => self.read_subscription(chunk),
            6 => self.read_session(chunk, version),
            _ => Err(format!("has the unknown type {kind}")),
        }
    }

    fn message(&self, chunk: &mut Reader<'_>) -> Parsed<usize> {
        let missing = "is about a message that the file lacks; if Mosquitto can read the file, start \
                       and stop it once to have it written anew";
        self.message_by_id.get(&chunk.array()?).copied().ok_or_else(|| missing.to_owned())
    }

    fn read_message(&mut self, mut chunk: Reader<'a>) -> Parsed<()> {
        let (id, expires_at, payload_len) = (chunk.array()?, chunk.date()?, chunk.u32()?);
        let (_packet_id, id_len, user_len, topic_len, _port) =
            (chunk.u16()?, chunk.u16()?, chunk.u16()?, chunk.u16()?, chunk.u16()?);
        let [qos, retain] = chunk.array()?;
        let (client_id, user, topic) =
            (chunk.text(id_len)?, chunk.text(user_len)?, chunk.text(topic_len)?);
        topic::validate_name(topic).map_err(|_| format!("has the topic {}", Quoted(topic)))?;
        let payload = chunk.bytes(payload_len as usize)?;
        let (qos, retain, properties) = (qos_of(qos)?, retain != 0, chunk.properties()?);
        if payload.len() + properties.as_bytes().len() > caddis_codec::MAX_PACKET_SIZE {
            return Err("is larger than MQTT allows".to_owned());
        } else if self.message_by_id.insert(id, self.messages.len()).is_some() {
            return Err("has the id of an earlier message".to_owned());
        }
        let message =
            Message { topic, payload, properties, qos, retain, expires_at, client_id, user };
        self.messages.push(message);
        Ok(())
    }

    fn read_session(&mut self, mut chunk: Reader<'a>, version: u32) -> Parsed<()> {
        let (expires_at, interval, _packet_id, id_len) =
            (chunk.date()?, chunk.u32()?, chunk.u16()?, chunk.u16()?);
        let (_port, user_len) = if version > 5 { (chunk.u16()?, chunk.u16()?) } else { (0, 0) };
        chunk.skip_to_last(usize::from(id_len) + usize::from(user_len))?;
        let (client_id, user) = (chunk.text(id_len)?, chunk.text(user_len)?);
        if client_id.is_empty()
            || self.session_by_id.insert(client_id, self.sessions.len()).is_some()
        {
            return Err("has no client id, or that of an earlier session".to_owned());
        }
        // Where the client asked for no end, the date is persistent_client_expiration's, or means nothing.
        let expires_at = expires_at.filter(|_| interval != u32::MAX);
        self.sessions.push(Session { client_id, user, expires_at, ..Session::default() });
        Ok(())
    }

    fn read_entry(&mut self, mut chunk: Reader<'a>) -> Parsed<()> {
        let (message, packet_id, id_len) = (self.message(&mut chunk)?, chunk.u16()?, chunk.u16()?);
        let [qos, state, retain_and_dup, direction] = chunk.array()?;
        let session = self.session_by_id.get(chunk.text(id_len)?);
        let session = &mut self.sessions[*session.ok_or("is for a session that the file lacks")?];
        let identifier = chunk.properties()?.iter().find_map(|property| match property {
            Property::SubscriptionIdentifier(identifier) => Some(identifier),
            _ => None,
        });
        let (qos, is_resend) = (qos_of(qos)?, retain_and_dup & 0x0F != 0);
        let progress = match state {
            12.. => return Err(format!("has the unknown state {state}")),
            _ if qos == QoS::AtMostOnce || packet_id == 0 => Progress::Unsent,
            6 | 9 if qos == QoS::ExactlyOnce => Progress::Received,
            3 | 5 => Progress::Sent,
            2 | 4 if is_resend => Progress::Sent,
            _ => Progress::Unsent,
        };
        let (retain, identifier) = (retain_and_dup >> 4 != 0, identifier.unwrap_or(0));
        let entry = Entry { message, packet_id, qos, retain, progress, identifier };
        match direction {
            0 if packet_id != 0 => session.incoming.push(entry),
            1 => session.outgoing.push(entry),
            _ => return Err("goes neither to nor from its client".to_owned()),
        }
        Ok(())
    }

    fn read_subscription(&mut self, mut chunk: Reader<'a>) -> Parsed<()> {
        let (identifier, id_len, filter_len) = (chunk.u32()?, chunk.u16()?, chunk.u16()?);
        let [qos, flags] = chunk.array()?;
        chunk.skip_to_last(usize::from(id_len) + usize::from(filter_len))?;
        let (client_id, filter) = (chunk.text(id_len)?, chunk.text(filter_len)?);
        topic::validate_filter(filter).map_err(|_| format!("has the filter {}", Quoted(filter)))?;
        if identifier >= 1 << 28 {
            return Err("has a Subscription Identifier that is too large".to_owned());
        }
        let options = SubscriptionOptions {
            qos: qos_of(qos)?,
            no_local: flags & 0x04 != 0,
            retain_as_published: flags & 0x08 != 0,
            retain_handling: RetainHandling::Always,
        };
        match self.session_by_id.get(client_id) {
            Some(index) => self.sessions[*index].subscriptions.push((filter, options, identifier)),
            None => self.stray_subscriptions += 1,
        }
        Ok(())
    }
}
