//! A node with no threads: the real follower, standby, writer, checkpoints and broker, on a simulated disk.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use redb::StorageBackend;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::super::disk::Disk;
use super::super::world::World;
use super::engine::{Condition, Connection, Process, Servers};
use super::links::Owner;
use crate::cluster::log::{
    Appends, Body, Cache, Engine, Fault, Follower, Standby, Volume, Writer, checkpoint,
};
use crate::message::{Budget, Time};
use crate::storage::{self, Committer, Progress};
use crate::store::{Dump, Moment, Store, StoreError};

/// The store, and the file for the next.
pub(super) struct Disks(Mutex<(Disk, Disk)>);

impl Disks {
    pub(super) fn empty() -> Arc<Self> {
        static EMPTY: std::sync::LazyLock<Vec<u8>> =
            std::sync::LazyLock::new(|| Disk::with_empty_store().0.lock().cached.clone());
        Arc::new(Self(Mutex::new((Disk::holding(EMPTY.clone()), Disk::default()))))
    }

    pub(super) fn after_power_cut(&self, random: &mut Rng) -> Arc<Self> {
        Arc::new(Self(Mutex::new((self.0.lock().0.after_power_cut(random), Disk::default()))))
    }
}

impl Volume for Disks {
    fn open(&self, budget: &Budget) -> Result<Store, StoreError> {
        Store::open(self.0.lock().0.opener(), budget, |_, _| {})
    }

    fn set_aside(&self) -> Result<String, StoreError> {
        panic!("a power cut has damaged the cache")
    }

    fn new_file(&self) -> Result<Arc<dyn StorageBackend>, StoreError> {
        let new = &mut self.0.lock().1;
        *new = Disk::default();
        Ok(Arc::new(new.clone()))
    }

    fn use_new_file(&self) -> Result<(), StoreError> {
        let (store, new) = &mut *self.0.lock();
        *store = std::mem::take(new);
        Ok(())
    }

    fn run<T: Send + 'static>(
        work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
    ) -> BoxFuture<'static, Result<T, StoreError>> {
        Box::pin(async { work() })
    }
}

#[derive(Default)]
pub(super) struct State {
    /// Its broker, for as long as it takes itself for the owner.
    pub(super) owner: Option<Owner>,
    pub(super) hands_over: bool,
    /// In microseconds.
    pub(super) calendar: u64,
    waker: Option<std::task::Waker>,
}

/// Dropping it is a crash.
pub(super) struct Node {
    pub(super) instance: u64,
    pub(super) disks: Arc<Disks>,
    pub(super) state: Rc<RefCell<State>>,
    servers: Arc<Mutex<Servers>>,
    task: JoinHandle<()>,
}

impl Node {
    pub(super) fn start(
        servers: &Arc<Mutex<Servers>>,
        disks: Arc<Disks>,
        (settings, partition): (&str, u16),
        instance: u64,
    ) -> Self {
        servers.lock().processes.insert(instance, Process::default());
        let (state, engine) =
            (Rc::<RefCell<State>>::default(), Connection { servers: servers.clone(), instance });
        let (own, volume, settings) = (state.clone(), disks.clone(), settings.to_owned());
        let task = tokio::task::spawn_local(async move {
            let mut life = pin!(live(&engine, volume, (&settings, partition), &own));
            poll_fn(|cx| {
                own.borrow_mut().waker = Some(cx.waker().clone());
                let is_paused =
                    engine.servers.lock().processes[&instance].condition == Condition::Paused;
                if is_paused { Poll::Pending } else { life.as_mut().poll(cx) }
            })
            .await
        });
        Self { instance, disks, state, servers: servers.clone(), task }
    }

    pub(super) fn set_condition(&self, condition: Condition) {
        self.servers.lock().processes.get_mut(&self.instance).unwrap().condition = condition;
        self.state.borrow_mut().waker.take().into_iter().for_each(std::task::Waker::wake);
    }

    pub(super) fn has_panicked(&self) -> bool {
        self.task.is_finished()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.task.abort();
        self.servers.lock().processes.remove(&self.instance);
    }
}

async fn live(
    engine: &Connection,
    disks: Arc<Disks>,
    (settings, partition): (&str, u16),
    state: &RefCell<State>,
) {
    let mut cache = Cache::open(disks, Budget::new(512 * 1024)).await.unwrap();
    let (appends, mut random) = (Appends::default(), Rng::with_seed(engine.instance));
    loop {
        let mut writer = follow(engine, &mut cache, &appends).await;
        let (world, at) = (World::of_partition(settings, partition), cache.store.header().at);
        let now = at.time_at(state.borrow().calendar);
        world.jump_to(now);
        storage::restore(world.router(), &cache.store, at.time.max(Time::START), now).unwrap();
        state.borrow_mut().owner = Some(Owner { world: world.clone(), epoch: writer.epoch() });
        let mut checkpoints = Rng::with_seed(random.u64(..));
        tokio::select! {
            biased;
            _ = commit(&world, &cache.store, &mut writer, state, &mut random) => {}
            () = save_checkpoints(engine, &cache.store, &mut checkpoints) => {}
        }
        world.step_down();
        state.borrow_mut().owner = None;
        if std::mem::take(&mut state.borrow_mut().hands_over) {
            sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn follow<'a>(
    engine: &'a Connection,
    cache: &mut Cache<Disks>,
    appends: &'a Appends,
) -> Writer<'a, Connection> {
    let (mut follower, mut standby) =
        (Follower::new(engine, cache).await.unwrap(), Standby::new(engine.now()));
    loop {
        let outcome = follower.catch_up(&|_, _| {}, &|_, _| {}).await;
        assert!(!matches!(outcome, Err(Fault::Cache(_))), "{outcome:?}");
        if standby.judge(&follower, outcome.is_ok()).await.is_some()
            && let Ok(writer) = follower.claim(appends).await
        {
            return writer;
        }
        sleep(Duration::from_millis(600)).await;
    }
}

async fn commit(
    world: &World,
    store: &Store,
    writer: &mut Writer<'_, Connection>,
    state: &RefCell<State>,
    random: &mut Rng,
) -> Result<(), Fault> {
    let (router, mut reads) = (world.router(), VecDeque::new());
    let journal = router.cx.journal.as_ref().unwrap();
    let (committer, mut progress) = (Committer::new(router, journal, store), Progress::new(store));
    while !state.borrow().hands_over {
        // Partitions have chores that fall due within seconds.
        world.pass_millis(if router.peers.is_some() { 150 } else { 1 });
        let now = || Moment { time: world.now(), unix_micros: state.borrow().calendar };
        let sealed = committer.seal(&mut progress, now, true).unwrap();
        let record = sealed.record.as_ref().unwrap();
        store.follow(&[record], writer.commit(record).await?).unwrap();
        reads.extend(committer.finish(sealed, &mut progress).into_iter().map(|read| (read, 0)));
        storage::serve_reads(router, store, &mut reads, &mut 32, || world.now());
        world.settle();
        if committer.plan_folding(&mut progress) {
            committer.fold(&mut progress).unwrap();
        }
        sleep(Duration::from_millis(random.u64(..300))).await;
    }
    writer.append(Body::Release).await
}

async fn save_checkpoints(engine: &Connection, store: &Store, random: &mut Rng) {
    loop {
        sleep(Duration::from_millis(random.u64(..8000))).await;
        let (dump, at) = Dump::of(store).unwrap();
        let _ = checkpoint::save::<Disks>(engine, dump, at).await;
    }
}
