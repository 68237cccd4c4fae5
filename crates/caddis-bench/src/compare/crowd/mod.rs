//! Many clients on one thread, each of which a case can steer.

mod member;
pub(super) mod packets;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use caddis_codec::{Connect, Packet, Publish, wire};
use mio::{Events, Poll, Token};

use crate::interrupt;
use crate::load::{Connection, Layer, MAX_HANDSHAKES};
use member::Member;
use packets::{clean, subscribe};

/// How long a broker may make no progress before a case gives up on it.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// Below Caddis's Receive Maximum.
const WINDOW: usize = 1000;
const TICK: Duration = Duration::from_millis(1);
const SCRATCH_LEN: usize = 256 * 1024;

pub(super) struct Crowd {
    /// Members take them in turn, as behind a load balancer.
    addresses: Vec<SocketAddr>,
    poll: Poll,
    events: Events,
    scratch: Vec<u8>,
    /// Absent once closed, which is for the case to judge.
    connections: Vec<Option<Connection>>,
    pub(super) members: Vec<Member>,
    /// Whether those who connect from now on leave their messages unacknowledged.
    pub(super) holds_acks: bool,
    last_input: Instant,
}

impl Crowd {
    pub(super) fn new(address: SocketAddr) -> Result<Self> {
        Self::spread_over(vec![address])
    }

    pub(super) fn spread_over(addresses: Vec<SocketAddr>) -> Result<Self> {
        Ok(Self {
            addresses,
            poll: Poll::new()?,
            events: Events::with_capacity(1024),
            scratch: vec![0; SCRATCH_LEN],
            connections: Vec::new(),
            members: Vec::new(),
            holds_acks: false,
            last_input: Instant::now(),
        })
    }

    /// Connects a member without waiting for the answer, and gives its index.
    pub(super) fn connect(&mut self, connect: Connect) -> Result<usize> {
        let (index, version) = (self.members.len(), connect.version);
        let (address, registry) =
            (self.addresses[index % self.addresses.len()], self.poll.registry());
        let connection = Connection::open(address, &Layer::None, version, registry, Token(index))?;
        self.connections.push(Some(connection));
        self.members.push(Member::new(version, self.holds_acks));
        self.request(index, &Packet::Connect(Box::new(connect)))?;
        Ok(index)
    }

    /// Adds a member, and waits until it is in and has its subscription.
    pub(super) fn join(&mut self, connect: Connect, filter: Option<&str>) -> Result<usize> {
        let joined = self.join_all(0..1, |_| (connect.clone(), filter.map(str::to_owned)))?;
        Ok(joined.start)
    }

    pub(super) fn join_all(
        &mut self,
        numbers: Range<u64>,
        describe: impl Fn(u64) -> (Connect, Option<String>),
    ) -> Result<Range<usize>> {
        let first = self.members.len();
        for start in numbers.clone().step_by(MAX_HANDSHAKES) {
            let batch = self.members.len();
            for (connect, filter) in (start..numbers.end).take(MAX_HANDSHAKES).map(&describe) {
                let index = self.connect(connect)?;
                filter.map_or(Ok(()), |filter| self.request(index, &subscribe(vec![filter])))?;
            }
            self.await_answers(batch..self.members.len())?;
        }
        Ok(first..self.members.len())
    }

    /// Sends a packet that the broker answers.
    pub(super) fn request(&mut self, index: usize, packet: &Packet) -> Result<()> {
        self.put_request(index, packet).map(|()| self.flush(index))
    }

    pub(super) fn publish(&mut self, index: usize, message: Publish) -> Result<()> {
        self.put_publish(index, message).map(|()| self.flush(index))
    }

    /// Publishes what the window takes, until the member has published `count` in all.
    pub(super) fn fill_window(
        &mut self,
        index: usize,
        count: u64,
        message: impl Fn(u64) -> Publish,
    ) -> Result<()> {
        while self.members[index].published < count && self.members[index].requests.len() < WINDOW {
            self.put_publish(index, message(self.members[index].published))?;
        }
        self.flush(index);
        Ok(())
    }

    /// Has a new member publish `count` messages, and waits until all are acknowledged.
    pub(super) fn publish_all(
        &mut self,
        count: u64,
        message: impl Fn(u64) -> Publish,
    ) -> Result<()> {
        let index = self.join(clean(""), None)?;
        while self.members[index].published < count {
            self.fill_window(index, count, &message)?;
            self.await_fewer_requests(index, WINDOW)?;
        }
        self.await_fewer_requests(index, 1)
    }

