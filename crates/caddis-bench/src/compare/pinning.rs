//! One core for the broker, and another for the generator.
//!
//! A broker sizes its threads by its affinity, so that has to be set between fork and exec. To do
//! so in safe code, this program starts itself with a hidden command, which then becomes the broker.

use std::env;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

pub(crate) use platform::become_broker;
pub(super) use platform::{divide_cores, pause, resume, terminate};

/// A command that runs `program` on `cores`, and that dies with this process.
pub(super) fn command(program: &Path, cores: &[usize], max_files: Option<u64>) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command
        .arg("launch")
        .args(cores.iter().map(|core| format!("--core={core}")))
        .args(max_files.map(|files| format!("--max-files={files}")))
        .arg(program)
        .arg("--");
    Ok(command)
}

#[cfg(target_os = "linux")]
mod platform {
    use std::os::unix::process::CommandExt;
    use std::process::{Child, Command};

    use anyhow::{Context, Result, bail};
    use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

    use crate::cli::LaunchArgs;

    /// Pins this thread to one of the cores that it may use, and gives another for the brokers, then its own.
    pub(crate) fn divide_cores() -> Result<[usize; 2]> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let (Some(generator), Some(broker)) = (cores.next(), cores.next()) else {
            bail!("compare needs two cores: one for the broker, and one for the generator");
        };
        pin(&[generator])?;
        Ok([broker, generator])
    }

    pub(crate) fn become_broker(args: &LaunchArgs) -> Result<()> {
        if !args.cores.is_empty() {
            pin(&args.cores)?;
        }
        if let Some(files) = args.max_files {
            // The hard limit too, since Caddis raises the soft one to that.
            rlimit::Resource::NOFILE.set(files, files)?;
        }
        set_parent_process_death_signal(Some(Signal::KILL))?;
        let error = Command::new(&args.program).args(&args.arguments).exec();
        Err(error).with_context(|| format!("cannot run {}", args.program.display()))
    }

    pub(crate) fn terminate(process: &Child) -> Result<()> {
        Ok(kill_process(Pid::from_child(process), Signal::TERM)?)
    }

    pub(crate) fn pause(process: &Child) -> Result<()> {
        Ok(kill_process(Pid::from_child(process), Signal::STOP)?)
    }

    pub(crate) fn resume(process: &Child) -> Result<()> {
        Ok(kill_process(Pid::from_child(process), Signal::CONT)?)
    }

    fn pin(cores: &[usize]) -> Result<()> {
        let mut set = CpuSet::new();
        cores.iter().for_each(|&core| set.set(core));
        sched_setaffinity(None, &set).with_context(|| format!("cannot move to the cores {cores:?}"))
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    use anyhow::{Result, bail};

    use crate::cli::LaunchArgs;

    const LINUX_ONLY: &str = "compare runs only on Linux, where it can pin and measure a broker";

    pub(crate) fn divide_cores() -> Result<[usize; 2]> {
        bail!(LINUX_ONLY)
    }

    pub(crate) fn terminate(_: &std::process::Child) -> Result<()> {
        bail!(LINUX_ONLY)
    }

    pub(crate) use {terminate as pause, terminate as resume};

    pub(crate) fn become_broker(_: &LaunchArgs) -> Result<()> {
        bail!(LINUX_ONLY)
    }
}
