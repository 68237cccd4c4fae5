//! The link from one node to another, which carries its clients of all partitions that the other owns.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use bytes::{Buf, Bytes};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout_at;

use super::channel::{Channel, Header, KEEP_ALIVE};
use super::message::{self, Kind, MAX_BODY};
use super::stream::{RelayStream, Slot, Tenure};
use crate::cluster::log::GIVE_UP_AFTER;
use crate::connection::Clock;
use crate::message::Time;
use crate::session::shrink;

/// Longer than both ends take to find another NATS server.
const DEAD_AFTER: Duration = Duration::from_secs(8);
const DOUBTFUL_AFTER: Duration = Duration::from_secs(2);
/// A little longer than the time between two announcements.
const NEXT_SIGN_OF_LIFE: Duration = Duration::from_millis(1250);
/// What the windows of all streams may grow by together.
const SHARED_WINDOW: u32 = 32 * 1024 * 1024;

pub(crate) struct Link {
    pub(crate) header: Header,
    pub(super) clock: Clock,
    pub(super) state: Mutex<State>,
    has_work: Notify,
}

pub(super) struct State {
    pub(super) channel: Channel,
    pub(super) streams: HashMap<u64, Slot>,
    last_stream: u64,
    /// The streams that wait for room in the channel.
    pub(super) blocked: VecDeque<u64>,
    pub(super) spare_window: u32,
    pub(super) is_closed: bool,
    /// How long this node has listened in vain. A time for which it was stopped does not count.
    silence: Duration,
    counted_until: Time,
    has_heard: bool,
    /// When the sending task wakes by itself.
    asleep_until: Time,
}

impl State {
    pub(super) fn send(&mut self, kind: Kind, stream: u64, body: &[u8], link: &Link) {
        if !self.is_closed {
            let body = &body[..body.len().min(MAX_BODY)];
            self.channel.push([&message::head(kind, stream, body.len()), body]);
            self.wake_sender(link);
        }
    }

    fn note_heard(&mut self, now: Time) {
        (self.silence, self.counted_until, self.has_heard) = (Duration::ZERO, now, true);
    }

    fn wake_sender(&mut self, link: &Link) {
        if self.channel.deadline() < self.asleep_until {
            self.asleep_until = Time::START;
            link.has_work.notify_one();
        }
    }

    pub(super) fn remove(&mut self, stream: u64) -> Option<Slot> {
        let slot = self.streams.remove(&stream);
        shrink(&mut self.streams, 64);
        slot
    }
}

impl Link {
    pub(crate) fn new(header: Header, frame_size: usize) -> Arc<Self> {
        let state = State {
            channel: Channel::new(header, frame_size),
            streams: HashMap::default(),
            last_stream: 0,
            blocked: VecDeque::new(),
            spare_window: SHARED_WINDOW,
            is_closed: false,
            silence: Duration::ZERO,
            counted_until: Time::START,
            has_heard: false,
            asleep_until: Time::START,
        };
        Arc::new(Self {
            header,
            clock: Clock::start(),
            state: state.into(),
            has_work: Notify::new(),
        })
    }

    /// Whether a new client should be trusted to it.
    pub(crate) fn is_up(&self) -> bool {
        let state = self.state.lock();
        state.has_heard && !state.is_closed && state.silence < DOUBTFUL_AFTER
    }

    /// The other side has had no time to answer yet.
    pub(crate) fn is_new(&self) -> bool {
        let state = self.state.lock();
        !state.has_heard && state.silence < KEEP_ALIVE
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }

    pub(crate) fn silence(&self) -> Duration {
        self.state.lock().silence
    }

    pub(crate) fn stream_count(&self) -> usize {
        self.state.lock().streams.len()
    }

