//! Housekeeping, and the end of a broker.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::DropGuard;

use super::Control;
use crate::connection::{Seat, Shared};
use crate::events::DropCause;
use crate::session::Journal;

/// Session and will intervals are whole seconds, so one that starts between two rounds is never
/// due before the next, and nobody has to wake this task.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// Dropped when the last task ends, or its runtime does. The saving thread is the last to hold the guard.
pub(super) struct Ending {
    pub(super) journal: Option<Arc<Journal>>,
    pub(super) stopped: Arc<DropGuard>,
}

impl Drop for Ending {
    fn drop(&mut self) {
        if let Some(journal) = &self.journal {
            journal.close();
        }
    }
}

/// Runs the router's timers and writes the log's sums. At shutdown it is the last task to end.
pub(super) async fn keep_house(control: Control, seat: Seat, _ending: Ending) {
    let Shared { services, clock, roster } = &*control.0.shared;
    let rounds = async {
        let mut flush_at = Instant::now();
        loop {
            if Instant::now() >= flush_at {
                services.router.cx.observer.flush();
                flush_at = Instant::now() + HOUSEKEEPING_INTERVAL;
            }
            let next =
                control.run_timers().map_or(flush_at, |next| clock.instant(next).min(flush_at));
            if next <= Instant::now() {
                tokio::task::yield_now().await;
            } else {
                let _ = timeout_at(next, control.0.clock_moved.notified()).await;
            }
        }
    };
    seat.until_shutdown(rounds).await;
    drop(seat);
    roster.emptied().await;
    if services.router.cx.journal.is_none() {
        services.router.wipe(DropCause::Shutdown, clock.now());
    }
    services.router.cx.observer.flush();
}
