//! Waits that a signal can end.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::interrupt;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// The time until `is_met`, unless that is over `limit`.
pub(super) fn wait_until(
    limit: Duration,
    mut is_met: impl FnMut() -> Result<bool>,
) -> Result<Option<Duration>> {
    let start = Instant::now();
    while !is_met()? {
        interrupt::check()?;
        if start.elapsed() > limit {
            return Ok(None);
        }
        thread::sleep(POLL_INTERVAL);
    }
    Ok(Some(start.elapsed()))
}

pub(super) fn sleep(span: Duration) -> Result<()> {
    wait_until(span, || Ok(false)).map(drop)
}
