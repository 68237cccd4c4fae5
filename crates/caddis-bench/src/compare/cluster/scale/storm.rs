//! A fleet that connects all at once.

use anyhow::{Result, ensure};

use super::testbed::Testbed;
use super::{MOST_NODES, Run};
use crate::compare::cluster::report::Goal;
use crate::compare::crowd::Crowd;
use crate::compare::crowd::packets::{clean, inbox, numbered, subscribe};

const CLIENTS: u64 = 15_000;
const MAX_SECONDS: f64 = 15.0;

/// The sessions are clean, so each storm ends the old subscriptions and makes new ones.
pub(super) fn measure(run: &mut Run) -> Result<()> {
    let storms = Testbed::with(&run.caddis, MOST_NODES, |testbed| {
        let storm = |name| {
            let mut crowd = testbed.crowd()?;
            let usage = testbed.measure(|| connect_all(&mut crowd))?;
            eprintln!("{CLIENTS} clients {name}: {usage}");
            crowd.publish_all(CLIENTS, |number| numbered(inbox(number), number, 64))?;
            let missing = crowd.await_messages(0..CLIENTS as usize, 1)?;
            ensure!(missing == 0, "{missing} of the clients got no message");
            crowd.cut_off();
            Ok((name, usage.seconds))
        };
        Ok([storm("connect")?, storm("reconnect")?])
    })?;
    for (name, seconds) in storms {
        let name = format!("{CLIENTS} clients {name} and subscribe, s");
        run.report.add(name, seconds, None, Some(Goal::AtMost(MAX_SECONDS)));
    }
    Ok(())
}

fn connect_all(crowd: &mut Crowd) -> Result<()> {
    for number in 0..CLIENTS {
        let index = crowd.connect(clean(&format!("device-{number}")))?;
        crowd.request(index, &subscribe(vec![inbox(number)]))?;
    }
    crowd.await_answers(0..CLIENTS as usize)
}
