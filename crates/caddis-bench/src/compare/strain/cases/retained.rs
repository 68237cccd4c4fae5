//! Replays of retained messages.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, Result};
use caddis_codec::{Ack, Packet};

use crate::compare::crowd::packets::{clean, number_in, reading, windowed};
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Server, Setup};
use crate::stats::millis;

pub(super) fn interrupted_replay(run: &mut Run) -> Result<()> {
    for (name, setup) in [("in memory", Setup::in_memory()), ("with storage", Setup::stored())] {
        let missing = interrupt_replay(&run.start(&setup)?, run.scale(5000), run.scale(100))?;
        run.report.none(&format!("topics with no value, {name}"), missing);
    }
    Ok(())
}

fn interrupt_replay(server: &Server, topics: u64, taken: u64) -> Result<u64> {
    let topic = |number| format!("state/{number}");
    let mut publisher = server.client(clean("publisher"))?;
    publisher.fill(topics, true, topic)?;

    // A small window keeps the rest of the replay in the broker.
    let connect = windowed("dashboard", 20)?;
    let (mut subscriber, mut seen) = (server.client(connect.clone())?, HashSet::new());
    subscriber.subscribe("state/#")?;
    while (seen.len() as u64) < taken {
        let Packet::Publish(message) = subscriber.receive()? else { continue };
        seen.insert(number_in(&message.payload).context("a message has no number")?);
        subscriber.send(&Packet::PubAck(Ack::new(message.packet_id)))?;
    }
    subscriber.flush()?;
    drop(subscriber);
    server.settle()?;

    (0..topics).try_for_each(|number| publisher.send(&reading(topic(number), number, 8)))?;
    publisher.ask(&Packet::PingReq)?;
    let mut crowd = server.crowd()?;
    let resumed = crowd.connect(connect)?;
    crowd.members[resumed].received = seen;
    crowd.serve_until(Duration::from_secs(5), |crowd| crowd.members[resumed].count() == topics)?;
    Ok(topics - crowd.members[resumed].count())
}

pub(super) fn wildcard(run: &mut Run) -> Result<()> {
    let topics = run.scale(200_000);
    let cost = subscription_millis(&run.start(&Setup::in_memory())?, topics)?;
    let name = "CPU for each against Mosquitto's, ms";
    match run.start_mosquitto().and_then(|peer| subscription_millis(&peer, topics)) {
        Ok(peer) => run.report.at_most(name, cost, peer),
        Err(error) => {
            run.report.show("CPU for each, ms", cost);
            run.report.error(name, &error.context("Mosquitto"));
        }
    }
    Ok(())
}

fn subscription_millis(server: &Server, topics: u64) -> Result<f64> {
    const CLIENTS: u32 = 100;
    let topic = |number: u64| {
        format!("fleet/dev{}/{}", number / 2, ["config", "state"][number as usize % 2])
    };
    server.client(clean("publisher"))?.fill(topics, true, topic)?;
    let mut clients = (0..CLIENTS).map(|_| server.client(clean(""))).collect::<Result<Vec<_>>>()?;
    server.settle()?;
    let cpu = server.cpu_of(|| {
        clients.iter_mut().try_for_each(|client| client.subscribe("fleet/+/cmd"))?;
        server.settle()
    })?;
    Ok(millis(cpu / CLIENTS))
}
