//! Where each partition's clients go from this node, and why they cannot.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use caddis_codec::wire::Quoted;
use tracing::{info, warn};

use super::clients::{Core, NO_LISTENER, Route};
use super::log::Engine;
use super::members::{Member, Role};
use super::node::{Node, Part, UP};
use super::relay::{Header, Link, Tenure};
use crate::storage::counted;

/// An append that takes this long makes the partition unhealthy.
const STALL_SHOWN: Duration = Duration::from_secs(3);
/// After this, which no election takes, new clients are refused.
pub(super) const STALL_REFUSES: Duration = Duration::from_secs(10);

/// Where one partition's clients go.
pub(super) struct Way {
    pub(super) route: Route,
    /// If that is another node.
    owner: Option<Arc<Member>>,
    is_link_new: bool,
}

#[derive(Default)]
pub(super) struct Routing {
    last_link: u64,
    /// By partition, the link that its clients were last sent over.
    relayed: Vec<Option<(Arc<Link>, Tenure)>>,
}

fn close_clients(link: &Link, tenure: Tenure, why: &str) {
    if let clients @ 1.. = link.close_streams(tenure) {
        warn!("closing {}, since {why}", counted(clients, "relayed connection"));
    }
}

impl Routing {
    pub(super) fn find(
        &mut self,
        node: &Arc<Node>,
        own: &Member,
        live: &[Arc<Member>],
    ) -> Vec<Way> {
        self.relayed.resize(node.parts.len(), None);
        let mut uplinks = node.uplinks.lock();
        uplinks.retain(|_, link| !link.is_closed());
        let mut ways = Vec::new();
        for ((part, held), relayed) in node.parts.iter().zip(&own.parts).zip(&mut self.relayed) {
            let (at, least) =
                (usize::from(part.number), held.epoch + u64::from(held.role == Some(Role::Owner)));
            let owner = super::members::owner(live, at, least).cloned();
            let epoch = owner.as_ref().map_or(held.epoch, |owner| owner.parts[at].epoch);
            if let Some((link, tenure)) =
                relayed.take_if(|(link, it)| link.is_closed() || it.epoch() < epoch)
            {
                let why = if tenure.epoch() < epoch {
                    "there is a new owner"
                } else {
                    "the link to the owner has ended"
                };
                close_clients(&link, tenure, why);
            }
            let (mut route, mut is_link_new) = (Route::Nowhere, false);
            match &owner {
                // With the wrong number of partitions, it would take clients to the wrong ones.
                _ if node.front.tasks.is_closing() || !node.has_found_logs.load(Relaxed) => {}
                None => {
                    let core =
                        part.core.lock().clone().filter(|core| !core.shared.tasks.is_closing());
                    route = core.map_or(Route::Nowhere, Route::Here);
                }
                Some(owner) => {
                    let link = uplinks.entry(owner.instance).or_insert_with(|| {
                        self.last_link += 1;
                        info!("relaying clients to the owner, {}", Quoted(&owner.name));
                        node.start_link(
                            Header::new(own.instance, self.last_link, owner.instance),
                            owner.instance,
                            UP,
                        )
                    });
                    let tenure = Tenure::new(part.number, epoch);
                    let (link, sent_to) = relayed.get_or_insert_with(|| (link.clone(), tenure));
                    is_link_new = link.is_new();
                    if link.is_up() && node.nats.connection().is_some() && *sent_to == tenure {
                        route = Route::Via(link.clone(), tenure);
                    }
                }
            }
            ways.push(Way { route, owner, is_link_new });
        }
        let is_used =
            |link: &Arc<Link>| self.relayed.iter().flatten().any(|it| Arc::ptr_eq(&it.0, link));
        uplinks.extract_if(|_, link| !is_used(link)).for_each(|(_, link)| link.close());
        ways
    }
}

impl Part {
    pub(super) fn stall(&self, longer_than: Duration) -> Option<String> {
        let (began, why, is_full) = self.appends.stall.lock().clone()?;
        let is_long = is_full || self.log.now().since(began) >= longer_than;
        is_long.then(|| format!("nothing can be saved or acknowledged, since {why}"))
    }

    fn trouble_of(&self, core: &Core) -> Option<String> {
        let services = &core.shared.services;
        let is_draining = services.access.redirect.read().server.is_some();
        let draining = is_draining.then_some("the broker is sending its clients to another server");
        self.stall(STALL_SHOWN)
            .or_else(|| services.router.trouble().or(draining).map(str::to_owned))
    }
}

impl Way {
    /// Why this node can serve no client of the partition.
    pub(super) fn unserved(&self, part: &Part, own: &Member) -> Option<String> {
        let at = usize::from(part.number);
        match (&self.route, &self.owner) {
            (Route::Here(core), _) => part.trouble_of(core),
            (Route::Via(..), Some(owner)) => {
                let is_served = |own: &_| owner.listeners.iter().any(|it| it.stands_for(*own));
                let has_any = own.listeners.iter().any(is_served);
                owner.parts[at]
                    .unserved
                    .clone()
                    .or_else(|| (!has_any).then(|| NO_LISTENER.to_owned()))
            }
            (_, Some(owner)) if !self.is_link_new => {
                Some(format!("the owner, {}, does not answer", Quoted(&owner.name)))
            }
            _ => {
                let what = if own.parts.len() == 1 { "the cluster" } else { "the partition" };
                Some(match &own.parts[at].trouble {
                    Some(trouble) => format!("{what} has no owner: {trouble}"),
                    None => format!("{what} has no owner at the moment"),
                })
            }
        }
    }
}
