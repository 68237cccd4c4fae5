//! Bans and a drain are in no log. A partition's new owner takes them from another partition.

use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::ask_owner;
use crate::auth::Banned;
use crate::cluster::Node;
use crate::config::Redirect;
use crate::connection::Shared;

/// Only other nodes reach it.
pub(in crate::admin) const ROUTE: &str = "/restrictions";
const TRIES: usize = 2;
const TIMEOUT: Duration = Duration::from_millis(500);
const MAX_ANSWER: usize = 64 * 1024 * 1024;

#[derive(Deserialize, Serialize)]
pub(in crate::admin) struct Restrictions {
    /// Each with the time that it has left.
    bans: Vec<(Banned, Duration)>,
    server: Option<String>,
    permanent: bool,
}

impl Restrictions {
    pub(in crate::admin) fn of(shared: &Shared) -> Self {
        let (access, now) = (&shared.services.access, shared.clock.now());
        let bans = access.bans.list(now).into_iter().map(|(who, ban)| (who, ban.until.since(now)));
        let Redirect { server, permanent } = access.redirect.read().clone();
        Self { bans: bans.collect(), server, permanent }
    }
}

/// It does nothing if no other partition answers, as at a cluster's start.
pub(crate) async fn copy_restrictions(node: &Node, to: &Shared) {
    let ask = async |partition| {
        let request = Request::get(ROUTE).header("host", "localhost").body(Body::empty()).ok()?;
        let answer = ask_owner(node, partition, request).await.ok()?;
        serde_json::from_slice(&to_bytes(answer.into_body(), MAX_ANSWER).await.ok()?).ok()
    };
    let mut others: Vec<_> = node.served().collect();
    others.retain(|other| *other != to.services.router.cx.partition.number);
    others.sort_by_key(|other| !node.owns(*other));
    for other in others.into_iter().take(TRIES) {
        if let Ok(Some(Restrictions { bans, server, permanent })) =
            timeout(TIMEOUT, ask(other)).await
        {
            let (access, now) = (&to.services.access, to.clock.now());
            access.bans.add_shared(bans, now);
            *access.redirect.write() = Redirect { server, permanent };
            return;
        }
    }
}
