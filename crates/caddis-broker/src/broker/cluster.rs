//! The broker that a cluster's node starts each time that it becomes the owner.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
use tracing::error;

use super::housekeeping;
use crate::admin::{Api, Monitor, copy_restrictions, spawn_sampler};
use crate::bridge;
use crate::cluster::{Core, Host, Node};
use crate::config::Config;
use crate::connection::{Shared, TaskGuard};
use crate::events::{Logger, Observer};
use crate::handle::{Control, Parts};
use crate::message::BRIDGE_ID_PREFIX;
use crate::protocol::Services;
use crate::storage::Disk;
use crate::transaction::{Context, Saving};

#[derive(Clone)]
pub(super) struct Owner(Arc<Inner>);

struct Inner {
    /// The node's own, which has the ports.
    front: Control,
    /// For the brokers that are being restored, by partition.
    monitors: parking_lot::Mutex<BTreeMap<u16, Arc<Monitor>>>,
    /// The settings as the last reload left them, and the running brokers.
    current: Mutex<(Config, BTreeMap<u16, Control>)>,
}

impl Owner {
    pub(super) fn start(front: &Control, node: Arc<Node>) -> Self {
        let current =
            Mutex::new((front.shared().services.router.cx.config.clone(), BTreeMap::new()));
        let owner =
            Self(Arc::new(Inner { front: front.clone(), monitors: Default::default(), current }));
        tokio::spawn(crate::cluster::run(node, owner.clone(), TaskGuard::new(&front.0.shared)));
        owner
    }

    /// The node's policy has changed already.
    pub(super) async fn reload(&self, config: Config) {
        let (settings, running) = &mut *self.0.current.lock().await;
        *settings = config;
        for control in running.values() {
            apply(settings, control).await;
        }
    }
}

async fn apply(settings: &Config, control: &Control) {
    let Parts { shared, bridges, .. } = &*control.0;
    shared.services.router.set_rules(shared.services.access.policy().rules.clone());
    shared.review();
    // A bridge runs where its session is.
    let (cx, mut settings) = (&shared.services.router.cx, settings.clone());
    settings.bridges.retain(|it| cx.partition.has(&format!("{BRIDGE_ID_PREFIX}{}", it.name)));
    match bridge::Plan::all(&settings, &cx.config) {
        Ok(plans) => bridges.apply(plans, shared).await,
        Err(problem) => error!("the bridges do not run until a reload mends this: {problem}"),
    }
}

impl Host for Owner {
    fn new_broker(&self, partition: u16) -> Arc<Shared> {
        let (front, monitor) = (&self.0.front.shared().services, Arc::<Monitor>::default());
        let (config, memory) = (&front.router.cx.config, front.router.cx.memory());
        // Any node may have an admin address, so the owner always keeps what that shows.
        let observers: Vec<Arc<dyn Observer>> = vec![Arc::new(Logger::default()), monitor.clone()];
        self.0.monitors.lock().insert(partition, monitor);
        let cx = Context::new(config.clone(), Saving::InCluster, memory, Arc::new(observers));
        let services =
            Arc::new(Services::of(cx.of_partition(partition), front.access.renewed(config)));
        Arc::new(Shared::new(services))
    }

    async fn start_broker(&self, shared: Arc<Shared>, disk: &Arc<Disk>, epoch: u64) -> Core {
        let (front, stopped) = (&self.0.front.0, CancellationToken::new());
        if let Some(node) = &front.cluster {
            copy_restrictions(node, &shared).await;
        }
        let control = Control(Arc::new(Parts {
            disk: Arc::downgrade(disk),
            cluster: front.cluster.clone(),
            listener_urls: front.listener_urls.clone(),
            tls: front.tls.clone(),
            ..Parts::new(shared.clone(), stopped.clone())
        }));
        let ending = housekeeping::Ending {
            shared: shared.clone(),
            stopped: Arc::new(stopped.drop_guard()),
        };
        tokio::spawn(housekeeping::run(control.clone(), TaskGuard::new(&shared), ending));
        let (settings, running) = &mut *self.0.current.lock().await;
        let partition = shared.services.router.cx.partition.number;
        running.insert(partition, control.clone());
        apply(settings, &control).await;

        let monitor = self.0.monitors.lock().remove(&partition).unwrap_or_default();
        spawn_sampler(control.clone(), monitor.clone());
        super::reports::spawn(&control);
        let api = Api::for_nodes(control, monitor);
        Core::new(shared.clone(), epoch, move |stream| api.spawn(stream, &shared))
    }

    async fn forget_broker(&self, partition: u16) {
        self.0.current.lock().await.1.remove(&partition);
    }

    async fn reload(&self) -> Result<Vec<String>, String> {
        self.0.front.request_reload().await.unwrap_or_else(|| Err("it does not reload".to_owned()))
    }
}
