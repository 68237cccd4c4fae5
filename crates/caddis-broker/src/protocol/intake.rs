//! From bytes to packets, and what happens to them while the broker makes a client wait.

use caddis_codec::wire::{self, FixedHeader, Frame};
use caddis_codec::{Packet, PacketType, Version};

use super::{Client, Common, Phase};
use crate::events::{CloseCause, Flow};
use crate::message::Time;
use crate::router::Route;

/// Packets and deliveries in one turn, after which other connections get theirs.
const WORK_PER_TURN: usize = 32 * 1024;
/// Read from any client that waits, so that its pings are answered.
const SHORT_READ_AHEAD: usize = 256 * 1024;
/// Read from one whose acknowledgements others wait for, or whose DISCONNECT a takeover must find.
/// Those lie behind its own publishes, so to stop reading could deadlock.
const LONG_READ_AHEAD: usize = 256 * 1024 * 1024;
/// Reading stops for a client that leaves this many bytes of replies untaken.
pub(super) const MAX_UNTAKEN_OUTPUT: usize = 1024 * 1024;

/// One stretch of work for one connection.
pub(crate) struct Turn<'a> {
    pub(super) route: &'a mut Route,
    pub(super) work: usize,
    pub(super) now: Time,
    /// What has yet to be added to the broker's counts.
    pub(super) received: Flow,
}

impl<'a> Turn<'a> {
    pub(crate) fn new(route: &'a mut Route, now: Time) -> Self {
        Self { route, work: 0, now, received: Flow::default() }
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.is_spent_with(0)
    }

    #[inline]
    pub(super) fn is_spent_with(&self, more_work: usize) -> bool {
        self.work + more_work >= WORK_PER_TURN
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.route.clear();
    }
}

/// Why the rest of the input was left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// It is less than a packet, by this many bytes if its header is whole.
    Incomplete(Option<usize>),
    /// The next packet must wait. The waker will be woken.
    Paused,
    /// The turn is spent, or the connection closed.
    Done,
}

pub(super) enum Handled {
    Done,
    Later,
}

/// The whole packets at the start of `input`.
pub(crate) fn frames(mut input: &[u8], version: Version) -> impl Iterator<Item = Frame<'_>> {
    std::iter::from_fn(move || {
        let frame = Frame::new(FixedHeader::parse(input, version).ok()??, input)?;
        input = &input[frame.bytes.len()..];
        Some(frame)
    })
}

/// MQTT 3.1 leaves the flags of a CONNECT unused, but with those of 0x16 it is a TLS handshake.
fn may_start_connect(first: u8) -> bool {
    first >> 4 == PacketType::Connect as u8 && first != 0x16
}

impl Common {
    /// The packet at the start of `input`, or how much of it is missing.
    #[inline(always)]
    pub(super) fn frame<'a>(
        &self,
        input: &'a [u8],
        limit: usize,
    ) -> Result<Result<Frame<'a>, Option<usize>>, CloseCause> {
        let Some(header) = FixedHeader::parse(input, self.version())? else { return Ok(Err(None)) };
        header.check_size(limit, self.version())?;
        Ok(Frame::new(header, input).ok_or_else(|| Some(header.packet_len() - input.len())))
    }
}

impl Client {
    /// Handles the whole packets at the start of `input`, and says how many bytes they were.
    pub(crate) fn receive(&mut self, input: &[u8], turn: &mut Turn<'_>) -> (usize, Stop) {
        if let Phase::Active(active) = &mut self.phase {
            match active.review(&self.common, turn.now) {
                Ok(true) => turn.route.clear(),
                Ok(false) => {}
                Err(cause) => self.close(cause, turn.now),
            }
        }
        let mut used = 0;
        let end = loop {
            match self.receive_some(input, &mut used, turn) {
                Ok(None) => {}
                Ok(Some(stop)) => break Ok(stop),
                Err(cause) => break Err(cause),
            }
        };
        if let (Phase::Active(active), Ok(Stop::Incomplete(_))) = (&mut self.phase, &end) {
            active.delays_others = false;
        }
        // The packet that ends the connection has arrived too.
        let last = end.is_err().then(|| self.frame(&input[used..]).ok()?.ok()).flatten();
        turn.received.packets += u64::from(last.is_some());
        self.note_received(&input[..used + last.map_or(0, |frame| frame.bytes.len())], turn);
        let stop = end.unwrap_or_else(|cause| {
            self.close(cause, turn.now);
            Stop::Done
        });
        (used, stop)
    }

    fn note_received(&self, packets: &[u8], turn: &mut Turn<'_>) {
        let flow = Flow { bytes: packets.len() as u64, ..std::mem::take(&mut turn.received) };
        self.common.router().cx.stats.received.add(flow);
        if self.common.is_watched() {
            self.common.report_packets(true, packets);
        }
    }

