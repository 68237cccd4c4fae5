//! Queues that hold messages back although there is room for them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use caddis_codec::{Connect, Properties, Property, Publish, Version};

use crate::compare::crowd::PATIENCE;
use crate::compare::crowd::packets::{numbered, persistent, windowed};
use crate::compare::strain::run::Run;
use crate::compare::strain::server::Setup;

const TOPIC: &str = "jobs";

/// Each member takes one message at a time, so each that is stuck keeps just one.
pub(super) fn stuck_members(run: &mut Run) -> Result<()> {
    const HEALTHY: u64 = 4;
    let (stuck, messages) = (run.scale(16), run.scale(200));
    let server = run.start(&Setup::stored())?;
    let mut crowd = server.crowd()?;
    for number in 0..stuck + HEALTHY {
        crowd.holds_acks = number < stuck;
        crowd.join(windowed(&format!("worker-{number}"), 1)?, Some("$share/workers/jobs"))?;
    }
    crowd.publish_all(messages, |number| numbered(TOPIC, number, 64))?;

    let (healthy, wanted) = (stuck as usize..(stuck + HEALTHY) as usize, messages - stuck);
    crowd.serve_until(Duration::from_secs(5), |crowd| crowd.received(healthy.clone()) >= wanted)?;
    run.report.all("messages for the healthy", crowd.received(healthy), wanted);
    Ok(())
}

pub(super) fn expired_backlog(run: &mut Run) -> Result<()> {
    const EXPIRY: u32 = 3;
    const LENGTH: usize = 10_000;
    const BURSTS: u64 = 10;
    let setup = Setup::stored()
        .set("CADDIS_QUEUE__WHEN_FULL", "refuse")
        .set("CADDIS_QUEUE__MAX_DISK", run.scale(64 << 20));
    let server = run.start(&setup)?;
    server.client(persistent("archive"))?.subscribe(TOPIC)?;

    let mut crowd = server.crowd()?;
    let publisher = crowd.join(Connect::new(Version::V5, "publisher"), None)?;
    let properties = Properties::encode([Property::MessageExpiryInterval(EXPIRY)])?;
    let expiring =
        |number| Publish { properties: properties.clone(), ..numbered(TOPIC, number, LENGTH) };
    while crowd.members[publisher].refusals == 0 {
        ensure!(!crowd.is_closed(publisher), "the broker closed the publisher's connection");
        crowd.fill_window(publisher, u64::MAX, expiring)?;
        crowd.serve()?;
    }
    crowd.serve_until(PATIENCE, |crowd| crowd.members[publisher].requests.is_empty())?;
    // A broker may round the expiry up to a whole second.
    crowd.serve_for(Duration::from_secs((EXPIRY + 1).into()))?;

    // Three quarters of what the queue took, so that most of the backlog has to make way.
    let filler = &crowd.members[publisher];
    let count = (filler.published - filler.refusals) * 3 / 4;
    let publisher = crowd.join(Connect::new(Version::V5, "next"), None)?;
    let (start, pause) = (Instant::now(), Duration::from_millis(run.scale(1000)));
    while crowd.members[publisher].published < count && !crowd.is_closed(publisher) {
        // In bursts, which outrun a broker that reads the backlog only as it needs room.
        let bursts = start.elapsed().div_duration_f64(pause) as u64 + 1;
        let due = count * bursts.min(BURSTS) / BURSTS;
        crowd.fill_window(publisher, due, |number| numbered(TOPIC, number, LENGTH))?;
        crowd.serve()?;
    }
    crowd.serve_until(PATIENCE, |crowd| crowd.members[publisher].requests.is_empty())?;
    let member = &crowd.members[publisher];
    let accepted = member.puback_millis.len() as u64 - member.refusals;
    run.report.none(&format!("refused, of {count}"), count - accepted);
    Ok(())
}
