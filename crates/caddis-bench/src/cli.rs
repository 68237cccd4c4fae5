//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use caddis_codec::Version;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, ValueEnum};

use crate::compare::{Broker, Case, Part, Size};
use crate::scenario::{SCENARIOS, Scenario};

/// Measures MQTT brokers.
#[derive(Parser)]
#[command(name = "caddis-bench", version)]
pub(crate) enum Command {
    /// Puts load on a broker that is already running.
    Run(RunArgs),
    /// Starts Caddis and its peers in turn on one core, and compares their costs.
    Compare(CompareArgs),
    /// Queues messages in Caddis for an offline session, kills it, and drains them after a restart.
    Backlog(BacklogArgs),
    /// Times the admin API of a Caddis that has many clients and retained messages.
    Pages(PagesArgs),
    /// Measures Caddis at one size and at ten times that.
    Growth(Program),
    /// Puts Caddis under mixed and unruly load for a long time, and checks every message.
    Soak(SoakArgs),
    /// Puts Caddis through crashes, full disks and crowds, and checks each figure against a limit.
    Strain(StrainArgs),
    /// Starts three NATS servers and three nodes, and measures the cluster against NATS itself.
    Cluster(ClusterArgs),
    /// Measures what 12 partitions cost on 1, 2 and 4 nodes, and as their contents grow tenfold.
    Scale(ScaleArgs),
    #[command(hide = true)]
    Launch(LaunchArgs),
}

#[derive(Args)]
pub(crate) struct RunArgs {
    /// What to run.
    #[arg(required = true, value_name = "SCENARIO")]
    pub(crate) scenarios: Vec<Scenario>,
    /// Where the broker listens.
    #[arg(long, default_value = "127.0.0.1:1883", value_name = "HOST:PORT")]
    pub(crate) address: String,
    /// The broker's process, to measure its CPU time and memory (Linux only).
    #[arg(long)]
    pub(crate) pid: Option<u32>,
    #[command(flatten)]
    pub(crate) settings: Settings,
    /// Prints JSON in place of the table.
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct CompareArgs {
    /// What to run [default: all].
    #[arg(value_name = "SCENARIO")]
    pub(crate) scenarios: Vec<Scenario>,
    /// Which brokers to run, separated by commas [default: all that are found].
    #[arg(long, value_delimiter = ',')]
    pub(crate) brokers: Vec<Broker>,
    #[command(flatten)]
    pub(crate) program: Program,
    /// How many times each broker runs each scenario.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    pub(crate) rounds: u16,
    #[command(flatten)]
    pub(crate) settings: Settings,
    /// Also draws the ratios, as SVG.
    #[arg(long, value_name = "FILE")]
    pub(crate) chart: Option<PathBuf>,
    /// Prints JSON, with every round, in place of the table.
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct BacklogArgs {
    /// How many messages of 200 bytes to queue.
    #[arg(long, default_value_t = 1_000_000)]
    pub(crate) messages: u64,
    #[command(flatten)]
    pub(crate) program: Program,
}

#[derive(Args)]
pub(crate) struct PagesArgs {
    /// How many clients to connect, each with one subscription.
    #[arg(long, default_value_t = 15_000)]
    pub(crate) clients: u32,
    /// How many messages of 200 bytes to retain.
    #[arg(long, default_value_t = 1_000_000)]
    pub(crate) retained: u64,
    #[command(flatten)]
    pub(crate) program: Program,
}

#[derive(Args)]
pub(crate) struct SoakArgs {
    /// How long it runs. From two minutes on, memory, files and the store must also level off.
    #[arg(long, default_value = "20m", value_parser = parse_span, value_name = "TIME")]
    pub(crate) duration: Duration,
    /// Decides what each client does, though not when.
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,
    #[command(flatten)]
    pub(crate) program: Program,
}

#[derive(Args)]
pub(crate) struct StrainArgs {
    /// What to run [default: all].
    #[arg(value_name = "CASE")]
    pub(crate) cases: Vec<Case>,
    /// Runs one size only, which leaves out the check that costs are linear [default: both].
    #[arg(long)]
    pub(crate) size: Option<Size>,
    #[command(flatten)]
    pub(crate) program: Program,
}

#[derive(Args)]
pub(crate) struct ClusterArgs {
    /// The one-way delay from a node to NATS, and between its servers. Targets are then only shown.
    #[arg(long, value_parser = parse_span, value_name = "TIME")]
    pub(crate) delay: Option<Duration>,
    /// How many times each rate is measured.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    pub(crate) rounds: u16,
    /// How long each load runs before measuring starts.
    #[arg(long, default_value = "1s", value_parser = parse_span, value_name = "TIME")]
    pub(crate) warm_up: Duration,
    /// How long to measure each rate in a round, and each latency in all.
    #[arg(long, default_value = "3s", value_parser = parse_span, value_name = "TIME")]
    pub(crate) duration: Duration,
    #[command(flatten)]
    pub(crate) program: Program,
}

#[derive(Args)]
pub(crate) struct ScaleArgs {
    /// What to measure [default: all].
    #[arg(value_name = "PART")]
    pub(crate) parts: Vec<Part>,
    /// How long each load runs before measuring starts.
    #[arg(long, default_value = "2s", value_parser = parse_span, value_name = "TIME")]
    pub(crate) warm_up: Duration,
    /// How long to measure each load.
    #[arg(long, default_value = "10s", value_parser = parse_span, value_name = "TIME")]
    pub(crate) duration: Duration,
    #[command(flatten)]
    pub(crate) program: Program,
}

#[derive(Args)]
pub(crate) struct Program {
    /// The Caddis executable [default: the one beside this program, or else on PATH].
    #[arg(long, value_name = "PATH")]
    pub(crate) caddis: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct LaunchArgs {
    #[arg(long = "core")]
    pub(crate) cores: Vec<usize>,
    #[arg(long)]
    pub(crate) max_files: Option<u64>,
    pub(crate) program: PathBuf,
    #[arg(last = true)]
    pub(crate) arguments: Vec<OsString>,
}

/// What holds for every trial of one invocation.
#[derive(Args)]
pub(crate) struct Settings {
    /// The version of MQTT to speak.
    #[arg(long = "mqtt", default_value = "3.1.1", value_parser = version_parser())]
    pub(crate) version: Version,
    /// How long the load runs before measuring starts.
    #[arg(long, default_value = "1s", value_parser = parse_span, value_name = "TIME")]
    pub(crate) warm_up: Duration,
    /// How long to measure.
    #[arg(long, default_value = "3s", value_parser = parse_span, value_name = "TIME")]
    pub(crate) duration: Duration,
    /// How long to wait for the last messages before counting them as lost.
    #[arg(long, default_value = "5s", value_parser = parse_span, value_name = "TIME")]
    pub(crate) drain: Duration,
}

impl ValueEnum for Scenario {
    fn value_variants<'a>() -> &'a [Self] {
        &SCENARIOS
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name).help(self.to_string()))
    }
}

fn version_parser() -> impl TypedValueParser<Value = Version> {
    PossibleValuesParser::new([PossibleValue::new("3.1.1"), PossibleValue::new("5.0").alias("5")])
        .map(|name| if name == "3.1.1" { Version::V3_1_1 } else { Version::V5 })
}

fn parse_span(text: &str) -> Result<Duration, String> {
    // The clients send no pings, so a whole trial has to fit into their keepalive of 18 hours.
    const LONGEST: Duration = Duration::from_secs(4 * 60 * 60);
    let span = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if span > LONGEST {
        return Err(format!("the limit is {}", humantime::format_duration(LONGEST)));
    }
    Ok(span)
}
