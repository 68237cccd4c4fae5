//! A subscriber whose queue is full, and what that does to the others.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use caddis_codec::{Packet, Publish};

use crate::compare::client::Client;
use crate::compare::crowd::Crowd;
use crate::compare::crowd::PATIENCE;
use crate::compare::crowd::packets::{clean, numbered, with_will};
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Server, Setup};

const SLOW: &str = "sluggard";
const ALARMS: u64 = 20;

#[derive(Clone, Copy)]
struct Load {
    stall_timeout: Duration,
    ack_interval: Duration,
    /// Whether another subscriber waits for messages that the slow one gets too.
    has_alarms: bool,
}

struct Outcome {
    is_dropped: bool,
    alarms: u64,
    has_will: bool,
}

pub(super) fn subscriber(run: &mut Run) -> Result<()> {
    // At a tenth, times are a fifth, which leaves some margin between a stall and a late ack.
    let stall_timeout = Duration::from_secs(run.pick(2, 10));
    let setup = Setup::in_memory()
        .set("CADDIS_QUEUE__MAX_MEMORY", run.scale(64 << 20))
        .set("CADDIS_QUEUE__STALL_TIMEOUT", format!("{}s", stall_timeout.as_secs()));
    let starving = Load { stall_timeout, ack_interval: stall_timeout * 9 / 10, has_alarms: true };
    let lone = Load { has_alarms: false, ..starving };
    // This pace gets through a full queue in about six stall timeouts.
    let steady = Load { ack_interval: Duration::from_millis(run.pick(2, 1)), ..starving };

    // They mostly wait, so they run side by side.
    let servers = [run.start(&setup)?, run.start(&setup)?, run.start(&setup)?];
    let addresses = servers.each_ref().map(Server::address);
    let [starving, lone, steady] = thread::scope(|scope| {
        [(0, starving), (1, lone), (2, steady)]
            .map(|(index, load)| scope.spawn(move || observe(addresses[index], load)))
            .map(|thread| thread.join().map_err(|_| anyhow!("a client panicked"))?)
    });
    let starving = starving?;
    run.report.all("alarms in three stall timeouts", starving.alarms, ALARMS);
    run.report.holds("a closed publisher's will arrives", starving.has_will);
    run.report.holds("a warning names the slow client", servers[0].instance.log().contains(SLOW));
    run.report.holds("the only reader stays connected", !lone?.is_dropped);
    run.report.holds("a steady reader stays connected", !steady?.is_dropped);
    Ok(())
}

fn observe(address: SocketAddr, load: Load) -> Result<Outcome> {
    let mut crowd = Crowd::new(address)?;
    let alarms = crowd.join(clean("watcher"), Some("alarm/#").filter(|_| load.has_alarms))?;
    let wills = crowd.join(clean("registry"), Some("status").filter(|_| load.has_alarms))?;
    let (flood, siren) = (crowd.join(clean("flood"), None)?, crowd.join(clean("siren"), None)?);
    let mut quitter =
        Client::open_with_patience(address, with_will(clean("quitter"), "status", 0), PATIENCE)?;
    crowd.holds_acks = true;
    let slow = crowd.join(clean(SLOW), Some("#"))?;

    let (start, mut acks) = (Instant::now(), 0);
    let mut advance = |crowd: &mut Crowd| {
        let due = start.elapsed().div_duration_f64(load.ack_interval) as usize;
        crowd.acknowledge(slow, due - std::mem::replace(&mut acks, due));
        if !crowd.is_closed(slow) {
            crowd.fill_window(flood, u64::MAX, |number| numbered("data", number, 1000))?;
        }
        crowd.serve()
    };
    // The queue is full once the flood's messages wait.
    let is_waiting = |sent: &Instant| sent.elapsed() > load.stall_timeout / 20;
    while !crowd.members[flood].requests.front().is_some_and(is_waiting) {
        ensure!(
            !crowd.is_closed(slow),
            "the subscriber was dropped before its publisher was slowed"
        );
        advance(&mut crowd)?;
    }

    if load.has_alarms {
        for packet_id in 1..=20 {
            quitter.send(&Packet::Publish(Publish { packet_id, ..numbered("data", 0, 1000) }))?;
        }
        quitter.hang_up()?;
    }
    let full = Instant::now();
    while full.elapsed() < 3 * load.stall_timeout {
        let sent = crowd.members[siren].published;
        if load.has_alarms
            && sent < ALARMS
            && full.elapsed() >= load.stall_timeout / 10 * sent as u32
        {
            crowd.publish(siren, numbered("alarm/fire", sent, 1000))?;
        }
        advance(&mut crowd)?;
    }
    Ok(Outcome {
        is_dropped: crowd.is_closed(slow),
        alarms: crowd.members[alarms].count(),
        has_will: crowd.members[wills].count() > 0,
    })
}
