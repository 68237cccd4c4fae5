//! The QoS 1 and 2 messages that have been handed out and are not finished.

use std::collections::VecDeque;

use caddis_codec::{PacketType, QoS};

use super::id_table::IdTable;
use crate::message::Delivery;
use crate::store::{Flight, Loaded};
use crate::transaction::Watch;

const KEPT_SLOTS: usize = 128;

/// What lets a new QoS 1 flight of a durable queue end without ever being saved.
#[derive(Default)]
pub(super) struct Saving {
    pub(super) watch: Option<Watch>,
    /// Where the journal has the flight's start.
    pub(super) index: u32,
}

struct Slot {
    order: u64,
    flight: Flight,
    saving: Saving,
    /// Gone once PUBREC has come, or if only the store has it.
    delivery: Option<Delivery>,
}

/// A flight of an earlier consumer. It is small, since offline sessions keep these.
type Resend = (Flight, Option<Box<Delivery>>);

pub(crate) enum Acked {
    /// No message has this id.
    Unknown,
    /// The message's flow has no place for this packet now.
    OutOfOrder,
    /// PUBREL is due.
    Received,
    /// PUBREL is due once more, and nothing has moved.
    ReceivedAgain,
    Finished,
}

#[derive(Default)]
pub(super) struct Inflight {
    /// What the present consumer has been given.
    window: IdTable<Slot>,
    /// In the order they were first sent. Nothing new is sent before them, so no id is taken twice.
    resends: VecDeque<Resend>,
    last_id: u16,
    next_order: u64,
    bytes: usize,
    /// The part of those whose messages are in memory, and how many of them are resends.
    loaded: (usize, usize),
}

impl Inflight {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn bytes_in_memory(&self) -> usize {
        self.loaded.0
    }

    pub(super) fn len(&self) -> usize {
        self.window.len() + self.resends.len()
    }

    pub(super) fn in_window(&self) -> usize {
        self.window.len()
    }

    pub(super) fn window_memory(&self) -> usize {
        self.window.memory()
    }

    /// What its slots take.
    #[inline]
    pub(super) fn memory(&self) -> usize {
        let resends = self.resends.capacity() * size_of::<Resend>();
        self.window.memory() + resends + self.loaded.1 * size_of::<Delivery>()
    }

    /// Whether one more flight would double the window's memory.
    #[inline]
    pub(super) fn must_grow(&self) -> bool {
        self.window.must_grow()
    }

    pub(super) fn has_resends(&self) -> bool {
        !self.resends.is_empty()
    }

    /// The id for the next message. The window keeps one free, since it is at most 65,535.
    #[inline]
    pub(super) fn free_id(&self) -> u16 {
        debug_assert!(self.resends.is_empty(), "a new message overtakes a resend");
        self.window.free_id(self.last_id).unwrap_or(1)
    }

    // Copying a flight that has just been built stalls the processor.
    #[inline(always)]
    pub(super) fn insert(&mut self, flight: Flight, delivery: Option<Delivery>, saving: Saving) {
        debug_assert!(self.window.get(flight.packet_id).is_none(), "a packet id is used twice");
        (self.last_id, self.next_order) = (flight.packet_id, self.next_order + 1);
        self.bytes += flight.size as usize;
        self.loaded.0 += if delivery.is_some() { flight.size as usize } else { 0 };
        self.window
            .insert(flight.packet_id, Slot { order: self.next_order, flight, saving, delivery });
    }

    /// The entry that a flight carries, and where the journal may have its start.
    #[inline]
    pub(super) fn start_of(&self, id: u16) -> Option<(u64, u32)> {
        self.window.get(id).map(|slot| (slot.flight.number, slot.saving.index))
    }

    /// Gives the message too, if that is in memory and no longer needed.
    #[inline]
    pub(super) fn acknowledge(
        &mut self,
        kind: PacketType,
        id: u16,
        failed: bool,
    ) -> (Acked, Option<Delivery>) {
        if self.window.get(id).is_none() {
            // A client may answer a message of its last connection before it is resent.
            let index = self.resends.iter().position(|(flight, _)| flight.packet_id == id);
            match index.and_then(|index| self.remove_resend(index)) {
                Some((flight, delivery)) => self.insert(flight, delivery, Saving::default()),
                None => return (Acked::Unknown, None),
            }
        }
        let Some(slot) = self.window.get_mut(id) else { return (Acked::Unknown, None) };
        match (kind, slot.flight.qos) {
            (PacketType::PubRec, None) => (Acked::ReceivedAgain, None),
            (PacketType::PubRec, Some(QoS::ExactlyOnce)) if !failed => {
                let (size, delivery) =
                    (std::mem::take(&mut slot.flight.size), slot.delivery.take());
                slot.flight.qos = None;
                self.subtract(size, delivery.is_some());
                (Acked::Received, delivery)
            }
            (PacketType::PubAck, Some(QoS::AtLeastOnce))
            | (PacketType::PubRec, Some(QoS::ExactlyOnce))
            | (PacketType::PubComp, None) => {
                slot.saving.watch.take().into_iter().for_each(Watch::finish);
                (Acked::Finished, self.remove(id))
            }
            _ => (Acked::OutOfOrder, None),
        }
    }