    /// Handles one packet, or one run of publishes and acknowledgements, and adds their length to `used`.
    #[inline]
    fn receive_some(
        &mut self,
        input: &[u8],
        used: &mut usize,
        turn: &mut Turn<'_>,
    ) -> Result<Option<Stop>, CloseCause> {
        let start = *used;
        if let Phase::Active(active) = &mut self.phase {
            let stop = active.handle_run(&self.common, input, used, turn)?;
            if stop.is_some() || *used > start {
                return Ok(stop);
            }
        } else {
            let stop = self.before_acceptance(&input[start..], turn.now)?;
            if stop.is_some() || matches!(self.phase, Phase::Active(_)) {
                return Ok(stop);
            }
        }
        if turn.is_spent() {
            return Ok(Some(Stop::Done));
        }
        let frame = match self.frame(&input[start..])? {
            Ok(frame) => frame,
            Err(missing) => return Ok(Some(Stop::Incomplete(missing))),
        };

        turn.work += 1;
        if let Phase::Active(active) = &mut self.phase {
            if let Handled::Later = active.handle(&self.common, frame, turn)? {
                return Ok(Some(Stop::Paused));
            }
        } else {
            self.handle_before_acceptance(frame.packet(self.common.version())?, turn.now)?;
        }
        turn.received.packets += 1;
        *used += frame.bytes.len();
        Ok(None)
    }

    fn before_acceptance(&mut self, input: &[u8], now: Time) -> Result<Option<Stop>, CloseCause> {
        match (&self.phase, input.first()) {
            (Phase::Closed, _) => Ok(Some(Stop::Done)),
            (Phase::Admitting(_), _) => Ok(self.go_on_admitting(now)?.then_some(Stop::Paused)),
            (_, Some(&first)) if !may_start_connect(first) => Err(CloseCause::NotConnect(first)),
            _ => {
                // A CONNECT that is too large or malformed is still answered in its own version.
                let header = FixedHeader::parse(input, self.common.version())?;
                self.common.version =
                    header.and_then(|header| wire::connect_version(header, input));
                Ok(None)
            }
        }
    }

    fn frame<'a>(&self, input: &'a [u8]) -> Result<Result<Frame<'a>, Option<usize>>, CloseCause> {
        let limits = &self.common.router().cx.config.limits;
        let limit = match self.phase {
            Phase::Active(_) => limits.max_packet_size,
            _ => limits.max_packet_size.min(limits.max_connect_size),
        };
        self.common.frame(input, limit)
    }

    /// While a publish waits, handles the packet at the start of `input` if it may go first.
    /// Gives its length and whether it was handled, or nothing if there is no whole packet to look at.
    pub(crate) fn receive_ahead(
        &mut self,
        input: &[u8],
        turn: &mut Turn<'_>,
    ) -> Option<(usize, bool)> {
        self.try_receive_ahead(input, turn).unwrap_or_else(|cause| {
            self.close(cause, turn.now);
            None
        })
    }

    fn try_receive_ahead(
        &mut self,
        input: &[u8],
        turn: &mut Turn<'_>,
    ) -> Result<Option<(usize, bool)>, CloseCause> {
        if !matches!(self.phase, Phase::Active(_)) {
            return Ok(None);
        }
        let (Ok(frame), Phase::Active(active)) = (self.frame(input)?, &mut self.phase) else {
            return Ok(None);
        };
        let handled = match frame.header.packet_type {
            PacketType::PubAck | PacketType::PubRec | PacketType::PubComp | PacketType::PingReq => {
                active.handle_reply(&self.common, frame.packet(self.common.version())?, turn)?;
                turn.received.packets += 1;
                self.note_received(frame.bytes, turn);
                true
            }
            // It ends the connection in its turn, but a takeover before then must not send the will.
            PacketType::Disconnect => {
                if let Packet::Disconnect(disconnect) = frame.packet(self.common.version())? {
                    active.note_disconnect(&disconnect)?;
                }
                false
            }
            PacketType::Publish => {
                active.note_held_publish(&self.common, frame, turn);
                false
            }
            _ => false,
        };
        Ok(Some((frame.bytes.len(), handled)))
    }

    /// How much input to hold while the client is paused.
    pub(crate) fn read_ahead(&self) -> usize {
        let Phase::Active(active) = &self.phase else { return SHORT_READ_AHEAD };
        let is_contended = active.session.lock().contenders.any();
        let ahead =
            if is_contended || self.is_awaited() { LONG_READ_AHEAD } else { SHORT_READ_AHEAD };
        ahead + active.waiting.as_ref().map_or(0, |waiting| waiting.length)
    }

    /// Whether publishers wait for this client's acknowledgements.
    pub(crate) fn is_awaited(&self) -> bool {
        matches!(&self.phase, Phase::Active(active) if active.session.lock().queue.is_awaited())
    }

    /// Whether the client sends so much without reading that its replies must stop growing.
    pub(crate) fn is_congested(&self) -> bool {
        match &self.phase {
            Phase::Active(active) => active.is_congested(),
            _ => self.common.with_output(|output| output.copied_len()) > MAX_UNTAKEN_OUTPUT,
        }
    }
}
