//! Running the broker until a signal stops it.

use std::convert::Infallible;
use std::num::NonZeroUsize;

use caddis_broker::internal::{ReloadRequest, note_worker_woke};
use caddis_broker::{Broker, Config};
use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::mpsc;
use tracing::{debug, error, info, warn};

use crate::failure::{Failure, print, tell};
use crate::logging;
use crate::settings::Settings;
use crate::signals::{Hangups, StopSignals};
use crate::systemd::{Stage, notify};

pub(crate) fn run(settings: &Settings) -> Result<(), Failure> {
    let config = settings.load(Config::default())?;
    prepare(&config, settings)?.block_on(async {
        let (mut signals, hangups) = (StopSignals::new()?, Hangups::new()?);
        let is_node = !config.cluster.nats.is_empty();
        let broker = Broker::builder(config).start_unready().await?;
        let control = broker.control().clone();
        if !control.has_storage() {
            info!(
                "state is kept in memory only: sessions and retained messages end with the process; --data-dir keeps them"
            );
        }
        let requests = control.reload_requests();
        if is_node {
            info!("joining the cluster, with {} bound", broker.urls().join(" "));
        }
        let announcing = async {
            control.until_ready().await;
            announce(&broker.urls())?;
            notify(Stage::Ready, &serving(&broker));
            std::future::pending::<Result<(), Failure>>().await
        };
        tokio::select! {
            biased;
            failure = announcing => failure?,
            () = signals.wait() => {}
            () = control.stopped() => {}
            never = reload_when_asked(hangups, requests, &broker, settings) => match never {},
        }
        notify(Stage::Stopping, "shutting down");
        signals.finish(broker.shutdown()).await?;
        control.storage_failure().map_or(Ok(()), |failure| Err(Failure::Other(failure)))
    })
}

async fn reload_when_asked(
    mut hangups: Hangups,
    mut requests: mpsc::Receiver<ReloadRequest>,
    broker: &Broker,
    settings: &Settings,
) -> Infallible {
    loop {
        let request = tokio::select! {
            () = hangups.next() => None,
            Some(request) = requests.recv() => Some(request),
        };
        notify(Stage::Reloading, "reloading");
        let outcome = reload(broker, settings.clone()).await.map_err(|failure| {
            format!("cannot reload, so the old settings stay in force: {failure}")
        });
        match &outcome {
            Ok(_) => notify(Stage::Ready, &serving(broker)),
            Err(words) => {
                error!("{words}");
                notify(Stage::Ready, words);
            }
        }
        if let Some(request) = request {
            let _ = request.send(outcome);
        }
    }
}

fn serving(broker: &Broker) -> String {
    format!("listening on {}", broker.urls().join(" "))
}

/// Gives the changes that take a restart.
async fn reload(broker: &Broker, settings: Settings) -> Result<Vec<String>, Failure> {
    let loading = tokio::task::spawn_blocking(move || settings.load(Config::default()));
    let config = loading.await.map_err(|error| Failure::Other(error.to_string()))??;
    let level = config.log.level;
    let left_out = broker.reload_and_report(config).await?;
    logging::set_level(level);
    info!("reloaded the users, rules, certificates, bridges and log level");
    Ok(left_out)
}

pub(crate) fn check(settings: &Settings) -> Result<(), Failure> {
    let config = settings.load(Config::default())?;
    settings.doubts(&config).iter().for_each(|doubt| tell(&format!("warning: {doubt}")));
    runtime(1)?.block_on(Broker::builder(config.clone()).check())?;
    print(&config.to_toml())
}

/// Sets the process up for a broker.
pub(crate) fn prepare(config: &Config, settings: &Settings) -> Result<Runtime, Failure> {
    crate::allocator::return_large_blocks();
    logging::start(&config.log);
    settings.doubts(config).iter().for_each(|doubt| warn!("{doubt}"));
    raise_file_limit();

    let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    runtime(config.runtime.workers.unwrap_or_else(cores))
}

/// Signals must be handled by now, since whoever reads the ready line may send one at once.
pub(crate) fn announce(urls: &[String]) -> Result<(), Failure> {
    let (urls, workers) = (urls.join(" "), Handle::current().metrics().num_workers());
    info!(workers, "Caddis {} is listening on {urls}", env!("CARGO_PKG_VERSION"));

    print(&format!("caddis ready {urls}\n"))
}

pub(crate) fn runtime(workers: usize) -> Result<Runtime, Failure> {
    // One worker has nobody to steal from, so it is spared the cost of a scheduler that could.
    let built = match workers {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        _ => runtime::Builder::new_multi_thread()
            .worker_threads(workers)
            .on_thread_unpark(note_worker_woke)
            .enable_all()
            .build(),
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
