//! Looking at sessions from outside. No lock is held for longer than one session takes.

use std::sync::Arc;
use std::time::Duration;

use super::Router;
use crate::message::{Identity, Time};
use crate::queue::QueueStats;
use crate::session::Session;
use crate::store::SubscriptionRow;

/// Sessions that are added up before other tasks get a turn.
const SESSIONS_AT_ONCE: usize = 1024;

pub(crate) struct SessionFacts {
    pub(crate) is_connected: bool,
    pub(crate) identity: Identity,
    pub(crate) subscriptions: usize,
    pub(crate) queue: QueueStats,
    pub(crate) expires_in: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) connected: usize,
    pub(crate) offline: usize,
    pub(crate) subscriptions: usize,
    pub(crate) groups: usize,
    pub(crate) queue: QueueStats,
}

impl Router {
    /// Each session's client id, whether it is connected, and who it belongs to.
    pub(crate) fn visit_sessions(&self, mut visit: impl FnMut(&Arc<str>, bool, &Identity)) {
        for session in self.sessions.all() {
            let state = session.lock();
            visit(&session.client_id, state.has_consumer(), &state.identity);
        }
    }

    pub(crate) fn session_facts(&self, client_id: &str, now: Time) -> Option<SessionFacts> {
        let session = self.sessions.get(client_id)?;
        let state = session.lock();
        Some(SessionFacts {
            is_connected: state.has_consumer(),
            identity: state.identity.clone(),
            subscriptions: state.subscriptions.len(),
            queue: state.queue.stats(),
            expires_in: state.expires_at.map(|at| at.since(now)),
        })
    }

    /// The filters of a session that `is_wanted` picks, in order.
    pub(crate) fn filters(&self, client_id: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        self.sessions
            .get(client_id)
            .map_or_else(Vec::new, |session| filters_of(&session, is_wanted))
    }

    pub(crate) fn subscription(&self, client_id: &str, filter: &str) -> Option<SubscriptionRow> {
        let subscriber = self.subscriptions.get(filter, self.sessions.get(client_id)?.key)?;
        let identifier = subscriber.identifier.map_or(0, Into::into);
        Some(SubscriptionRow { options: subscriber.options, identifier, group: None })
    }

    pub(crate) async fn totals(&self) -> Totals {
        let groups = self.subscriptions.groups();
        let mut totals = Totals { groups: groups.len(), ..Totals::default() };
        groups.iter().for_each(|group| totals.queue += group.stats());
        for (index, session) in self.sessions.all().into_iter().enumerate() {
            if (index + 1) % SESSIONS_AT_ONCE == 0 {
                tokio::task::yield_now().await;
            }
            let state = session.lock();
            *(if state.has_consumer() { &mut totals.connected } else { &mut totals.offline }) += 1;
            totals.subscriptions += state.subscriptions.len();
            totals.queue += state.queue.stats();
        }
        totals
    }
}

pub(super) fn filters_of(session: &Session, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let mut filters: Vec<String> = session
        .lock()
        .subscriptions
        .keys()
        .filter(|filter| is_wanted(filter))
        .map(|filter| filter.to_string())
        .collect();
    filters.sort_unstable();
    filters
}
