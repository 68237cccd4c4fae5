//! The `compare` command.

mod backlog;
mod broker;
mod chart;
mod client;
mod cluster;
mod crowd;
mod growth;
mod http;
mod instance;
mod pages;
mod pinning;
mod probe;
mod report;
mod setup;
mod soak;
mod strain;
mod wait;

use std::io::{self, Write};

use anyhow::{Result, ensure};

use crate::cli::{CompareArgs, Settings};
use crate::interrupt;
use crate::scenario::{SCENARIOS, Scenario, Twist};
use crate::table::figure;
use crate::trial::{self, Outcome};
pub(crate) use backlog::measure_backlog;
pub(crate) use broker::Broker;
use broker::Installed;
pub(crate) use cluster::{Part, measure_cluster, measure_scale};
pub(crate) use growth::measure_growth;
use instance::Instance;
pub(crate) use pages::measure_pages;
pub(crate) use pinning::become_broker;
use report::{Comparison, Report, Series};
pub(crate) use soak::soak;
pub(crate) use strain::{Case, Size, strain};

pub(crate) fn execute(args: &CompareArgs) -> Result<()> {
    let scenarios = if args.scenarios.is_empty() { &SCENARIOS[..] } else { &args.scenarios };
    trial::prepare(scenarios)?;
    interrupt::watch()?;
    let brokers = broker::find(&args.brokers, args.program.caddis.as_deref())?;
    let cores = pinning::divide_cores()?;

    let comparisons = scenarios
        .iter()
        .map(|&scenario| compare(scenario, &brokers, cores, args))
        .collect::<Result<_>>()?;
    let report = Report::new(args, brokers, comparisons);
    if let Some(path) = &args.chart {
        std::fs::write(path, chart::draw(&report.ratios()))?;
    }
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    let failures = report.failures();
    ensure!(failures == 0, "{failures} of the trials failed");
    Ok(())
}

fn compare(
    scenario: Scenario,
    brokers: &[Installed],
    cores: [usize; 2],
    args: &CompareArgs,
) -> Result<Comparison> {
    let mut outcomes: Vec<Vec<Outcome>> = brokers.iter().map(|_| Vec::new()).collect();
    for round in 1..=args.rounds {
        for index in running_order(round, brokers.len())
            .filter(|&index| setup::can_run(brokers[index].broker, scenario))
        {
            let outcome = run_fresh(scenario, &brokers[index], cores, &args.settings);
            interrupt::check()?;
            let result = match &outcome.failure {
                Some(failure) => format!("failed: {failure}"),
                None => format!("{} {}", figure(outcome.cost), scenario.cost.unit()),
            };
            eprintln!("{}, round {round}, {}: {result}", scenario.name, brokers[index].broker);
            outcomes[index].push(outcome);
        }
    }
    let series = brokers.iter().zip(outcomes);
    let series = series.map(|(installed, rounds)| Series::new(installed.broker, rounds));
    Ok(Comparison::new(scenario, series.collect()))
}

fn run_fresh(
    scenario: Scenario,
    broker: &Installed,
    cores: [usize; 2],
    settings: &Settings,
) -> Outcome {
    let run = || {
        let cores = &cores[..if scenario.twist == Twist::TwoWorkers { 2 } else { 1 }];
        let version = scenario.version(settings.version);
        let mut instance = Instance::start(broker, cores, version, scenario.twist, &[])?;
        let outcome = trial::run(scenario, &instance.target(), settings);
        let has_store = scenario.twist == Twist::Storage && broker.broker == Broker::Caddis;
        Ok(Outcome {
            syncs: has_store.then(|| instance.stop_and_read_syncs()).transpose()?,
            ..outcome
        })
    };
    run().unwrap_or_else(|error| Outcome::failed(&error))
}

/// Every other round runs backwards, so that a machine whose speed drifts favours nobody.
fn running_order(round: u16, brokers: usize) -> impl Iterator<Item = usize> {
    (0..brokers).map(move |place| if round % 2 == 1 { place } else { brokers - 1 - place })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_alternate_in_direction() {
        let order = |round| running_order(round, 3).collect::<Vec<_>>();
        assert_eq!([order(1), order(2), order(3)], [[0, 1, 2], [2, 1, 0], [0, 1, 2]]);
    }
}
