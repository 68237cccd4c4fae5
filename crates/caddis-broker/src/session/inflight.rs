//! The QoS 1 and 2 messages that have been sent and are not finished, by packet id.

use caddis_codec::{PacketType, QoS};

use super::Delivery;
use super::id_table::IdTable;
use crate::store::FlightRow;

const KEPT_SLOTS: usize = 128;

pub(super) struct Flight {
    order: u64,
    /// Its entry in the log of a durable outbox.
    number: u64,
    /// Gone once PUBREC has come, when only the id is still needed.
    pub(super) delivery: Option<Delivery>,
    /// Whether it takes a place in the present connection's window.
    pub(super) in_window: bool,
}

pub(super) enum Acked {
    /// No message has this id.
    Unknown,
    /// The message's flow has no place for this packet now.
    OutOfOrder,
    /// PUBREL is due.
    Received,
    /// PUBREL is due once more, and nothing has moved.
    ReceivedAgain,
    Finished(Flight),
}

#[derive(Default)]
pub(super) struct Inflight {
    flights: IdTable<Flight>,
    last_id: u16,
    next_order: u64,
    bytes: usize,
    in_window: usize,
}

impl Inflight {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn len(&self) -> usize {
        self.flights.len()
    }

    pub(super) fn in_window(&self) -> usize {
        self.in_window
    }

    /// The id for the next message. The window keeps one free: it is at most 65,535, and new
    /// messages wait until every resend has a place in it.
    #[inline]
    pub(super) fn free_id(&self) -> u16 {
        self.flights.free_id(self.last_id).unwrap_or(1)
    }

    // Copying a flight that has just been built stalls the processor.
    #[inline(always)]
    pub(super) fn insert(&mut self, id: u16, number: u64, delivery: Option<Delivery>) {
        self.last_id = id;
        self.bytes += delivery.as_ref().map_or(0, Delivery::size);
        self.in_window += 1;
        self.next_order += 1;
        self.flights
            .insert(id, Flight { order: self.next_order, number, delivery, in_window: true });
    }

    pub(super) fn acknowledge(&mut self, kind: PacketType, id: u16, failed: bool) -> Acked {
        let Some(flight) = self.flights.get_mut(id) else { return Acked::Unknown };
        let qos = flight.delivery.as_ref().map(|delivery| delivery.terms.qos);
        match (kind, qos) {
            (PacketType::PubRec, None) => Acked::ReceivedAgain,
            (PacketType::PubRec, Some(QoS::ExactlyOnce)) if !failed => {
                self.bytes -= flight.delivery.take().map_or(0, |delivery| delivery.size());
                // A client may answer a message of its last connection before it is resent.
                self.in_window += usize::from(!std::mem::replace(&mut flight.in_window, true));
                Acked::Received
            }
            (PacketType::PubAck, Some(QoS::AtLeastOnce))
            | (PacketType::PubRec, Some(QoS::ExactlyOnce))
            | (PacketType::PubComp, None) => {
                self.remove(id).map_or(Acked::Unknown, Acked::Finished)
            }
            _ => Acked::OutOfOrder,
        }
    }

    pub(super) fn get(&self, id: u16) -> Option<&Flight> {
        self.flights.get(id)
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u16) -> Option<Flight> {
        let flight = self.flights.remove(id)?;
        self.bytes -= flight.delivery.as_ref().map_or(0, Delivery::size);
        self.in_window -= usize::from(flight.in_window);
        if self.flights.len() == 0 && self.flights.capacity() > KEPT_SLOTS {
            self.flights.shrink();
        }
        Some(flight)
    }

    pub(super) fn enter_window(&mut self, id: u16) {
        if let Some(flight) = self.flights.get_mut(id) {
            self.in_window += usize::from(!std::mem::replace(&mut flight.in_window, true));
        }
    }

    /// Empties the window for a new connection, and gives the ids in the order they were first sent.
    pub(super) fn restart(&mut self) -> Vec<u16> {
        self.in_window = 0;
        self.flights.values_mut().for_each(|flight| flight.in_window = false);
        let mut ids: Vec<(u64, u16)> =
            self.flights.iter().map(|(id, flight)| (flight.order, id)).collect();
        ids.sort_unstable();
        ids.into_iter().map(|(_, id)| id).collect()
    }

    pub(super) fn rows(&self) -> Vec<FlightRow> {
        let mut flights: Vec<(u16, &Flight)> = self.flights.iter().collect();
        flights.sort_unstable_by_key(|(_, flight)| flight.order);
        let row = |(id, flight): (u16, &Flight)| FlightRow {
            packet_id: id,
            number: flight.delivery.as_ref().map(|_| flight.number),
        };
        flights.into_iter().map(row).collect()
    }

    /// Removes everything, and gives the messages that the client may not have, oldest first.
    pub(super) fn drain(&mut self) -> Vec<Delivery> {
        let mut flights: Vec<Flight> = std::mem::take(self).flights.into_values().collect();
        flights.sort_unstable_by_key(|flight| flight.order);
        flights.into_iter().filter_map(|flight| flight.delivery).collect()
    }

    /// Gives the bytes that the slots still take.
    pub(super) fn trim(&mut self) -> usize {
        self.flights.shrink();
        self.flights.memory()
    }
}
