//! Bytes on their way to one socket.

use std::cell::RefCell;
use std::io::IoSlice;

use crate::events::Flow;
use crate::message::Stored;

/// A payload and properties of this size go out from where they are stored, by vectored write.
pub(super) const SPLICE_FROM: usize = 8 * 1024;
/// Past these sizes, messages wait in the queue.
const MAX_COPIED: usize = 64 * 1024;
const MAX_TOTAL: usize = 512 * 1024;

const NEW_BUFFER: usize = 1024;
const MAX_POOLED_BYTES: usize = 8 * 1024 * 1024;

/// Spare buffers, so that an idle connection owns none and a busy one allocates none.
#[derive(Default)]
struct Pool {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

thread_local!(static POOL: RefCell<Pool> = RefCell::default());

#[derive(Default)]
pub(crate) struct Output {
    copied: Vec<u8>,
    /// The ends of large messages, each with its place in `copied` and whether it has properties.
    splices: Vec<(usize, Stored, bool)>,
    spliced_len: usize,
    packets: u32,
    pub(super) messages: u32,
    pub(super) payload_bytes: usize,
    /// The batch of changes that must be synced before it may leave.
    pub(crate) depends_on: u64,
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

    pub(super) fn has_room(&self) -> bool {
        self.copied.len() < MAX_COPIED && self.len() < MAX_TOTAL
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
            self.copied = spare_buffer();
        }
        &mut self.copied
    }

    pub(super) fn splice(&mut self, message: Stored, with_properties: bool) {
        self.spliced_len += message.tail(with_properties).len();
        self.splices.push((self.copied.len(), message, with_properties));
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
        let mut buffer = std::mem::take(self).copied;
        if (NEW_BUFFER..=2 * MAX_COPIED).contains(&buffer.capacity()) {
            buffer.clear();
            POOL.with_borrow_mut(|pool| {
                if pool.bytes < MAX_POOLED_BYTES {
                    pool.bytes += buffer.capacity();
                    pool.buffers.push(buffer);
                }
            });
        }
    }
}

fn spare_buffer() -> Vec<u8> {
    POOL.with_borrow_mut(|pool| {
        let buffer = pool.buffers.pop().inspect(|buffer| pool.bytes -= buffer.capacity());
        buffer.unwrap_or_else(|| Vec::with_capacity(NEW_BUFFER))
    })
}
