//! The `cluster` command: three nodes on three NATS servers, measured against those servers alone.

mod delay;
mod engine;
mod latency;
mod memory;
mod nats;
mod nodes;
mod rate;
mod report;
mod scale;

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use caddis_codec::Version;

use super::broker::{self, Broker};
use super::client::PATIENCE;
use super::wait::{sleep, wait_until};
use crate::cli::{ClusterArgs, Settings};
use crate::scenario::IDLE;
use crate::{interrupt, trial};
use engine::Engine;
use nodes::Nodes;
use report::Report;
pub(crate) use scale::{Part, measure_scale};

/// Of NATS servers, of replicas, and of nodes.
const SIZE: usize = 3;

pub(crate) fn measure_cluster(args: &ClusterArgs) -> Result<()> {
    interrupt::watch()?;
    trial::prepare(&[IDLE])?;
    let caddis = broker::find_one(Broker::Caddis, args.program.caddis.as_deref())?;
    let delay = args.delay.filter(|delay| !delay.is_zero());
    let engine = Engine::start(delay)?;
    let nodes = Nodes::start(&caddis.program, &engine, SIZE, 1)?;
    // NATS speaks only 3.1.1, and takes many seconds to empty the windows.
    let settings = Settings {
        version: Version::V3_1_1,
        warm_up: args.warm_up,
        duration: args.duration,
        drain: PATIENCE,
    };
    let setting = format!(
        "Caddis {} on nats-server {}, with {} between hosts.\n{}",
        caddis.version,
        engine.version()?,
        delay.map_or("no delay".into(), |delay| format!("{delay:?} each way")),
        nodes.describe()?,
    );

    let mut report = Report::new(["Caddis", "NATS"], delay.is_none());
    let mut measure = || {
        engine.check_delay()?;
        // Memory needs fresh processes, and the rates leave NATS with consumers to keep up.
        memory::measure(&nodes, &settings, &mut report).context("idle clients")?;
        latency::measure(&nodes, &engine, &settings, &mut report).context("lone messages")?;
        rate::measure(&nodes, &engine, &settings, args.rounds, &mut report)?;
        nodes.check_owner()?;
        engine.check_delay()
    };
    let outcome = measure();
    interrupt::check()?;
    write!(io::stdout(), "{setting}\n\n{report}")?;
    outcome.inspect_err(|_| eprintln!("{}{}", engine.last_output(), nodes.last_output()))?;
    report.conclude()
}

/// Repeats `attempt` while a cluster may still be forming, and then gives its last error.
fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    const LIMIT: Duration = Duration::from_secs(60);
    const PAUSE: Duration = Duration::from_millis(100);
    let mut outcome = attempt();
    wait_until(LIMIT, || {
        if outcome.is_err() {
            sleep(PAUSE)?;
            outcome = attempt();
        }
        Ok(outcome.is_ok())
    })?;
    outcome
}
