//! Broadcasts to many sessions that do not take them.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::compare::crowd::Crowd;
use crate::compare::crowd::packets::{clean, device, numbered, windowed};
use crate::compare::strain::report::MAX_GROWTH;
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Server, Setup, memory_limit};
use crate::stats::{mebibytes, millis};

const TOPIC: &str = "broadcast";
const SILENT_DEVICES: u64 = 1000;
const SILENT_BUDGET_MIB: u64 = 128;
const BROADCASTS: u64 = 1024;

/// Persistent subscribers that acknowledge nothing.
fn subscribers(server: &Server, count: u64) -> Result<Crowd> {
    let mut crowd = server.crowd()?;
    crowd.holds_acks = true;
    crowd.join_all(0..count, |number| (device(number), Some(TOPIC.into())))?;
    Ok(crowd)
}

fn missing_at(server: &Server, number: u64, count: u64) -> Result<u64> {
    let mut crowd = server.crowd()?;
    crowd.connect(device(number))?;
    crowd.await_messages(0..1, count)
}

pub(super) fn silent_in_memory(run: &mut Run) -> Result<()> {
    fall_silent(run, Setup::in_memory()).map(drop)
}

pub(super) fn silent_stored(run: &mut Run) -> Result<()> {
    let mut server = fall_silent(run, Setup::stored())?;
    server.restart()?;
    check_room(run, &server, " after a restart", 0)?;
    let last = run.scale(SILENT_DEVICES) - 1;
    run.report.none("messages lost at one device", missing_at(&server, last, BROADCASTS)?);
    Ok(())
}

fn fall_silent(run: &mut Run, setup: Setup) -> Result<Server> {
    let devices = run.connections(SILENT_DEVICES)?;
    let server = run.start(&setup.budget(run.budget(SILENT_BUDGET_MIB)))?;
    let silent = subscribers(&server, devices)?;
    let published = server.crowd()?.publish_all(BROADCASTS, |number| numbered(TOPIC, number, 8));
    if let Err(error) = published {
        run.report.error("broadcasts are accepted", &error);
    }
    server.settle()?;
    silent.cut_off();
    check_room(run, &server, "", devices).map(|()| server)
}

fn check_room(run: &mut Run, server: &Server, when: &str, connections: u64) -> Result<()> {
    server.settle()?;
    let (refused, refuses_all) = server.refused_newcomers();
    let limit = memory_limit(run.budget(SILENT_BUDGET_MIB), connections);
    run.report.memory(&format!("peak{when}"), server.peak()?, limit);
    run.report.none(&format!("newcomers refused{when}"), refused);
    let is_honest = !(refuses_all && server.claims_health(run.caddis)?);
    run.report.holds(&format!("healthy only if it admits{when}"), is_honest);
    Ok(())
}

pub(super) fn unacknowledged(run: &mut Run) -> Result<()> {
    const QUARTER: u64 = 200;
    let server = run.start(&Setup::stored())?;
    let mut crowd = subscribers(&server, run.connections(300)?)?;
    let publisher = crowd.join(clean("publisher"), None)?;
    let mut costs = [0.0; 4];
    for (first, cost) in (0..).step_by(QUARTER as usize).zip(&mut costs) {
        // One at a time, so that each has a commit of its own.
        let cpu = server.cpu_of(|| {
            (first..first + QUARTER).try_for_each(|number| {
                crowd.publish(publisher, numbered(TOPIC, number, 64))?;
                crowd.await_answers(publisher..publisher + 1)
            })
        })?;
        *cost = millis(cpu) / QUARTER as f64;
    }
    run.report.show("CPU for each of the first 200, ms", costs[0]);
    run.report.at_most("CPU for each of the last 200, ms", costs[3], costs[0] * MAX_GROWTH);
    run.report.none("messages lost", crowd.await_messages(0..publisher, 4 * QUARTER)?);
    Ok(())
}

/// Here it is the messages that a tenth has fewer of.
pub(super) fn offline(run: &mut Run) -> Result<()> {
    const SESSIONS: u64 = 10_000;
    let messages = run.scale(2000);
    let caddis = queue_and_discard(&run.start(&Setup::stored())?, SESSIONS, messages)?;
    run.report.linear("message", caddis.queueing, messages);
    run.report.bystander(caddis.slowest);
    run.report.show("store, MiB", mebibytes(caddis.store));

    let name = "CPU against 3 times Mosquitto's, ms";
    match run.start_mosquitto().and_then(|peer| queue_and_discard(&peer, SESSIONS, messages)) {
        Ok(peer) => run.report.at_most(name, millis(caddis.total), 3.0 * millis(peer.total)),
        Err(error) => run.report.error(name, &error.context("Mosquitto")),
    }
    Ok(())
}

struct Costs {
    queueing: Duration,
    /// With the discarding.
    total: Duration,
    slowest: Duration,
    store: u64,
}

fn queue_and_discard(server: &Server, sessions: u64, messages: u64) -> Result<Costs> {
    const AT_ONCE: u64 = 500;
    let visit = |describe: &dyn Fn(u64) -> _| {
        (0..sessions).step_by(AT_ONCE as usize).try_for_each(|first| {
            server.crowd()?.join_all(first..first + AT_ONCE, describe).map(drop)
        })
    };
    // For 3.x sessions Mosquitto 2.0 searches for duplicates, which would make it a soft yardstick.
    let session = windowed("", 1000)?;
    visit(&|number| {
        let mut connect = session.clone();
        connect.client_id = device(number).client_id;
        (connect, Some(TOPIC.into()))
    })?;
    let mut publisher = server.client(clean("publisher"))?;
    let (queueing, while_queueing) =
        server.measure(|| publisher.fill(messages, false, |_| TOPIC.into())).context("queueing")?;
    let store = server.instance.store_size().unwrap_or(0);
    ensure!(missing_at(server, sessions - 1, messages)? == 0, "not every message was kept");

    let clean_start = |number| (clean(&device(number).client_id), None);
    let (discarding, while_discarding) =
        server.measure(|| visit(&clean_start)).context("discarding")?;
    let slowest = while_queueing.max(while_discarding);
    Ok(Costs { queueing, total: queueing + discarding, slowest, store })
}
