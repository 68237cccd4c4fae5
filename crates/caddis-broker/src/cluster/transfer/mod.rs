//! What the `caddis cluster` commands do through NATS, whether or not any node runs.

mod export;
mod import;
mod repartition;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use super::log::{Cache, Engine, Fault, Follower, Volume};
use super::members::Members;
use super::nats::{Log, Nats, open_streams};
use super::status::Status;
use super::volume::CacheDirectory;
use crate::config::Config;
use crate::message::{BRIDGE_ID_PREFIX, Budget, unix_micros};
use crate::storage::counted;
use crate::store::{Restored, Store, StoreError};
pub use export::export_cluster;
pub use import::import_cluster;
use repartition::repartition;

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
    work: impl AsyncFnOnce(&Arc<Nats>) -> Result<T, String>,
) -> Result<T, String> {
    config
        .validate()
        .and_then(|()| super::check_files(&config.cluster))
        .map_err(|it| it.to_string())?;
    let nats = Arc::new(Nats::new(config.cluster.clone()));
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

/// Gives its logs. A command that only reads takes any number of partitions.
async fn find_cluster(
    nats: &Arc<Nats>,
    members: &Members,
    may_create: bool,
) -> Result<Vec<Log>, String> {
    let (began, mut failing_since) = (Instant::now(), None);
    while nats.connection().is_none() {
        if began.elapsed() >= CONNECT_TIME {
            return Err(nats.out_of_reach());
        }
        sleep(RETRY_PAUSE).await;
    }
    nats.send(nats.broadcast_subject(), Default::default()).await;
    sleep(LISTENING_TIME).await;
    let is_known = members.live().iter().any(|member| member.has_read_a_log());
    loop {
        match open_streams(
            nats,
            may_create.then_some(nats.settings.partitions),
            may_create && !is_known,
        )
        .await
        {
            Ok(Some(count)) => return Ok((0..count).map(|it| Log::new(nats, it)).collect()),
            Ok(None) if is_known => return Err(nats.vanished().to_string()),
            Ok(None) => return Err(format!("NATS has no cluster named {}", nats.settings.name)),
            Err(fault) => pass(fault, &mut failing_since).await?,
        }
    }
}

/// The same as `GET /api/v1/cluster` gives.
#[doc(hidden)]
pub async fn cluster_status(config: &Config) -> Result<serde_json::Value, String> {
    let members = Members::default();
    connected(config, &members, async |nats| {
        let logs = find_cluster(nats, &members, false).await?;
        try_join_all(logs.iter().map(Log::bounds)).await.map_err(|fault| fault.to_string())?;
        serde_json::to_value(Status::of(nats, &logs.iter().collect::<Vec<_>>(), &members, None))
            .map_err(|error| error.to_string())
    })
    .await
}

fn temporary_volume() -> Result<CacheDirectory, String> {
    CacheDirectory::lock(None, ("", 0))
        .map_err(|it| format!("cannot use {}: {}", it.path.display(), it.problem))
}

async fn temporary_caches(
    config: &Config,
    count: u16,
) -> Result<Vec<Cache<CacheDirectory>>, String> {
    let (mut caches, budget) = (Vec::new(), Budget::new(config.limits.memory_budget));
    for _ in 0..count {
        let opened = Cache::open(Arc::new(temporary_volume()?), budget.clone()).await;
        caches.push(opened.map_err(|error| Fault::from(error).to_string())?);
    }
    Ok(caches)
}

/// The same contents in `count` stores, which last as long as their caches do.
async fn divided(
    config: &Config,
    stores: Vec<Arc<Store>>,
    count: u16,
) -> Result<(Vec<Arc<Store>>, Vec<Cache<CacheDirectory>>), String> {
    if stores.len() == usize::from(count) {
        return Ok((stores, Vec::new()));
    }
    let caches = temporary_caches(config, count).await?;
    let targets: Vec<_> = caches.iter().map(|cache| cache.store.clone()).collect();
    let budget = Budget::new(config.limits.memory_budget);
    let copy = move || repartition(&stores, &targets, unix_micros(), &budget).map(|()| targets);
    let targets = CacheDirectory::run(copy)
        .await
        .map_err(|error| format!("cannot copy the store: {error}"))?;
    Ok((targets, caches))
}

async fn catch_up(
    follower: &mut Follower<'_, '_, Log, CacheDirectory>,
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
            Restored::Peer(..) | Restored::Deletion(..) => {}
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
