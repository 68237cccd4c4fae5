//! What sessions, filters and retained messages cost, at one number and at ten times that.

use std::ops::Range;

use anyhow::{Context, Result};
use caddis_codec::Publish;

use super::testbed::{Testbed, Usage};
use super::traffic::cost_of_pairs;
use super::{MOST_NODES, Run};
use crate::compare::cluster::report::Goal;
use crate::compare::crowd::packets::{device, inbox, numbered, subscribe};
use crate::compare::wait::sleep;
use crate::stats::mebibytes;

const FACTOR: u64 = 10;
/// How many clients are connected at a time.
const CROWD: u64 = 1_000;
const FILTERS_EACH: u64 = 20;

struct Kind {
    name: &'static str,
    count: u64,
    add: fn(&Testbed, u64) -> Result<()>,
}

const KINDS: [Kind; 3] = [
    Kind { name: "sessions", count: 10_000, add: add_sessions },
    Kind { name: "filters", count: 20_000, add: add_filters },
    Kind { name: "retained messages", count: 10_000, add: add_retained },
];

struct Costs {
    /// Of adding them.
    usage: Usage,
    /// Of the same traffic, while they are there.
    micros_per_delivery: f64,
}

pub(super) fn measure(run: &mut Run) -> Result<()> {
    for kind in KINDS {
        let many = kind.count * FACTOR;
        let (small, large) = (fill(run, &kind, kind.count)?, fill(run, &kind, many)?);
        let mut compare = |unit, figure: fn(&Costs) -> f64, goal| {
            let name = format!("{many} {} and a tenth of them, {unit}", kind.name);
            run.report.add(name, figure(&large), Some(figure(&small)), goal);
        };
        let goal = Some(Goal::AtMost(FACTOR as f64));
        compare("MiB on all nodes", |costs| mebibytes(costs.usage.nodes_bytes()), goal);
        compare("µs/delivery on all nodes", |costs| costs.micros_per_delivery, goal);
        // The smaller number ends before the first fold and checkpoint, which the larger pays for.
        compare("s of CPU to add, with NATS", |costs| costs.usage.total_cpu(), None);
        let more = large.usage.nodes_bytes().saturating_sub(small.usage.nodes_bytes());
        let each = more as f64 / (many - kind.count) as f64;
        run.report.add(format!("further {}, bytes each on all nodes", kind.name), each, None, None);
    }
    Ok(())
}

fn fill(run: &Run, kind: &Kind, count: u64) -> Result<Costs> {
    Testbed::with(&run.caddis, MOST_NODES, |testbed| {
        // The standbys catch up after the last acknowledgement.
        let usage = testbed
            .measure(|| (kind.add)(testbed, count).and_then(|()| sleep(run.args.warm_up)))?;
        eprintln!("adding {count} {}: {usage}", kind.name);
        Ok(Costs { usage, micros_per_delivery: cost_of_pairs(run, testbed)? })
    })
    .with_context(|| format!("{count} {}", kind.name))
}

fn in_crowds(count: u64) -> impl Iterator<Item = Range<u64>> {
    (0..count).step_by(CROWD as usize).map(move |first| first..count.min(first + CROWD))
}

fn add_sessions(testbed: &Testbed, count: u64) -> Result<()> {
    in_crowds(count).try_for_each(|numbers| {
        let mut crowd = testbed.crowd()?;
        for number in numbers {
            crowd.connect(device(number))?;
        }
        crowd.await_answers(0..crowd.members.len())
    })
}

fn add_filters(testbed: &Testbed, count: u64) -> Result<()> {
    in_crowds(count / FILTERS_EACH).try_for_each(|clients| {
        let mut crowd = testbed.crowd()?;
        for client in clients {
            let filters = (0..FILTERS_EACH).map(|leaf| format!("{}/{leaf}/#", inbox(client)));
            let index = crowd.connect(device(client))?;
            crowd.request(index, &subscribe(filters.collect()))?;
        }
        crowd.await_answers(0..crowd.members.len())
    })
}

fn add_retained(testbed: &Testbed, count: u64) -> Result<()> {
    let state =
        |number| Publish { retain: true, ..numbered(format!("state/{number}"), number, 64) };
    in_crowds(count).try_for_each(|numbers| {
        let count = numbers.end - numbers.start;
        testbed.crowd()?.publish_all(count, |number| state(numbers.start + number))
    })
}
