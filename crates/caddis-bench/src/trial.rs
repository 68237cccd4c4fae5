//! One measurement: one scenario against one broker.

use std::net::SocketAddr;
use std::process;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::cli::Settings;
use crate::load::{Generator, Layer, Tally};
use crate::scenario::{Cost, Scenario};
use crate::stats::{median, ratio};
use crate::usage::{CpuTime, resident_bytes};

/// The broker under load.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) address: SocketAddr,
    pub(crate) layer: Layer,
    pub(crate) pid: Option<u32>,
}

/// What a trial found. A figure that could not be measured is absent.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Outcome {
    /// In the unit of the scenario, and absent after a failure.
    pub(crate) cost: Option<f64>,
    pub(crate) deliveries_per_second: Option<f64>,
    /// CPU time as a share of one core, which shows the side that set the pace.
    pub(crate) broker_busy: Option<f64>,
    pub(crate) generator_busy: Option<f64>,
    /// Warm-up included, since a fault counts whenever it happens.
    pub(crate) tally: Tally,
    pub(crate) syncs: Option<Syncs>,
    pub(crate) failure: Option<String>,
}

/// What Caddis says of its store when it stops, warm-up included.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Syncs {
    pub(crate) count: u64,
    /// The time spent in the system call, all together.
    pub(crate) micros: u64,
}

impl Outcome {
    pub(crate) fn failed(error: &anyhow::Error) -> Self {
        Self { failure: Some(format!("{error:#}")), ..Self::default() }
    }
}

/// Raises the limit on open files, for this process and the brokers that it starts.
pub(crate) fn prepare(scenarios: &[Scenario]) -> Result<()> {
    const FILES_BESIDE_CLIENTS: u64 = 64;
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, which loads a broker too lightly. Use --release.");
    }
    let limit = rlimit::increase_nofile_limit(u64::MAX).context("cannot raise the file limit")?;
    for scenario in scenarios {
        let (name, needed) =
            (scenario.name, scenario.topology.clients() as u64 + FILES_BESIDE_CLIENTS);
        ensure!(needed <= limit, "{name} needs {needed} open files, and the hard limit is {limit}");
    }
    Ok(())
}

pub(crate) fn run(scenario: Scenario, target: &Target, settings: &Settings) -> Outcome {
    let mut generator =
        match Generator::new(scenario, target.clone(), scenario.version(settings.version)) {
            Ok(generator) => generator,
            Err(error) => return Outcome::failed(&error),
        };
    let measured = match scenario.cost {
        Cost::MemoryPerClient => measure_idle(&mut generator, scenario, target, settings),
        Cost::CpuPerDelivery | Cost::MedianLatency | Cost::TimePerDelivery => generator
            .connect(scenario.topology.clients())
            .and_then(|()| measure_traffic(&mut generator, scenario, target, settings)),
    };
    Outcome { tally: generator.tally(), ..measured.unwrap_or_else(|error| Outcome::failed(&error)) }
}

fn measure_idle(
    generator: &mut Generator,
    scenario: Scenario,
    target: &Target,
    settings: &Settings,
) -> Result<Outcome> {
    // The first client pays for whatever the broker sets up only once.
    generator.connect(1)?;
    let before = target.pid.map(resident_bytes).transpose()?;
    let clients = scenario.topology.clients() - 1;
    generator.connect(clients)?;
    generator.run(settings.warm_up, settings.drain)?;
    let after = target.pid.map(resident_bytes).transpose()?;
    let growth = after.zip(before).map(|(after, before)| after.saturating_sub(before));
    let cost = growth.and_then(|bytes| ratio(bytes as f64, clients as f64));
    Ok(Outcome { cost, ..Outcome::default() })
}

/// Loads the broker through clients that are connected already.
///
/// Nothing is in flight at either reading, so the CPU time belongs to the deliveries counted.
pub(crate) fn measure_traffic(
    generator: &mut Generator,
    scenario: Scenario,
    target: &Target,
    settings: &Settings,
) -> Result<Outcome> {
    generator.run(settings.warm_up, settings.drain)?;
    generator.take_latencies();

    let start = Reading::take(generator, target)?;
    generator.run(settings.duration, settings.drain)?;
    let end = Reading::take(generator, target)?;

    let seconds = (end.time - start.time).as_secs_f64();
    let deliveries = (end.deliveries - start.deliveries) as f64;
    ensure!(deliveries > 0.0, "nothing was delivered");
    let broker_cpu = spent(start.broker_cpu, end.broker_cpu);
    let generator_cpu = spent(start.generator_cpu, end.generator_cpu);
    let cost = match scenario.cost {
        Cost::MedianLatency => median(generator.take_latencies()),
        Cost::TimePerDelivery => ratio(seconds * 1e6, deliveries),
        _ => broker_cpu.and_then(|cpu| ratio(cpu.as_secs_f64() * 1e6, deliveries)),
    };
    Ok(Outcome {
        cost,
        deliveries_per_second: ratio(deliveries, seconds),
        broker_busy: broker_cpu.and_then(|cpu| ratio(cpu.as_secs_f64(), seconds)),
        generator_busy: generator_cpu.and_then(|cpu| ratio(cpu.as_secs_f64(), seconds)),
        ..Outcome::default()
    })
}

struct Reading {
    time: Instant,
    deliveries: u64,
    broker_cpu: Option<CpuTime>,
    generator_cpu: Option<CpuTime>,
}

impl Reading {
    fn take(generator: &Generator, target: &Target) -> Result<Self> {
        Ok(Self {
            broker_cpu: target.pid.map(CpuTime::of).transpose()?,
            generator_cpu: CpuTime::of(process::id()).ok(),
            deliveries: generator.tally().delivered,
            time: Instant::now(),
        })
    }
}

fn spent(start: Option<CpuTime>, end: Option<CpuTime>) -> Option<Duration> {
    Some(end?.since(&start?))
}
