//! A disk whose power can be cut, and a broker that runs on it with no saving thread.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::world::World;
use crate::broker::keeper::{self, Keeper};
use crate::message::Time;
use crate::session::Call;
use crate::store::{Moment, Opener, Store, StoreError};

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
        Store::create(Box::new(disk.clone())).unwrap();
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
        Box::new(move || Ok(Box::new(disk.clone())))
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
    commits: Cell<u64>,
    is_automatic: Cell<bool>,
}

impl Saver {
    /// False if there was nothing to do, or the power has gone.
    fn save(&self, world: &World) -> bool {
        let (router, journal) = (world.router(), world.router().cx.journal.as_deref().unwrap());
        let has_power = || self.disk.0.lock().power_left != Some(0);
        if !has_power() || journal.wait(Duration::ZERO, Instant::now()) != Call::Save {
            return false;
        }
        let mut commits = self.commits.get();
        let now = || Moment { time: world.now(), unix_micros: world.now().as_micros() };
        let persist =
            |work: &mut dyn FnMut() -> Result<(), StoreError>| match work().or_else(|_| work()) {
                Err(error) if has_power() => panic!("{error}"),
                outcome => outcome.is_ok(),
            };
        let saved =
            Keeper { router, journal, store: &self.store }.save(&mut commits, false, now, persist);
        self.commits.set(commits);
        saved.is_some()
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
        let world = World::with(&format!("storage.dir = \"unused\"\n{settings}"));
        let (store, contents) = Store::open(disk.opener(), &world.router().cx.budget)?;
        world.start_at(now);
        keeper::restore(world.router(), contents, died_at, now);
        let saver = Rc::new(Saver {
            commits: store.commits()?.into(),
            store,
            disk: disk.clone(),
            is_automatic: true.into(),
        });
        let chore = saver.clone();
        world.when_idle(move |world| chore.is_automatic.get() && chore.save(world));
        Ok(Self { world, disk, saver, settings: settings.to_owned() })
    }

    pub(super) fn save_automatically(&self, is_automatic: bool) {
        self.saver.is_automatic.set(is_automatic);
        if is_automatic {
            self.world.settle();
        }
    }

    /// Commits one batch.
    pub(super) fn save(&self) {
        self.saver.save(&self.world);
        self.world.settle();
    }

    /// Cuts the power, and starts again after a while.
    pub(super) fn restart_after(&self, seconds: u32) -> Self {
        let (disk, died_at) = (self.disk.after_power_cut(&mut Rng::with_seed(0)), self.world.now());
        let machine =
            Self::boot(&self.settings, disk, died_at, died_at.plus_seconds(seconds)).unwrap();
        machine.world.settle();
        machine
    }
}
