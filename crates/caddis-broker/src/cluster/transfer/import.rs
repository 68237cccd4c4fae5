//! From a single broker's store to the logs of an empty cluster.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::{
    Contents, Progress, catch_up, connected, divided, find_cluster, pass, temporary_caches,
    temporary_volume,
};
use crate::cluster::commits::HEARTBEAT_INTERVAL;
use crate::cluster::log::{Appends, Body, Fault, Follower, Volume, Writer, checkpoint};
use crate::cluster::members::Members;
use crate::cluster::nats::Log;
use crate::cluster::volume::CacheDirectory;
use crate::config::Config;
use crate::message::Budget;
use crate::store::{Directory, Dump, Restored, Store, StoreError};

/// It opens a copy, since opening may migrate or repair.
fn open_copy(
    file: &Path,
    to: &CacheDirectory,
    budget: &Budget,
) -> Result<(Store, Contents), StoreError> {
    let mut source = File::open(file)?;
    if matches!(source.try_lock_shared(), Err(fs::TryLockError::WouldBlock)) {
        return Err(StoreError::InUse);
    }
    let (path, mut copy) = to.directory.temporary_file("source")?;
    io::copy(&mut source, &mut copy)?;
    to.directory.replace_store(&path)?;
    let store = to.open(budget)?;
    let mut is_part = false;
    store.restore(&mut |restored| is_part |= matches!(restored, Restored::Peer(..)))?;
    if is_part {
        return Err(io::Error::other("it holds only one of a cluster's partitions").into());
    }
    Contents::of(&store).map(|contents| (store, contents))
}

/// Makes a single broker's store, or the one in its directory, that of an empty cluster. Says what it holds.
#[doc(hidden)]
pub async fn import_cluster(
    config: &Config,
    file: &Path,
    progress: Progress<'_>,
) -> Result<String, String> {
    let file = if file.is_dir() { Directory::store_file(file) } else { file.to_owned() };
    let unreadable = |error| format!("cannot import {}: {error}", file.display());
    progress("checking the store", 0, None);
    let volume = temporary_volume()?;
    let (store, contents) =
        open_copy(&file, &volume, &Budget::new(config.limits.memory_budget)).map_err(unreadable)?;
    if let Ok(Some(at)) = store.log_position()
        && at.sequence > 0
    {
        progress(&format!("it has a cluster's log up to entry {}", at.sequence), 0, None);
    }
    let count = config.cluster.partitions;
    let (stores, _divided) = divided(config, vec![Arc::new(store)], count).await?;

    let (members, appends, mut caches) =
        (Members::default(), Appends::default(), temporary_caches(config, count).await?);
    connected(config, &members, async |nats| {
        let (logs, mut followers) = (find_cluster(nats, &members, true).await?, Vec::new());
        // No owner is deposed for an import that will be refused.
        for (log, cache) in logs.iter().zip(&mut caches) {
            let mut follower =
                Follower::new(log, cache).await.map_err(|fault| fault.to_string())?;
            catch_up(&mut follower, progress).await?;
            followers.push(follower);
        }
        check_empty(&followers)?;
        let mut writers =
            try_join_all(followers.iter_mut().map(|it| claim(it, &appends, progress))).await?;
        send_stores((&logs, &stores), &mut writers, progress)
            .await
            .map_err(|fault| fault.to_string())?;
        // Without it the nodes only take a moment longer.
        let _ = try_join_all(writers.iter_mut().map(|writer| writer.append(Body::Release))).await;
        Ok(contents.describe())
    })
    .await
}

fn check_empty(followers: &[Follower<'_, '_, Log, CacheDirectory>]) -> Result<(), String> {
    let mut has = Contents::default();
    for follower in followers {
        let more = Contents::of(&follower.cache().store).map_err(|error| error.to_string())?;
        has.sessions += more.sessions;
        has.queued += more.queued;
        has.retained = has.retained.max(more.retained);
    }
    if has.sessions + has.retained + has.queued == 0 {
        return Ok(());
    }
    Err(format!(
        "the cluster is not empty: it holds {}. Import under another cluster.name",
        has.describe()
    ))
}

/// It succeeds only if the partition is still as empty as it was found.
async fn claim<'a>(
    follower: &mut Follower<'a, '_, Log, CacheDirectory>,
    appends: &'a Appends,
    progress: Progress<'_>,
) -> Result<Writer<'a, Log>, String> {
    let mut failing_since = None;
    loop {
        match follower.claim(appends).await {
            Ok(writer) => return Ok(writer),
            Err(fault) => pass(fault, &mut failing_since).await?,
        }
        catch_up(follower, progress).await?;
        check_empty(std::slice::from_ref(follower))?;
    }
}

/// None takes effect until all have been sent.
async fn send_stores(
    (logs, stores): (&[Log], &[Arc<Store>]),
    writers: &mut [Writer<'_, Log>],
    progress: Progress<'_>,
) -> Result<(), Fault> {
    let report = |done, all| progress("sending the store, bytes", done, all);
    let tips: Vec<_> = writers.iter().map(Writer::tip).collect();
    let mut upload = std::pin::pin!(async {
        let mut names = Vec::new();
        for ((log, store), tip) in logs.iter().zip(stores).zip(tips) {
            let dump = Dump::of(store)?.0;
            names.push(
                checkpoint::upload::<CacheDirectory>(log, dump, (tip, true), &report).await?.name,
            );
        }
        Ok::<_, Fault>(names)
    });
    let names = loop {
        match tokio::time::timeout(HEARTBEAT_INTERVAL, &mut upload).await {
            Ok(names) => break names?,
            Err(_) => {
                _ = try_join_all(writers.iter_mut().map(|it| it.append(Body::Heartbeat))).await?
            }
        }
    };
    let imports =
        writers.iter_mut().zip(names).map(|(writer, name)| writer.append(Body::Import(name)));
    try_join_all(imports).await.map(drop)
}
