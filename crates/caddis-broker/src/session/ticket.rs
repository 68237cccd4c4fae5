//! How a task waits for sessions without an `await`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;

/// The waiter's side. Its turn comes when every [`Hold`] on it has been dropped.
pub(crate) struct Ticket(Arc<Shared>);

/// The side of a session that keeps the waiter waiting.
pub(crate) struct Hold(Arc<Shared>);

struct Shared {
    holds: AtomicUsize,
    waker: Waker,
}

impl Ticket {
    pub(crate) fn new(waker: &Waker) -> Self {
        Self(Arc::new(Shared { holds: AtomicUsize::new(0), waker: waker.clone() }))
    }

    pub(crate) fn hold(&self) -> Hold {
        self.0.holds.fetch_add(1, Ordering::Relaxed);
        Hold(self.0.clone())
    }

    pub(crate) fn is_called(&self) -> bool {
        self.0.holds.load(Ordering::Acquire) == 0
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.0.holds.fetch_sub(1, Ordering::Release) == 1 {
            self.0.waker.wake_by_ref();
        }
    }
}
