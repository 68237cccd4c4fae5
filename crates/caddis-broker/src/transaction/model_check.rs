//! The journal's own source, built from loom's types and run through every interleaving of two workers
//! and the committing thread. No timeout ever fires here, so a lost wake-up shows as a deadlock.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use loom::sync::Notify;
use loom::thread;

use super::{CommitToken, Ticket, Urgency, Version};
use crate::message::Budget;
use journal::{Journal, Next, Settings};

#[path = "journal.rs"]
#[expect(clippy::duplicate_mod, dead_code)]
mod journal;

/// loom's locks, with the methods of parking_lot's.
mod sync {
    use std::ops::{Deref, DerefMut};

    pub(super) use loom::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

    pub(super) struct Mutex<T>(loom::sync::Mutex<T>);
    pub(super) struct MutexGuard<'a, T>(Option<loom::sync::MutexGuard<'a, T>>);
    pub(super) struct Condvar(loom::sync::Condvar);

    impl<T> Mutex<T> {
        pub(super) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(super) fn lock(&self) -> MutexGuard<'_, T> {
            MutexGuard(Some(self.0.lock().unwrap()))
        }
    }

    impl<T> Deref for MutexGuard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            self.0.as_ref().unwrap()
        }
    }

    impl<T> DerefMut for MutexGuard<'_, T> {
        fn deref_mut(&mut self) -> &mut T {
            self.0.as_mut().unwrap()
        }
    }

    impl Condvar {
        pub(super) fn new() -> Self {
            Self(loom::sync::Condvar::new())
        }

        pub(super) fn notify_one(&self) {
            self.0.notify_one();
        }

        pub(super) fn wait_until<T>(&self, guard: &mut MutexGuard<'_, T>, _: std::time::Instant) {
            guard.0 = Some(self.0.wait(guard.0.take().unwrap()).unwrap());
        }
    }
}

const NEVER: Duration = Duration::from_secs(86_400);

/// A worker, and how many changes the queue had had before this one.
type Change = (usize, usize);

struct Model {
    journal: Journal<Change>,
    /// Something that both workers change, under its own lock.
    queue: sync::Mutex<(Version, usize)>,
    disk: sync::Mutex<Vec<Change>>,
}

struct Wakeup(Notify);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.0.notify();
    }
}

/// Sleeps until `is_ready`, which it asks again only when it is woken.
fn block_until(mut is_ready: impl FnMut(&Waker) -> bool) {
    let wakeup = Arc::new(Wakeup(Notify::new()));
    while !is_ready(&wakeup.clone().into()) {
        wakeup.0.wait();
    }
}

impl Model {
    /// One transaction of two changes.
    fn change(&self, worker: usize) -> CommitToken {
        let mut appender = self.journal.begin(worker);
        for _ in 0..2 {
            let (version, count) = &mut *self.queue.lock();
            appender.push(version, (worker, *count), (0, 0), Urgency::Soon);
            *count += 1;
        }
        appender.commit()
    }

    fn is_saved(&self, worker: usize) -> bool {
        self.disk.lock().iter().any(|(by, _)| *by == worker)
    }

    fn commit_until_closed(&self, reports_before_saving: bool) {
        let mut next = Next::Commit;
        while next != Next::Close {
            next = self.journal.wait(Instant::now() + NEVER);
            let batch = self.journal.seal();
            if reports_before_saving {
                self.journal.report_committed(&batch);
            }
            let changes = batch.changes();
            let is_whole = |worker| changes.iter().filter(|(by, _)| *by == worker).count() % 2 == 0;
            assert!(is_whole(0) && is_whole(1), "half a transaction is committed");
            self.disk.lock().extend(changes);
            if !reports_before_saving {
                self.journal.report_committed(&batch);
            }
        }
    }
}

fn check(reports_before_saving: bool, worker: fn(&Model, usize)) {
    let mut checker = loom::model::Builder::new();
    checker.preemption_bound.get_or_insert(2);
    checker.check(move || {
        let delays = [Duration::ZERO, NEVER, NEVER];
        let settings = Settings {
            shards: 2,
            max_unsaved: 1 << 20,
            sync_interval: None,
            is_replicated: false,
            delays,
        };
        let model = Arc::new(Model {
            journal: Journal::new(settings, &Budget::new(1 << 20)),
            queue: sync::Mutex::new(Default::default()),
            disk: sync::Mutex::new(Vec::new()),
        });
        let (first, second) = (model.clone(), model.clone());
        let committer = thread::spawn(move || first.commit_until_closed(reports_before_saving));
        let other = thread::spawn(move || worker(&second, 1));

        worker(&model, 0);
        other.join().unwrap();
        model.journal.close();
        committer.join().unwrap();

        assert!(
            model.disk.lock().iter().map(|(_, count)| *count).eq(0..4),
            "changes are out of order"
        );
        assert_eq!(model.journal.unsaved(), 0);
    });
}

fn publish(model: &Model, worker: usize) {
    let token = model.change(worker);
    let urgency = [Urgency::Now, Urgency::Grouped][worker];
    block_until(|waker| model.journal.poll_allows(token, urgency, waker).is_ready());
    assert!(model.is_saved(worker), "an answer left before its commit");
}

#[test]
fn transactions_are_committed_whole_and_in_order_before_their_waiters_wake() {
    check(false, publish);
}

#[test]
fn worker_that_waits_for_room_is_woken() {
    check(false, |model, worker| {
        let mut ticket = None;
        block_until(|waker| {
            let wait = || {
                let ticket = Ticket::new(waker);
                model.journal.wait_for_room(ticket.hold());
                ticket
            };
            ticket.get_or_insert_with(wait).is_called()
        });
        model.change(worker);
    });
}

#[test]
fn closing_commits_what_nobody_waits_for() {
    check(false, |model, worker| _ = model.change(worker));
}

#[test]
fn model_check_fails_when_a_commit_is_reported_before_it_is_saved() {
    static WAS_EARLY: std::sync::OnceLock<()> = std::sync::OnceLock::new();
    check(true, |model, worker| {
        let token = model.change(worker);
        block_until(|waker| model.journal.poll_allows(token, Urgency::Now, waker).is_ready());
        if !model.is_saved(worker) {
            WAS_EARLY.get_or_init(|| ());
        }
    });
    assert!(WAS_EARLY.get().is_some());
}
