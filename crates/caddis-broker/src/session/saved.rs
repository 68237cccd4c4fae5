//! What is saved of a session besides its queue: that it exists, its will, its subscriptions.

use std::sync::Arc;

use super::{State, Will};
use crate::message::Time;
use crate::store::{Change, SessionChange, SessionRow};
use crate::transaction::{Transaction, Version};

pub(crate) struct Saved {
    key: u64,
    version: Version,
    pub(crate) expiry_interval: u32,
    /// The will of the present connection.
    pub(crate) will: Option<Arc<Will>>,
    pub(crate) left_at: Option<Time>,
}

impl Saved {
    pub(crate) fn new(key: u64) -> Box<Self> {
        let (version, expiry_interval, will, left_at) = Default::default();
        Box::new(Self { key, version, expiry_interval, will, left_at })
    }

    fn record(&mut self, change: SessionChange, tx: &mut Transaction<'_>) {
        tx.record(&mut self.version, Change::Session(self.key, Box::new(change)));
    }
}

impl State {
    /// Changes the session's row, if it has one.
    pub(crate) fn save(&mut self, tx: &mut Transaction<'_>, change: impl FnOnce(&mut Saved)) {
        let Some(saved) = &mut self.saved else { return };
        change(saved);
        let will = saved.will.as_ref().or(self.pending_will.as_ref().map(|(_, will)| will));
        let row = SessionRow {
            client_id: self.queue.name().clone(),
            identity: self.identity.clone(),
            expiry_interval: saved.expiry_interval,
            left_at: saved.left_at,
            will: will.map(|will| (will.message.as_given().clone(), will.delay)),
        };
        saved.record(SessionChange::Row(Some(row)), tx);
    }

    /// A session that is saved for its will alone keeps no parts.
    pub(crate) fn save_part(&mut self, change: SessionChange, tx: &mut Transaction<'_>) {
        if let Some(saved) = self.saved.as_mut().filter(|_| self.queue.is_durable()) {
            saved.record(change, tx);
        }
    }

    pub(crate) fn wait_for_saved(&mut self) {
        if let Some(commit) = self.saved.as_ref().map(|saved| saved.version.commit) {
            self.wait_for(commit);
        }
    }

    pub(crate) fn delete_saved(&mut self, tx: &mut Transaction<'_>) {
        if let Some(mut saved) = self.saved.take() {
            saved.record(SessionChange::Row(None), tx);
        }
    }
}
