//! A node that is not the owner: it joins, follows the log, and claims it when that is vacant.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tracing::{error, info, warn};

use super::{Host, Roles, until};
use crate::cluster::commits::HEARTBEAT_INTERVAL;
use crate::cluster::log::{Cache, Engine, Fault, Follower, Standby, Vacancy, Volume, Writer};
use crate::cluster::members::{self, Role};
use crate::cluster::nats::{Log, open_streams};
use crate::cluster::node::Duty;
use crate::cluster::volume::CacheDirectory;
use crate::store::StoreError;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(900);
/// How long a node that is not the standby leaves a vacant log to the one that is.
const FALL_BACK_AFTER: Duration = Duration::from_secs(3);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A server that has just come back may answer wrongly for a moment.
const BROKEN_AFTER: Duration = Duration::from_secs(3);
/// A node whose cache has failed leaves the log to the others for this long.
const CACHE_RETRY: Duration = Duration::from_secs(5);

/// Since when the log has seemed broken, and what the log file last said of it.
#[derive(Default)]
pub(super) struct Troubles {
    broken_since: Option<Instant>,
    logged: String,
    is_cache_kept: bool,
}

/// With the log broken, the cache may be the last copy.
async fn keep(cache: &Cache<CacheDirectory>, is_kept: bool) {
    let (store, volume) = (cache.store.clone(), cache.volume.clone());
    let is_kept = is_kept && store.header().commit > 0;
    let outcome = CacheDirectory::run(move || store.sync().and(Ok(volume.keep(is_kept)?))).await;
    if let (Err(error), true) = (outcome, is_kept) {
        warn!("cannot make this node's cache last: {error}");
    }
}

impl<'a, H: Host> Roles<'a, H> {
    /// Meanwhile the node relays, and cannot become the owner.
    pub(super) async fn recover(
        &self,
        mut error: StoreError,
        cache: &mut Cache<CacheDirectory>,
        troubles: &mut Troubles,
    ) {
        self.node.update_part(self.part, |own, _| own.role = Some(Role::CatchingUp));
        loop {
            self.report(&Fault::Cache(error), troubles, cache);
            sleep(CACHE_RETRY).await;
            let Err(again) = cache.reopen().await else { return };
            error = again;
        }
    }

