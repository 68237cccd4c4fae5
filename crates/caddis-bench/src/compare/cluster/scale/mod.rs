//! The `scale` command: what a cluster of several partitions costs.
//!
//! On few cores more nodes cannot raise the rate, so it measures each process under the same load.

mod growth;
mod storm;
mod testbed;
mod traffic;

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::report::{Goal, Report};
use crate::cli::ScaleArgs;
use crate::compare::broker::{self, Broker, Installed};
use crate::compare::wait::sleep;
use crate::{interrupt, trial};
use testbed::Testbed;

const PARTITIONS: usize = 12;
const MOST_NODES: usize = 4;
const MAX_IDLE_PERCENT: f64 = 5.0;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Part {
    /// The same paced loads on 1, 2 and 4 nodes.
    Spread,
    /// Pipelined messages between partitions, against one broker with storage.
    Crossing,
    /// A cluster with no clients.
    Idle,
    /// Ten times the sessions, filters and retained messages.
    Growth,
    /// 15,000 clients that connect at once, each with a filter of its own.
    Storm,
}

struct Run<'a> {
    args: &'a ScaleArgs,
    caddis: Installed,
    report: Report,
}

pub(crate) fn measure_scale(args: &ScaleArgs) -> Result<()> {
    interrupt::watch()?;
    trial::prepare(&[])?;
    let caddis = broker::find_one(Broker::Caddis, args.program.caddis.as_deref())?;
    let mut run = Run { args, caddis, report: Report::new(["measured", "base"], true) };
    let parts = if args.parts.is_empty() { Part::value_variants() } else { &args.parts };
    let outcome = parts.iter().try_for_each(|part| {
        let outcome = match part {
            Part::Spread => traffic::measure_spread(&mut run),
            Part::Crossing => traffic::measure_crossing(&mut run),
            Part::Idle => measure_idle(&mut run),
            Part::Growth => growth::measure(&mut run),
            Part::Storm => storm::measure(&mut run),
        };
        outcome.with_context(|| format!("{part:?}").to_lowercase())
    });
    interrupt::check()?;
    write!(
        io::stdout(),
        "Caddis {}, {PARTITIONS} partitions.\n\n{}",
        run.caddis.version,
        run.report
    )?;
    outcome.and_then(|()| run.report.conclude())
}

fn measure_idle(run: &mut Run) -> Result<()> {
    let usage = Testbed::with(&run.caddis, MOST_NODES, |testbed| {
        sleep(run.args.warm_up)?;
        testbed.measure(|| sleep(run.args.duration))
    })?;
    eprintln!("idle: {usage}");
    let percent = usage.total_cpu() / usage.seconds * 100.0;
    let name = format!("{MOST_NODES} idle nodes and NATS, % of a core");
    run.report.add(name, percent, None, Some(Goal::AtMost(MAX_IDLE_PERCENT)));
    Ok(())
}
