//! Clients that all watch each other's wills, so that their end is the square of their number.

use std::time::Duration;

use anyhow::Result;

use crate::compare::crowd::Crowd;
use crate::compare::crowd::packets::{device, with_will};
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Server, Setup};

const CLIENTS: u64 = 5000;
const BUDGET_MIB: u64 = 64;
/// How many subscribers are checked for every will.
const SAMPLE: u64 = 20;

pub(super) fn after_crash(run: &mut Run) -> Result<()> {
    let (mut server, _connected) = gather(run)?;
    restart_and_check(run, &mut server)
}

pub(super) fn at_shutdown(run: &mut Run) -> Result<()> {
    // They acknowledge nothing, so wills that were sent to them now have to come again.
    let (mut server, _connected) = gather(run)?;
    let (time, _) = server.stop(Duration::from_secs(20))?;
    run.report.in_time("exits", time, Duration::from_secs(3));
    restart_and_check(run, &mut server)
}

fn gather(run: &Run) -> Result<(Server, Crowd)> {
    let server = run.start(&Setup::stored().budget(run.budget(BUDGET_MIB)))?;
    let mut crowd = server.crowd()?;
    crowd.join_all(0..run.connections(CLIENTS)?, |number| {
        (with_will(device(number), &format!("status/{number}"), number), Some("status/+".into()))
    })?;
    Ok((server, crowd))
}

fn restart_and_check(run: &mut Run, server: &mut Server) -> Result<()> {
    let time = server.restart_until(Server::serves_newcomer)?;
    run.report.in_time("serves again", time, Duration::from_secs(5));
    let (clients, mut crowd) = (run.scale(CLIENTS), server.crowd()?);
    for place in 0..SAMPLE {
        crowd.connect(device(place * (clients - 1) / (SAMPLE - 1)))?;
    }
    let missing = crowd.await_messages(0..SAMPLE as usize, clients);
    run.report.memory("peak after the start", server.peak()?, 2 * run.budget(BUDGET_MIB));
    run.report.none(&format!("wills missing at {SAMPLE} subscribers"), missing?);
    Ok(())
}
