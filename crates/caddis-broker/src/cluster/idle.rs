//! When a cluster of several partitions may stop its heartbeats, and its standbys their polling.
//!
//! The nodes' announcements then stand in for both. At any doubt the heartbeats come back.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::clients::Route;
use super::members::{self, Member, Role};
use super::node::{Duty, Node, Part};

pub(super) const IDLE_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(15);
/// For a heartbeat that is due to be appended.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Idle {
    is_allowed: AtomicBool,
    /// On the owner, until when it plans no append.
    until: Mutex<Option<Instant>>,
    /// On the standby, whether the owner is idle and it has read all that there is.
    pub(super) is_owner_idle: watch::Sender<bool>,
}

impl Idle {
    /// False if the owner must keep up its heartbeats.
    pub(super) fn begin(&self, until: Instant) -> bool {
        let mut planned = self.until.lock();
        *planned = self.is_allowed.load(Relaxed).then_some(until);
        planned.is_some()
    }

    pub(super) fn end(&self) {
        *self.until.lock() = None;
    }

    /// It turns false by itself if the committing thread hangs.
    pub(super) fn is_on(&self) -> bool {
        self.until.lock().is_some_and(|until| Instant::now() < until + GRACE)
    }
}

fn is_sound(part: &Part) -> bool {
    match &*part.route.borrow() {
        Route::Nowhere => false,
        // Or else this node has been deposed, and has yet to notice.
        Route::Via(..) => part.core.lock().is_none(),
        Route::Here(_) => {
            let state = part.log.state.lock();
            part.appends.stall.lock().is_none()
                && state.as_ref().is_some_and(|log| log.replicas_current == log.replicas)
        }
    }
}

/// Tells each partition what it may leave out. True if none has anything to do.
pub(super) fn review(node: &Node, own: &Member, live: &[Arc<Member>]) -> bool {
    let is_untroubled = node.parts.len() > 1
        && node.nats.connection().is_some()
        && own.plan.moving.is_none()
        && node.parts.iter().all(is_sound);
    let is_allowed = is_untroubled && node.members.are_untroubled();
    let mut is_all_idle = is_allowed;
    for (at, part) in node.parts.iter().enumerate() {
        let idle = &part.idle;
        idle.is_allowed.store(is_allowed, Relaxed);
        if !is_allowed && idle.until.lock().take().is_some() {
            part.core.lock().iter().for_each(|core| core.shared.services.router.renew_lease());
        }
        let has_nothing_new = |owner: &Arc<Member>| {
            let place = owner.place_in(at);
            place.is_idle
                && owner.parts[at].epoch == own.parts[at].epoch
                && place.sequence <= own.place_in(at).sequence
        };
        let is_owner_idle = is_allowed
            && own.role_in(at) == Some(Role::Standby)
            && *part.duty.borrow() == Duty::StandBy
            && members::owner(live, at, 0).is_some_and(has_nothing_new);
        idle.is_owner_idle
            .send_if_modified(|old| std::mem::replace(old, is_owner_idle) != is_owner_idle);
        is_all_idle &= own.role_in(at).is_none() || is_owner_idle || idle.is_on();
    }
    let mut own = node.own.lock();
    own.is_untroubled = is_untroubled;
    let places = own.counts.places.iter_mut().zip(&node.parts);
    places.for_each(|(place, part)| place.is_idle = part.idle.is_on());
    is_all_idle
}
