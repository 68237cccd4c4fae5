//! From packets to bytes.

use crate::rule::{self, Rule};
use crate::wire::{MAX_VARINT, PublishHead, put_varint};
use crate::{
    Ack, ConnAck, Connect, Error, MAX_PACKET_SIZE, Packet, Properties, Publish, ReasonCode, SubAck,
    Subscribe, SubscriptionOptions, Unsubscribe, Version,
};

const TOO_LARGE: &str = "is more than 268,435,455";

/// Appends fields to a buffer. It refuses only what has no encoding; the decoder holds the rules.
pub(crate) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    version: Version,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(out: &'a mut Vec<u8>, version: Version) -> Self {
        Self { start: out.len(), out, version }
    }

    pub(crate) fn packet(&mut self, packet: &Packet) -> Result<(), Error> {
        self.out.extend_from_slice(&[packet.packet_type().first_byte(), 0]);
        match packet {
            Packet::Publish(publish) => return self.publish(publish),
            Packet::Connect(connect) => self.connect(connect)?,
            Packet::ConnAck(connack) => self.connack(connack)?,
            Packet::PubAck(ack)
            | Packet::PubRec(ack)
            | Packet::PubRel(ack)
            | Packet::PubComp(ack) => self.ack(ack)?,
            Packet::Subscribe(subscribe) => self.subscribe(subscribe)?,
            Packet::Unsubscribe(unsubscribe) => self.unsubscribe(unsubscribe)?,
            Packet::UnsubAck(ack) if !self.is_v5() => self.packet_id(ack.packet_id)?,
            Packet::SubAck(ack) | Packet::UnsubAck(ack) => self.suback(ack)?,
            Packet::PingReq | Packet::PingResp => {}
            Packet::Disconnect(packet) => self.outcome(packet.reason, &packet.properties)?,
            Packet::Auth(packet) => self.outcome(packet.reason, &packet.properties)?,
        }
        self.fill_in_remaining_length()
    }

    /// Replaces the one byte that was set aside for the length, which is known only now.
    fn fill_in_remaining_length(&mut self) -> Result<(), Error> {
        let body_len = self.at() - 2;
        if body_len < 0x80 {
            self.out[self.start + 1] = body_len as u8;
            return Ok(());
        }
        let mut length = Vec::new();
        Writer::new(&mut length, self.version)
            .length("Remaining Length", body_len)
            .map_err(|error| error.at(1))?;
        self.out.splice(self.start + 1..self.start + 2, length);
        Ok(())
    }

    /// The offset of the next field.
    pub(crate) fn at(&self) -> usize {
        self.out.len() - self.start
    }

    fn connect(&mut self, connect: &Connect) -> Result<(), Error> {
        self.version = connect.version;
        self.string("Protocol Name", connect.version.protocol_name())?;
        self.out.push(connect.version.protocol_level() | u8::from(connect.is_bridge) << 7);
        let will_flags = connect
            .will
            .as_ref()
            .map_or(0, |will| u8::from(will.retain) << 5 | (will.qos as u8) << 3 | 1 << 2);
        self.out.push(
            u8::from(connect.username.is_some()) << 7
                | u8::from(connect.password.is_some()) << 6
                | will_flags
                | u8::from(connect.clean_start) << 1,
        );
        self.two_bytes("Keep Alive", connect.keep_alive)?;
        self.properties(&connect.properties)?;
        self.string("Client Identifier", &connect.client_id)?;
        if let Some(will) = &connect.will {
            self.properties(&will.properties)?;
            self.string("Will Topic", &will.topic)?;
            self.binary("Will Payload", &will.payload)?;
        }
        if let Some(username) = &connect.username {
            self.string("User Name", username)?;
        }
        if let Some(password) = &connect.password {
            self.binary("Password", password)?;
        }
        Ok(())
    }

    fn connack(&mut self, connack: &ConnAck) -> Result<(), Error> {
        self.out.push(u8::from(connack.session_present && self.version != Version::V3_1));
        let reason = connack.reason;
        self.out.push(if self.is_v5() { reason.as_u8() } else { reason.connect_return_code() });
        self.properties(&connack.properties)
    }

    fn publish(&mut self, publish: &Publish) -> Result<(), Error> {
        self.short_length(rule::STRING_LENGTH, "Topic Name", publish.topic.len())?;
        let head = PublishHead {
            topic: publish.topic.as_bytes(),
            qos: publish.qos,
            retain: publish.retain,
            dup: publish.dup,
            packet_id: publish.packet_id,
            properties: [publish.properties.as_bytes(), &[]],
            payload_len: publish.payload.len(),
        };
        if head.packet_len(self.version) > MAX_PACKET_SIZE {
            return Err(self.error(rule::VARINT_LENGTH, "Remaining Length", TOO_LARGE).at(1));
        }
        // The head knows its length, and brings its own fixed header.
        self.out.truncate(self.start);
        head.put(self.version, self.out);
        self.out.extend_from_slice(&publish.payload);
        Ok(())
    }

    fn ack(&mut self, ack: &Ack) -> Result<(), Error> {
        self.packet_id(ack.packet_id)?;
        self.outcome(ack.reason, &ack.properties)
    }

    /// A reason code and properties, in the shortest form that says them.
    fn outcome(&mut self, reason: ReasonCode, properties: &Properties) -> Result<(), Error> {
        if !self.is_v5() || (reason == ReasonCode::SUCCESS && properties.is_empty()) {
            return Ok(());
        }
        self.out.push(reason.as_u8());
        if properties.is_empty() { Ok(()) } else { self.properties(properties) }
    }

    fn subscribe(&mut self, subscribe: &Subscribe) -> Result<(), Error> {
        self.packet_id(subscribe.packet_id)?;
        self.properties(&subscribe.properties)?;
        for (filter, options) in &subscribe.filters {
            self.string("Topic Filter", filter)?;
            self.out.push(self.options_byte(*options));
        }
        Ok(())
    }

    fn options_byte(&self, options: SubscriptionOptions) -> u8 {
        if !self.is_v5() {
            return options.qos as u8;
        }
        (options.retain_handling as u8) << 4
            | u8::from(options.retain_as_published) << 3
            | u8::from(options.no_local) << 2
            | options.qos as u8
    }

    fn unsubscribe(&mut self, unsubscribe: &Unsubscribe) -> Result<(), Error> {
        self.packet_id(unsubscribe.packet_id)?;
        self.properties(&unsubscribe.properties)?;
        unsubscribe.filters.iter().try_for_each(|filter| self.string("Topic Filter", filter))
    }

    fn suback(&mut self, ack: &SubAck) -> Result<(), Error> {
        self.packet_id(ack.packet_id)?;
        self.properties(&ack.properties)?;
        let highest = if self.is_v5() { u8::MAX } else { ReasonCode::UNSPECIFIED_ERROR.as_u8() };
        self.out.extend(ack.reasons.iter().map(|reason| reason.as_u8().min(highest)));
        Ok(())
    }

    fn packet_id(&mut self, packet_id: u16) -> Result<(), Error> {
        self.two_bytes("Packet Identifier", packet_id)
    }

    fn properties(&mut self, properties: &Properties) -> Result<(), Error> {
        if self.is_v5() {
            self.length("Property Length", properties.as_bytes().len())?;
            self.out.extend_from_slice(properties.as_bytes());
        }
        Ok(())
    }

    fn is_v5(&self) -> bool {
        self.version == Version::V5
    }

    fn error(&self, rule: Rule, field: &'static str, problem: &str) -> Error {
        Error::new(rule, self.version, field, self.at(), problem)
    }
}

