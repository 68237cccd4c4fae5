//! What becomes of each packet: it is recorded, and passed on unless a fault says otherwise.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use caddis_broker::internal::HEALTH_PROBE;
use caddis_codec::wire::{self, FixedHeader, Frame};
use caddis_codec::{
    Disconnect, MAX_PACKET_SIZE, Packet, PacketType, Properties, Property, Publish, ReasonCode,
    Version,
};

use super::lane::Lane;
use super::topics::Topics;
use super::{Ending, Line};
use crate::fault::{Action, Armed, Sighting};
use crate::rig::Rig;
use crate::{Direction, PacketRecord};

pub(super) struct Inspector {
    pub(super) line: Arc<Line>,
    pub(super) rig: Arc<Rig>,
    pub(super) to_broker: Lane,
    pub(super) to_client: Lane,
    /// Once it is set, nothing more enters either lane.
    pub(super) cut: Option<Cut>,
    silence: Option<Arc<Armed>>,
    /// Known from the CONNECT on.
    version: Option<Version>,
    /// From the successful CONNACK to either side's DISCONNECT.
    is_accepted: bool,
    topics: Topics,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cut {
    /// What is on its way to the client arrives first.
    Orderly,
    /// What the socket does not take at once is lost.
    Abrupt,
}

/// The bytes are not a packet that the tap should hold, so they are the broker's to refuse.
struct NotForTheTap;

impl Inspector {
    pub(super) fn new(line: Arc<Line>, rig: Arc<Rig>) -> Self {
        Self {
            line,
            rig,
            to_broker: Lane::default(),
            to_client: Lane::default(),
            cut: None,
            silence: None,
            version: None,
            is_accepted: false,
            topics: Topics::default(),
        }
    }

    pub(super) fn silence(&self) -> Option<&Arc<Armed>> {
        self.silence.as_ref().filter(|armed| !armed.is_cleared())
    }

    pub(super) fn take_orders(&mut self, waker: &Waker) {
        self.line.wake_with(waker);
        if self.rig.is_doomed(&self.line) {
            (self.to_broker, self.to_client, self.silence) = Default::default();
            self.cut = Some(Cut::Abrupt);
        }
        self.fire_without_packet();
    }

    fn fire_without_packet(&mut self) {
        // In a silence the client cannot know that the broker has closed the connection.
        let is_over = self.line.is_dismissed() && self.silence().is_none();
        if self.cut.is_some() || !self.is_accepted || is_over {
            return;
        }
        let client_id = self.line.client_id();
        if let Some(armed) = self.rig.faults.for_connection(&client_id, self.silence().is_some()) {
            if armed.fault.action == Action::Silence {
                self.rig.recorder.note(
                    Some(&client_id),
                    "hears nothing from now on, and is not heard".to_owned(),
                );
            }
            self.disrupt(armed);
        }
    }

    pub(super) fn feed(&mut self, direction: Direction, fresh: &[u8]) {
        // A fault that was injected before these bytes were sent must come before them.
        self.fire_without_packet();
        let mut input = std::mem::take(&mut self.lane(direction).partial);
        input.extend_from_slice(fresh);
        let mut used = 0;
        while self.cut.is_none() && !self.lane(direction).is_unframed {
            match self.decode(direction, &input[used..]) {
                Ok(None) => break,
                Ok(Some((packet, length))) => {
                    self.inspect(direction, packet, &input[used..used + length]);
                    used += length;
                }
                Err(NotForTheTap) => self.lane(direction).is_unframed = true,
            }
        }
        if self.cut.is_some() || used == input.len() {
            return;
        }
        input.drain(..used);
        let lane = self.lane(direction);
        if lane.is_unframed { lane.push(&input, None) } else { lane.partial = input }
    }

    fn lane(&mut self, direction: Direction) -> &mut Lane {
        match direction {
            Direction::ToBroker => &mut self.to_broker,
            Direction::ToClient => &mut self.to_client,
        }
    }

    fn decode(
        &self,
        direction: Direction,
        input: &[u8],
    ) -> Result<Option<(Packet, usize)>, NotForTheTap> {
        let limits = &self.rig.limits;
        let (version, limit) = match (self.version, direction) {
            (Some(version), Direction::ToClient) => (version, MAX_PACKET_SIZE),
            (Some(version), Direction::ToBroker) => (version, limits.max_packet_size),
            (None, _)
                if input.first().is_some_and(|first| first >> 4 != PacketType::Connect as u8) =>
            {
                return Err(NotForTheTap);
            }
            (None, _) => (Version::V3_1_1, limits.max_connect_size.min(limits.max_packet_size)),
        };
        let Some(header) = FixedHeader::parse(input, version).map_err(|_| NotForTheTap)? else {
            return Ok(None);
        };
        header.check_size(limit, version).map_err(|_| NotForTheTap)?;
        let Some(frame) = Frame::new(header, input) else { return Ok(None) };
        match frame.packet(version).map_err(|_| NotForTheTap)? {
            // A container's health check is no part of any test.
            Packet::Connect(connect)
                if connect
                    .properties
                    .iter()
                    .any(|p| p == Property::AuthenticationMethod(HEALTH_PROBE)) =>
            {
                Err(NotForTheTap)
            }
            packet => Ok(Some((packet, frame.bytes.len()))),
        }
    }

