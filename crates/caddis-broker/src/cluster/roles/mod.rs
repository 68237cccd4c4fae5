//! A node's life: it joins, follows the log, owns it when it can, and leaves.

mod owner;
mod standby;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_nats::Subject;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span, info_span, warn};

use super::log::{Cache, Fault, Volume};
use super::members::Role;
use super::node::{Part, Reloaded};
use super::volume::CacheDirectory;
use super::{Core, Node, monitor};
use crate::connection::{Shared, TaskGuard};
use crate::storage::Disk;
use standby::Troubles;

/// At a shutdown, for clients to take their DISCONNECT.
const CLOSING_TIME: Duration = Duration::from_millis(600);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

/// The parts of a broker that lie above the cluster.
pub(crate) trait Host: Clone + Send + Sync + 'static {
    /// An empty router for one time as the owner.
    fn new_broker(&self, partition: u16) -> Arc<Shared>;

    /// Starts its timers, reports, bridges and API, once it is restored.
    fn start_broker(
        &self,
        shared: Arc<Shared>,
        disk: &Arc<Disk>,
        epoch: u64,
    ) -> impl Future<Output = Core> + Send;

    /// It has been stopped.
    fn forget_broker(&self, partition: u16) -> impl Future<Output = ()> + Send;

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
        node.update(|own| own.role = Role::Stopped);
        closing.cancel();
    };
    let live = async {
        tokio::select! {
            outcome = run_partitions(&node, &host, &closing) => outcome.unwrap_or_else(|why| cx.fail(why)),
            never = answer_reloads(&node, &host, asked) => match never {},
        }
    };
    tokio::join!(watch, live);
    leave(&node).await;
}

/// An error is why the node cannot start.
async fn run_partitions(
    node: &Arc<Node>,
    host: &impl Host,
    closing: &CancellationToken,
) -> Result<(), String> {
    let first = Roles { node, part: &node.parts[0], host, closing };
    let Some(caches) = closing.run_until_cancelled(first.join()).await else { return Ok(()) };
    let mut tasks = tokio::task::JoinSet::new();
    for (number, cache) in caches?.into_iter().enumerate() {
        let span =
            if node.parts.len() > 1 { info_span!("partition", number) } else { Span::none() };
        let (node, host, closing) = (node.clone(), host.clone(), closing.clone());
        let live = async move {
            let roles =
                Roles { node: &node, part: &node.parts[number], host: &host, closing: &closing };
            roles.live(cache).await
        };
        tasks.spawn(live.instrument(span));
    }
    // The others hand over before the node stops.
    while let Some(ended) = tasks.join_next().await {
        let ended =
            ended.unwrap_or_else(|_| Err("one of the cluster's tasks has panicked".to_owned()));
        ended.unwrap_or_else(|why| node.front.services.router.cx.fail(why));
    }
    Ok(())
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
    let links: Vec<_> = node.uplinks.lock().values().cloned().collect();
    until(2 * CLOSING_TIME, || links.iter().all(|link| link.is_idle())).await;
    links.iter().chain(&node.downlinks()).for_each(|link| link.close());
    let mut own = node.own();
    own.counts.serial += 1 << 32;
    let last_words = serde_json::to_vec(&own).unwrap_or_default();
    node.nats.send(node.nats.broadcast_subject(), last_words.into()).await;
    tokio::task::yield_now().await;
    node.nats.flush().await;
    node.parts
        .iter()
        .for_each(|part| drop(part.route.send_replace(super::clients::Route::Nowhere)));
}

struct Roles<'a, H> {
    node: &'a Arc<Node>,
    part: &'a Part,
    host: &'a H,
    closing: &'a CancellationToken,
}

impl<H: Host> Roles<'_, H> {
    /// An error is why the node cannot start.
    async fn live(&self, mut cache: Cache<CacheDirectory>) -> Result<(), String> {
        let mut troubles = Troubles::default();
        while let Some(claimed) =
            self.closing.run_until_cancelled(self.stand_by(&mut cache, &mut troubles)).await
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
        if let Err(error) = CacheDirectory::run(move || store.close()).await {
            warn!("cannot close the cache: {error}");
        }
        Ok(())
    }
}
