//! A broker's process, from its start until it is dropped.

use std::collections::BTreeSet;
use std::env;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use caddis_codec::Version;
use tempfile::TempDir;

use super::broker::{self, Broker, Installed};
use super::client::PATIENCE;
use super::wait::wait_until;
use super::{pinning, setup};
use crate::interrupt;
use crate::load::Layer;
use crate::scenario::Twist;
use crate::trial::{Syncs, Target};

const START_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_millis(20);
const LOG_FILE: &str = "output.log";

pub(super) struct Instance {
    command: Command,
    process: Child,
    address: SocketAddr,
    layer: Layer,
    folder: TempDir,
}

impl Instance {
    /// Starts Caddis alone, for a measurement that is no comparison.
    pub(super) fn caddis(
        program: Option<&Path>,
        cores: &[usize],
        twist: Twist,
        variables: &[(&str, &str)],
    ) -> Result<Self> {
        let installed = broker::find_one(Broker::Caddis, program)?;
        Self::start(&installed, cores, Version::V3_1_1, twist, variables)
    }

    /// Starts the broker on `cores`, or on any if there are none, and waits until it listens.
    pub(super) fn start(
        installed: &Installed,
        cores: &[usize],
        version: Version,
        twist: Twist,
        variables: &[(&str, &str)],
    ) -> Result<Self> {
        let command = pinning::command(&installed.program, cores, None)?;
        let mut instance = Self::spawn(installed.broker, command, version, twist, variables)?;
        instance.wait_until_listening()?;
        Ok(instance)
    }

    /// Runs `command` in a new folder that has the broker's settings, and does not wait.
    pub(super) fn spawn(
        broker: Broker,
        mut command: Command,
        version: Version,
        twist: Twist,
        variables: &[(&str, &str)],
    ) -> Result<Self> {
        let (folder, address) = (new_folder()?, free_address()?);
        let (arguments, layer) = setup::prepare(broker, address, version, twist, folder.path())?;
        command.args(arguments).envs(variables.iter().copied());
        Self::spawn_in(folder, command, address, layer)
    }

    /// Runs a `command` that is set up to listen on `address`, and does not wait.
    pub(super) fn spawn_in(
        folder: TempDir,
        mut command: Command,
        address: SocketAddr,
        layer: Layer,
    ) -> Result<Self> {
        let log = File::create(folder.path().join(LOG_FILE))?;
        command
            .current_dir(folder.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        // These would take Caddis off its default settings.
        for (name, _) in env::vars_os() {
            let is_given = command.get_envs().any(|(given, _)| given == name);
            if name.as_encoded_bytes().starts_with(b"CADDIS_") && !is_given {
                command.env_remove(name);
            }
        }

        let process = command.spawn().context("cannot start the broker")?;
        Ok(Self { command, process, address, layer, folder })
    }

    /// Kills it if it still runs, and starts it again in the same folder.
    pub(super) fn crash(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process.wait()?;
        self.process = self.command.spawn().context("cannot start the broker again")?;
        Ok(())
    }

    pub(super) fn process(&self) -> &Child {
        &self.process
    }

    pub(super) fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.process.try_wait()?)
    }

    pub(super) fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub(super) fn store_size(&self) -> Result<u64> {
        let files = fs::read_dir(self.data_dir())?;
        Ok(files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum())
    }

    /// Stops Caddis, which then logs how it used the disk.
    pub(super) fn stop_and_read_syncs(&mut self) -> Result<Syncs> {
        pinning::terminate(&self.process)?;
        self.process.wait()?;
        parse_syncs(&self.last_output()).context("the broker's log does not count its syncs")
    }

    pub(super) fn target(&self) -> Target {
        Target { address: self.address, layer: self.layer.clone(), pid: Some(self.pid()) }
    }

    pub(super) fn pid(&self) -> u32 {
        self.process.id()
    }

    pub(super) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join(LOG_FILE)).unwrap_or_default())
            .into_owned()
    }

    pub(super) fn wait_until_listening(&mut self) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            thread::sleep(PROBE_INTERVAL);
            interrupt::check()?;
            if let Some(status) = self.process.try_wait()? {
                bail!("the broker ended at its start ({status}){}", self.last_output());
            }
            if TcpStream::connect_timeout(&self.address, START_TIMEOUT).is_ok() {
                return Ok(());
            }
            ensure!(
                Instant::now() < deadline,
                "the broker did not listen within {START_TIMEOUT:?}{}",
                self.last_output()
            );
        }
    }

    /// Caddis listens before it has opened its store, or found its cluster.
    pub(super) fn wait_until_ready(&mut self) -> Result<()> {
        let waited = wait_until(PATIENCE, || match self.exit_status()? {
            Some(status) => bail!("it ended at its start ({status}){}", self.last_output()),
            None => Ok(self.log().contains("caddis ready")),
        })?;
        waited.map(drop).with_context(|| format!("it did not get ready{}", self.last_output()))
    }

    pub(super) fn last_output(&self) -> String {
        const LINES: usize = 10;
        let log = self.log();
        let earlier = log.lines().count().saturating_sub(LINES);
        log.lines().skip(earlier).flat_map(|line| ["\n    ", line]).collect()
    }
}

pub(super) fn new_folder() -> Result<TempDir> {
    Ok(TempDir::with_prefix("caddis-bench-")?)
}

/// A loopback address. None is given twice, since its first taker may not have bound it yet.
pub(super) fn free_address() -> Result<SocketAddr> {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    for _ in 0..100 {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        if GIVEN.lock().unwrap_or_else(PoisonError::into_inner).insert(address.port()) {
            return Ok(address);
        }
    }
    bail!("there is no free port")
}

fn parse_syncs(log: &str) -> Option<Syncs> {
    let field =
        |name: &str| log.split_whitespace().find_map(|word| word.strip_prefix(name))?.parse().ok();
    Some(Syncs { count: field("syncs=")?, micros: field("sync_micros=")? })
}

impl Drop for Instance {
    fn drop(&mut self) {
        if let Err(error) = self.process.kill().and_then(|()| self.process.wait()) {
            eprintln!("Cannot stop process {}: {error}", self.process.id());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn syncs_are_read_from_the_last_log_line() {
        let log = "INFO shutting down\nINFO closed the store syncs=12 sync_micros=3400\n";
        assert_eq!(parse_syncs(log), Some(Syncs { count: 12, micros: 3400 }));
        assert_eq!(parse_syncs("INFO shutting down"), None);
    }
}
