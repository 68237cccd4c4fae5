//! More on disk than the memory budget could hold.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use crate::compare::crowd::Crowd;
use crate::compare::crowd::PATIENCE;
use crate::compare::crowd::packets::{device, inbox, numbered};
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Server, Setup, memory_limit};
use crate::usage::reset_peak;

const BUDGET_MIB: u64 = 64;

/// A queue for each client, with messages of its own.
struct Backlogs {
    clients: u64,
    each: u64,
    length: usize,
}

impl Backlogs {
    fn start(&self, run: &Run) -> Result<Server> {
        let server = run.start(&Setup::stored().budget(run.budget(BUDGET_MIB)))?;
        subscribe(&mut server.crowd()?, 0..self.clients)?;
        Ok(server)
    }

    fn fill(&self, crowd: &mut Crowd) -> Result<()> {
        let Self { clients, each, length } = *self;
        crowd.publish_all(clients * each, |sent| numbered(inbox(sent / each), sent % each, length))
    }

    fn memory_limit(&self, run: &Run) -> u64 {
        memory_limit(run.budget(BUDGET_MIB), self.clients)
    }

    fn drain(&self, crowd: &mut Crowd) -> Result<u64> {
        crowd.release_acks();
        let missing = crowd.await_messages(0..self.clients as usize, self.each)?;
        Ok(missing + crowd.members.iter().map(|member| member.out_of_order).sum::<u64>())
    }
}

fn subscribe(crowd: &mut Crowd, devices: Range<u64>) -> Result<()> {
    crowd.join_all(devices, |number| (device(number), Some(inbox(number)))).map(drop)
}

/// They all connect before any acknowledges, as they would over a real network.
fn resume(server: &Server, devices: Range<u64>) -> Result<Crowd> {
    let mut crowd = server.crowd()?;
    crowd.holds_acks = true;
    devices.into_iter().try_for_each(|number| crowd.connect(device(number)).map(drop))?;
    Ok(crowd)
}

/// Reads until the broker sends no more without acknowledgements.
fn take_all(crowd: &mut Crowd) -> Result<()> {
    let everybody = 0..crowd.members.len();
    crowd.await_answers(everybody.clone())?;
    loop {
        let before = crowd.received(everybody.clone());
        crowd.serve_for(Duration::from_millis(500))?;
        if crowd.received(everybody.clone()) == before {
            return Ok(());
        }
    }
}

pub(super) fn large(run: &mut Run) -> Result<()> {
    let backlogs = Backlogs { clients: run.connections(400)?, each: 1000, length: 1000 };
    let server = backlogs.start(run)?;
    backlogs.fill(&mut server.crowd()?)?;

    let mut crowd = resume(&server, 0..backlogs.clients)?;
    take_all(&mut crowd)?;
    let (refused, refuses_all) = server.refused_newcomers();
    run.report.none("newcomers refused", refused);
    run.report
        .holds("healthy only if it admits", !(refuses_all && server.claims_health(run.caddis)?));
    let missing = backlogs.drain(&mut crowd);
    run.report.memory("peak", server.peak()?, backlogs.memory_limit(run));
    run.report.none("messages lost or out of order", missing?);
    Ok(())
}

pub(super) fn many(run: &mut Run) -> Result<()> {
    let backlogs = Backlogs { clients: run.connections(10_000)?, each: 50, length: 400 };
    let server = backlogs.start(run)?;
    backlogs.fill(&mut server.crowd()?)?;

    let (mut missing, mut connected) = (0, None);
    let measured = server.measure(|| {
        missing = backlogs.drain(connected.insert(resume(&server, 0..backlogs.clients)?))?;
        Ok(())
    });
    run.report.memory("peak", server.peak()?, backlogs.memory_limit(run));
    let (cpu, slowest) = measured?;
    run.report.none("messages lost or out of order", missing);
    run.report.linear("message", cpu, backlogs.clients * backlogs.each);
    run.report.bystander(slowest);
    Ok(())
}

/// Half of the clients are offline, and the others take messages and never acknowledge.
pub(super) fn large_store(run: &mut Run) -> Result<()> {
    let backlogs = Backlogs { clients: run.connections(200)?, each: 340, length: 10_000 };
    let (limit, holders) = (backlogs.memory_limit(run), backlogs.clients / 2..backlogs.clients);
    let mut server = backlogs.start(run)?;
    let mut crowd = resume(&server, holders.clone())?;
    let filled = backlogs.fill(&mut crowd).and_then(|()| take_all(&mut crowd));
    run.report.memory("peak while it fills", server.peak()?, limit);
    if let Err(error) = &filled {
        run.report.error("messages are accepted", error);
        run.report.append_to_note(&server.instance.last_output());
    }

    server.restart()?;
    server.settle()?;
    run.report.memory("peak at the start after a kill", server.peak()?, limit);

    reset_peak(server.pid())?;
    let mut crowd = resume(&server, holders)?;
    take_all(&mut crowd)?;
    let (time, peak) = server.stop(PATIENCE)?;
    run.report.memory("peak at the return and shutdown", peak, limit);
    run.report.in_time("exits", time, Duration::from_secs(3));

    if filled.is_ok() {
        server.restart()?;
        let missing = backlogs.drain(&mut resume(&server, 0..backlogs.clients)?)?;
        run.report.none("messages lost or out of order", missing);
    }
    Ok(())
}
