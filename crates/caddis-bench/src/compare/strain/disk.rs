//! The disks under a store: the real one's speed, and a small one that can be filled.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, Write};
use std::path::Path;
use std::process::{self, Command};
use std::time::Instant;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::report::NotRun;
use crate::interrupt;
use crate::stats::millis;
use crate::usage::written_bytes;

const FILLER: &str = "filler";

/// The milliseconds that each of `count` small writes to `folder` takes to be synced.
///
/// It fails where writes are not counted, since any broker would pass there.
pub(super) fn time_syncs(folder: &Path, count: usize) -> Result<Vec<f64>> {
    let counted = || written_bytes(process::id()).map_err(|error| NotRun(format!("{error:#}")));
    let (mut file, before) = (tempfile::tempfile_in(folder)?, counted()?);
    let mut sync = || {
        interrupt::check()?;
        let start = Instant::now();
        // In place, which keeps the file system's journal out of the time.
        file.rewind()?;
        file.write_all(&[1; 512])?;
        file.sync_data()?;
        anyhow::Ok(millis(start.elapsed()))
    };
    sync()?;
    let times = (0..count).map(|_| sync()).collect::<Result<_>>()?;
    ensure!(counted()? > before, NotRun("TMPDIR is not on a real disk".into()));
    Ok(times)
}

/// A tmpfs. A broker on it must be dropped first.
pub(super) struct SmallDisk(TempDir);

impl SmallDisk {
    pub(super) fn mount() -> Result<Self> {
        let folder = TempDir::with_prefix("caddis-bench-")?;
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=128m", "tmpfs"]).arg(folder.path());
        ensure!(
            mount.output().is_ok_and(|output| output.status.success()),
            NotRun("cannot mount a tmpfs, which needs root".into())
        );
        Ok(Self(folder))
    }

    pub(super) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(super) fn fill(&self) -> Result<()> {
        match io::copy(&mut io::repeat(1), &mut File::create(self.path().join(FILLER))?) {
            Err(error) if error.kind() != ErrorKind::StorageFull => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn make_room(&self) -> Result<()> {
        Ok(fs::remove_file(self.path().join(FILLER))?)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let status = Command::new("umount").arg("--lazy").arg(self.path()).status();
        if !status.is_ok_and(|status| status.success()) {
            eprintln!("Cannot unmount {}", self.path().display());
        }
    }
}
