//! One time as the owner, from the claim to the hand-over.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tracing::{Span, info, warn};

use super::{CLOSING_TIME, Host, Roles, until};
use crate::cluster::log::{Body, Cache, Fault, Writer};
use crate::cluster::members::Role;
use crate::cluster::nats::Log;
use crate::cluster::node::Duty;
use crate::cluster::relay::Tenure;
use crate::cluster::volume::CacheDirectory;
use crate::cluster::{commits, links};
use crate::connection::Shared;
use crate::message::unix_micros;
use crate::storage::Disk;
use crate::store::StoreError;

/// At a shutdown, for the last commit and the release, and then for the last frames of relayed clients.
const RELEASE_TIME: Duration = Duration::from_millis(1200);
const LAST_FRAMES_TIME: Duration = Duration::from_millis(100);

impl<'a, H: Host> Roles<'a, H> {
    /// Serves until the log is lost, the partition is to move, or the node shuts down.
    pub(super) async fn own(
        &self,
        mut writer: Writer<'a, Log>,
        why: String,
        cache: &Cache<CacheDirectory>,
    ) -> Result<(), Fault> {
        let (node, shared, (epoch, tip)) =
            (self.node, self.host.new_broker(self.part.number), (writer.epoch(), writer.tip()));
        info!(epoch, "this node becomes the owner, since {why}");
        node.counters.claims.fetch_add(1, Relaxed);
        node.update_part(self.part, |own, place| {
            (own.epoch, own.log_id, own.trouble) = (epoch, tip.log_id, None);
            (own.moved, place.lag) = (Some((epoch, unix_micros(), why)), 0);
        });

        let ((restored, restoring), (requests, records)) = (oneshot::channel(), mpsc::channel(1));
        let (ended, ending) = oneshot::channel();
        let (own, parts) = (shared.clone(), (cache.store.clone(), cache.volume.directory.clone()));
        let (own_node, at) = (node.clone(), usize::from(self.part.number));
        let span = Span::current();
        let commit = move || {
            let _entered = span.enter();
            let idle = &own_node.parts[at].idle;
            let outcome = commits::commit((&own, idle), parts, restored, &requests);
            idle.end();
            drop(ended.send(outcome));
        };
        std::thread::Builder::new()
            .name("caddis-store".to_owned())
            .spawn(commit)
            .map_err(StoreError::from)?;

        let append = async {
            commits::append_records((node, self.part), &mut writer, records).await?;
            writer.append(Body::Release).await
        };
        let outcome = tokio::select! {
            outcome = append => outcome,
            () = self.serve(&shared, restoring, epoch) => Err(Fault::Unavailable("NATS did not take the release in time".to_owned())),
            never = commits::keep_log_short((node, self.part), &cache.store, tip) => match never {},
        };
        self.step_down(&shared, epoch, outcome.as_ref().err()).await;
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
            links::tasks::spawn_senders(self.node, &core);
            *self.part.core.lock() = Some(Arc::new(core));
            self.node.update_part(self.part, |own, _| own.role = Some(Role::Owner));
        };
        self.closing.run_until_cancelled(start).await;
        let mut duty = self.part.duty.subscribe();
        let is_asked = duty.wait_for(|duty| *duty == Duty::HandOver(epoch));
        if self.closing.run_until_cancelled(is_asked).await.is_some() {
            info!("this node hands the partition over, so that all nodes have an even share");
        }
        self.node.update_part(self.part, |own, _| own.role = Some(Role::Stopped));
        shared.begin_shutdown();
        let _ = timeout(CLOSING_TIME, shared.tasks.emptied()).await;
        shared.services.router.cx.journal.iter().for_each(|journal| journal.close());
        sleep(RELEASE_TIME).await;
    }

    /// The next owner publishes the wills, since it finds these clients connected.
    async fn step_down(&self, shared: &Shared, epoch: u64, fault: Option<&Fault>) {
        let (node, router) = (self.node, &shared.services.router);
        router.step_down();
        shared.begin_shutdown();
        router.cx.journal.iter().for_each(|journal| journal.close());
        *self.part.appends.stall.lock() = None;
        node.update_part(self.part, |own, _| {
            own.role =
                Some(if self.closing.is_cancelled() { Role::Stopped } else { Role::CatchingUp });
        });
        match fault {
            None => info!("this node has released the log, so that another can take over"),
            Some(fault) => {
                warn!("this node is no longer the owner, and closes its clients: {fault}")
            }
        }
        let (links, tenure) = (node.downlinks(), Tenure::new(self.part.number, epoch));
        if fault.is_none() {
            until(LAST_FRAMES_TIME, || links.iter().all(|link| link.is_done_with(tenure))).await;
        }
        *self.part.core.lock() = None;
        node.downlinks().iter().for_each(|link| _ = link.close_streams(tenure));
        self.host.forget_broker(self.part.number).await;
    }
}
