//! What sessions, filters and retained messages cost, at one number and at ten times that.

use std::ops::Range;

use anyhow::{Context, Result};
use caddis_codec::Publish;

use super::testbed::{Testbed, Usage};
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
    /// Adds the ones with these numbers.
    add: fn(&Testbed, Range<u64>) -> Result<()>,
}

const KINDS: [Kind; 3] = [
    Kind { name: "sessions", count: 10_000, add: add_sessions },
    Kind { name: "filters", count: 20_000, add: add_filters },
    Kind { name: "retained messages", count: 10_000, add: add_retained },
];

pub(super) fn measure(run: &mut Run) -> Result<()> {
    for kind in KINDS {
        let many = kind.count * FACTOR;
        let (small, large) = (fill(run, &kind, kind.count)?, fill(run, &kind, many)?);
        let name = |unit| format!("{many} {} and a tenth of them, {unit}", kind.name);
        let goal = Some(Goal::AtMost(FACTOR as f64));
        let (bytes, fewer_bytes) = (large.nodes_bytes(), small.nodes_bytes());
        let report = &mut run.report;
        report.add(name("s of CPU with NATS"), large.total_cpu(), Some(small.total_cpu()), goal);
        report.add(name("MiB on all nodes"), mebibytes(bytes), Some(mebibytes(fewer_bytes)), goal);
        let each = bytes.saturating_sub(fewer_bytes) as f64 / (many - kind.count) as f64;
        report.add(format!("further {}, bytes each on all nodes", kind.name), each, None, None);
    }
    Ok(())
}

fn fill(run: &Run, kind: &Kind, count: u64) -> Result<Usage> {
    let usage = Testbed::with(&run.caddis, MOST_NODES, |testbed| {
        // The standbys and the tables catch up after the last acknowledgement.
        testbed.measure(|| (kind.add)(testbed, 0..count).and_then(|()| sleep(run.args.warm_up)))
    });
    let usage = usage.with_context(|| format!("{count} {}", kind.name))?;
    eprintln!("{count} {}: {usage}", kind.name);
    Ok(usage)
}

fn in_crowds(numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    numbers.clone().step_by(CROWD as usize).map(move |first| first..numbers.end.min(first + CROWD))
}

fn add_sessions(testbed: &Testbed, numbers: Range<u64>) -> Result<()> {
    in_crowds(numbers).try_for_each(|numbers| {
        let mut crowd = testbed.crowd()?;
        for number in numbers {
            crowd.connect(device(number))?;
        }
        crowd.await_answers(0..crowd.members.len())
    })
}

fn add_filters(testbed: &Testbed, numbers: Range<u64>) -> Result<()> {
    in_crowds(numbers.start / FILTERS_EACH..numbers.end / FILTERS_EACH).try_for_each(|clients| {
        let mut crowd = testbed.crowd()?;
        for client in clients {
            let filters = (0..FILTERS_EACH).map(|leaf| format!("{}/{leaf}/#", inbox(client)));
            let index = crowd.connect(device(client))?;
            crowd.request(index, &subscribe(filters.collect()))?;
        }
        crowd.await_answers(0..crowd.members.len())
    })
}

fn add_retained(testbed: &Testbed, numbers: Range<u64>) -> Result<()> {
    let state =
        |number| Publish { retain: true, ..numbered(format!("state/{number}"), number, 64) };
    in_crowds(numbers).try_for_each(|numbers| {
        let count = numbers.end - numbers.start;
        testbed.crowd()?.publish_all(count, |number| state(numbers.start + number))
    })
}
