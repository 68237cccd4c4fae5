//! The faults that are in place. Of those that fit a packet, the oldest fires.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use caddis_codec::{Packet, PacketType, QoS, ReasonCode};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::check::refuse;
use super::{Action, Fault, FaultError};
use crate::Direction;
use crate::record::aims_at;

const MAX_FAULTS: usize = 1024;

pub(crate) struct Armed {
    pub(crate) id: u64,
    pub(crate) fault: Fault,
    fired: AtomicU64,
    cleared: watch::Sender<bool>,
}

impl Armed {
    pub(crate) fn fired(&self) -> u64 {
        self.fired.load(Ordering::Relaxed)
    }

    pub(crate) fn is_cleared(&self) -> bool {
        *self.cleared.borrow()
    }

    pub(crate) async fn cleared(&self) {
        let _ = self.cleared.subscribe().wait_for(|cleared| *cleared).await;
    }

    fn is_spent(&self) -> bool {
        self.fault.times.is_some_and(|times| self.fired() >= times)
    }
}

/// A packet on its way.
pub(crate) struct Sighting<'a> {
    pub(crate) client_id: &'a str,
    pub(crate) direction: Direction,
    pub(crate) packet: &'a Packet,
    pub(crate) topics: &'a [String],
}

#[derive(Default)]
pub(crate) struct Faults {
    armed: Mutex<Vec<Arc<Armed>>>,
    last_id: AtomicU64,
}

impl Faults {
    pub(crate) fn add(&self, fault: Fault) -> Result<Arc<Armed>, FaultError> {
        fault.check()?;
        let mut list = self.armed.lock();
        if list.len() >= MAX_FAULTS {
            // A spent silence may still be going on, and only a listed one can be cleared.
            list.retain(|armed| !armed.is_spent() || armed.fault.action == Action::Silence);
        }
        if list.len() >= MAX_FAULTS {
            refuse("action", format!("{MAX_FAULTS} faults are in place already"))?;
        }
        let id = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        let armed = Arc::new(Armed {
            id,
            fault,
            fired: AtomicU64::new(0),
            cleared: watch::Sender::new(false),
        });
        list.push(armed.clone());
        Ok(armed)
    }

    pub(crate) fn remove(&self, id: Option<u64>) -> bool {
        let mut list = self.armed.lock();
        let before = list.len();
        for armed in list.extract_if(.., |armed| id.is_none_or(|id| id == armed.id)) {
            armed.cleared.send_replace(true);
        }
        list.len() < before
    }

    #[cfg(feature = "http")]
    pub(crate) fn list(&self) -> Vec<Arc<Armed>> {
        self.armed.lock().clone()
    }

    pub(crate) fn refusal(
        &self,
        packet_type: PacketType,
        client_id: &str,
        topics: &[String],
    ) -> Option<ReasonCode> {
        let fits = |fault: &Fault| {
            matches!(fault.action, Action::Refuse(_)) && fault.packet_type == Some(packet_type)
        };
        match self.fire(client_id, topics, fits)?.fault.action {
            Action::Refuse(reason) => Some(reason),
            _ => None,
        }
    }

    pub(crate) fn for_packet(&self, sighting: &Sighting<'_>) -> Option<Arc<Armed>> {
        let packet = sighting.packet;
        self.fire(sighting.client_id, sighting.topics, |fault| {
            let suits = match fault.action {
                Action::Refuse(_) => false,
                Action::Duplicate => {
                    matches!(packet, Packet::Publish(publish) if publish.qos == QoS::AtLeastOnce)
                }
                Action::Silence => true,
                _ => !fault.needs_no_packet(),
            };
            suits
                && fault.packet_type.is_none_or(|wanted| wanted == packet.packet_type())
                && fault.direction.is_none_or(|wanted| wanted == sighting.direction)
        })
    }

    /// A fault that waits for nothing but an accepted connection.
    pub(crate) fn for_connection(&self, client_id: &str, is_silent: bool) -> Option<Arc<Armed>> {
        self.fire(client_id, &[], |fault| {
            fault.needs_no_packet() && !(is_silent && fault.action == Action::Silence)
        })
    }

    fn fire(
        &self,
        client_id: &str,
        topics: &[String],
        fits: impl Fn(&Fault) -> bool,
    ) -> Option<Arc<Armed>> {
        let list = self.armed.lock();
        let armed = list.iter().find(|armed| {
            let fault = &armed.fault;
            !armed.is_spent()
                && fault.client_id.as_deref().is_none_or(|wanted| wanted == client_id)
                && fault.topic.as_deref().is_none_or(|filter| aims_at(filter, topics))
                && fits(fault)
        })?;
        armed.fired.fetch_add(1, Ordering::Relaxed);
        Some(armed.clone())
    }
}

impl Fault {
    pub(crate) fn needs_no_packet(&self) -> bool {
        self.packet_type.is_none() && self.direction.is_none() && self.topic.is_none()
    }
}
