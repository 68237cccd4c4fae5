//! A disk whose power can be cut, and a broker that runs on it with no threads.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::world::World;
use crate::message::Time;
use crate::storage::{self, Committer, Progress};
use crate::store::{CommitLog, Moment, Opener, Read, Record, Store, StoreError};
use crate::transaction::Next;

const SECTOR: usize = 512;

#[derive(Debug)]
enum Unsynced {
    Write(usize, Vec<u8>),
    SetLength(usize),
}

#[derive(Debug, Default)]
pub(super) struct Platter {
    /// What a read sees.
    pub(super) cached: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Unsynced>,
    /// How many more writes and syncs succeed before the power goes.
    pub(super) power_left: Option<usize>,
    /// The same, before one fails and the next works again.
    pub(super) hiccup_in: Option<usize>,
    pub(super) ignores_syncs: bool,
    pub(super) operations: usize,
}

impl Platter {
    fn operate(&mut self) -> Result<(), BackendError> {
        self.operations += 1;
        let has_run_out = |left: &mut Option<usize>| {
            let has_run_out = *left == Some(0);
            *left = left.map(|left| left.saturating_sub(1));
            has_run_out
        };
        if has_run_out(&mut self.power_left) || has_run_out(&mut self.hiccup_in) {
            self.hiccup_in = None;
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        Ok(())
    }
}

/// A write beyond the end is lost with the length that would have held it.
fn put(file: &mut [u8], offset: usize, data: &[u8]) {
    let end = (offset + data.len()).min(file.len());
    if offset < end {
        file[offset..end].copy_from_slice(&data[..end - offset]);
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Disk(pub(super) Arc<Mutex<Platter>>);

impl Disk {
    pub(super) fn with_empty_store() -> Self {
        let disk = Self::default();
        Store::create(Arc::new(disk.clone())).unwrap();
        disk
    }

    pub(super) fn holding(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(Platter {
            cached: bytes.clone(),
            synced: bytes,
            ..Platter::default()
        })))
    }

    /// The disk as it is found when the power is back. Each unsynced write is there, missing, or torn.
    pub(super) fn after_power_cut(&self, random: &mut Rng) -> Self {
        let mut platter = self.0.lock();
        platter.power_left = Some(0);
        let mut file = platter.synced.clone();
        let luck = random.f32();
        for step in &platter.unsynced {
            match step {
                _ if random.f32() > luck * 1.2 => {}
                Unsynced::SetLength(length) => file.resize(*length, 0),
                Unsynced::Write(offset, data) if random.u8(..8) > 0 => {
                    put(&mut file, *offset, data)
                }
                Unsynced::Write(offset, data) => {
                    for (index, sector) in data.chunks(SECTOR).enumerate() {
                        let length =
                            [0, sector.len(), random.usize(..sector.len())][random.usize(..3)];
                        put(&mut file, offset + index * SECTOR, &sector[..length]);
                    }
                }
            }
        }
        let found = Self::holding(file);
        found.0.lock().ignores_syncs = platter.ignores_syncs;
        found
    }

    pub(super) fn opener(&self) -> Opener {
        let disk = self.clone();
        Box::new(move || Arc::new(disk.clone()))
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (platter, offset) = (self.0.lock(), offset as usize);
        let found = platter
            .cached
            .get(offset..offset + out.len())
            .ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
        out.copy_from_slice(found);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut platter = self.0.lock();
        platter.operate()?;
        platter.cached.resize(length as usize, 0);
        platter.unsynced.push(Unsynced::SetLength(length as usize));
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut platter = self.0.lock();
        platter.operate()?;
        put(&mut platter.cached, offset as usize, data);
        platter.unsynced.push(Unsynced::Write(offset as usize, data.to_vec()));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let platter = &mut *self.0.lock();
        platter.operate()?;
        if !platter.ignores_syncs {
            for step in platter.unsynced.drain(..) {
                match step {
                    Unsynced::Write(offset, data) => put(&mut platter.synced, offset, &data),
                    Unsynced::SetLength(length) => platter.synced.resize(length, 0),
                }
            }
        }
        Ok(())
    }
}

/// A broker on a simulated disk.
pub(super) struct Machine {
    pub(super) world: World,
    pub(super) disk: Disk,
    saver: Rc<Saver>,
    settings: String,
}

struct Saver {
    store: Store,
    disk: Disk,
    progress: RefCell<Progress>,
    reads: RefCell<VecDeque<(Read, usize)>>,
    is_automatic: Cell<bool>,
    last_record_len: Cell<usize>,
}

impl CommitLog for Saver {
    fn append(&self, record: &Record) -> Result<(), StoreError> {
        self.last_record_len.set(record.len());
        self.retry(|| self.store.append(record))
    }
}

impl Saver {
    fn has_power(&self) -> bool {
        self.disk.0.lock().power_left != Some(0)
    }

    /// A hiccup passes, so only a power cut fails twice.
    fn retry(&self, work: impl Fn() -> Result<(), StoreError>) -> Result<(), StoreError> {
        work().or_else(|_| work()).inspect_err(|error| assert!(!self.has_power(), "{error}"))
    }

