//! What a bridge needs of its own session, beyond what MQTT can ask for.

use std::ops::Bound;

use caddis_codec::QoS;

use super::Router;
use crate::events::DropCause;
use crate::message::Identifiers;
use crate::session::{Cursor, Replay};

impl Router {
    /// Counts a drop against the client, and reports it.
    pub(crate) fn lose(&self, client_id: &str, topic: &str, cause: DropCause) {
        match self.session(client_id) {
            Some(session) => session.lock().outbox.lose(&self.cx, topic, cause),
            None => self.cx.report_drop(client_id, topic, cause),
        }
    }

    /// Frees the ids of QoS 2 messages whose PUBREL will never come.
    pub(crate) fn forget_unreleased(&self, client_id: &str) {
        if let Some(session) = self.session(client_id) {
            let mut state = session.lock();
            state.unreleased.clear();
            state.outbox.touch(&self.cx);
        }
    }

    /// Replays the retained messages that these subscriptions get at QoS 0, unless replays are piling up.
    pub(crate) fn replay_unqueued(&self, client_id: &str, subscriptions: &[(&str, QoS)]) {
        let Some(session) = self.session(client_id) else { return };
        let outbox = &mut session.lock().outbox;
        if outbox.pending_replays() > subscriptions.len() {
            return;
        }
        for &(filter, qos) in subscriptions {
            let Some(last_serial) = self.retained.last_serial(filter) else { continue };
            let (filter, from) = (Box::from(filter), Bound::Unbounded);
            let cursor = Cursor { filter, from, last_serial, no_local: true };
            let replay = Replay::new(cursor, qos, Identifiers::None, &self.cx.budget);
            outbox.add_replay(Replay { is_for_qos_0_only: true, ..replay });
        }
        outbox.wake();
    }
}
