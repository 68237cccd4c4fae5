//! Messages of shared groups that a member has lost the right to read. Under its session's lock they
//! cannot be handed back, so they wait here for the end of its turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::events::Denial;
use crate::message::Delivery;

/// With the member's client id.
type Stray = (Arc<str>, Delivery, Denial);

#[derive(Default)]
pub(crate) struct Strays {
    any: AtomicBool,
    all: Mutex<Vec<Stray>>,
}

impl Strays {
    pub(super) fn add(&self, client_id: Arc<str>, delivery: Delivery, denial: Denial) {
        let mut all = self.all.lock();
        all.push((client_id, delivery, denial));
        self.any.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn take(&self) -> Vec<Stray> {
        if !self.any.load(Ordering::Relaxed) {
            return Vec::new();
        }
        let mut all = self.all.lock();
        self.any.store(false, Ordering::Relaxed);
        std::mem::take(&mut all)
    }
}
