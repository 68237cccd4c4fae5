//! A node's life: it joins, follows the log, owns it when it can, and leaves.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::Subject;
use caddis_codec::wire::Quoted;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use super::log::{Body, Cache, Engine, Fault, Follower, Standby, Vacancy, Volume, Writer};
use super::members::Role;
use super::nats::{Nats, open_streams};
use super::node::Reloaded;
use super::volume::CacheDirectory;
use super::{Core, Node, monitor, owner};
use crate::connection::{Shared, TaskGuard};
use crate::message::unix_micros;
use crate::storage::Disk;
use crate::store::StoreError;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A server that has just come back may answer wrongly for a moment.
const BROKEN_AFTER: Duration = Duration::from_secs(3);
/// A node whose cache has failed leaves the log to the others for this long.
const CACHE_RETRY: Duration = Duration::from_secs(5);
/// The steps of a shutdown: for clients to take their DISCONNECT, and for the last commit and the release.
const CLOSING_TIME: Duration = Duration::from_millis(600);
const RELEASE_TIME: Duration = Duration::from_millis(1200);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

/// The parts of a broker that lie above the cluster.
pub(crate) trait Host: Send + Sync + 'static {
    /// An empty router for one time as the owner.
    fn new_broker(&self) -> Arc<Shared>;

    /// Starts its timers, reports, bridges and API, once it is restored.
    fn start_broker(
        &self,
        shared: Arc<Shared>,
        disk: &Arc<Disk>,
        epoch: u64,
    ) -> impl Future<Output = Core> + Send;

    /// It has been stopped.
    fn forget_broker(&self) -> impl Future<Output = ()> + Send;

    fn reload(&self) -> impl Future<Output = Reloaded> + Send;
}

/// Runs until the node's broker is shut down. It fails that broker if the node cannot be part of the cluster.
pub(crate) async fn run(node: Arc<Node>, host: impl Host, guard: TaskGuard) {
    let (closing, (reloads, asked)) = (CancellationToken::new(), mpsc::channel(4));
    let name = format!("caddis {}", node.own().name);
    // In tasks of their own, so that neither waits for the appends.
    let (own, mut tasks) = (node.clone(), tokio::task::JoinSet::new());
    tasks.spawn(async move {
        own.nats.run(&name, |kind, message| own.receive(kind, message, &reloads)).await
    });
    tasks.spawn(monitor::run(node.clone()));

    let cx = &node.front.services.router.cx;
    let watch = async {
        guard
            .until_shutdown(async {
                let ended = tasks.join_next().await.and_then(Result::ok);
                cx.fail(
                    ended.unwrap_or_else(|| "one of the cluster's tasks has panicked".to_owned()),
                );
                std::future::pending().await
            })
            .await;
        node.has_changed.notify_one();
        closing.cancel();
    };
    let live = async {
        let life = Life { node: &node, host: &host, closing: &closing };
        tokio::select! {
            outcome = life.live() => outcome.unwrap_or_else(|why| cx.fail(why)),
            never = answer_reloads(&node, &host, asked) => match never {},
        }
    };
    tokio::join!(watch, live);
    leave(&node).await;
}

async fn answer_reloads(
    node: &Node,
    host: &impl Host,
    mut asked: mpsc::Receiver<Subject>,
) -> Infallible {
    while let Some(reply) = asked.recv().await {
        let outcome = serde_json::to_vec(&host.reload().await).unwrap_or_default();
        node.nats.send(reply, outcome.into()).await;
    }
    std::future::pending().await
}

async fn until(limit: Duration, is_done: impl Fn() -> bool) {
    let end = Instant::now() + limit;
    while !is_done() && Instant::now() < end {
        sleep(LOOK_INTERVAL).await;
    }
}

/// The owner has been told to disconnect this node's clients.
async fn leave(node: &Node) {
    node.update(|own| own.role = Role::Stopped);
    let link = node.uplink.lock().clone();
    if let Some(link) = link {
        until(2 * CLOSING_TIME, || link.is_idle()).await;
        link.close();
    }
    let mut own = node.own();
    own.counts.serial += 1 << 32;
    let last_words = serde_json::to_vec(&own).unwrap_or_default();
    node.nats.send(node.nats.broadcast_subject(), last_words.into()).await;
    tokio::task::yield_now().await;
    node.nats.flush().await;
    node.route.send_replace(super::clients::Route::Nowhere);
}

struct Life<'a, H> {
    node: &'a Arc<Node>,
    host: &'a H,
    closing: &'a CancellationToken,
}

/// Since when the log has seemed broken, and what the log file last said of it.
#[derive(Default)]
struct Troubles {
    broken_since: Option<Instant>,
    logged: String,
}

