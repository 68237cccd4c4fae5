//! Turns Ctrl-C and SIGTERM into an error, so that destructors stop brokers and remove files.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use signal_hook::consts;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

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
    Ok(())
}
