//! What messages cost each node.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use caddis_codec::{QoS, Version};

use super::testbed::{Testbed, Usage};
use super::{MOST_NODES, PARTITIONS, Run};
use crate::cli::ScaleArgs;
use crate::compare::cluster::report::Goal;
use crate::compare::crowd::PATIENCE;
use crate::compare::instance::Instance;
use crate::load::Generator;
use crate::scenario::{CONFIRMED, Scenario, Topology};

const VERSION: Version = Version::V3_1_1;
const MAX_BUSIEST_SHARE: f64 = 0.4;
const MAX_CROSSING_RATIO: f64 = 6.0;
/// Under this share of its rate, a load is no longer the same.
const MIN_SHARE_OF_RATE: f64 = 0.95;

/// Ids fall on partitions by chance, so it takes many clients to load the nodes evenly.
const PACED: [Scenario; 3] = [
    paced("pairs", Topology::Pairs(1_200), 5_000),
    paced("fan-in", Topology::Shared(1_200, 240), 5_000),
    paced("fan-out", Topology::FanOut(1_200), 10),
];
const PIPELINED: Scenario = Scenario { topology: Topology::Pairs(600), ..CONFIRMED };

const fn paced(name: &'static str, topology: Topology, rate: u32) -> Scenario {
    Scenario { name, topology, qos: QoS::AtLeastOnce, rate: Some(rate), ..CONFIRMED }
}

struct Load {
    usage: Usage,
    deliveries: f64,
}

impl Load {
    fn run(
        scenario: Scenario,
        addresses: Vec<SocketAddr>,
        args: &ScaleArgs,
        measure: impl FnOnce(&mut dyn FnMut() -> Result<()>) -> Result<Usage>,
    ) -> Result<Self> {
        let mut generator = Generator::spread_over(scenario, addresses, VERSION)?;
        generator.connect(scenario.topology.clients())?;
        generator.run(args.warm_up, PATIENCE)?;
        let before = generator.tally();
        let usage = measure(&mut || generator.run(args.duration, PATIENCE))?;
        let after = generator.tally();
        let rate = (after.published - before.published) as f64 / args.duration.as_secs_f64();
        let wanted = f64::from(scenario.rate.unwrap_or(1));
        ensure!(rate >= wanted * MIN_SHARE_OF_RATE, "it took only {rate:.0} messages a second");
        let deliveries = (after.delivered - before.delivered) as f64;
        let (name, count) = (scenario.name, usage.nodes.len());
        eprintln!("{name} on {count}, {:.0} deliveries/s: {usage}", deliveries / usage.seconds);
        Ok(Self { usage, deliveries })
    }

    fn on_cluster(run: &Run, scenario: Scenario, nodes: usize) -> Result<Self> {
        Testbed::with(&run.caddis, nodes, |testbed| {
            Self::run(scenario, testbed.addresses(), run.args, |work| testbed.measure(work))
        })
        .with_context(|| format!("{} on {nodes} nodes", scenario.name))
    }

    fn micros_each(&self, cpu: fn(&Usage) -> f64) -> f64 {
        cpu(&self.usage) * 1e6 / self.deliveries
    }
}

/// The µs that all nodes together spend on a delivery between paced pairs.
pub(super) fn cost_of_pairs(run: &Run, testbed: &Testbed) -> Result<f64> {
    let load = Load::run(PACED[0], testbed.addresses(), run.args, |work| testbed.measure(work))?;
    Ok(load.micros_each(Usage::nodes_cpu))
}

pub(super) fn measure_spread(run: &mut Run) -> Result<()> {
    for scenario in PACED {
        let alone = Load::on_cluster(run, scenario, 1)?.micros_each(Usage::busiest_node_cpu);
        for (nodes, goal) in [(2, None), (MOST_NODES, Some(Goal::AtMost(MAX_BUSIEST_SHARE)))] {
            let busiest =
                Load::on_cluster(run, scenario, nodes)?.micros_each(Usage::busiest_node_cpu);
            let name =
                format!("{}, µs/delivery on the busiest of {nodes} nodes, and on 1", scenario.name);
            run.report.add(name, busiest, Some(alone), goal);
        }
    }
    Ok(())
}

pub(super) fn measure_crossing(run: &mut Run) -> Result<()> {
    let single = {
        let broker = Instance::start(&run.caddis, &[], VERSION, PIPELINED.twist, &[])?;
        let addresses = vec![broker.target().address];
        Load::run(PIPELINED, addresses, run.args, |work| Usage::of(&[broker.pid()], &[], work))?
    };
    let cluster = Load::on_cluster(run, PIPELINED, MOST_NODES)?;
    // Some pairs share a partition. Counting them as free errs on the safe side.
    let crossing_share = (PARTITIONS - 1) as f64 / PARTITIONS as f64;
    run.report.add(
        format!("pipelined, µs/crossing on all {MOST_NODES} nodes, and on one broker"),
        cluster.micros_each(Usage::nodes_cpu) / crossing_share,
        Some(single.micros_each(Usage::nodes_cpu)),
        Some(Goal::AtMost(MAX_CROSSING_RATIO)),
    );
    let on_nats = cluster.micros_each(Usage::servers_cpu) / crossing_share;
    run.report.add("pipelined, µs/crossing on all NATS servers", on_nats, None, None);
    Ok(())
}