impl<'a, H: Host> Life<'a, H> {
    /// An error is why the node cannot start.
    async fn live(&self) -> Result<(), String> {
        let Some(joined) = self.closing.run_until_cancelled(self.join()).await else {
            return Ok(());
        };
        let (mut cache, mut troubles) = (joined?, Troubles::default());
        while let Some(claimed) =
            self.closing.run_until_cancelled(self.follow(&mut cache, &mut troubles)).await
        {
            let outcome = match claimed {
                Ok((writer, why)) => self.own(writer, why, &cache).await,
                Err(fault) => Err(fault),
            };
            match outcome {
                Err(broken @ Fault::Broken(_)) => return Err(self.advised(&broken, &cache)),
                Err(Fault::Cache(error)) => {
                    self.closing
                        .run_until_cancelled(self.recover(error, &mut cache, &mut troubles))
                        .await;
                }
                _ => {}
            }
        }
        let store = cache.store.clone();
        let closed = CacheDirectory::run(move || store.close()).await;
        Ok(closed.unwrap_or_else(|error| warn!("cannot close the cache: {error}")))
    }

    /// Meanwhile the node relays, and cannot become the owner.
    async fn recover(
        &self,
        mut error: StoreError,
        cache: &mut Cache<CacheDirectory>,
        troubles: &mut Troubles,
    ) {
        self.node.update(|own| own.role = Role::CatchingUp);
        loop {
            self.report(&Fault::Cache(error), troubles, cache);
            sleep(CACHE_RETRY).await;
            let Err(again) = cache.reopen().await else { return };
            error = again;
        }
    }

