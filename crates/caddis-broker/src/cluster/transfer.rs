//! What the `caddis cluster` commands do through NATS, whether or not any node runs.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::commits::HEARTBEAT_INTERVAL;
use super::log::{Appends, Body, Cache, Engine, Fault, Follower, Volume, checkpoint};
use super::members::Members;
use super::nats::{Nats, open_streams};
use super::status::Status;
use super::volume::CacheDirectory;
use crate::config::Config;
use crate::message::{BRIDGE_ID_PREFIX, Budget, unix_micros};
use crate::storage::counted;
use crate::store::{Directory, Dump, Restored, Store, StoreError};

/// Longer than an election.
const GIVE_UP_AFTER: Duration = Duration::from_secs(12);
/// Enough to pass two servers that do not answer.
const CONNECT_TIME: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const LISTENING_TIME: Duration = Duration::from_millis(400);

/// Told what is being done, how much of it is, and of how much if that is known.
#[doc(hidden)]
pub type Progress<'a> = &'a (dyn Fn(&str, u64, Option<u64>) + Sync);

/// Runs `work` with a connection, which tells `members` of the nodes.
async fn connected<T>(
    config: &Config,
    members: &Members,
    work: impl AsyncFnOnce(&Nats) -> Result<T, String>,
) -> Result<T, String> {
    config
        .validate()
        .and_then(|()| super::check_files(&config.cluster))
        .map_err(|it| it.to_string())?;
    let nats = Nats::new(config.cluster.clone());
    let receive = |_: &str, message: &async_nats::Message| {
        if let Ok(member) = serde_json::from_slice(&message.payload) {
            members.note(member, unix_micros());
        }
    };
    tokio::select! {
        refusal = nats.run("caddis command", receive) => Err(refusal),
        outcome = work(&nats) => outcome,
    }
}

/// Whether to try again after this.
async fn pass(fault: Fault, since: &mut Option<Instant>) -> Result<(), String> {
    let may_pass = matches!(fault, Fault::Unavailable(_) | Fault::Fenced);
    if !may_pass || since.get_or_insert_with(Instant::now).elapsed() >= GIVE_UP_AFTER {
        return Err(fault.to_string());
    }
    sleep(RETRY_PAUSE).await;
    Ok(())
}

async fn find_cluster(nats: &Nats, members: &Members, may_create: bool) -> Result<(), String> {
    let (began, mut failing_since) = (Instant::now(), None);
    while nats.connection().is_none() {
        if began.elapsed() >= CONNECT_TIME {
            return Err(nats.out_of_reach());
        }
        sleep(RETRY_PAUSE).await;
    }
    nats.send(nats.broadcast_subject(), Default::default()).await;
    sleep(LISTENING_TIME).await;
    let is_known = members.live().iter().any(|member| member.log_id != 0);
    loop {
        match open_streams(nats, may_create && !is_known).await {
            Ok(true) => return Ok(()),
            Ok(false) if is_known => return Err(nats.vanished().to_string()),
            Ok(false) => return Err(format!("NATS has no cluster named {}", nats.settings.name)),
            Err(fault) => pass(fault, &mut failing_since).await?,
        }
    }
}

/// The same as `GET /api/v1/cluster` gives.
#[doc(hidden)]
pub async fn cluster_status(config: &Config) -> Result<serde_json::Value, String> {
    let members = Members::default();
    connected(config, &members, async |nats| {
        find_cluster(nats, &members, false).await?;
        nats.bounds().await.map_err(|fault| fault.to_string())?;
        serde_json::to_value(Status::of(nats, &members, None)).map_err(|error| error.to_string())
    })
    .await
}

fn temporary_volume() -> Result<CacheDirectory, String> {
    CacheDirectory::lock(None, "")
        .map_err(|it| format!("cannot use {}: {}", it.path.display(), it.problem))
}

async fn temporary_cache(config: &Config) -> Result<Cache<CacheDirectory>, String> {
    let opening =
        Cache::open(Arc::new(temporary_volume()?), Budget::new(config.limits.memory_budget));
    opening.await.map_err(|error| Fault::from(error).to_string())
}

