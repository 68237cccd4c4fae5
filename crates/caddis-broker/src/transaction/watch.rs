//! Letting a PUBACK go without its commit, once every subscriber has acknowledged the message.
//!
//! A QoS 1 message that went straight to its subscribers is saved only so that it can be sent again.
//! When they all have it, nothing is left that a crash could lose.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;

/// The waiter's side.
pub(crate) struct Delivered {
    is_done: AtomicBool,
    /// Some flight has ended without being acknowledged.
    is_void: AtomicBool,
    waker: Waker,
}

impl Delivered {
    pub(crate) fn is_done(&self) -> bool {
        self.is_done.load(Ordering::Acquire)
    }
}

/// Dropped with the last share of a watch.
struct Last(Arc<Delivered>);

impl Drop for Last {
    fn drop(&mut self) {
        if !self.0.is_void.load(Ordering::Acquire) {
            self.0.is_done.store(true, Ordering::Release);
            self.0.waker.wake_by_ref();
        }
    }
}

/// A share in the flights that one output's PUBACKs vouch for. To drop it without `finish` leaves those
/// to wait for their commit.
pub(crate) struct Watch(Option<Arc<Last>>);

impl Watch {
    pub(super) fn new(waker: &Waker) -> Self {
        let (is_done, is_void) = Default::default();
        Self(Some(Arc::new(Last(Arc::new(Delivered { is_done, is_void, waker: waker.clone() })))))
    }

    pub(super) fn share(&self) -> Self {
        Self(self.0.clone())
    }

    #[inline]
    pub(crate) fn finish(mut self) {
        self.0 = None;
    }

    /// For the publisher's own share, once no more flights are to be added.
    pub(super) fn into_delivered(mut self) -> Option<Arc<Delivered>> {
        self.0.take().map(|last| last.0.clone())
    }
}

impl Drop for Watch {
    #[inline]
    fn drop(&mut self) {
        if let Some(last) = &self.0 {
            last.0.is_void.store(true, Ordering::Release);
        }
    }
}
