//! Running the broker until a signal stops it.

use std::io;
use std::num::NonZeroUsize;

use caddis_broker::{Broker, Config};
use tokio::runtime::{self, Runtime};
use tracing::{debug, info, warn};

use crate::failure::{Failure, print};
use crate::logging;
use crate::settings::Settings;

pub(crate) fn run(settings: &Settings) -> Result<(), Failure> {
    let config = settings.load()?;
    logging::start(&config.log);
    raise_file_limit();
    let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let workers = config.runtime.workers.unwrap_or_else(cores);
    runtime(workers)?.block_on(serve(config, workers))
}

pub(crate) fn check(settings: &Settings) -> Result<(), Failure> {
    let config = settings.load()?;
    runtime(1)?.block_on(Broker::builder(config.clone()).check())?;
    print(&config.to_toml())
}

async fn serve(config: Config, workers: usize) -> Result<(), Failure> {
    // Whoever reads the ready line may send a signal at once.
    let mut signals = Signals::new()
        .map_err(|error| Failure::Other(format!("cannot handle signals: {error}")))?;
    let broker = Broker::start(config).await?;
    let urls = broker.urls().join(" ");
    info!(workers, "Caddis {} is listening on {urls}", env!("CARGO_PKG_VERSION"));
    info!("state is kept in memory only: sessions and retained messages end with the process");
    print(&format!("caddis ready {urls}\n"))?;

    info!("shutting down on {}", signals.next().await);
    tokio::select! {
        () = broker.shutdown() => Ok(()),
        name = signals.next() => Err(Failure::Other(format!("a further {name} cut the shutdown short"))),
    }
}

fn runtime(workers: usize) -> Result<Runtime, Failure> {
    // One worker has nobody to steal from, so it is spared the cost of a scheduler that could.
    let built = match workers {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        _ => runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build(),
    };
    built.map_err(|error| Failure::Other(format!("cannot start the runtime: {error}")))
}

/// Each client takes a file descriptor, and the soft limit is often 1,024.
fn raise_file_limit() {
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) => debug!("up to {limit} files may be open"),
        Err(error) => warn!("cannot raise the limit on open files: {error}"),
    }
}

#[cfg(unix)]
struct Signals {
    terminate: tokio::signal::unix::Signal,
    interrupt: tokio::signal::unix::Signal,
}

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) -> &'static str {
        tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "SIGINT",
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) -> &'static str {
        self.0.recv().await;
        "Ctrl-C"
    }
}
