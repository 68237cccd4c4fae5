//! A broker's process, from its start until it is dropped.

use std::env;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use caddis_codec::Version;
use tempfile::TempDir;

use super::broker::Installed;
use super::{pinning, setup};
use crate::interrupt;
use crate::trial::Target;

const START_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_millis(20);
const LOG_FILE: &str = "output.log";

pub(super) struct Instance {
    process: Child,
    address: SocketAddr,
    folder: TempDir,
}

impl Instance {
    /// Starts the broker on `core`, and waits until it listens.
    pub(super) fn start(installed: &Installed, core: usize, version: Version) -> Result<Self> {
        let folder = TempDir::with_prefix("caddis-bench-")?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let log = File::create(folder.path().join(LOG_FILE))?;

        let mut command = pinning::command(&installed.program, core)?;
        command
            .args(setup::arguments(installed.broker, address, version, folder.path())?)
            .current_dir(folder.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        // These would take Caddis off its default settings.
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"CADDIS_") {
                command.env_remove(name);
            }
        }

        let process = command.spawn().context("cannot start the broker")?;
        let mut instance = Self { process, address, folder };
        instance.wait_until_listening()?;
        Ok(instance)
    }

    pub(super) fn target(&self) -> Target {
        Target { address: self.address, pid: Some(self.process.id()) }
    }

    fn wait_until_listening(&mut self) -> Result<()> {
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

    fn last_output(&self) -> String {
        const LINES: usize = 10;
        let log = fs::read(self.folder.path().join(LOG_FILE)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let earlier = log.lines().count().saturating_sub(LINES);
        log.lines().skip(earlier).flat_map(|line| ["\n    ", line]).collect()
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if let Err(error) = self.process.kill().and_then(|()| self.process.wait()) {
            eprintln!("Cannot stop process {}: {error}", self.process.id());
        }
    }
}