    async fn join(&self) -> Result<Cache<CacheDirectory>, String> {
        let (node, cx) = (self.node, &self.node.front.services.router.cx);
        let (directory, name) = (cx.config.storage.dir.clone(), cx.config.cluster.name.clone());
        let locked =
            tokio::task::spawn_blocking(move || CacheDirectory::lock(directory.as_deref(), &name))
                .await;
        let locked = locked.map_err(|error| error.to_string())?;
        let volume =
            locked.map_err(|it| format!("{} cannot be used: {}", it.path.display(), it.problem))?;
        let file = volume.file();
        let unusable = |error: StoreError| format!("{} cannot be used: {error}", file.display());
        let cache = Cache::open(Arc::new(volume), cx.budget.clone()).await.map_err(unusable)?;
        let has_read = cache.position().await.map_err(unusable)?.sequence > 0;

        let mut troubles = Troubles::default();
        loop {
            until(Duration::MAX / 4, || node.own.lock().has_joined).await;
            let is_known = has_read || node.members.live().iter().any(|member| member.log_id != 0);
            let fault = match open_streams(&node.nats, !is_known).await {
                Ok(true) => return Ok(cache),
                Ok(false) => node.nats.vanished(),
                Err(fault) => fault,
            };
            if self.report(&fault, &mut troubles, &cache) {
                return Err(self.advised(&fault, &cache));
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
        self.node.own.lock().trouble = Some(words);
        is_lasting && !has_started
    }

    fn advised(&self, fault: &Fault, cache: &Cache<CacheDirectory>) -> String {
        if !matches!(fault, Fault::Broken(_)) || cache.store.header().commit == 0 {
            return fault.to_string();
        }
        format!(
            "{fault}. This node's cache, {}, has been left as it is",
            cache.volume.file().display()
        )
    }

    /// Returns once it has claimed the log, with the reason.
    async fn follow(
        &self,
        cache: &mut Cache<CacheDirectory>,
        troubles: &mut Troubles,
    ) -> Result<(Writer<'a, Nats>, String), Fault> {
        let (node, mut standby) = (self.node, Standby::new(self.node.nats.now()));
        let loading = |done, size: Option<u64>| {
            if done <= node.nats.chunk_size() as u64 {
                info!("loading a checkpoint of {} KiB", size.unwrap_or(0).div_ceil(1024));
                node.update(|own| own.role = Role::CatchingUp);
            }
        };
        let reading = |sequence, last: Option<u64>| {
            let counts = &mut node.own.lock().counts;
            (counts.sequence, counts.lag) = (sequence, last.unwrap_or(sequence) - sequence);
        };
        let mut follower = Follower::new(&node.nats, cache).await?;
        loop {
            let mut outcome = follower.catch_up(&loading, &reading).await;
            let (tip, lease) = (follower.tip(), follower.lease());
            node.update(|own| {
                (own.log_id, own.counts.sequence) = (tip.log_id, tip.sequence);
                own.epoch = lease.map_or(own.epoch, |lease| lease.epoch);
                own.role = if outcome.is_ok() { Role::Standby } else { own.role };
            });
            if let Some(vacancy) = standby.judge(&follower, outcome.is_ok()).await {
                outcome = match follower.claim(&node.appends).await {
                    Ok(writer) => {
                        return Ok((writer, self.explain(vacancy, lease.map(|it| it.owner))));
                    }
                    Err(Fault::Fenced) => Ok(()),
                    Err(fault) => Err(fault),
                };
            }
            let pause = match outcome {
                Ok(()) => {
                    (*troubles, node.own.lock().trouble) = (Troubles::default(), None);
                    // An owner that is about to release has said so.
                    let is_watchful = node.members.owner(0).is_none()
                        && standby.has_grown_lately(node.nats.now());
                    if is_watchful { RETRY_PAUSE / 2 } else { POLL_INTERVAL }
                }
                Err(fault @ Fault::Cache(_)) => return Err(fault),
                Err(fault) if self.report(&fault, troubles, follower.cache()) => return Err(fault),
                Err(Fault::Unavailable(_)) => RETRY_PAUSE,
                Err(_) => owner::HEARTBEAT_INTERVAL,
            };
            let _ = timeout(pause, node.has_news.notified()).await;
        }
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

    /// Serves until the log is lost or the node shuts down.
    async fn own(
        &self,
        mut writer: Writer<'a, Nats>,
        why: String,
        cache: &Cache<CacheDirectory>,
    ) -> Result<(), Fault> {
        let (node, shared, (epoch, tip)) =
            (self.node, self.host.new_broker(), (writer.epoch(), writer.tip()));
        info!(epoch, "this node becomes the owner, since {why}");
        node.counters.claims.fetch_add(1, Relaxed);
        node.update(|own| {
            (own.epoch, own.log_id, own.trouble) = (epoch, tip.log_id, None);
            (own.moved, own.counts.lag) = (Some((unix_micros(), why)), 0);
        });

        let ((restored, restoring), (requests, records)) = (oneshot::channel(), mpsc::channel(1));
        let (ended, ending) = oneshot::channel();
        let (own, parts) = (shared.clone(), (cache.store.clone(), cache.volume.directory.clone()));
        let commit = move || drop(ended.send(owner::commit(&own, parts, restored, &requests)));
        std::thread::Builder::new()
            .name("caddis-store".to_owned())
            .spawn(commit)
            .map_err(StoreError::from)?;

        let append = async {
            owner::append_records(node, &mut writer, records).await?;
            writer.append(Body::Release).await
        };
        let outcome = tokio::select! {
            outcome = append => outcome,
            () = self.serve(&shared, restoring, epoch) => Err(Fault::Unavailable("NATS did not take the release in time".to_owned())),
            never = owner::keep_log_short(node, &cache.store, tip) => match never {},
        };
        self.step_down(&shared, outcome.as_ref().err()).await;
        let committed = ending
            .await
            .unwrap_or_else(|_| Err(std::io::Error::other("its thread has panicked").into()));
        if outcome.is_ok() { Ok(committed?) } else { Ok(()) }
    }

    /// Ends only when a hand-over has taken too long.
    async fn serve(
        &self,
        shared: &Arc<Shared>,
        restoring: oneshot::Receiver<Arc<Disk>>,
        epoch: u64,
    ) {
        let start = async {
            let Ok(disk) = restoring.await else { return };
            let core = self.host.start_broker(shared.clone(), &disk, epoch).await;
            *self.node.core.lock() = Some(Arc::new(core));
            self.node.update(|own| own.role = Role::Owner);
        };
        self.closing.run_until_cancelled(start).await;
        self.closing.cancelled().await;
        self.node.update(|own| own.role = Role::Stopped);
        shared.begin_shutdown();
        let _ = timeout(CLOSING_TIME, shared.tasks.emptied()).await;
        shared.services.router.cx.journal.iter().for_each(|journal| journal.close());
        sleep(RELEASE_TIME).await;
    }

    /// The next owner publishes the wills, since it finds these clients connected.
    async fn step_down(&self, shared: &Shared, fault: Option<&Fault>) {
        let (node, router) = (self.node, &shared.services.router);
        router.step_down();
        shared.begin_shutdown();
        router.cx.journal.iter().for_each(|journal| journal.close());
        *node.appends.stall.lock() = None;
        node.update(|own| {
            own.role = if self.closing.is_cancelled() { Role::Stopped } else { Role::CatchingUp };
        });
        match fault {
            None => info!("this node has released the log, so that another can take over"),
            Some(fault) => {
                warn!("this node is no longer the owner, and closes its clients: {fault}")
            }
        }
        let links = node.core.lock().as_deref().map(Core::links).unwrap_or_default();
        if fault.is_none() {
            until(RETRY_PAUSE, || links.iter().all(|link| link.is_idle())).await;
        }
        let core = node.core.lock().take();
        core.iter().flat_map(|core| core.links()).for_each(|link| link.close());
        self.host.forget_broker().await;
    }
}
