//! The rate of `confirmed-q1`, against that of NATS's own MQTT server.

use anyhow::{Context, Result};

use super::engine::Engine;
use super::nodes::Nodes;
use super::report::{Goal, Report};
use crate::cli::Settings;
use crate::compare::running_order;
use crate::load::Generator;
use crate::scenario::CONFIRMED;
use crate::stats::median;
use crate::table::figure;
use crate::trial::{self, Target};

const MIN_RATIO: f64 = 100.0;

/// Its clients stay for all rounds, since each new session would leave NATS a consumer to keep up.
struct Side {
    name: String,
    target: Target,
    generator: Generator,
    rates: Vec<f64>,
}

impl Side {
    fn connect(place: &str, target: Target, settings: &Settings) -> Result<Self> {
        let name = format!("{} {place}", CONFIRMED.name);
        let mut generator = Generator::new(CONFIRMED, target.clone(), settings.version)?;
        // One at a time, because NATS elects a leader for each subscription.
        for _ in 0..CONFIRMED.topology.clients() {
            generator.connect(1).with_context(|| name.clone())?;
        }
        Ok(Self { name, target, generator, rates: Vec::new() })
    }

    fn run(&mut self, round: u16, settings: &Settings) -> Result<()> {
        let rate = trial::measure_traffic(&mut self.generator, CONFIRMED, &self.target, settings)
            .with_context(|| self.name.clone())?
            .deliveries_per_second;
        eprintln!("{}, round {round}: {} deliveries/s", self.name, figure(rate));
        self.rates.extend(rate);
        Ok(())
    }

    fn rate(&self) -> Result<f64> {
        median(self.rates.clone()).with_context(|| format!("{} has no rate", self.name))
    }
}

pub(super) fn measure(
    nodes: &Nodes,
    engine: &Engine,
    settings: &Settings,
    rounds: u16,
    report: &mut Report,
) -> Result<()> {
    let mut sides = [
        Side::connect("on the owner", nodes.owner().instance.target(), settings)?,
        Side::connect("through a relay", nodes.relay().instance.target(), settings)?,
        Side::connect("on NATS", engine.mqtt().context("NATS's MQTT server")?, settings)?,
    ];
    for round in 1..=rounds {
        for side in running_order(round, sides.len()) {
            sides[side].run(round, settings)?;
        }
    }
    let [caddis @ .., nats] = &sides;
    for side in caddis {
        let name = format!("{}, deliveries/s", side.name);
        report.add(name, side.rate()?, Some(nats.rate()?), Some(Goal::AtLeast(MIN_RATIO)));
    }
    Ok(())
}
