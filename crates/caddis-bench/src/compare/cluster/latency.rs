//! The wait for a lone PUBACK, against that for a bare append to a stream.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::engine::{BARE, Engine};
use super::nodes::{Node, Nodes};
use super::report::{Goal, Report};
use crate::cli::Settings;
use crate::compare::client::{Client, PAYLOAD_LEN};
use crate::compare::running_order;
use crate::stats::median;

/// Many and short, so that a spell of noise hits every side.
const ROUNDS: u16 = 20;
const MAX_RATIO: f64 = 2.0;

/// Publishes to a session that is offline, so that only the log can release a PUBACK.
struct Publisher {
    client: Client,
    address: SocketAddr,
    /// Also the id of the session.
    topic: &'static str,
    sent: u64,
}

impl Publisher {
    fn connect(node: &Node, topic: &'static str) -> Result<Self> {
        let address = node.instance.target().address;
        Client::connect(address, topic)?.subscribe(topic)?;
        let client = Client::connect(address, &format!("{topic}-publisher"))?;
        Ok(Self { client, address, topic, sent: 0 })
    }

    fn publish(&mut self) -> Result<()> {
        self.sent += 1;
        self.client.publish(self.topic, self.sent - 1)
    }

    fn check_nothing_is_lost(self) -> Result<()> {
        let mut subscriber = Client::connect(self.address, self.topic)?;
        subscriber.drain(self.sent).with_context(|| format!("the backlog of {}", self.topic))?;
        subscriber.hang_up()
    }
}

pub(super) fn measure(
    nodes: &Nodes,
    engine: &Engine,
    settings: &Settings,
    report: &mut Report,
) -> Result<()> {
    let mut direct = Publisher::connect(nodes.owner(), "direct")?;
    let mut relayed = Publisher::connect(nodes.relay(), "relayed")?;
    let payload = ".".repeat(PAYLOAD_LEN);
    let mut times = [const { Vec::new() }; 3];
    // Round 0 is the warm-up.
    for round in 0..=ROUNDS {
        // Leaders may move, and the bare append must take the same path as the owner's.
        let mut bare = engine.bare_client(nodes.owner().is_on_leader()?)?;
        let sides: [&mut dyn FnMut() -> Result<()>; 3] =
            [&mut || direct.publish(), &mut || bare.request(BARE, &payload).map(drop), &mut || {
                relayed.publish()
            }];
        for side in running_order(round, sides.len()) {
            if round == 0 {
                time_each(settings.warm_up, sides[side])?;
            } else {
                times[side].extend(time_each(settings.duration / u32::from(ROUNDS), sides[side])?);
            }
        }
    }
    direct.check_nothing_is_lost()?;
    relayed.check_nothing_is_lost()?;

    let [direct, bare, relayed] = times.map(|times| median(times).context("nothing was timed"));
    let bare = Some(bare?);
    report.add("lone PUBACK on the owner, ms", direct?, bare, Some(Goal::AtMost(MAX_RATIO)));
    report.add("lone PUBACK through a relay, ms", relayed?, bare, None);
    Ok(())
}

/// Repeats `request` for `span`, and at least once. The times are in milliseconds.
fn time_each(span: Duration, request: &mut dyn FnMut() -> Result<()>) -> Result<Vec<f64>> {
    let (end, mut times) = (Instant::now() + span, Vec::new());
    while times.is_empty() || Instant::now() < end {
        let start = Instant::now();
        request()?;
        times.push(start.elapsed().as_secs_f64() * 1e3);
    }
    Ok(times)
}
