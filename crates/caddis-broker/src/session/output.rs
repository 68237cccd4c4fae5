//! Bytes on their way to one socket.

use std::cell::RefCell;
use std::io::IoSlice;

use caddis_codec::PacketType;

use crate::events::Flow;
use crate::message::{Charge, Stored};
use crate::transaction::{Condition, Context};

/// A payload and properties of this size go out from where they are stored, by vectored write.
pub(crate) const SPLICE_FROM: usize = 8 * 1024;
/// Past these sizes, messages wait in the queue.
const MAX_COPIED: usize = 64 * 1024;
const MAX_TOTAL: usize = 512 * 1024;

/// Past this size, an output needs buffer memory to take more messages.
const SMALL: usize = 2 * 1024;
const NEW_BUFFER: usize = 1024;
const MAX_POOLED_BYTES: usize = 6 * 1024 * 1024;

/// Spare buffers, so that an idle connection owns none and a busy one allocates none.
#[derive(Default)]
struct Pool {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

thread_local! {
    static SMALL_BUFFERS: RefCell<Pool> = RefCell::default();
    static LARGE_BUFFERS: RefCell<Pool> = RefCell::default();
}

impl Pool {
    fn take(&mut self, most: usize) -> Option<Vec<u8>> {
        let buffer = self.buffers.pop_if(|buffer| buffer.capacity() <= most)?;
        self.bytes -= buffer.capacity();
        Some(buffer)
    }
}

fn recycle(mut buffer: Vec<u8>) {
    if (NEW_BUFFER..=2 * MAX_COPIED).contains(&buffer.capacity()) {
        buffer.clear();
        let pool = if buffer.capacity() <= 2 * SMALL { &SMALL_BUFFERS } else { &LARGE_BUFFERS };
        pool.with_borrow_mut(|pool| {
            if pool.bytes < MAX_POOLED_BYTES {
                pool.bytes += buffer.capacity();
                pool.buffers.push(buffer);
            }
        });
    }
}

#[derive(Default)]
pub(crate) struct Output {
    copied: Vec<u8>,
    /// The ends of large messages, each with its place in `copied` and whether it has properties.
    splices: Vec<(usize, Stored, bool)>,
    spliced_len: usize,
    packets: u32,
    pub(super) messages: u32,
    pub(super) payload_bytes: usize,
    /// For its buffer memory, once it is not small.
    charge: Option<Charge>,
    /// The one before it was not small, so it starts with a large buffer, which spares a copy.
    expects_much: bool,
    pub(crate) waits_for: Condition,
}

impl Output {
    pub(crate) fn len(&self) -> usize {
        self.copied.len() + self.spliced_len
    }

    pub(crate) fn copied_len(&self) -> usize {
        self.copied.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.copied.is_empty()
    }

    /// Whether it takes another message.
    #[inline]
    pub(super) fn has_room(&mut self, cx: &Context) -> bool {
        if self.len() < SMALL {
            if std::mem::take(&mut self.expects_much) {
                self.grow(cx);
            }
            return true;
        }
        let needed = (self.copied.len() + SMALL).max(self.copied.capacity()) + self.spliced_len;
        self.copied.len() < MAX_COPIED
            && self.len() < MAX_TOTAL
            && (self.charge.as_ref().is_some_and(|charge| needed <= charge.bytes())
                || self.grow(cx))
    }

    fn grow(&mut self, cx: &Context) -> bool {
        let capacity =
            (self.copied.len() + 2 * SMALL + 1).next_power_of_two().max(self.copied.capacity());
        let allowance = cx.buffer_allowance().saturating_sub(self.spliced_len);
        if capacity > allowance {
            return false;
        }
        if self.copied.capacity() <= 2 * SMALL
            && let Some(mut large) = LARGE_BUFFERS.with_borrow_mut(|pool| pool.take(allowance))
        {
            large.extend_from_slice(&self.copied);
            recycle(std::mem::replace(&mut self.copied, large));
        }
        self.copied.reserve_exact(capacity.min(2 * MAX_COPIED).saturating_sub(self.copied.len()));
        self.account(cx);
        true
    }

    fn account(&mut self, cx: &Context) {
        let bytes = self.copied.capacity() + self.spliced_len;
        self.charge.get_or_insert_with(|| cx.buffers.charge(0)).set(bytes);
    }

    /// Whether there is a PUBLISH in it, so that writing it shows the client taking messages.
    pub(crate) fn has_messages(&self) -> bool {
        self.messages > 0
    }

    pub(crate) fn flow(&self) -> Flow {
        let (packets, messages) = (self.packets.into(), self.messages.into());
        Flow {
            bytes: self.len() as u64,
            packets,
            messages,
            payload_bytes: self.payload_bytes as u64,
        }
    }

    /// Leaves an empty one in its place.
    #[inline]
    pub(super) fn take(&mut self) -> Self {
        let expects_much = self.expects_much || self.copied.len() >= SMALL;
        std::mem::replace(self, Self { expects_much, ..Self::default() })
    }

    /// Makes way for a DISCONNECT when no commit will come. A CONNACK stays (MQTT-3.14.0-1).
    pub(crate) fn discard(&mut self) {
        if self.copied.first() != Some(&((PacketType::ConnAck as u8) << 4)) {
            self.recycle();
        }
    }

    /// Takes back the last packet, which began at `start`.
    pub(crate) fn retract(&mut self, start: usize) {
        self.copied.truncate(start);
        self.packets -= 1;
    }

    /// The buffer to append one packet to.
    #[inline]
    pub(crate) fn buffer(&mut self) -> &mut Vec<u8> {
        self.packets += 1;
        if self.copied.capacity() == 0 {
            let spare = SMALL_BUFFERS.with_borrow_mut(|pool| pool.take(usize::MAX));
            self.copied = spare.unwrap_or_else(|| Vec::with_capacity(NEW_BUFFER));
        }
        &mut self.copied
    }

    pub(super) fn splice(&mut self, message: Stored, with_properties: bool, cx: &Context) {
        self.spliced_len += message.tail(with_properties).len();
        self.splices.push((self.copied.len(), message, with_properties));
        self.account(cx);
    }

    /// All of it from `written` on, unless a payload is spliced in.
    pub(crate) fn as_one_slice(&self, written: usize) -> Option<&[u8]> {
        self.copied.get(written..).filter(|_| self.splices.is_empty())
    }

    /// The pieces from `written` on, in order.
    pub(crate) fn slices(&self, mut written: usize) -> impl Iterator<Item = IoSlice<'_>> {
        let mut start = 0;
        let spliced = self.splices.iter().flat_map(move |(place, message, with_properties)| {
            [
                &self.copied[std::mem::replace(&mut start, *place)..*place],
                message.tail(*with_properties),
            ]
        });
        let tail = &self.copied[self.splices.last().map_or(0, |(place, ..)| *place)..];
        spliced.chain([tail]).filter_map(move |piece| {
            let skipped = written.min(piece.len());
            written -= skipped;
            (skipped < piece.len()).then(|| IoSlice::new(&piece[skipped..]))
        })
    }

    /// Empties it, and hands the buffer back.
    pub(crate) fn recycle(&mut self) {
        recycle(std::mem::take(self).copied);
    }
}
