//! From frames to their payloads, in place. No frame is ever held, whatever its length.

use std::io::Cursor;

use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use super::Role;
use crate::events::FrameFault;

pub(super) const MAX_HEADER: usize = 14;
const MAX_CONTROL_PAYLOAD: u64 = 125;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    Closed,
    Failed(FrameFault),
}

#[derive(Default)]
pub(super) struct Unframer {
    pub(super) role: Role,
    /// The start of a header.
    header: [u8; MAX_HEADER],
    header_length: u8,
    /// What the current frame still lacks.
    left: u64,
    /// Turned so that its first byte is for the next byte of payload.
    mask: [u8; 4],
    /// Set while the current frame is not data.
    control: Option<Control>,
    ping_so_far: Vec<u8>,
    awaits_continuation: bool,
    /// The latest ping, which is the only one that needs an answer [RFC 6455, section 5.5.3].
    pub(super) ping: Option<Box<[u8]>>,
    pub(super) end: Option<End>,
}

impl Unframer {
    pub(super) fn new(role: Role) -> Self {
        Self { role, ..Self::default() }
    }

    /// Moves the data in `bytes` to its start, unmasked, and says how much that is.
    pub(super) fn unframe(&mut self, bytes: &mut [u8]) -> usize {
        let (mut next, mut kept) = (0, 0);
        while next < bytes.len() && self.end.is_none() {
            if self.left == 0 {
                let Some(used) = self.take_header(&bytes[next..]) else { break };
                next += used;
            }
            let length = (bytes.len() - next).min(usize::try_from(self.left).unwrap_or(usize::MAX));
            let payload = next..next + length;
            next = payload.end;
            self.left -= length as u64;
            self.unmask(&mut bytes[payload.clone()]);
            match self.control {
                None => {
                    bytes.copy_within(payload, kept);
                    kept += length;
                }
                Some(Control::Ping) => {
                    self.ping_so_far.extend_from_slice(&bytes[payload]);
                    if self.left == 0 {
                        self.ping = Some(std::mem::take(&mut self.ping_so_far).into());
                    }
                }
                Some(Control::Close) if self.left == 0 => self.end = Some(End::Closed),
                Some(_) => {}
            }
        }
        kept
    }

    /// How much of `fresh` completes a header. Nothing if it does not, or the header is wrong.
    fn take_header(&mut self, fresh: &[u8]) -> Option<usize> {
        let held = usize::from(self.header_length);
        let filled = MAX_HEADER.min(held + fresh.len());
        self.header[held..filled].copy_from_slice(&fresh[..filled - held]);
        let mut cursor = Cursor::new(&self.header[..filled]);
        let parsed = FrameHeader::parse(&mut cursor);
        let used = cursor.position() as usize;
        let begun = match parsed {
            Ok(Some((header, length))) => self.begin(&header, length),
            Ok(None) => {
                self.header_length = filled as u8;
                return None;
            }
            Err(_) => Err(FrameFault::Malformed("has a reserved opcode")),
        };
        self.header_length = 0;
        self.end = begun.err().map(End::Failed);
        begun.ok().map(|()| used - held)
    }

    fn begin(&mut self, header: &FrameHeader, length: u64) -> Result<(), FrameFault> {
        let malformed = |how| Err(FrameFault::Malformed(how));
        let mask = match (header.mask, self.role) {
            (None, Role::Server) => return malformed("is not masked"),
            (Some(_), Role::Client) => return malformed("from a server is masked"),
            (mask, _) => mask.unwrap_or_default(),
        };
        self.control = match header.opcode {
            _ if header.rsv1 || header.rsv2 || header.rsv3 => {
                return malformed("has a reserved bit set");
            }
            _ if length >> 63 != 0 => return malformed("has a length with the top bit set"),
            OpCode::Control(_) if !header.is_final || length > MAX_CONTROL_PAYLOAD => {
                return malformed("for control is fragmented or longer than 125 bytes");
            }
            OpCode::Control(control) => Some(control),
            OpCode::Data(Data::Text) => return Err(FrameFault::Text),
            OpCode::Data(data) if (data == Data::Continue) != self.awaits_continuation => {
                return malformed("is out of order in a fragmented message");
            }
            OpCode::Data(_) => {
                self.awaits_continuation = !header.is_final;
                None
            }
        };
        (self.mask, self.left) = (mask, length);
        Ok(())
    }

    fn unmask(&mut self, payload: &mut [u8]) {
        let (words, rest) = payload.as_chunks_mut();
        let mask = u32::from_ne_bytes(self.mask);
        for word in words {
            *word = (u32::from_ne_bytes(*word) ^ mask).to_ne_bytes();
        }
        rest.iter_mut().zip(self.mask).for_each(|(byte, mask)| *byte ^= mask);
        self.mask.rotate_left(rest.len());
    }
}
