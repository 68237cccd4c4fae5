//! One subscriber with every packet id in use.

use std::time::Duration;

use anyhow::Result;
use caddis_codec::Packet;

use crate::compare::crowd::Crowd;
use crate::compare::crowd::packets::{numbered, persistent};
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Setup, memory_limit};
use crate::usage::CpuTime;

const TOPIC: &str = "orders";
/// The subscriber is the first member of its crowd.
const SUBSCRIBER: usize = 0;
/// Acknowledgements go in steps, so that the broker has to save the states between.
const STEP: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    InOrder,
    InReverse,
    AfterKill,
}

pub(super) fn max_inflight(run: &mut Run) -> Result<()> {
    let (count, budget) = (run.scale(u16::MAX.into()), run.budget(64));
    let setup = Setup::stored().budget(budget).set("CADDIS_LIMITS__MAX_INFLIGHT", u16::MAX);
    let (mut peak, mut slowest, mut faults) = (0, Duration::ZERO, 0);
    for (name, ending) in [
        ("message acked in order", Ending::InOrder),
        ("message acked in reverse", Ending::InReverse),
        ("message resumed", Ending::AfterKill),
    ] {
        let mut server = run.start(&setup)?;
        let mut crowd = server.crowd()?;
        crowd.holds_acks = true;
        crowd.join(persistent("subscriber"), Some(TOPIC))?;
        let (mut cpu, wait) = server.measure(|| {
            crowd.publish_all(count, |number| numbered(TOPIC, number, 64))?;
            faults += take(&mut crowd, count)?;
            match ending {
                Ending::InOrder => {}
                Ending::InReverse => {
                    crowd.members[SUBSCRIBER].unacknowledged.make_contiguous().reverse()
                }
                Ending::AfterKill => return Ok(()),
            }
            acknowledge(&mut crowd)
        })?;
        (peak, slowest) = (peak.max(server.peak()?), slowest.max(wait));

        if ending == Ending::AfterKill {
            server.restart()?;
            let mut crowd = server.crowd()?;
            crowd.holds_acks = true;
            let (_, wait) = server.measure(|| {
                crowd.connect(persistent("subscriber"))?;
                faults += take(&mut crowd, count)?;
                acknowledge(&mut crowd)
            })?;
            // All that the new process has spent, since reading the store is part of resuming.
            cpu = CpuTime::of(server.pid())?.total();
            (peak, slowest) = (peak.max(server.peak()?), slowest.max(wait));
        }
        run.report.linear(name, cpu, count);
    }
    run.report.memory("peak", peak, memory_limit(budget, 3));
    run.report.none("messages not in flight or out of order", faults);
    run.report.bystander(slowest);
    Ok(())
}

/// Gives how many messages did not come, or came out of order.
fn take(crowd: &mut Crowd, count: u64) -> Result<u64> {
    let missing = crowd.await_messages(SUBSCRIBER..SUBSCRIBER + 1, count)?;
    Ok(missing + crowd.members[SUBSCRIBER].out_of_order)
}

fn acknowledge(crowd: &mut Crowd) -> Result<()> {
    while !crowd.members[SUBSCRIBER].unacknowledged.is_empty() {
        crowd.acknowledge(SUBSCRIBER, STEP);
        crowd.request(SUBSCRIBER, &Packet::PingReq)?;
        crowd.await_answers(SUBSCRIBER..SUBSCRIBER + 1)?;
        crowd.serve()?;
    }
    Ok(())
}
