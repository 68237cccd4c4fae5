//! What must be saved of a session besides its queue: that it exists, its will, its subscriptions.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Context, Ownership, Session, State, Will};
use crate::message::Time;
use crate::store::{Batch, Load, SessionRow, SubscriptionRow};

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) expiry_interval: u32,
    /// The will of the present connection.
    pub(crate) will: Option<Arc<Will>>,
    pub(crate) left_at: Option<Time>,
    row_has_changed: bool,
    changed_filters: HashMap<Box<str>, Option<SubscriptionRow>>,
    marked_in: u64,
}

impl State {
    /// Changes what is saved of the session itself, if anything is.
    pub(crate) fn amend_ledger(
        &mut self,
        key: u64,
        cx: &Context,
        change: impl FnOnce(&mut Ledger),
    ) {
        if let (Some(ledger), Some(journal)) = (&mut self.ledger, &cx.journal) {
            change(ledger);
            ledger.row_has_changed = true;
            journal.mark(Some(key), &mut ledger.marked_in);
        }
    }

    /// Nothing for `row` is an unsubscribe. A session that is saved for its will alone keeps none.
    pub(crate) fn save_subscription(
        &mut self,
        key: u64,
        filter: &str,
        row: Option<SubscriptionRow>,
        cx: &Context,
    ) {
        if let (Some(ledger), Some(journal), true) =
            (&mut self.ledger, &cx.journal, self.outbox.is_durable())
        {
            ledger.changed_filters.insert(filter.into(), row);
            journal.add_unsaved(filter.len() + size_of::<SubscriptionRow>());
            journal.mark(Some(key), &mut ledger.marked_in);
        }
    }
}

impl Session {
    /// Adds its changes to the batch. False once it will never have any again.
    pub(crate) fn collect_changes(
        &self,
        batch: &mut Batch,
        loads: &mut Vec<Load>,
        cx: &Context,
    ) -> bool {
        let state = &mut *self.lock();
        let has_ended = state.ownership == Ownership::Ended;
        if let Some(ledger) = &mut state.ledger {
            let filters = std::mem::take(&mut ledger.changed_filters);
            batch
                .subscriptions
                .extend(filters.into_iter().map(|(filter, row)| (self.key, filter, row)));
            if std::mem::take(&mut ledger.row_has_changed) {
                let will =
                    ledger.will.as_ref().or(state.pending_will.as_ref().map(|(_, will)| will));
                let row = (!has_ended).then(|| SessionRow {
                    client_id: self.client_id.clone(),
                    identity: state.identity.clone(),
                    expiry_interval: ledger.expiry_interval,
                    left_at: ledger.left_at,
                    will: will.map(|will| (will.message.as_given().clone(), will.delay)),
                });
                batch.sessions.push((self.key, row));
            }
        }
        let has_log =
            state.outbox.collect_changes(state.unreleased.keys().copied(), batch, loads, cx);
        has_log || !has_ended
    }
}
