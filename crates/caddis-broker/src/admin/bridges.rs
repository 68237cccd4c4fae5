//! The state of each bridge.

use serde::Serialize;
use utoipa::ToSchema;

use super::Admin;

#[derive(Serialize, ToSchema)]
pub(super) struct BridgeState {
    pub(super) name: String,
    /// Of its session at this broker.
    client_id: String,
    pub(super) connected: bool,
    /// When that last changed, in RFC 3339.
    since: String,
    /// The address that it is linked to, or last failed at.
    url: String,
    /// How it is linked, why it is not, or why its messages wait.
    detail: String,
    /// Messages that wait for the far broker, or for its acknowledgement.
    pub(super) queued: u64,
    pub(super) sent: u64,
    pub(super) received: u64,
    pub(super) dropped: u64,
    /// Links that were lost, and tries that failed.
    pub(super) failures: u64,
}

#[cfg(not(feature = "bridge"))]
pub(super) fn states(_: &Admin) -> Vec<BridgeState> {
    Vec::new()
}

#[cfg(feature = "bridge")]
pub(super) fn states(admin: &Admin) -> Vec<BridgeState> {
    use std::sync::atomic::Ordering::Relaxed;

    let states = admin.control.bridges().into_iter().map(|bridge| {
        let condition = bridge.condition.lock().clone();
        let facts = admin.router().session_facts(&bridge.client_id, admin.now());
        let queue = facts.map(|facts| facts.queue).unwrap_or_default();
        BridgeState {
            name: bridge.name.clone(),
            client_id: bridge.client_id.clone(),
            connected: condition.is_up,
            since: super::notice::timestamp(condition.since),
            url: condition.url,
            detail: condition.refusal.unwrap_or(condition.words),
            queued: (queue.queued + queue.inflight) as u64,
            sent: bridge.sent.load(Relaxed),
            received: bridge.received.load(Relaxed),
            dropped: queue.dropped + bridge.refused.load(Relaxed),
            failures: bridge.failures.load(Relaxed),
        }
    });
    states.collect()
}