    /// Gives the cache of each partition.
    pub(super) async fn join(&self) -> Result<Vec<Cache<CacheDirectory>>, String> {
        let (node, cx) = (self.node, &self.node.front.services.router.cx);
        let (mut caches, mut has_read) = (Vec::new(), false);
        for partition in node.partitions() {
            let (directory, name) = (cx.config.storage.dir.clone(), cx.config.cluster.name.clone());
            let lock = move || CacheDirectory::lock(directory.as_deref(), (&name, partition));
            let locked =
                tokio::task::spawn_blocking(lock).await.map_err(|error| error.to_string())?;
            let mut volume = locked
                .map_err(|it| format!("{} cannot be used: {}", it.path.display(), it.problem))?;
            volume.sharers = node.parts.len();
            let file = volume.file();
            let unusable =
                |error: StoreError| format!("{} cannot be used: {error}", file.display());
            let cache = Cache::open(Arc::new(volume), cx.budget.clone()).await.map_err(unusable)?;
            has_read |= cache.position().await.map_err(unusable)?.sequence > 0;
            caches.push(cache);
        }

        let mut troubles = Troubles::default();
        loop {
            until(Duration::MAX / 4, || node.own.lock().has_joined).await;
            let is_known =
                has_read || node.members.live().iter().any(|member| member.has_read_a_log());
            let fault = match open_streams(&node.nats, Some(node.partitions().end), !is_known).await
            {
                Ok(Some(_)) => {
                    node.has_found_logs.store(true, Relaxed);
                    node.update(|own| own.parts[0].trouble = None);
                    return Ok(caches);
                }
                Ok(None) => node.nats.vanished(),
                Err(fault) => fault,
            };
            if self.report(&fault, &mut troubles, &caches[0]) {
                return Err(self.advised(&fault, &caches[0]));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// True if it is a broken log that keeps the node from starting.
    fn report(
        &self,
        fault: &Fault,
        troubles: &mut Troubles,
        cache: &Cache<CacheDirectory>,
    ) -> bool {
        let is_broken = matches!(fault, Fault::Broken(_));
        troubles.broken_since =
            is_broken.then(|| troubles.broken_since.unwrap_or_else(Instant::now));
        let is_lasting = troubles.broken_since.is_some_and(|since| since.elapsed() >= BROKEN_AFTER);
        let (words, has_started) = (fault.to_string(), *self.node.is_ready.borrow());
        if ((is_lasting && has_started) || matches!(fault, Fault::Cache(_)))
            && troubles.logged != words
        {
            error!(
                "this node cannot follow the log, and keeps trying: {}",
                self.advised(fault, cache)
            );
            troubles.logged.clone_from(&words);
        }
        self.node.update_part(self.part, |own, _| own.trouble = Some(words));
        is_lasting && !has_started
    }

    pub(super) fn advised(&self, fault: &Fault, cache: &Cache<CacheDirectory>) -> String {
        if !matches!(fault, Fault::Broken(_)) || cache.store.header().commit == 0 {
            return fault.to_string();
        }
        format!(
            "{fault}. This node's cache, {}, has been left as it is, and `caddis cluster import` can start a new cluster from it",
            cache.volume.file().display()
        )
    }

    /// Follows the log whenever the plan asks for that. Returns once it has claimed it, with the reason.
    pub(super) async fn stand_by(
        &self,
        cache: &mut Cache<CacheDirectory>,
        troubles: &mut Troubles,
    ) -> Result<(Writer<'a, Log>, String), Fault> {
        let mut duty = self.part.duty.subscribe();
        loop {
            if *duty.borrow() == Duty::Nothing {
                self.node.update_part(self.part, |own, place| {
                    (own.role, own.trouble, place.lag) = (None, None, 0)
                });
            }
            let _ = duty.wait_for(|duty| *duty != Duty::Nothing).await;
            self.node.update_part(self.part, |own, _| own.role = Some(Role::CatchingUp));
            if let Some(claimed) = self.follow(cache, troubles).await? {
                return Ok(claimed);
            }
        }
    }

    async fn follow(
        &self,
        cache: &mut Cache<CacheDirectory>,
        troubles: &mut Troubles,
    ) -> Result<Option<(Writer<'a, Log>, String)>, Fault> {
        let (node, part, mut vacant_since) = (self.node, self.part, None);
        let mut standby = Standby::new(part.log.now());
        let reported_at = Mutex::new(Instant::now());
        let is_report_due = || {
            let at = &mut *reported_at.lock();
            (at.elapsed() >= PROGRESS_INTERVAL).then(|| *at = Instant::now()).is_some()
        };
        let loading = |done: u64, size: Option<u64>| {
            let size = size.unwrap_or(0).div_ceil(1024);
            if done <= part.log.chunk_size() as u64 {
                info!("loading a checkpoint of {size} KiB");
                node.update_part(part, |own, _| own.role = Some(Role::CatchingUp));
            } else if is_report_due() {
                info!("catching up: {} of the checkpoint's {size} KiB are loaded", done / 1024);
            }
        };
        let reading = |sequence, last: Option<u64>| {
            if let Some(last) = last.filter(|last| *last > sequence && is_report_due()) {
                info!("catching up: {sequence} of the log's {last} entries are read");
            }
            let lag = last.unwrap_or(sequence) - sequence;
            node.update_part(part, |_, place| (place.sequence, place.lag) = (sequence, lag));
        };
        let mut follower = Follower::new(&part.log, cache).await?;
        while *part.duty.borrow() != Duty::Nothing {
            let before = follower.tip().sequence;
            *reported_at.lock() = Instant::now();
            let mut outcome = follower.catch_up(&loading, &reading).await;
            let (tip, lease) = (follower.tip(), follower.lease());
            node.update_part(part, |own, place| {
                (own.log_id, place.sequence) = (tip.log_id, tip.sequence);
                own.epoch = lease.map_or(own.epoch, |lease| lease.epoch);
                own.role = if outcome.is_ok() { Some(Role::Standby) } else { own.role };
            });
            let vacancy = standby.judge(&follower, outcome.is_ok()).await;
            vacant_since = vacancy.map(|_| vacant_since.unwrap_or_else(Instant::now));
            let is_first_in_line = *part.duty.borrow() == Duty::StandBy
                || vacancy == Some(Vacancy::Abandoned)
                || vacant_since.is_some_and(|since| since.elapsed() >= FALL_BACK_AFTER);
            if let Some(vacancy) = vacancy.filter(|_| is_first_in_line) {
                outcome = match follower.claim(&part.appends).await {
                    Ok(writer) => {
                        return Ok(Some((writer, self.explain(vacancy, lease.map(|it| it.owner)))));
                    }
                    Err(Fault::Fenced) => Ok(()),
                    Err(fault) => Err(fault),
                };
            }
            let is_broken = matches!(outcome, Err(Fault::Broken(_)));
            if (is_broken || outcome.is_ok()) && is_broken != troubles.is_cache_kept {
                troubles.is_cache_kept = is_broken;
                keep(follower.cache(), is_broken).await;
            }
            let pause = match outcome {
                Ok(()) => {
                    *troubles = Troubles::default();
                    node.update_part(part, |own, _| own.trouble = None);
                    // An owner that is about to release has said so.
                    let is_watchful =
                        members::owner(&node.members.live(), part.number.into(), 0).is_none();
                    // It has found only heartbeats, which many partitions need not all hurry to read.
                    let is_idle = node.parts.len() > 1 && tip.sequence <= before + 1;
                    match (is_watchful, standby.has_grown_lately(part.log.now())) {
                        (true, true) => RETRY_PAUSE / 2,
                        (false, true) if is_idle => IDLE_POLL_INTERVAL,
                        _ => POLL_INTERVAL,
                    }
                }
                Err(fault @ Fault::Cache(_)) => return Err(fault),
                Err(fault) if self.report(&fault, troubles, follower.cache()) => return Err(fault),
                Err(Fault::Unavailable(_)) => RETRY_PAUSE,
                Err(_) => HEARTBEAT_INTERVAL,
            };
            let _ = timeout(pause, part.has_news.notified()).await;
            let mut is_owner_idle = part.idle.is_owner_idle.subscribe();
            if *is_owner_idle.borrow() {
                let _ = is_owner_idle.wait_for(|is_idle| !is_idle).await;
                standby.excuse_silence(part.log.now());
            }
        }
        Ok(None)
    }

    fn explain(&self, vacancy: Vacancy, owner: Option<u64>) -> String {
        let name = owner.and_then(|instance| self.node.members.name_of(instance));
        let last =
            name.map_or("the last owner".to_owned(), |name| format!("the node {}", Quoted(&name)));
        match vacancy {
            Vacancy::New => "the cluster was new".to_owned(),
            Vacancy::Released => format!("{last} handed over"),
            Vacancy::Abandoned => {
                "this node had lost touch with the log, and no other had claimed it".to_owned()
            }
            Vacancy::OwnerGone => format!("{last} was gone without a hand-over"),
            Vacancy::OwnerSilent => format!("{last} had stopped answering"),
            Vacancy::OwnerStuck => format!("{last} had stopped writing to the log"),
        }
    }
}
