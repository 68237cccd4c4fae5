//! How a task waits for sessions without an `await`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::Waker;

/// The waiter's side. Its turn comes when every [`Hold`] on it has ended.
pub(crate) struct Ticket(Arc<Shared>);

/// The side of whatever keeps the waiter waiting. It ends when it, or any clone of it, is dropped.
#[derive(Clone)]
pub(crate) struct Hold {
    ticket: Arc<Shared>,
    has_ended: Arc<AtomicBool>,
}

struct Shared {
    holds: AtomicUsize,
    is_abandoned: AtomicBool,
    delays_others: AtomicBool,
    is_overdue: AtomicBool,
    waker: Waker,
}

impl Ticket {
    pub(crate) fn new(waker: &Waker) -> Self {
        let (holds, is_abandoned, delays_others, is_overdue) = Default::default();
        Self(Arc::new(Shared {
            holds,
            is_abandoned,
            delays_others,
            is_overdue,
            waker: waker.clone(),
        }))
    }

    /// The waiter is a publisher with messages for subscribers other than the one it waits for.
    pub(crate) fn note_delays_others(&self) {
        self.0.delays_others.store(true, Ordering::Relaxed);
    }

    /// The waiter is a link whose other messages have been held up for too long.
    pub(crate) fn note_overdue(&self) {
        self.0.is_overdue.store(true, Ordering::Relaxed);
    }

    pub(crate) fn delays_others(&self) -> bool {
        self.0.delays_others.load(Ordering::Relaxed)
    }

    pub(crate) fn hold(&self) -> Hold {
        self.0.holds.fetch_add(1, Ordering::Relaxed);
        Hold { ticket: self.0.clone(), has_ended: Arc::default() }
    }

    pub(crate) fn is_called(&self) -> bool {
        self.0.holds.load(Ordering::Acquire) == 0
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.is_abandoned.store(true, Ordering::Relaxed);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if !self.has_ended.swap(true, Ordering::Relaxed)
            && self.ticket.holds.fetch_sub(1, Ordering::Release) == 1
        {
            self.ticket.waker.wake_by_ref();
        }
    }
}

/// The holds of those who wait for one thing.
#[derive(Default)]
pub(crate) struct Waiters(Vec<Hold>);

impl Waiters {
    pub(crate) fn push(&mut self, hold: Hold) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(is_live);
            self.0.reserve(self.0.len());
        }
        self.0.push(hold);
    }

    /// False once every waiter has gone, or has been let go from elsewhere.
    #[inline]
    pub(crate) fn any(&mut self) -> bool {
        while self.0.pop_if(|hold| !is_live(hold)).is_some() {}
        !self.0.is_empty()
    }

    pub(crate) fn any_delays_others(&self) -> bool {
        self.0.iter().any(|hold| is_live(hold) && hold.ticket.delays_others.load(Ordering::Relaxed))
    }

    pub(crate) fn any_is_overdue(&self) -> bool {
        self.0.iter().any(|hold| is_live(hold) && hold.ticket.is_overdue.load(Ordering::Relaxed))
    }

    pub(crate) fn release(&mut self) {
        self.0 = Vec::new();
    }
}

fn is_live(hold: &Hold) -> bool {
    !hold.has_ended.load(Ordering::Relaxed) && !hold.ticket.is_abandoned.load(Ordering::Relaxed)
}