    fn committer<'a>(&'a self, world: &'a World) -> Committer<'a> {
        Committer::new(world.router(), world.router().cx.journal.as_ref().unwrap(), &self.store)
    }

    /// Commits whatever has changed, however little it hurries. False if there was nothing, or no power.
    fn commit(&self, world: &World) -> bool {
        let journal = world.router().cx.journal.as_ref().unwrap();
        if !self.has_power()
            || (journal.unsaved() == 0 && journal.wait(Instant::now()) != Next::Commit)
        {
            return false;
        }
        let now = || Moment { time: world.now(), unix_micros: world.now().as_micros() };
        let reads = self.committer(world).commit(self, &mut self.progress.borrow_mut(), now, false);
        reads
            .map(|reads| self.reads.borrow_mut().extend(reads.into_iter().map(|read| (read, 0))))
            .is_ok()
    }

    fn read(&self, world: &World) -> bool {
        storage::serve_reads(
            world.router(),
            &self.store,
            &mut self.reads.borrow_mut(),
            &mut 32,
            || world.now(),
        )
    }

    /// Takes a step of folding, if one is due.
    fn fold(&self, world: &World) -> bool {
        let committer = self.committer(world);
        let is_due = self.has_power() && committer.plan_folding(&mut self.progress.borrow_mut());
        is_due && self.retry(|| committer.fold(&mut self.progress.borrow_mut())).is_ok()
    }
}

impl Machine {
    pub(super) fn new(settings: &str) -> Self {
        Self::boot(settings, Disk::with_empty_store(), Time::START, Time::START).unwrap()
    }

    /// It saves whenever it has something to, until it is told otherwise.
    pub(super) fn boot(
        settings: &str,
        disk: Disk,
        died_at: Time,
        now: Time,
    ) -> Result<Self, StoreError> {
        Self::start((settings, 0), disk, died_at, now)
    }

    #[cfg(feature = "cluster")]
    pub(super) fn of_partition(settings: &str, partition: u16) -> Self {
        Self::start((settings, partition), Disk::with_empty_store(), Time::START, Time::START)
            .unwrap()
    }

    fn start(
        (settings, partition): (&str, u16),
        disk: Disk,
        died_at: Time,
        now: Time,
    ) -> Result<Self, StoreError> {
        let world =
            World::of_partition(&format!("storage.dir = \"unused\"\n{settings}"), partition);
        let store = Store::open(disk.opener(), &world.router().cx.budget, |_, _| {})?;
        world.jump_to(now);
        storage::restore(world.router(), &store, died_at, now)?;
        while world.router().run_timers(now).is_some_and(|next| next <= now) {}

        let saver = Rc::new(Saver {
            progress: Progress::new(&store).into(),
            store,
            disk: disk.clone(),
            reads: RefCell::default(),
            is_automatic: true.into(),
            last_record_len: 0.into(),
        });
        let chore = saver.clone();
        world.when_idle(move |world| {
            chore.is_automatic.get()
                && (chore.commit(world) | chore.read(world) | chore.fold(world))
        });
        Ok(Self { world, disk, saver, settings: settings.to_owned() })
    }

    pub(super) fn save_automatically(&self, is_automatic: bool) {
        self.saver.is_automatic.set(is_automatic);
        if is_automatic {
            self.world.settle();
        }
    }

    /// Commits one batch, and does the reads that waited for it.
    pub(super) fn save(&self) {
        self.commit();
        self.read();
    }

    pub(super) fn commit(&self) {
        self.saver.commit(&self.world);
        self.world.settle();
    }

    pub(super) fn read(&self) {
        self.saver.read(&self.world);
        self.world.settle();
    }

    /// Takes one step of a checkpoint. False if that has ended.
    pub(super) fn fold(&self) -> bool {
        self.saver.store.begin_checkpoint();
        self.saver.fold(&self.world) && self.saver.store.is_checkpointing()
    }

    /// Folds all of the log into the tables.
    pub(super) fn checkpoint(&self) {
        (0..2).for_each(|_| while self.fold() {});
        self.saver.store.close().unwrap();
        self.saver.store.recover().unwrap();
    }

    /// The number after the last entry of each queue that the store has.
    pub(super) fn queue_ends(&self) -> Vec<u64> {
        let mut ends = Vec::new();
        let mut note = |restored| {
            if let crate::store::Restored::Queue(_, row) = restored {
                ends.push(row.position.end);
            }
        };
        self.saver.store.restore(&mut note).unwrap();
        ends
    }

    pub(super) fn last_record_len(&self) -> usize {
        self.saver.last_record_len.get()
    }

    fn reboot(&self, seconds: u32) -> Self {
        let (disk, died_at) = (self.disk.after_power_cut(&mut Rng::with_seed(0)), self.world.now());
        Self::boot(&self.settings, disk, died_at, died_at.plus_seconds(seconds)).unwrap()
    }

    /// Cuts the power, and starts again after a while.
    pub(super) fn restart_after(&self, seconds: u32) -> Self {
        let machine = self.reboot(seconds);
        machine.world.settle();
        machine
    }

    /// The same at once, with nothing saved yet.
    pub(super) fn restart_unsettled(&self) -> Self {
        self.reboot(0)
    }
}