    #[inline]
    fn subtract(&mut self, size: u32, was_in_memory: bool) {
        self.bytes -= size as usize;
        self.loaded.0 -= if was_in_memory { size as usize } else { 0 };
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u16) -> Option<Delivery> {
        let Slot { flight, delivery, .. } = self.window.remove(id)?;
        self.subtract(flight.size, delivery.is_some());
        if self.window.len() == 0 && self.window.capacity() > KEPT_SLOTS {
            self.window.shrink();
        }
        delivery
    }

    fn remove_resend(&mut self, index: usize) -> Option<(Flight, Option<Delivery>)> {
        let (flight, delivery) = self.resends.remove(index)?;
        self.subtract(flight.size, delivery.is_some());
        self.loaded.1 -= usize::from(delivery.is_some());
        if self.resends.is_empty() {
            self.resends = VecDeque::new();
        }
        Some((flight, delivery.map(|delivery| *delivery)))
    }

    /// Removes the next resend, if its message is in memory.
    pub(super) fn take_resend(&mut self) -> Option<(Flight, Delivery)> {
        self.resends.front()?.1.as_ref()?;
        self.remove_resend(0).and_then(|(flight, delivery)| Some((flight, delivery?)))
    }

    /// The entries of the next resends, if the first one's message must be read.
    pub(super) fn to_load(&self, most: usize) -> Vec<u64> {
        let missing = self.resends.iter().take_while(|(_, delivery)| delivery.is_none());
        missing.take(most).map(|(flight, _)| flight.number).collect()
    }

    /// Gives the packet ids of the resends that are given up, since their messages cannot be read.
    pub(super) fn accept_loaded(&mut self, loaded: Loaded) -> Vec<u16> {
        let count = loaded.entries.len();
        let mut found: foldhash::HashMap<u64, Delivery> = loaded.entries.into_iter().collect();
        for (flight, slot) in self.resends.iter_mut().take(count + loaded.missing.len()) {
            if let (None, Some(delivery)) = (&slot, found.remove(&flight.number)) {
                *slot = Some(Box::new(delivery));
                self.loaded = (self.loaded.0 + flight.size as usize, self.loaded.1 + 1);
            }
        }
        let mut give_up = |number: u64| {
            let is_it = |(flight, delivery): &Resend| flight.number == number && delivery.is_none();
            let index = self.resends.iter().position(is_it)?;
            self.remove_resend(index).map(|(flight, _)| flight.packet_id)
        };
        loaded.missing.into_iter().filter_map(&mut give_up).collect()
    }

    /// The consumer has gone, so its whole window is to be sent again.
    pub(super) fn close_window(&mut self) {
        let mut slots: Vec<Slot> = std::mem::take(&mut self.window).into_values().collect();
        slots.sort_unstable_by_key(|slot| slot.order);
        self.resends.reserve_exact(slots.len());
        for Slot { flight, delivery, .. } in slots.into_iter().rev() {
            self.loaded.1 += usize::from(delivery.is_some());
            self.resends.push_front((flight, delivery.map(Box::new)));
        }
    }

    /// Takes out the flights that await only PUBCOMP, and gives their ids.
    pub(super) fn take_received(&mut self) -> Vec<Flight> {
        let received = self.resends.iter().map(|(flight, _)| *flight);
        let received: Vec<Flight> = received.filter(|flight| flight.qos.is_none()).collect();
        self.resends.retain(|(flight, _)| flight.qos.is_some());
        received
    }

    /// Leaves the messages to the store.
    pub(super) fn unload(&mut self) {
        debug_assert_eq!(self.window.len(), 0);
        self.resends.iter_mut().for_each(|(_, delivery)| *delivery = None);
        self.loaded = (0, 0);
    }

    pub(super) fn restore(&mut self, flights: &[Flight]) {
        self.resends = flights.iter().map(|flight| (*flight, None)).collect();
        self.bytes = flights.iter().map(|flight| flight.size as usize).sum();
        self.last_id = flights.last().map_or(0, |flight| flight.packet_id);
    }

    pub(super) fn trim(&mut self) {
        self.window.shrink();
    }
}
