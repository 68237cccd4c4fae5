//! Turns Ctrl-C, SIGTERM and a time limit into an error, so that destructors stop brokers and remove files.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use signal_hook::consts;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static OVERDUE: AtomicBool = AtomicBool::new(false);

const SIGNALS: &[std::ffi::c_int] = &[
    consts::SIGINT,
    consts::SIGTERM,
    #[cfg(unix)]
    consts::SIGHUP,
];

pub(crate) fn watch() -> Result<()> {
    for &signal in SIGNALS {
        signal_hook::flag::register(signal, Arc::clone(&INTERRUPTED))
            .context("cannot handle signals")?;
    }
    Ok(())
}

pub(crate) fn check() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    ensure!(!OVERDUE.load(Ordering::Relaxed), "out of time");
    Ok(())
}

/// Runs `work`, in which [`check`] fails once `limit` has passed.
pub(crate) fn within<T>(limit: Duration, work: impl FnOnce() -> T) -> T {
    let outcome = thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            let is_overdue = ended.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
            OVERDUE.store(is_overdue, Ordering::Relaxed);
        });
        work()
    });
    OVERDUE.store(false, Ordering::Relaxed);
    outcome
}
