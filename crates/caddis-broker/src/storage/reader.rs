//! The thread that reads backlogs back. No commit waits for it.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tracing::error;

use crate::connection::Clock;
use crate::message::Time;
use crate::router::Router;
use crate::store::{Read, ReadLimit, Store, TooLarge};
use crate::transaction::Context;

const MIN_READ: usize = 4 * 1024;
/// While buffers are short, so many of the smallest reads are done in each interval. So silent clients
/// that hold the buffers can slow the others, but not stop them.
const READS_WHEN_SHORT: usize = 32;
const INTERVAL: Duration = Duration::from_millis(5);

/// A read, with the memory that its first entry has been found to need.
pub(crate) type Pending = (Read, usize);

/// Runs until the committer has gone. Each queue has at most one read here.
pub(super) fn run(router: &Router, store: &Store, clock: &Clock, requests: &Receiver<Vec<Read>>) {
    let (mut reads, mut quota, mut refill_at) = (VecDeque::new(), 0, Instant::now());
    loop {
        let wait = if reads.is_empty() { Duration::MAX } else { INTERVAL };
        match requests.recv_timeout(wait) {
            Ok(more) => {
                let all = more.into_iter().chain(requests.try_iter().flatten());
                reads.extend(all.map(|read| (read, 0)));
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= refill_at {
            (quota, refill_at) = (READS_WHEN_SHORT, Instant::now() + INTERVAL);
        }
        serve(router, store, &mut reads, &mut quota, || clock.now());
    }
}

/// Does the reads in their order, as far as there are buffers or `quota`. One that must wait for
/// memory or for the disk goes to the back. True if any was done.
pub(crate) fn serve(
    router: &Router,
    store: &Store,
    reads: &mut VecDeque<Pending>,
    quota: &mut usize,
    now: impl Fn() -> Time,
) -> bool {
    let (cx, count) = (&router.cx, reads.len());
    for _ in 0..count {
        if cx.buffers.free_with_reserve() < cx.buffers.limit() / 2 {
            let Some(left) = quota.checked_sub(1) else { break };
            *quota = left;
        }
        let Some((read, needed)) = reads.pop_front() else { break };
        let limit = limit(cx, count);
        match (needed <= limit.largest).then(|| store.read(&read, limit)) {
            Some(Ok(Ok(loaded))) => {
                if loaded.unreadable > 0 || !loaded.missing.is_empty() {
                    error!(
                        "part of a queue in the store is damaged, so its messages are dropped; check the disk"
                    );
                }
                router.accept_loaded(&read, loaded, now());
            }
            Some(Ok(Err(TooLarge(size)))) => reads.push_back((read, size)),
            Some(Err(_)) | None => reads.push_back((read, needed)),
        }
    }
    reads.len() < count
}

/// A crowd shares the buffers. A large message needs room there, or plenty in the budget.
fn limit(cx: &Context, crowd: usize) -> ReadLimit {
    let spare = cx.buffers.free_with_reserve();
    let plenty = cx.budget.free().saturating_sub(cx.budget.limit() / 2);
    ReadLimit {
        bytes: (cx.buffer_allowance() / crowd.clamp(1, 64)).max(MIN_READ),
        largest: if spare == cx.buffers.limit() {
            usize::MAX
        } else {
            spare.max(plenty).max(MIN_READ)
        },
    }
}