    /// Whether it has no streams, and the other side has all that they said.
    pub(crate) fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.is_closed || (state.streams.is_empty() && state.channel.is_idle())
    }

    /// The frames that have been sent again since the last call.
    pub(crate) fn take_resends(&self) -> u64 {
        std::mem::take(&mut self.state.lock().channel.resends)
    }

    /// Nothing if `greeting` is too long. The other side gets that with the stream.
    pub(crate) fn open(self: &Arc<Self>, greeting: &[u8]) -> Option<RelayStream> {
        (greeting.len() <= MAX_BODY).then(|| {
            let mut state = self.state.lock();
            state.last_stream += 1;
            let id = state.last_stream;
            state.streams.insert(id, Slot::default());
            state.send(Kind::Open, id, greeting, self);
            RelayStream::new(self.clone(), id)
        })
    }

    /// Takes a frame, and gives the streams that it opens with their greetings.
    pub(crate) fn receive(
        self: &Arc<Self>,
        header: Header,
        frame: &Bytes,
    ) -> Vec<(RelayStream, Bytes)> {
        let (mut opened, mut woken, mut is_faulty) = (Vec::new(), Vec::new(), header.is_reset);
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let now = self.clock.now();
        state.note_heard(now);
        let is_next =
            !is_faulty && !state.is_closed && state.channel.receive(header, frame.len(), now);
        let mut rest = if is_next { &frame[..] } else { &[] };
        while !rest.is_empty() && !is_faulty {
            let Some((kind, id, mut body)) = message::next(&mut rest) else {
                is_faulty = true;
                break;
            };
            match (kind, state.streams.get_mut(&id)) {
                (Kind::Open, None) => {
                    state.streams.insert(id, Slot::default());
                    opened.push((id, frame.slice_ref(body)));
                }
                (Kind::Open, Some(_)) => is_faulty = true,
                (_, None) => {}
                (kind, Some(slot)) => {
                    match kind {
                        Kind::Data => is_faulty = !slot.add_input(body),
                        Kind::Credit => slot.add_credit(body.try_get_u32().unwrap_or(0)),
                        _ => slot.end(message::error_of(kind, body), kind == Kind::Close),
                    }
                    woken.extend(slot.waker.take());
                }
            }
        }
        while !state.channel.is_full()
            && let Some(id) = state.blocked.pop_front()
        {
            woken.extend(state.streams.get_mut(&id).and_then(Slot::unblock));
        }
        state.wake_sender(self);
        drop(guard);
        woken.into_iter().for_each(Waker::wake);
        if is_faulty {
            self.close();
        }
        let stream = |(id, greeting)| (RelayStream::new(self.clone(), id), greeting);
        opened.into_iter().map(stream).collect()
    }

    /// Its streams still give what has arrived, and then an error.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        (state.is_closed, state.channel) = (true, Channel::new(self.header, 0));
        let woken: Vec<Waker> =
            state.streams.values_mut().filter_map(|it| it.waker.take()).collect();
        drop(state);
        woken.into_iter().for_each(Waker::wake);
        self.has_work.notify_one();
    }

    /// Ends the streams of one tenure as `close` would, and counts them.
    pub(crate) fn close_streams(&self, tenure: Tenure) -> usize {
        let mut state = self.state.lock();
        let slots = state.streams.iter_mut().filter(|(_, slot)| slot.tenure == tenure);
        let cut: Vec<_> =
            slots.filter_map(|(id, slot)| slot.cut().then(|| (*id, slot.waker.take()))).collect();
        cut.iter().for_each(|(id, _)| state.send(Kind::Close, *id, &[], self));
        drop(state);
        cut.iter().flat_map(|(_, waker)| waker).for_each(Waker::wake_by_ref);
        cut.len()
    }

    /// Whether it has no stream of this tenure, and nothing waits to be sent.
    pub(crate) fn is_done_with(&self, tenure: Tenure) -> bool {
        let state = self.state.lock();
        state.is_closed
            || (state.channel.is_idle() && state.streams.values().all(|it| it.tenure != tenure))
    }

    /// The other side has said by other means that it has this link, and hears the same from this side.
    pub(crate) fn note_alive(&self) {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        state.note_heard(now);
        state.channel.put_off_keep_alive(now + NEXT_SIGN_OF_LIFE);
        // To move its timer, while this thread is awake anyway.
        self.has_work.notify_one();
    }

    /// For when this node has a new connection to NATS.
    pub(crate) fn resend(&self) {
        let mut state = self.state.lock();
        state.channel.start_over();
        state.wake_sender(self);
    }

    /// Sends its frames until it is closed, or has heard nothing for too long.
    pub(crate) async fn run<F: Future<Output = ()>>(
        &self,
        send: impl Fn(Bytes) -> F,
        is_connected: impl Fn() -> bool,
    ) {
        loop {
            // Without NATS it lasts as long as an owner does.
            let pace =
                if is_connected() { 1.0 } else { DEAD_AFTER.div_duration_f32(GIVE_UP_AFTER) };
            let (frame, deadline) = {
                let (mut state, now) = (self.state.lock(), self.clock.now());
                let passed = now.since(std::mem::replace(&mut state.counted_until, now));
                state.silence += passed.min(3 * KEEP_ALIVE).mul_f32(pace);
                if state.is_closed || state.silence >= DEAD_AFTER {
                    break;
                }
                let frame = state.channel.next_frame(now);
                state.asleep_until =
                    if frame.is_some() { Time::START } else { state.channel.deadline() };
                (frame, state.asleep_until)
            };
            match frame {
                Some(frame) => send(frame).await,
                None => {
                    let _ =
                        timeout_at(self.clock.instant(deadline), self.has_work.notified()).await;
                    // The other clients that are ready then share the frame.
                    if self.stream_count() > 1 {
                        tokio::task::yield_now().await;
                    }
                }
            }
        }
        self.close();
        send(self.header.reset()).await;
    }
}
