//! What an idle client costs its relay and the owner together.

use anyhow::Result;

use super::nodes::Nodes;
use super::report::{Goal, Report};
use crate::cli::Settings;
use crate::load::Generator;
use crate::scenario::IDLE;
use crate::usage::resident_bytes;

const MAX_BYTES: f64 = 6.0 * 1024.0;

pub(super) fn measure(nodes: &Nodes, settings: &Settings, report: &mut Report) -> Result<()> {
    let (relay, owner) = (&nodes.relay().instance, &nodes.owner().instance);
    let resident = || anyhow::Ok([resident_bytes(relay.pid())?, resident_bytes(owner.pid())?]);
    let mut generator = Generator::new(IDLE, relay.target(), settings.version)?;
    // The first client pays for whatever the nodes set up only once.
    generator.connect(1)?;
    generator.run(settings.warm_up, settings.drain)?;
    let (before, mut connected) = (resident()?, 1);

    let all = IDLE.topology.clients();
    // Among few clients, the buffers that they all share weigh too much to judge by.
    for (clients, goal) in [(all / 10, None), (all, Some(Goal::AtMost(MAX_BYTES)))] {
        generator.connect(clients - connected)?;
        connected = clients;
        generator.run(settings.warm_up, settings.drain)?;
        let after = resident()?;
        let [on_relay, on_owner] = [0, 1]
            .map(|node| after[node].saturating_sub(before[node]) as f64 / (clients - 1) as f64);
        eprintln!(
            "{clients} idle clients: {on_relay:.0} bytes each on the relay, {on_owner:.0} on the owner"
        );
        let name = format!("{clients} idle relayed clients, bytes each");
        report.add(name, on_relay + on_owner, None, goal);
    }
    Ok(())
}
