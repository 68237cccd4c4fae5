//! From bytes to packets, checking every rule on the way.

mod connect;
mod properties;
mod publish;
mod reader;
mod subscribe;

pub use publish::PublishRef;
pub(crate) use reader::{Reader, Trace};

use crate::property::Place;
use crate::rule::{self, Rule};
use crate::wire::FixedHeader;
use crate::{Ack, Auth, Disconnect, Error, Packet, PacketType, Properties, Property, ReasonCode};

impl<T: Trace> Reader<'_, T> {
    /// Reads the rest of the packet that `header` starts.
    #[inline]
    pub(crate) fn packet(&mut self, header: FixedHeader) -> Result<Packet, Error> {
        let packet_type = header.packet_type;
        let packet = match packet_type {
            PacketType::Connect => Packet::Connect(Box::new(self.connect(header)?)),
            PacketType::ConnAck => Packet::ConnAck(self.connack()?),
            PacketType::Publish => Packet::Publish(self.owned_publish(header)?),
            PacketType::PubAck => Packet::PubAck(self.ack(packet_type)?),
            PacketType::PubRec => Packet::PubRec(self.ack(packet_type)?),
            PacketType::PubRel => Packet::PubRel(self.ack(packet_type)?),
            PacketType::PubComp => Packet::PubComp(self.ack(packet_type)?),
            PacketType::Subscribe => Packet::Subscribe(self.subscribe()?),
            PacketType::SubAck => Packet::SubAck(self.suback(packet_type)?),
            PacketType::Unsubscribe => Packet::Unsubscribe(self.unsubscribe()?),
            PacketType::UnsubAck => Packet::UnsubAck(self.suback(packet_type)?),
            PacketType::PingReq => Packet::PingReq,
            PacketType::PingResp => Packet::PingResp,
            PacketType::Disconnect => {
                let (reason, properties) = self.outcome(packet_type)?;
                Packet::Disconnect(Disconnect { reason, properties })
            }
            PacketType::Auth => Packet::Auth(self.auth()?),
        };
        if !self.is_done() {
            let problem = format!(
                "leaves {} unused after the last field of {packet_type}",
                crate::explain::count_bytes(self.remaining())
            );
            return Err(self.error(rule::REMAINING_LENGTH, "Remaining Length", self.at(), problem));
        }
        Ok(packet)
    }

    #[inline]
    fn ack(&mut self, packet_type: PacketType) -> Result<Ack, Error> {
        let packet_id = self.packet_id(rule::ACK_PACKET_ID)?;
        let (reason, properties) = self.outcome(packet_type)?;
        Ok(Ack { packet_id, reason, properties })
    }

    fn auth(&mut self) -> Result<Auth, Error> {
        let (reason, properties) = self.outcome(PacketType::Auth)?;
        let named = properties.iter().any(|p| matches!(p, Property::AuthenticationMethod(_)));
        let bare_success = reason == ReasonCode::SUCCESS && properties.is_empty();
        if !named && !bare_success {
            let rule = rule::AUTH_METHOD_MISSING;
            return Err(self.error(rule, "Authentication Method", self.at(), "is missing"));
        }
        Ok(Auth { reason, properties })
    }

    /// A reason code and properties, of which a packet may leave out both or the second.
    #[inline]
    fn outcome(&mut self, packet_type: PacketType) -> Result<(ReasonCode, Properties), Error> {
        if self.is_done() || !self.is_v5() {
            return Ok((ReasonCode::SUCCESS, Properties::new()));
        }
        let reason = self.reason_code(packet_type)?;
        if self.is_done() {
            return Ok((reason, Properties::new()));
        }
        Ok((reason, self.owned_properties(Place::Packet(packet_type))?))
    }

    fn reason_field(&self) -> &'static str {
        if self.is_v5() { "Reason Code" } else { "Return Code" }
    }

    fn reason_code(&mut self, packet_type: PacketType) -> Result<ReasonCode, Error> {
        let field = self.reason_field();
        let start = self.at();
        let byte = self.byte(field)?;
        let reason = match (self.is_v5(), packet_type) {
            (true, _) => ReasonCode::from_u8(byte).filter(|code| code.is_allowed_in(packet_type)),
            (false, PacketType::ConnAck) => ReasonCode::from_connect_return_code(byte),
            (false, _) => ReasonCode::from_u8(byte).filter(|_| matches!(byte, 0..=2 | 0x80)),
        };
        let Some(reason) = reason else {
            let problem = format!("is 0x{byte:02X}, which {packet_type} cannot carry");
            return Err(self.error(rule::reason_code(packet_type), field, start, problem));
        };
        self.note(start, field, || reason.name_in(packet_type).to_owned());
        Ok(reason)
    }

    #[inline]
    fn packet_id(&mut self, nonzero: Rule) -> Result<u16, Error> {
        const FIELD: &str = "Packet Identifier";
        let start = self.at();
        let packet_id = self.two_bytes(FIELD)?;
        if packet_id == 0 {
            return Err(self.error(nonzero, FIELD, start, "is 0"));
        }
        self.note(start, FIELD, || packet_id.to_string());
        Ok(packet_id)
    }
}
