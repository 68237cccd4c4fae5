//! The answers to a run of publishes, which are gathered so that the session is locked once for all.
//!
//! They are handed over before any other packet is answered, and within the run's transaction.

use caddis_codec::{PacketType, ReasonCode};

use crate::session::Session;
use crate::transaction::Transaction;

const CAPACITY: usize = 32;

#[derive(Clone, Copy)]
pub(super) enum Receipt {
    /// A QoS 1 message, and whether it had subscribers.
    Acknowledged(u16, bool),
    /// A QoS 2 message, whose id now awaits its PUBREL.
    Received(u16),
}

pub(super) struct Receipts {
    slots: [Receipt; CAPACITY],
    len: usize,
}

impl Default for Receipts {
    fn default() -> Self {
        Self { slots: [Receipt::Received(0); CAPACITY], len: 0 }
    }
}

impl Receipts {
    #[inline]
    pub(super) fn add(&mut self, receipt: Receipt, session: &Session, tx: &mut Transaction<'_>) {
        self.slots[self.len] = receipt;
        self.len += 1;
        if self.len == CAPACITY {
            self.hand_over(session, tx);
        }
    }

    #[inline]
    pub(super) fn has_received(&self, packet_id: u16) -> bool {
        let is_it =
            |receipt: &Receipt| matches!(receipt, Receipt::Received(id) if *id == packet_id);
        self.slots[..self.len].iter().any(is_it)
    }

    #[inline]
    pub(super) fn hand_over(&mut self, session: &Session, tx: &mut Transaction<'_>) {
        if self.len == 0 {
            return;
        }
        tx.confirm_ownership();
        let mut state = session.lock();
        for &receipt in &self.slots[..std::mem::take(&mut self.len)] {
            let (packet_type, packet_id, reason) = match receipt {
                Receipt::Acknowledged(id, true) => (PacketType::PubAck, id, ReasonCode::SUCCESS),
                Receipt::Acknowledged(id, false) => {
                    (PacketType::PubAck, id, ReasonCode::NO_MATCHING_SUBSCRIBERS)
                }
                Receipt::Received(id) => {
                    state.await_release(id, tx);
                    (PacketType::PubRec, id, ReasonCode::SUCCESS)
                }
            };
            state.put_ack(packet_type, packet_id, reason);
        }
    }
}
