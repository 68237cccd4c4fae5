//! Numbered frames that are sent again until they are answered. It has no socket and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use crate::cluster::log::FORMAT;
use crate::message::Time;

const HEADER_LEN: usize = 42;
/// What may be on its way, and as much again may wait.
const WINDOW: usize = 1024 * 1024;
const FIRST_RESEND: Duration = Duration::from_millis(250);
const LONGEST_RESEND: Duration = Duration::from_secs(1);
const ACK_DELAY: Duration = Duration::from_millis(40);
pub(super) const KEEP_ALIVE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Default)]
pub(crate) struct Header {
    /// The node that relays, and its number for the link, which rises.
    pub(crate) relay: u64,
    pub(crate) link: u64,
    /// The node that it relays to.
    pub(crate) owner: u64,
    /// The link is over.
    pub(crate) is_reset: bool,
    /// 0 for a frame that only answers.
    number: u64,
    received: u64,
}

impl Header {
    pub(crate) fn new(relay: u64, link: u64, owner: u64) -> Self {
        Self { relay, link, owner, ..Self::default() }
    }

    /// Takes it off the front of a frame.
    pub(crate) fn decode(frame: &mut Bytes) -> Option<Self> {
        (frame.len() >= HEADER_LEN && frame.get_u8() == FORMAT).then(|| {
            let is_reset = frame.get_u8() != 0;
            let [relay, link, owner, number, received] = [(); 5].map(|()| frame.get_u64());
            Self { relay, link, owner, is_reset, number, received }
        })
    }

    pub(crate) fn reset(self) -> Bytes {
        Self { is_reset: true, ..self }.frame(&[])
    }

    fn frame(self, payload: &[u8]) -> Bytes {
        let mut out = Vec::with_capacity(HEADER_LEN + payload.len());
        out.put_slice(&[FORMAT, self.is_reset.into()]);
        let fields = [self.relay, self.link, self.owner, self.number, self.received];
        fields.into_iter().for_each(|field| out.put_u64(field));
        out.put_slice(payload);
        out.into()
    }
}

pub(super) struct Channel {
    /// With the number of the last frame that was answered, and of the last that was received.
    header: Header,
    frame_size: usize,
    /// The frames that are not answered. The last is added to until it has been sent.
    frames: VecDeque<Vec<u8>>,
    bytes: usize,
    /// How many of them are on their way, with their bytes, and how many have ever been.
    sent: (usize, usize),
    sealed: usize,
    resend_at: Option<Time>,
    resend_after: Duration,
    pub(super) resends: u64,
    /// When a frame must go at the latest, and what has been received since the last.
    speak_at: Time,
    unanswered_bytes: usize,
    /// An answer or a first frame is owed, and not just a keep-alive.
    must_speak: bool,
}

impl Channel {
    pub(super) fn new(header: Header, frame_size: usize) -> Self {
        Self {
            header,
            frame_size,
            frames: VecDeque::new(),
            bytes: 0,
            sent: (0, 0),
            sealed: 0,
            resend_at: None,
            resend_after: FIRST_RESEND,
            resends: 0,
            speak_at: Time::START,
            unanswered_bytes: 0,
            must_speak: true,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= 2 * WINDOW
    }

    pub(super) fn is_idle(&self) -> bool {
        self.frames.is_empty()
    }

    /// The parts stay together in one frame.
    pub(super) fn push(&mut self, parts: [&[u8]; 2]) {
        let length = parts[0].len() + parts[1].len();
        let has_room = |frame: &Vec<u8>| frame.len() + length <= self.frame_size;
        if self.frames.len() == self.sealed || !self.frames.back().is_some_and(has_room) {
            self.frames.push_back(Vec::new());
            self.bytes += HEADER_LEN;
        }
        if let Some(frame) = self.frames.back_mut() {
            parts.into_iter().for_each(|part| frame.extend_from_slice(part));
            self.bytes += length;
        }
    }

    /// True if the frame is the next in order, and its payload is to be used.
    pub(super) fn receive(&mut self, header: Header, length: usize, now: Time) -> bool {
        let answered = header.received.saturating_sub(self.header.number).min(self.sealed as u64);
        for frame in self.frames.drain(..answered as usize) {
            let size = HEADER_LEN + frame.len();
            self.sent = (self.sent.0.saturating_sub(1), self.sent.1.saturating_sub(size));
            (self.bytes, self.sealed) = (self.bytes - size, self.sealed - 1);
        }
        if answered > 0 {
            (self.header.number, self.resend_after) = (self.header.number + answered, FIRST_RESEND);
            self.resend_at = (self.sealed > 0).then(|| now + FIRST_RESEND);
        }
        if header.number > 0 {
            self.unanswered_bytes += HEADER_LEN + length;
            let delay =
                if self.unanswered_bytes >= WINDOW / 8 { Duration::ZERO } else { ACK_DELAY };
            (self.speak_at, self.must_speak) = (self.speak_at.min(now + delay), true);
        }
        let is_next = header.number == self.header.received + 1;
        self.header.received += u64::from(is_next);
        is_next
    }

    pub(super) fn put_off_keep_alive(&mut self, until: Time) {
        if !self.must_speak {
            self.speak_at = until;
        }
    }

    /// What was on its way may have been lost.
    pub(super) fn start_over(&mut self) {
        self.resends += self.sent.0 as u64;
        (self.sent, self.resend_at, self.speak_at) = ((0, 0), None, Time::START);
    }

    pub(super) fn next_frame(&mut self, now: Time) -> Option<Bytes> {
        if self.resend_at.is_some_and(|at| at <= now) {
            self.start_over();
            self.resend_after = (2 * self.resend_after).min(LONGEST_RESEND);
        }
        let (count, bytes) = self.sent;
        let frame = match self.frames.get(count).filter(|_| bytes < WINDOW) {
            Some(payload) => {
                self.sent = (count + 1, bytes + HEADER_LEN + payload.len());
                self.sealed = self.sealed.max(count + 1);
                self.resend_at.get_or_insert(now + self.resend_after);
                Header { number: self.header.number + self.sent.0 as u64, ..self.header }
                    .frame(payload)
            }
            None if now >= self.speak_at => Header { number: 0, ..self.header }.frame(&[]),
            None => return None,
        };
        (self.speak_at, self.unanswered_bytes, self.must_speak) = (now + KEEP_ALIVE, 0, false);
        Some(frame)
    }

    /// When `next_frame` must be called at the latest.
    pub(super) fn deadline(&self) -> Time {
        if self.sent.0 < self.frames.len() && self.sent.1 < WINDOW {
            return Time::START;
        }
        self.resend_at.map_or(self.speak_at, |at| at.min(self.speak_at))
    }
}