    /// Sends the oldest `count` of the acknowledgements that the member holds.
    pub(super) fn acknowledge(&mut self, index: usize, count: usize) {
        let (member, Some(connection)) = (&mut self.members[index], &mut self.connections[index])
        else {
            return;
        };
        for _ in 0..count {
            let Some(packet_id) = member.unacknowledged.pop_front() else { break };
            member.put_ack(packet_id, connection.out());
        }
        self.flush(index);
    }

    /// Has everybody acknowledge what they hold, and whatever follows.
    pub(super) fn release_acks(&mut self) {
        for index in 0..self.members.len() {
            self.members[index].holds_acks = false;
            self.acknowledge(index, usize::MAX);
        }
    }

    pub(super) fn is_closed(&self, index: usize) -> bool {
        self.connections[index].is_none()
    }

    /// Closes every connection without a DISCONNECT.
    pub(super) fn cut_off(self) {
        self.connections.into_iter().flatten().for_each(Connection::cut_off);
    }

    pub(super) fn received(&self, members: Range<usize>) -> u64 {
        self.members[members].iter().map(Member::count).sum()
    }

    /// Waits until each of `members` has `count` messages, and gives how many did not come.
    pub(super) fn await_messages(&mut self, members: Range<usize>, count: u64) -> Result<u64> {
        self.await_each(members.clone(), |member| member.count() >= count)?;
        Ok(self.members[members].iter().map(|member| count.saturating_sub(member.count())).sum())
    }

    /// Waits until no request of `members` is open, and fails if any was refused.
    pub(super) fn await_answers(&mut self, members: Range<usize>) -> Result<()> {
        self.await_each(members.clone(), |member| member.requests.is_empty())?;
        members.into_iter().try_for_each(|index| self.check_served(index, 1))
    }

    pub(super) fn serve_for(&mut self, span: Duration) -> Result<()> {
        self.serve_until(span, |_| false)
    }

    pub(super) fn serve_until(
        &mut self,
        limit: Duration,
        is_done: impl Fn(&Self) -> bool,
    ) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < limit && !is_done(self) {
            self.serve()?;
        }
        Ok(())
    }

    /// Handles what has arrived, or arrives within a millisecond.
    pub(super) fn serve(&mut self) -> Result<()> {
        interrupt::check()?;
        match self.poll.poll(&mut self.events, Some(TICK)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            polled => polled?,
        }
        for event in &self.events {
            let Token(index) = event.token();
            let (member, slot) = (&mut self.members[index], &mut self.connections[index]);
            let Some(connection) = slot else { continue };
            let is_closing = event.is_read_closed() || event.is_error();
            let read = connection
                .receive(&mut self.scratch, is_closing, |frame, out| member.handle(frame, out));
            if read.and_then(|()| connection.flush()).is_err() {
                *slot = None;
            }
            self.last_input = Instant::now();
        }
        Ok(())
    }

    /// Serves until each of `members` is done or closed, or the broker has long been silent.
    fn await_each(
        &mut self,
        members: Range<usize>,
        is_done: impl Fn(&Member) -> bool,
    ) -> Result<()> {
        self.last_input = Instant::now();
        for index in members {
            while !is_done(&self.members[index])
                && !self.is_closed(index)
                && self.last_input.elapsed() < PATIENCE
            {
                self.serve()?;
            }
        }
        Ok(())
    }

    fn await_fewer_requests(&mut self, index: usize, bound: usize) -> Result<()> {
        self.await_each(index..index + 1, |member| member.requests.len() < bound)?;
        self.check_served(index, bound)
    }

    fn check_served(&self, index: usize, bound: usize) -> Result<()> {
        let member = &self.members[index];
        ensure!(member.refusals == 0, "the broker refused a client");
        ensure!(!self.is_closed(index), "the broker closed a connection");
        ensure!(member.requests.len() < bound, "the broker did not answer for {PATIENCE:?}");
        Ok(())
    }

    fn put_publish(&mut self, index: usize, message: Publish) -> Result<()> {
        // The highest ids are left for SUBSCRIBE and UNSUBSCRIBE.
        let packet_id = (self.members[index].published % 60_000) as u16 + 1;
        self.members[index].published += 1;
        self.put_request(index, &Packet::Publish(Publish { packet_id, ..message }))
    }

    fn put_request(&mut self, index: usize, packet: &Packet) -> Result<()> {
        self.members[index].requests.push_back(Instant::now());
        if let Some(connection) = &mut self.connections[index] {
            wire::put_packet(packet, self.members[index].version, connection.out())?;
        }
        Ok(())
    }

    fn flush(&mut self, index: usize) {
        self.connections[index].take_if(|connection| connection.flush().is_err());
    }
}
