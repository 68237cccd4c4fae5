//! Giving each session the rights that the rules in force grant its client.

use std::sync::Arc;

use super::Router;
use crate::auth::Rules;
use crate::events::DropCause;
use crate::message::{Identity, Time};
use crate::session::Session;

impl Router {
    /// Puts new rules in force, for offline sessions too.
    pub(crate) fn set_rules(&self, rules: Option<Arc<Rules>>) {
        let _old = self.change_table(|table| std::mem::replace(&mut table.rules, rules));
        self.all_sessions().iter().for_each(|session| self.apply_rules(session));
        self.outdate_routes();
    }

    /// The table stays locked meanwhile, so that older rules cannot overwrite newer ones.
    pub(super) fn apply_rules(&self, session: &Session) {
        let table = self.table.read();
        let mut state = session.lock();
        let rights = table
            .rules
            .as_ref()
            .and_then(|rules| rules.rights(&state.identity, &session.client_id));
        state.outbox.rights = rights.map(Arc::new);
    }

    /// For a session that is resumed, maybe by someone else.
    pub(super) fn set_identity(&self, session: &Session, identity: &Identity) {
        let before = std::mem::replace(&mut session.lock().identity, identity.clone());
        if before != *identity {
            self.apply_rules(session);
            self.outdate_routes();
        }
    }

    /// Must end each turn of a connection.
    #[inline]
    pub(crate) fn return_strays(&self, now: Time) {
        for (client_id, delivery, denial) in self.cx.strays.take() {
            self.return_to_group(&client_id, &delivery, DropCause::Withdrawn(denial), now);
        }
    }

    fn outdate_routes(&self) {
        self.change_table(|_| ());
    }
}
