//! The event loop that moves bytes between the clients and their sockets.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use caddis_codec::Version;
use mio::{Events, Poll, Token};

use super::clients::Clients;
use super::connection::Connection;
use super::ledger::Tally;
use super::stream::Layer;
use crate::interrupt;
use crate::scenario::Scenario;
use crate::trial::Target;

/// Below the shortest listen backlog in common use, which is 100.
pub(crate) const MAX_HANDSHAKES: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Bounds the wait of a signal that arrives just before a poll.
const LONGEST_POLL: Duration = Duration::from_millis(100);
const PACE_TICK: Duration = Duration::from_millis(1);
const SCRATCH_LEN: usize = 1024 * 1024;

pub(crate) struct Generator {
    /// Clients take them in turn, as behind a load balancer.
    addresses: Vec<SocketAddr>,
    layer: Layer,
    rate: Option<u32>,
    version: Version,
    poll: Poll,
    events: Events,
    scratch: Vec<u8>,
    connections: Vec<Connection>,
    clients: Clients,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Publishing {
    On,
    Off,
}

impl Generator {
    pub(crate) fn new(scenario: Scenario, target: Target, version: Version) -> Result<Self> {
        Ok(Self {
            layer: target.layer,
            ..Self::spread_over(scenario, vec![target.address], version)?
        })
    }

    pub(crate) fn spread_over(
        scenario: Scenario,
        addresses: Vec<SocketAddr>,
        version: Version,
    ) -> Result<Self> {
        Ok(Self {
            addresses,
            layer: Layer::None,
            rate: scenario.rate,
            version,
            poll: Poll::new()?,
            events: Events::with_capacity(1024),
            scratch: vec![0; SCRATCH_LEN],
            connections: Vec::new(),
            clients: Clients::new(scenario, version),
        })
    }

    pub(crate) fn tally(&self) -> Tally {
        self.clients.tally()
    }

    /// The end-to-end times since the last call, in microseconds.
    pub(crate) fn take_latencies(&mut self) -> Vec<f64> {
        self.clients.take_latencies()
    }

    /// Connects `count` more clients, and waits until they are ready.
    pub(crate) fn connect(&mut self, count: usize) -> Result<()> {
        let wanted = self.connections.len() + count;
        while self.clients.ready() < wanted {
            let ready = self.clients.ready();
            while self.connections.len() < wanted.min(ready + MAX_HANDSHAKES) {
                self.open()?;
            }
            self.serve(HANDSHAKE_TIMEOUT, Publishing::Off, |clients| clients.ready() > ready)?;
            ensure!(
                self.clients.ready() > ready,
                "no answer from the broker for {HANDSHAKE_TIMEOUT:?}, with {ready} clients connected"
            );
        }
        Ok(())
    }

    /// Publishes for `duration`, waits at most `drain` for what is still owed, and
    /// fails if the accounts then show a fault.
    pub(crate) fn run(&mut self, duration: Duration, drain: Duration) -> Result<()> {
        match self.rate {
            Some(rate) => self.pace(rate, duration)?,
            None => {
                fill_windows(&mut self.clients, &mut self.connections)?;
                self.serve(duration, Publishing::On, |_| false)?;
            }
        }
        self.serve(drain, Publishing::Off, Clients::is_settled)?;
        match self.clients.faults() {
            Some(faults) => bail!(faults),
            None => Ok(()),
        }
    }

    /// A publisher whose window is full misses its turn, so a broker that lags gets a lower rate.
    fn pace(&mut self, rate: u32, duration: Duration) -> Result<()> {
        let (start, mut sent) = (Instant::now(), 0);
        while start.elapsed() < duration {
            let due = (start.elapsed().as_secs_f64() * f64::from(rate)) as u64;
            for message in sent..due {
                let client = self.clients.whose_turn(message);
                let connection = &mut self.connections[client];
                self.clients.publish(client, 1, connection.out());
                connection.flush().with_context(|| self.clients.describe(client))?;
            }
            sent = due;
            self.serve(PACE_TICK, Publishing::Off, |_| false)?;
        }
        Ok(())
    }

    fn open(&mut self) -> Result<()> {
        let client = self.connections.len();
        let mut connection = Connection::open(
            self.addresses[client % self.addresses.len()],
            &self.layer,
            self.version,
            self.poll.registry(),
            Token(client),
        )?;
        self.clients.greet(client, connection.out())?;
        connection.flush().with_context(|| self.clients.describe(client))?;
        self.connections.push(connection);
        Ok(())
    }

    fn serve(
        &mut self,
        at_most: Duration,
        publishing: Publishing,
        is_done: impl Fn(&Clients) -> bool,
    ) -> Result<()> {
        let deadline = Instant::now() + at_most;
        while !is_done(&self.clients) {
            interrupt::check()?;
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { break };
            match self.poll.poll(&mut self.events, Some(left.min(LONGEST_POLL))) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                polled => {
                    polled?;
                    self.handle_events(publishing)?;
                }
            }
        }
        Ok(())
    }

    fn handle_events(&mut self, publishing: Publishing) -> Result<()> {
        let Self { events, scratch, connections, clients, .. } = self;
        for event in events.iter() {
            let Token(client) = event.token();
            let connection = &mut connections[client];
            let is_closing = event.is_read_closed() || event.is_error();
            if event.is_readable() || is_closing {
                connection
                    .receive(scratch, is_closing, |frame, out| clients.handle(client, frame, out))
                    .with_context(|| clients.describe(client))?;
            }
            connection.flush().with_context(|| clients.describe(client))?;
            if publishing == Publishing::On {
                fill_windows(clients, connections)?;
            }
        }
        Ok(())
    }
}

fn fill_windows(clients: &mut Clients, connections: &mut [Connection]) -> Result<()> {
    while let Some(client) = clients.next_due() {
        let connection = &mut connections[client];
        clients.fill_window(client, connection.out());
        connection.flush().with_context(|| clients.describe(client))?;
    }
    Ok(())
}