    fn inspect(&mut self, direction: Direction, packet: Packet, bytes: &[u8]) {
        if let (Packet::Connect(connect), None) = (&packet, self.version) {
            self.version = Some(connect.version);
            self.line.rename(&connect.client_id);
        }
        let (client_id, topics) = (self.line.client_id(), self.topics.of(direction, &packet));
        let sighting =
            Sighting { client_id: &client_id, direction, packet: &packet, topics: &topics };
        let armed = self.silence().cloned().or_else(|| self.rig.faults.for_packet(&sighting));
        let action = armed.as_ref().map(|armed| armed.fault.action);

        match action {
            None | Some(Action::CutAfter | Action::Duplicate | Action::Refuse(_)) => {
                self.pass(direction, &packet, bytes, None)
            }
            Some(Action::Delay(delay)) => self.pass(direction, &packet, bytes, Some(delay)),
            Some(Action::Drop | Action::Cut | Action::Silence | Action::Disconnect(_)) => {
                self.topics.note_loss(direction, &packet)
            }
        }
        let was_accepted = self.is_accepted;
        match &packet {
            Packet::ConnAck(connack) => {
                self.is_accepted =
                    !connack.reason.is_failure() && matches!(action, None | Some(Action::Delay(_)));
            }
            Packet::Disconnect(_) if action.is_none() => self.is_accepted = false,
            _ => {}
        }
        let copy = match (&packet, action) {
            (Packet::Publish(publish), Some(Action::Duplicate)) => {
                Some(Publish { dup: true, ..publish.clone() })
            }
            _ => None,
        };
        self.record(direction, packet, bytes.len(), topics.clone(), action.map(describe));
        if let Some(copy) = copy {
            self.forge(Packet::Publish(copy), topics);
        }
        if let Some(armed) = armed {
            self.disrupt(armed);
        }
        if !was_accepted {
            self.fire_without_packet();
        }
    }

    fn pass(
        &mut self,
        direction: Direction,
        packet: &Packet,
        bytes: &[u8],
        delay: Option<Duration>,
    ) {
        let mended = self.topics.mend(direction, packet).and_then(|packet| self.encode(&packet));
        self.lane(direction).push(mended.as_deref().unwrap_or(bytes), delay);
    }

    fn encode(&self, packet: &Packet) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        wire::put_packet(packet, self.version?, &mut bytes).ok().map(|()| bytes)
    }

    /// Does what a fault does to the connection as a whole.
    fn disrupt(&mut self, armed: Arc<Armed>) {
        let ending = match armed.fault.action {
            Action::Silence => return self.silence = Some(armed),
            Action::Cut | Action::CutAfter => {
                Ending { reason: None, words: "a test fault cut the connection".to_owned() }
            }
            Action::Disconnect(reason) => self.say_goodbye(reason),
            Action::Refuse(_) | Action::Drop | Action::Delay(_) | Action::Duplicate => return,
        };
        self.line.end(ending);
        self.cut = Some(Cut::Orderly);
        if armed.fault.action == Action::Cut && armed.fault.needs_no_packet() {
            self.to_broker.lose_held();
            self.to_client.lose_held();
            self.cut = Some(Cut::Abrupt);
        }
    }

    fn say_goodbye(&mut self, reason: ReasonCode) -> Ending {
        // MQTT-3.14.0-1
        if self.version == Some(Version::V5) && self.is_accepted {
            self.forge(
                Packet::Disconnect(Disconnect { reason, ..Disconnect::default() }),
                Vec::new(),
            );
        }
        Ending {
            reason: Some(reason),
            words: format!("a test fault disconnected it with {reason}"),
        }
    }

    /// Sends the client a packet that the broker did not.
    fn forge(&mut self, packet: Packet, topics: Vec<String>) {
        if let Some(bytes) = self.encode(&packet) {
            self.to_client.push(&bytes, None);
            self.record(
                Direction::ToClient,
                packet,
                bytes.len(),
                topics,
                Some("made by a fault".to_owned()),
            );
        }
    }

    fn record(
        &self,
        direction: Direction,
        packet: Packet,
        size: usize,
        topics: Vec<String>,
        fault: Option<String>,
    ) {
        let (client_id, connection) = (self.line.client_id().to_string(), self.line.number);
        let record = PacketRecord {
            client_id,
            connection,
            direction,
            packet: without_secrets(packet),
            topics,
            fault,
        };
        self.rig.recorder.record_packet(record, size);
    }
}

fn describe(action: Action) -> String {
    match action {
        Action::Drop => "dropped by a fault".to_owned(),
        Action::Delay(delay) => format!("delayed {delay:?} by a fault"),
        Action::Cut | Action::Disconnect(_) => "lost, as a fault ended the connection".to_owned(),
        Action::CutAfter => "after it a fault cut the connection".to_owned(),
        Action::Silence => "lost in the silence of a fault".to_owned(),
        Action::Duplicate => "duplicated by a fault".to_owned(),
        Action::Refuse(reason) => format!("refused by a fault with {reason}"),
    }
}

fn without_secrets(mut packet: Packet) -> Packet {
    let properties = match &mut packet {
        Packet::Connect(connect) => {
            connect.password = None;
            &mut connect.properties
        }
        Packet::ConnAck(connack) => &mut connack.properties,
        Packet::Auth(auth) => &mut auth.properties,
        _ => return packet,
    };
    let harmless =
        properties.iter().filter(|property| !matches!(property, Property::AuthenticationData(_)));
    *properties = Properties::encode(harmless).unwrap_or_default();
    packet
}
