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
use tracing::warn;

use super::log::{Fault, Volume};
use super::members::Role;
use super::node::Reloaded;
use super::volume::CacheDirectory;
use super::{Core, Node, monitor};
use crate::connection::{Shared, TaskGuard};
use crate::storage::Disk;
use standby::Troubles;

/// At a shutdown, for clients to take their DISCONNECT.
const CLOSING_TIME: Duration = Duration::from_millis(600);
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
        let roles = Roles { node: &node, host: &host, closing: &closing };
        tokio::select! {
            outcome = roles.live() => outcome.unwrap_or_else(|why| cx.fail(why)),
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

struct Roles<'a, H> {
    node: &'a Arc<Node>,
    host: &'a H,
    closing: &'a CancellationToken,
}

impl<H: Host> Roles<'_, H> {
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
        if let Err(error) = CacheDirectory::run(move || store.close()).await {
            warn!("cannot close the cache: {error}");
        }
        Ok(())
    }
}
