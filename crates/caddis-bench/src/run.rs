//! The `run` command.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::cli::RunArgs;
use crate::load::Layer;
use crate::scenario::{Cost, Twist};
use crate::table::{Table, figure, percentage};
use crate::trial::{self, Outcome, Target};
use crate::usage::CpuTime;

#[derive(Serialize)]
struct Report {
    address: SocketAddr,
    mqtt: String,
    scenarios: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    scenario: &'static str,
    unit: Cost,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(crate) fn execute(args: &RunArgs) -> Result<()> {
    trial::prepare(&args.scenarios)?;
    let target = Target { address: resolve(&args.address)?, layer: Layer::None, pid: args.pid };
    if let Some(pid) = args.pid {
        CpuTime::of(pid).with_context(|| format!("cannot measure process {pid}"))?;
    }

    let mut rows = Vec::new();
    for &scenario in &args.scenarios {
        ensure!(
            scenario.twist != Twist::Tls,
            "{} runs only under compare, which makes the certificate",
            scenario.name
        );
        let layer = if scenario.twist == Twist::WebSocket { Layer::WebSocket } else { Layer::None };
        let outcome = trial::run(scenario, &Target { layer, ..target.clone() }, &args.settings);
        if let Some(failure) = &outcome.failure {
            eprintln!("{}: {failure}", scenario.name);
        }
        rows.push(Row { scenario: scenario.name, unit: scenario.cost, outcome });
    }

    let failures = rows.iter().filter(|row| row.outcome.failure.is_some()).count();
    if args.json {
        let mqtt = args.settings.version.to_string();
        let report = Report { address: target.address, mqtt, scenarios: rows };
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        write!(io::stdout(), "{}", table(&rows))?;
    }
    ensure!(failures == 0, "{failures} of {} scenarios failed", args.scenarios.len());
    Ok(())
}

/// Prefers IPv4, because a broker on `localhost` often listens on that alone.
fn resolve(address: &str) -> Result<SocketAddr> {
    let found = address.to_socket_addrs().with_context(|| format!("cannot resolve {address}"))?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{address} has no address"))
}

fn table(rows: &[Row]) -> Table {
    let header = [
        "scenario",
        "cost",
        "unit",
        "deliveries/s",
        "lost",
        "doubled",
        "reordered",
        "broker busy",
        "generator busy",
    ];
    let rows = rows.iter().map(|Row { scenario, unit, outcome }| {
        vec![
            (*scenario).to_owned(),
            if outcome.failure.is_some() { "failed".to_owned() } else { figure(outcome.cost) },
            unit.unit().to_owned(),
            figure(outcome.deliveries_per_second),
            outcome.tally.lost.to_string(),
            outcome.tally.duplicates.to_string(),
            outcome.tally.reordered.to_string(),
            percentage(outcome.broker_busy),
            percentage(outcome.generator_busy),
        ]
    });
    Table { header: header.map(String::from).into(), rows: rows.collect() }
}
