//! Whether the broker has let go of everything that the passing clients brought.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use caddis_codec::{Connect, Packet, QoS, Version};

use crate::compare::client::Client;
use crate::compare::instance::Instance;
use crate::usage::open_files;

/// Its reports are what is waited on.
pub(super) const SETTINGS: [(&str, &str); 1] = [("CADDIS_MQTT__SYS_INTERVAL", "1s")];
const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until only the flows' sessions are left, and no more files than were open at the start.
pub(super) fn check(caddis: &Instance, flows: u64, files: u64) -> Result<()> {
    let mut watcher = Client::open(caddis.target().address, Connect::new(Version::V5, ""))?;
    watcher.subscribe_all(vec!["$SYS/broker/#".to_owned()], QoS::AtMostOnce)?;
    // The watcher is one of each.
    let wanted = [2 * flows + 1, flows + 1, files + 1];
    let (mut left, start) = ([u64::MAX; 3], Instant::now());
    while left.iter().zip(wanted).any(|(left, wanted)| *left > wanted) {
        ensure!(
            start.elapsed() < PATIENCE,
            "{left:?} sessions, subscriptions and open files are left, and there should be {wanted:?}"
        );
        let Packet::Publish(report) = watcher.receive()? else { continue };
        let count = || anyhow::Ok(str::from_utf8(&report.payload)?.parse()?);
        match report.topic.as_str() {
            "$SYS/broker/clients/total" => left[0] = count()?,
            "$SYS/broker/subscriptions/count" => left[1] = count()?,
            _ => left[2] = open_files(caddis.pid())?,
        }
    }
    Ok(())
}
