//! The CPU time, memory, files and disk writes of a process, from `/proc`.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// The time on a CPU of each thread, in nanoseconds.
///
/// `/proc/PID/stat` has the sum, but in ticks of 10 ms, which is too coarse for a short trial.
pub(crate) struct CpuTime(HashMap<OsString, u64>);

impl CpuTime {
    pub(crate) fn of(pid: u32) -> Result<Self> {
        let folder = format!("/proc/{pid}/task");
        let tasks = fs::read_dir(&folder).with_context(|| format!("cannot read {folder}"))?;
        // A thread may end between the listing and the read.
        let threads: HashMap<_, _> = tasks
            .flatten()
            .filter_map(|task| {
                let schedstat = fs::read_to_string(task.path().join("schedstat")).ok()?;
                Some((task.file_name(), schedstat.split(' ').next()?.parse().ok()?))
            })
            .collect();
        ensure!(!threads.is_empty(), "cannot read {folder}/*/schedstat");
        Ok(Self(threads))
    }

    pub(crate) fn total(&self) -> Duration {
        Duration::from_nanos(self.0.values().sum())
    }

    pub(crate) fn since(&self, earlier: &Self) -> Duration {
        let spent = self.0.iter().map(|(thread, nanoseconds)| {
            nanoseconds.saturating_sub(earlier.0.get(thread).copied().unwrap_or(0))
        });
        Duration::from_nanos(spent.sum())
    }
}

pub(crate) fn resident_bytes(pid: u32) -> Result<u64> {
    read_size(pid, "VmRSS:")
}

pub(crate) fn peak_resident_bytes(pid: u32) -> Result<u64> {
    read_size(pid, "VmHWM:")
}

/// Lowers the peak to what is resident now.
pub(crate) fn reset_peak(pid: u32) -> Result<()> {
    fs::write(format!("/proc/{pid}/clear_refs"), "5").context("cannot reset the peak of memory")
}

pub(crate) fn open_files(pid: u32) -> Result<u64> {
    Ok(fs::read_dir(format!("/proc/{pid}/fd"))?.count() as u64)
}

/// What is bound for a disk, in whole pages. Unlike `wchar`, it leaves out sockets.
pub(crate) fn written_bytes(pid: u32) -> Result<u64> {
    let path = format!("/proc/{pid}/io");
    let io = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let bytes = io.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok());
    bytes.with_context(|| format!("{path} has no write_bytes"))
}

fn read_size(pid: u32, label: &str) -> Result<u64> {
    let path = format!("/proc/{pid}/status");
    let status = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    parse_size(&status, label).with_context(|| format!("{path} has no resident size"))
}

fn parse_size(status: &str, label: &str) -> Option<u64> {
    let size = status.lines().find_map(|line| line.strip_prefix(label))?;
    Some(size.strip_suffix("kB")?.trim().parse::<u64>().ok()? * 1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn threads<const N: usize>(times: [(&str, u64); N]) -> CpuTime {
        CpuTime(times.into_iter().map(|(thread, time)| (thread.into(), time)).collect())
    }

    #[test]
    fn cpu_time_adds_new_threads_and_is_not_lowered_by_ended_ones() {
        let before = threads([("1", 100), ("2", 9_000)]);
        let after = threads([("1", 150), ("3", 7)]);
        assert_eq!(after.since(&before), Duration::from_nanos(57));
    }

    #[test]
    fn resident_size_is_read_in_kibibytes() {
        let status = "VmHWM:\t    9000 kB\nVmRSS:\t    2048 kB\nThreads:\t2\n";
        assert_eq!(parse_size(status, "VmRSS:"), Some(2 * 1024 * 1024));
        assert_eq!(parse_size("State:\tZ (zombie)\n", "VmRSS:"), None);
    }
}