/// The data types of section 1.5. They share one signature, for the table of properties.
impl Writer<'_> {
    pub(crate) fn byte(&mut self, _field: &'static str, value: u8) -> Result<(), Error> {
        self.out.push(value);
        Ok(())
    }

    pub(crate) fn two_bytes(&mut self, _field: &'static str, value: u16) -> Result<(), Error> {
        self.out.extend_from_slice(&value.to_be_bytes());
        Ok(())
    }

    pub(crate) fn four_bytes(&mut self, _field: &'static str, value: u32) -> Result<(), Error> {
        self.out.extend_from_slice(&value.to_be_bytes());
        Ok(())
    }

    pub(crate) fn varint(&mut self, field: &'static str, value: u32) -> Result<(), Error> {
        self.length(field, value as usize)
    }

    pub(crate) fn binary(&mut self, field: &'static str, data: &[u8]) -> Result<(), Error> {
        self.prefixed(rule::BINARY_LENGTH, field, data)
    }

    pub(crate) fn string(&mut self, field: &'static str, text: &str) -> Result<(), Error> {
        if text.contains('\0') {
            return Err(self.error(rule::NULL_CHARACTER, field, "contains the null character"));
        }
        self.prefixed(rule::STRING_LENGTH, field, text.as_bytes())
    }

    pub(crate) fn string_pair(
        &mut self,
        field: &'static str,
        (name, value): (&str, &str),
    ) -> Result<(), Error> {
        self.string(field, name)?;
        self.string(field, value)
    }

    fn length(&mut self, field: &'static str, value: usize) -> Result<(), Error> {
        if value > MAX_VARINT {
            return Err(self.error(rule::VARINT_LENGTH, field, TOO_LARGE));
        }
        put_varint(value, self.out);
        Ok(())
    }

    fn prefixed(&mut self, limit: Rule, field: &'static str, data: &[u8]) -> Result<(), Error> {
        let length = self.short_length(limit, field, data.len())?;
        self.two_bytes(field, length)?;
        self.out.extend_from_slice(data);
        Ok(())
    }

    fn short_length(&self, limit: Rule, field: &'static str, length: usize) -> Result<u16, Error> {
        u16::try_from(length).map_err(|_| self.error(limit, field, "is longer than 65,535 bytes"))
    }
}
