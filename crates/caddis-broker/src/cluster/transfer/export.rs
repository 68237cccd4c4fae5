//! From a cluster's logs to a single broker's store.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::{
    Contents, GIVE_UP_AFTER, Progress, RETRY_PAUSE, catch_up, connected, divided, find_cluster,
    temporary_caches,
};
use crate::cluster::log::{Cache, Follower, Volume};
use crate::cluster::members::Members;
use crate::cluster::nats::Log;
use crate::cluster::volume::CacheDirectory;
use crate::config::Config;
use crate::router::link_key;
use crate::store::{PeerRow, Restored, Store, StoreError};

/// By the partitions that it is from and to, the end of each link that has messages which have not arrived.
fn links_under_way(stores: &[Arc<Store>]) -> Result<BTreeMap<(u16, u16), Range<u64>>, StoreError> {
    let (mut links, mut marks) = (BTreeMap::new(), BTreeMap::new());
    for (own, store) in (0..).zip(stores) {
        store.restore(&mut |restored| match restored {
            Restored::Peer(from, PeerRow::Link { mark, .. }) => _ = marks.insert((from, own), mark),
            Restored::Queue(key, row) if row.position.len > 0 => {
                let to = (0..stores.len() as u16).find(|to| link_key(*to) == key);
                links.extend(to.map(|to| ((own, to), row.position.head..row.position.end)));
            }
            _ => {}
        })?;
    }
    links.retain(|link, entries| marks.get(link).is_none_or(|mark| *mark < entries.end));
    Ok(links)
}

/// Reads every log, until all that was between partitions at the start has arrived.
async fn read_all(
    logs: &[Log],
    caches: &mut [Cache<CacheDirectory>],
    progress: Progress<'_>,
) -> Result<(), String> {
    let (mut awaited, mut began) = (None::<BTreeMap<_, Range<u64>>>, None);
    loop {
        for (log, cache) in logs.iter().zip(&mut *caches) {
            let mut follower =
                Follower::new(log, cache).await.map_err(|fault| fault.to_string())?;
            catch_up(&mut follower, progress).await?;
        }
        // A sender's word that its messages have arrived takes one more round, for the receiver's log.
        if logs.len() == 1 || awaited.as_ref().is_some_and(BTreeMap::is_empty) {
            return Ok(());
        }
        let stores: Vec<_> = caches.iter().map(|cache| cache.store.clone()).collect();
        let now = links_under_way(&stores).map_err(|error| error.to_string())?;
        let awaited = awaited.get_or_insert_with(|| now.clone());
        awaited.retain(|link, then| now.get(link).is_some_and(|now| now.start < then.end));
        if let Some((from, to)) = awaited.keys().next() {
            if began.get_or_insert_with(Instant::now).elapsed() >= GIVE_UP_AFTER {
                return Err(format!(
                    "messages from partition {from} have not reached partition {to}; start the nodes, and export again"
                ));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// Writes all that the cluster has acknowledged to the empty `file`, and says what it holds.
#[doc(hidden)]
pub async fn export_cluster(
    config: &Config,
    file: &Path,
    progress: Progress<'_>,
) -> Result<String, String> {
    let members = Members::default();
    let caches = connected(config, &members, async |nats| {
        let logs = find_cluster(nats, &members, false).await?;
        let mut caches = temporary_caches(config, logs.len() as u16).await?;
        read_all(&logs, &mut caches, progress).await.map(|()| caches)
    })
    .await?;
    progress("writing the store", 0, None);
    let (stores, _caches) =
        divided(config, caches.iter().map(|it| it.store.clone()).collect(), 1).await?;
    let (store, file) = (stores[0].clone(), file.to_owned());
    let write = move || store.backup()?.write_to(&file).and_then(|()| Contents::of(&store));
    let contents = CacheDirectory::run(write).await;
    Ok(contents.map_err(|error| format!("cannot write the store: {error}"))?.describe())
}
