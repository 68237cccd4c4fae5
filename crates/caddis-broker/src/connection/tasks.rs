//! The tasks of one broker, so that a shutdown can wake them and wait for them.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::{Notify, Semaphore};

use super::Shared;

/// More than can be accepted in one round, so that those who wait to leave cannot pile up.
const EXITS_AT_ONCE: usize = 512;

/// Unlike a cancellation token, it costs a running task one atomic load and no lock.
pub(crate) struct Tasks {
    closing: AtomicBool,
    wakers: Mutex<Slab<Waker>>,
    emptied: Notify,
    exits: Semaphore,
}

impl Default for Tasks {
    fn default() -> Self {
        let (closing, wakers, emptied) = Default::default();
        Self { closing, wakers, emptied, exits: Semaphore::new(EXITS_AT_ONCE) }
    }
}

impl Tasks {
    /// Lets only so many connections end in one round of the scheduler. The rest wait here, and not
    /// in its queue, where they would stand before every other client.
    pub(super) async fn queue_to_leave(&self) {
        let _turn = self.exits.acquire().await;
        tokio::task::yield_now().await;
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }

    pub(crate) fn close(&self) {
        self.closing.store(true, Ordering::SeqCst);
        self.wake_all();
    }

    pub(crate) fn wake_all(&self) {
        let wakers: Vec<Waker> =
            self.wakers.lock().iter().map(|(_, waker)| waker.clone()).collect();
        wakers.into_iter().for_each(Waker::wake);
    }

    pub(crate) async fn emptied(&self) {
        loop {
            let emptied = self.emptied.notified();
            if self.wakers.lock().is_empty() {
                return;
            }
            emptied.await;
        }
    }
}

/// A shutdown waits for its task until it is dropped.
pub(crate) struct TaskGuard {
    shared: Arc<Shared>,
    index: usize,
}

impl TaskGuard {
    pub(crate) fn new(shared: &Arc<Shared>) -> Self {
        Self {
            index: shared.tasks.wakers.lock().insert(Waker::noop().clone()),
            shared: shared.clone(),
        }
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub(crate) fn wake_at_shutdown(&self, waker: &Waker) {
        self.shared.tasks.wakers.lock()[self.index].clone_from(waker);
    }

    /// Runs `work` until it ends or the broker stops.
    pub(crate) async fn until_shutdown(&self, work: impl Future<Output = ()>) {
        let mut work = std::pin::pin!(work);
        poll_fn(|cx| {
            self.wake_at_shutdown(cx.waker());
            if self.shared.tasks.is_closing() { Poll::Ready(()) } else { work.as_mut().poll(cx) }
        })
        .await;
    }
}

impl Drop for TaskGuard {
    fn drop(&mut self) {
        let tasks = &self.shared.tasks;
        let mut wakers = tasks.wakers.lock();
        let _waker = wakers.remove(self.index);
        if wakers.is_empty() {
            tasks.emptied.notify_waiters();
        }
    }
}
