//! Timers and other chores, and the end of a broker.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::DropGuard;
use tracing::error;

use crate::connection::{Shared, TaskGuard};
use crate::events::DropCause;
use crate::handle::Control;
use crate::message::unix_micros;

/// Session and will intervals are whole seconds, so one that starts between two rounds is never
/// due before the next, and nobody has to wake this task.
const INTERVAL: Duration = Duration::from_secs(1);

/// Dropped when the last task ends, or its runtime does. The committing thread is the last to hold the guard.
pub(super) struct Ending {
    pub(super) shared: Arc<Shared>,
    pub(super) stopped: Arc<DropGuard>,
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.shared.services.router.cx.journal.iter().for_each(|journal| journal.close());
    }
}

/// Runs the chores until a shutdown or a fatal error. It is the last task to end.
pub(super) async fn run(control: Control, guard: TaskGuard, _ending: Ending) {
    let Shared { services, clock, tasks, .. } = &*control.0.shared;
    let cx = &services.router.cx;
    let chores = control.clone();
    // In a task of their own, so that this one outlives their panic.
    let chores = tokio::spawn(async move {
        let has_failed = &chores.shared().services.router.cx.has_fatal_error;
        guard
            .until_shutdown(async { _ = has_failed.run_until_cancelled(run_chores(&chores)).await })
            .await;
    });
    if chores.await.is_err_and(|error| error.is_panic()) {
        cx.fail("the task that runs the timers has panicked".to_owned());
    }
    if let Some(error) = cx.fatal_error() {
        control.stop();
        error!("the broker stops, since {error}");
    }

    tasks.emptied().await;
    if cx.journal.is_none() {
        services.router.wipe(DropCause::Shutdown, clock.now());
    }
    cx.observer.flush();
}

/// Runs the router's timers, and writes the log's sums.
async fn run_chores(control: &Control) {
    let Shared { services, clock, .. } = control.shared();
    let mut flush_at = Instant::now();
    loop {
        if Instant::now() >= flush_at {
            services.router.cx.observer.flush();
            services.router.cx.envelopes.set_calendar(clock.now(), unix_micros());
            flush_at = control.shared().next_round(INTERVAL);
        }
        let next = control.run_timers().map_or(flush_at, |next| clock.instant(next).min(flush_at));
        if next <= Instant::now() {
            tokio::task::yield_now().await;
        } else {
            let _ = timeout_at(next, control.shared().timers_moved.notified()).await;
        }
    }
}