async fn catch_up(
    follower: &mut Follower<'_, '_, Nats, CacheDirectory>,
    progress: Progress<'_>,
) -> Result<(), String> {
    let loading = |done, all| progress("loading a checkpoint, bytes", done, all);
    let reading = |done, all| progress("reading the log, entries", done, all);
    let (mut failing_since, mut tip) = (None, follower.tip());
    while let Err(fault) = follower.catch_up(&loading, &reading).await {
        failing_since.take_if(|_| std::mem::replace(&mut tip, follower.tip()) != tip);
        pass(fault, &mut failing_since).await?;
    }
    Ok(())
}

/// What a store holds for clients. Bridges make their own sessions and state topics anew.
#[derive(Default)]
struct Contents {
    sessions: usize,
    retained: usize,
    queued: usize,
}

impl Contents {
    fn of(store: &Store) -> Result<Self, StoreError> {
        let mut contents = Self::default();
        store.restore(&mut |restored| match restored {
            Restored::Retained(message) => {
                contents.retained += usize::from(!message.topic().starts_with("$SYS/"))
            }
            Restored::Session(saved) => {
                let is_clients = saved.row.expiry_interval > 0
                    && !saved.row.client_id.starts_with(BRIDGE_ID_PREFIX);
                contents.sessions += usize::from(is_clients);
            }
            Restored::Queue(_, row) => {
                contents.queued += row.position.len as usize + row.flights.len()
            }
        })?;
        Ok(contents)
    }

    fn describe(&self) -> String {
        let Self { sessions, retained, queued } = *self;
        let (sessions, queued) = (counted(sessions, "session"), counted(queued, "queued message"));
        format!("{sessions}, {queued} and {}", counted(retained, "retained message"))
    }
}

/// Writes the cluster's store as of one commit to the empty `file`, and says what it holds.
#[doc(hidden)]
pub async fn export_cluster(
    config: &Config,
    file: &Path,
    progress: Progress<'_>,
) -> Result<String, String> {
    let (members, mut cache) = (Members::default(), temporary_cache(config).await?);
    connected(config, &members, async |nats| {
        find_cluster(nats, &members, false).await?;
        let mut follower =
            Follower::new(nats, &mut cache).await.map_err(|fault| fault.to_string())?;
        catch_up(&mut follower, progress).await
    })
    .await?;
    let (store, file) = (cache.store.clone(), file.to_owned());
    progress("writing the store", 0, None);
    let write = move || store.backup()?.write_to(&file).and_then(|()| Contents::of(&store));
    let contents = CacheDirectory::run(write).await;
    Ok(contents.map_err(|error| format!("cannot write the store: {error}"))?.describe())
}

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
    let (dump, at) = Dump::of(&store).map_err(unreadable)?;
    if at.sequence > 0 {
        progress(&format!("it has a cluster's log up to entry {}", at.sequence), 0, None);
    }

    let (members, appends, mut cache) =
        (Members::default(), Appends::default(), temporary_cache(config).await?);
    connected(config, &members, async |nats| {
        find_cluster(nats, &members, true).await?;
        let mut follower =
            Follower::new(nats, &mut cache).await.map_err(|fault| fault.to_string())?;
        let mut failing_since = None;
        // The claim succeeds only if the cluster is still as empty as it was found.
        let mut writer = loop {
            catch_up(&mut follower, progress).await?;
            let has = Contents::of(&follower.cache().store).map_err(|error| error.to_string())?;
            if has.sessions + has.retained + has.queued > 0 {
                let has = has.describe();
                return Err(format!(
                    "the cluster is not empty: it holds {has}. Import under another cluster.name"
                ));
            }
            match follower.claim(&appends).await {
                Ok(writer) => break writer,
                Err(fault) => pass(fault, &mut failing_since).await?,
            }
        };
        let report = |done, all| progress("sending the store, bytes", done, all);
        let import = async {
            let mut upload = std::pin::pin!(checkpoint::upload::<CacheDirectory>(
                nats,
                dump,
                (writer.tip(), true),
                &report
            ));
            let manifest = loop {
                match tokio::time::timeout(HEARTBEAT_INTERVAL, &mut upload).await {
                    Ok(manifest) => break manifest?,
                    Err(_) => writer.append(Body::Heartbeat).await?,
                }
            };
            writer.append(Body::Import(manifest.name)).await
        };
        import.await.map_err(|fault: Fault| fault.to_string())?;
        // Without it the nodes only take a moment longer.
        let _ = writer.append(Body::Release).await;
        Ok(contents.describe())
    })
    .await
}
