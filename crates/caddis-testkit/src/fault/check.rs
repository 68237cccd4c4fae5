//! A fault that could never fire is refused, or its test would pass for the wrong reason.

use std::fmt;
use std::time::Duration;

use caddis_codec::{PacketType, topic};

use super::{Action, Fault};
use crate::Direction;

const LONGEST_DELAY: Duration = Duration::from_secs(86_400);

/// Why a fault was not injected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FaultError {
    /// As the HTTP API calls it.
    pub(crate) field: &'static str,
    pub(crate) words: String,
}

impl fmt::Display for FaultError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.words)
    }
}

impl std::error::Error for FaultError {}

pub(super) fn refuse(field: &'static str, words: impl ToString) -> Result<(), FaultError> {
    Err(FaultError { field, words: words.to_string() })
}

impl Fault {
    pub(super) fn check(&self) -> Result<(), FaultError> {
        if self.times == Some(0) {
            return refuse("times", "must be at least 1");
        }
        if let Some(Err(error)) = self.topic.as_deref().map(topic::validate_filter) {
            return refuse("topic", error);
        }
        if let Some(packet_type) = self.packet_type {
            self.check_packet(packet_type)?;
        }
        self.check_action()
    }

    fn check_packet(&self, packet_type: PacketType) -> Result<(), FaultError> {
        use PacketType::*;
        let only_way = match packet_type {
            _ if matches!(self.action, Action::Refuse(_)) => Some(Direction::ToBroker),
            _ if self.action == Action::Duplicate => Some(Direction::ToClient),
            Connect | Subscribe | Unsubscribe | PingReq => Some(Direction::ToBroker),
            ConnAck | SubAck | UnsubAck | PingResp => Some(Direction::ToClient),
            _ => None,
        };
        if let Some((way, _)) = only_way.zip(self.direction).filter(|(way, asked)| way != asked) {
            return refuse("direction", format!("here {packet_type} only goes {way}"));
        }
        if self.topic.is_some()
            && matches!(packet_type, Connect | ConnAck | PingReq | PingResp | Disconnect | Auth)
        {
            return refuse("topic", format!("{packet_type} is about no topic"));
        }
        Ok(())
    }

    fn check_action(&self) -> Result<(), FaultError> {
        let (reason, carrier) = match (self.action, self.packet_type) {
            (Action::Refuse(reason), Some(PacketType::Connect)) => (reason, PacketType::ConnAck),
            (Action::Refuse(reason), Some(PacketType::Subscribe)) => (reason, PacketType::SubAck),
            (Action::Refuse(reason), Some(PacketType::Publish)) => (reason, PacketType::PubAck),
            (Action::Refuse(_), _) => {
                return refuse("packet", "must be CONNECT, SUBSCRIBE or PUBLISH");
            }
            (Action::Disconnect(reason), _) => (reason, PacketType::Disconnect),
            (Action::Duplicate, Some(PacketType::Publish)) => return Ok(()),
            (Action::Duplicate, _) => return refuse("packet", "must be PUBLISH"),
            (Action::Drop | Action::Delay(_) | Action::CutAfter, None) => {
                return refuse("packet", "is needed");
            }
            (Action::Delay(delay), _) if delay > LONGEST_DELAY => {
                return refuse("delay_ms", "may be at most a day");
            }
            _ => return Ok(()),
        };
        if !reason.is_allowed_in(carrier) {
            refuse("code", format!("{carrier} cannot carry {reason}"))
        } else if !reason.is_failure() && carrier != PacketType::Disconnect {
            refuse("code", format!("{reason} is no refusal"))
        } else {
            Ok(())
        }
    }
}
