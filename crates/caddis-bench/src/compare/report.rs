//! From rounds to medians and ratios.

use std::fmt;

use serde::Serialize;

use super::broker::{Broker, Installed};
use crate::cli::CompareArgs;
use crate::scenario::{Cost, Scenario};
use crate::stats::{median, ratio};
use crate::table::{ABSENT, Table, figure};
use crate::trial::Outcome;

#[derive(Serialize)]
pub(super) struct Report {
    mqtt: String,
    rounds: u16,
    seconds: f64,
    brokers: Vec<Installed>,
    scenarios: Vec<Comparison>,
}

impl Report {
    pub(super) fn new(
        args: &CompareArgs,
        brokers: Vec<Installed>,
        scenarios: Vec<Comparison>,
    ) -> Self {
        Self {
            mqtt: args.settings.version.to_string(),
            rounds: args.rounds,
            seconds: args.settings.duration.as_secs_f64(),
            brokers,
            scenarios,
        }
    }

    /// Each scenario that has a ratio, with its best peer.
    pub(super) fn ratios(&self) -> Vec<(&str, Broker, f64)> {
        self.scenarios
            .iter()
            .filter_map(|each| Some((each.scenario, each.best_peer?, each.ratio?)))
            .collect()
    }

    pub(super) fn failures(&self) -> usize {
        let series = self.scenarios.iter().flat_map(|comparison| &comparison.results);
        series.flat_map(|series| &series.rounds).filter(|round| round.failure.is_some()).count()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mqtt, rounds, seconds, brokers, scenarios } = self;
        let mut header = vec!["scenario".to_owned(), "unit".to_owned()];
        header.extend(brokers.iter().map(|found| format!("{} {}", found.broker, found.version)));
        header.push("ratio".to_owned());
        let table = Table { header, rows: scenarios.iter().map(Comparison::cells).collect() };
        writeln!(f, "{table}")?;
        writeln!(f, "MQTT {mqtt}, one core, median of {rounds} × {seconds} s. Lower is better.")?;
        writeln!(f, "The ratio is the best peer's cost over Caddis's, so above 1 Caddis leads.")?;
        scenarios.iter().filter_map(Comparison::syncs).try_for_each(|line| writeln!(f, "{line}"))
    }
}

/// All brokers under one scenario.
#[derive(Serialize)]
pub(super) struct Comparison {
    scenario: &'static str,
    unit: Cost,
    best_peer: Option<Broker>,
    ratio: Option<f64>,
    results: Vec<Series>,
}

impl Comparison {
    pub(super) fn new(scenario: Scenario, results: Vec<Series>) -> Self {
        let medians = || results.iter().filter_map(|series| Some((series.broker, series.median?)));
        let caddis = medians().find(|&(broker, _)| broker == Broker::Caddis);
        let best = medians()
            .filter(|&(broker, _)| broker != Broker::Caddis)
            .min_by(|(_, one), (_, other)| one.total_cmp(other));
        Self {
            scenario: scenario.name,
            unit: scenario.cost,
            best_peer: best.map(|(broker, _)| broker),
            ratio: best.zip(caddis).and_then(|((_, peer), (_, own))| ratio(peer, own)),
            results,
        }
    }

    /// Shows that the figure for storage comes with real syncs.
    fn syncs(&self) -> Option<String> {
        let rounds = || {
            self.results
                .iter()
                .flat_map(|series| &series.rounds)
                .filter_map(|round| Some((round.syncs?, round.tally.delivered)))
        };
        let count: u64 = rounds().map(|(syncs, _)| syncs.count).sum();
        let per_sync = |total: u64| ratio(total as f64, count as f64);
        let micros = per_sync(rounds().map(|(syncs, _)| syncs.micros).sum())?;
        let deliveries = per_sync(rounds().map(|(_, delivered)| delivered).sum())?;
        Some(format!(
            "In {}, Caddis synced {count} times: once for {deliveries:.0} deliveries, and the disk took {micros:.0} µs over each.",
            self.scenario
        ))
    }

    fn cells(&self) -> Vec<String> {
        let mut cells = vec![self.scenario.to_owned(), self.unit.unit().to_owned()];
        cells.extend(self.results.iter().map(|series| match series.median {
            Some(median) => figure(Some(median)),
            None if series.rounds.is_empty() => ABSENT.to_owned(),
            None => "failed".to_owned(),
        }));
        cells.push(self.ratio.map_or_else(|| ABSENT.to_owned(), |ratio| format!("{ratio:.2}")));
        cells
    }
}

/// One broker's rounds of one scenario.
#[derive(Serialize)]
pub(super) struct Series {
    broker: Broker,
    /// Absent if any round failed.
    median: Option<f64>,
    rounds: Vec<Outcome>,
}

impl Series {
    pub(super) fn new(broker: Broker, rounds: Vec<Outcome>) -> Self {
        let costs: Option<_> = rounds.iter().map(|round| round.cost).collect();
        Self { broker, median: costs.and_then(median), rounds }
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;
    use crate::scenario::SCENARIOS;

    fn round(cost: f64) -> Outcome {
        Outcome { cost: Some(cost), ..Outcome::default() }
    }

    fn series(broker: Broker, costs: &[f64]) -> Series {
        Series::new(broker, costs.iter().copied().map(round).collect())
    }

    fn lossy(broker: Broker) -> Series {
        Series::new(broker, vec![round(0.1), Outcome::failed(&anyhow!("1 lost")), round(0.1)])
    }

    fn compared<const N: usize>(results: [Series; N]) -> Comparison {
        Comparison::new(SCENARIOS[0], results.into())
    }

    #[test]
    fn ratio_is_the_lowest_median_of_a_peer_over_that_of_caddis() {
        let comparison = compared([
            series(Broker::Caddis, &[9.0, 0.5, 0.4]),
            series(Broker::Flashmq, &[0.1, 3.0, 3.0]),
            series(Broker::Rumqttd, &[2.0, 1.0, 7.0]),
        ]);
        assert_eq!((comparison.best_peer, comparison.ratio), (Some(Broker::Rumqttd), Some(4.0)));
    }

    #[test]
    fn ratio_is_below_one_when_a_peer_wins() {
        let comparison =
            compared([series(Broker::Caddis, &[4.0]), series(Broker::Mosquitto, &[3.0])]);
        assert_eq!(comparison.ratio, Some(0.75));
    }

    #[test]
    fn one_failed_round_puts_a_peer_out_of_the_running() {
        let comparison = compared([
            series(Broker::Caddis, &[1.0]),
            lossy(Broker::Flashmq),
            series(Broker::Mosquitto, &[3.0]),
        ]);
        assert_eq!(comparison.cells()[2..], ["1.00", "failed", "3.00", "3.00"]);
    }

    #[test]
    fn ratio_needs_both_caddis_and_a_peer() {
        let peer = || series(Broker::Flashmq, &[1.0]);
        assert_eq!(compared([peer()]).ratio, None);
        assert_eq!(compared([series(Broker::Caddis, &[1.0])]).ratio, None);
        assert_eq!(compared([lossy(Broker::Caddis), peer()]).ratio, None);
    }
}
