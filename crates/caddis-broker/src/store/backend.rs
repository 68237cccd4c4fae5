//! What stands between redb and the file.
//!
//! redb writes as soon as it opens a file, before it has checked it. Those writes are held back here
//! until the store has proved sound and of a known format, so a file that is refused stays untouched.
//!
//! The file and its lock outlast redb's use of them, so redb's calls to lock and close it end here.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
enum Step {
    Write(u64, Vec<u8>),
    SetLength(u64),
    Sync,
}

/// How often the disk was synced, and how long it took over that.
#[derive(Debug, Default)]
pub(crate) struct Syncs {
    count: AtomicU64,
    micros: AtomicU64,
}

impl Syncs {
    pub(crate) fn read(&self) -> (u64, Duration) {
        (
            self.count.load(Ordering::Relaxed),
            Duration::from_micros(self.micros.load(Ordering::Relaxed)),
        )
    }
}

#[derive(Clone, Debug)]
pub(super) struct Backend(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: Arc<dyn StorageBackend>,
    /// Nothing once writes go through.
    held: RwLock<Option<Vec<Step>>>,
    syncs: Arc<Syncs>,
}

impl Backend {
    pub(super) fn holding_writes(file: Arc<dyn StorageBackend>, syncs: Arc<Syncs>) -> Self {
        Self(Arc::new(Inner { file, held: RwLock::new(Some(Vec::new())), syncs }))
    }

    /// Carries out the held steps in their order. If that fails, later writes are still held.
    pub(super) fn let_writes_through(&self) -> Result<(), redb::StorageError> {
        let mut held = self.0.held.write();
        for step in held.iter().flatten() {
            match step {
                Step::Write(offset, data) => self.0.file.write(*offset, data)?,
                Step::SetLength(length) => self.0.file.set_len(*length)?,
                Step::Sync => self.0.file.sync_data()?,
            }
        }
        *held = None;
        Ok(())
    }

    fn hold(&self, step: impl FnOnce() -> Step) -> bool {
        let is_holding = self.0.held.read().is_some();
        is_holding && self.0.held.write().as_mut().map(|held| held.push(step())).is_some()
    }

    fn length_after(&self, steps: &[Step]) -> Result<u64, BackendError> {
        Ok(steps.iter().fold(self.0.file.len()?, |length, step| match step {
            Step::Write(offset, data) => length.max(offset + data.len() as u64),
            Step::SetLength(new_length) => *new_length,
            Step::Sync => length,
        }))
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        self.length_after(self.0.held.read().as_deref().unwrap_or_default())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let held = self.0.held.read();
        let Some(steps) = held.as_deref() else { return self.0.file.read(offset, out) };
        let end = offset.saturating_add(out.len() as u64);
        let index = |position: u64| (position.clamp(offset, end) - offset) as usize;
        if self.0.file.read(offset, out).is_err() {
            // Either part of it exists only in the held steps, or this fails again.
            if end > self.length_after(steps)? {
                return Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "the file is shorter than its contents",
                )
                .into());
            }
            let (on_disk, beyond) = out.split_at_mut(index(self.0.file.len()?));
            beyond.fill(0);
            if !on_disk.is_empty() {
                self.0.file.read(offset, on_disk)?;
            }
        }
        for step in steps {
            match step {
                Step::Write(start, data) => {
                    let target = &mut out[index(*start)..index(start + data.len() as u64)];
                    let source =
                        data.get(offset.saturating_sub(*start) as usize..).unwrap_or_default();
                    target.copy_from_slice(&source[..target.len()]);
                }
                Step::SetLength(length) => out[index(*length)..].fill(0),
                Step::Sync => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        if self.hold(|| Step::SetLength(length)) { Ok(()) } else { self.0.file.set_len(length) }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if self.hold(|| Step::Write(offset, data.to_vec())) {
            Ok(())
        } else {
            self.0.file.write(offset, data)
        }
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.hold(|| Step::Sync) {
            return Ok(());
        }
        let start = Instant::now();
        self.0.file.sync_data()?;
        self.0.syncs.count.fetch_add(1, Ordering::Relaxed);
        self.0.syncs.micros.fetch_add(start.elapsed().as_micros() as u64, Ordering::Relaxed);
        Ok(())
    }
}
