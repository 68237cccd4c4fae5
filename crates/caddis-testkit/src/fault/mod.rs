//! Faults that understand MQTT.

mod armed;
mod check;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use caddis_codec::{PacketType, ReasonCode};

use crate::Direction;
use crate::rig::Rig;
pub(crate) use armed::{Armed, Faults, Sighting};
pub use check::FaultError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Refuse(ReasonCode),
    Drop,
    Delay(Duration),
    /// In place of the packet, if there is one.
    Cut,
    CutAfter,
    Silence,
    Disconnect(ReasonCode),
    Duplicate,
}

/// Something to go wrong. It fires once, for any client, unless it is told otherwise.
///
/// ```
/// use caddis_testkit::{Direction, Fault, PacketType};
///
/// let lose_two_acks = Fault::drop(PacketType::PubAck, Direction::ToClient).topic("orders/#").times(2);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "a fault does nothing until it is injected"]
pub struct Fault {
    pub(crate) action: Action,
    pub(crate) packet_type: Option<PacketType>,
    pub(crate) direction: Option<Direction>,
    pub(crate) client_id: Option<String>,
    pub(crate) topic: Option<String>,
    /// Nothing means until it is cleared.
    pub(crate) times: Option<u64>,
}

impl Fault {
    pub(crate) fn new(action: Action) -> Self {
        Self {
            action,
            packet_type: None,
            direction: None,
            client_id: None,
            topic: None,
            times: Some(1),
        }
    }

    /// Answers a CONNECT with this code. A 3.x client gets the return code nearest in meaning.
    pub fn refuse_connect(reason: ReasonCode) -> Self {
        Self::new(Action::Refuse(reason)).on(PacketType::Connect, Direction::ToBroker)
    }

    /// Answers one filter of a SUBSCRIBE with this code. A 3.x client gets 0x80.
    pub fn refuse_subscribe(reason: ReasonCode) -> Self {
        Self::new(Action::Refuse(reason)).on(PacketType::Subscribe, Direction::ToBroker)
    }

    /// Answers a PUBLISH with this code. At QoS 0 and before 5.0 no acknowledgement can carry it,
    /// so the client is disconnected.
    pub fn refuse_publish(reason: ReasonCode) -> Self {
        Self::new(Action::Refuse(reason)).on(PacketType::Publish, Direction::ToBroker)
    }

    /// Loses a packet.
    pub fn drop(packet_type: PacketType, direction: Direction) -> Self {
        Self::new(Action::Drop).on(packet_type, direction)
    }

    /// Holds a packet back for this much real time. As on a network, those behind it wait too.
    pub fn delay(packet_type: PacketType, direction: Direction, delay: Duration) -> Self {
        Self::new(Action::Delay(delay)).on(packet_type, direction)
    }

    /// Cuts the connection in place of a packet, which is lost.
    pub fn cut_before(packet_type: PacketType, direction: Direction) -> Self {
        Self::cut().on(packet_type, direction)
    }

    /// Lets a packet arrive, and cuts the connection before any answer.
    pub fn cut_after(packet_type: PacketType, direction: Direction) -> Self {
        Self::new(Action::CutAfter).on(packet_type, direction)
    }

    /// Cuts the connection: now, or as soon as the client has one.
    pub fn cut() -> Self {
        Self::new(Action::Cut)
    }

    /// Loses every packet of a connection, both ways, and leaves it open until the fault is cleared.
    /// It starts now, or with the client's next CONNECT.
    pub fn silence() -> Self {
        Self::new(Action::Silence)
    }

    /// Sends DISCONNECT with this code and closes: now, or as soon as the client has connected.
    /// A 3.x client is just closed.
    pub fn disconnect(reason: ReasonCode) -> Self {
        Self::new(Action::Disconnect(reason))
    }

    /// Delivers a QoS 1 message twice, the second time with DUP.
    pub fn duplicate() -> Self {
        Self::new(Action::Duplicate).on(PacketType::Publish, Direction::ToClient)
    }

    /// Makes a cut, silence or disconnect wait for this packet, and take its place.
    pub fn on(self, packet_type: PacketType, direction: Direction) -> Self {
        Self { packet_type: Some(packet_type), direction: Some(direction), ..self }
    }

    /// Only for this client.
    pub fn client(self, client_id: &str) -> Self {
        Self { client_id: Some(client_id.to_owned()), ..self }
    }

    /// Only for packets about a topic that matches `filter`, their acknowledgements included.
    pub fn topic(self, filter: &str) -> Self {
        Self { topic: Some(filter.to_owned()), ..self }
    }

    /// Fires this many times.
    pub fn times(self, times: u64) -> Self {
        Self { times: Some(times), ..self }
    }

    /// Fires every time, until it is cleared.
    pub fn until_cleared(self) -> Self {
        Self { times: None, ..self }
    }
}

/// A fault that has been injected. Dropping the handle leaves the fault in place.
#[derive(Clone)]
pub struct FaultHandle {
    pub(crate) armed: Arc<Armed>,
    rig: Arc<Rig>,
}

impl FaultHandle {
    pub(crate) fn new(armed: Arc<Armed>, rig: Arc<Rig>) -> Self {
        Self { armed, rig }
    }

    /// How many times it has fired.
    pub fn fired(&self) -> u64 {
        self.armed.fired()
    }

    /// Removes the fault, and ends any silence that it began.
    pub fn clear(&self) {
        self.rig.clear_faults(Some(self.armed.id));
    }
}

impl fmt::Debug for FaultHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FaultHandle")
            .field("fault", &self.armed.fault)
            .field("fired", &self.fired())
            .finish()
    }
}
