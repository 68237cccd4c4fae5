//! A broker under strain: its settings, what is done to it, and what it spends.

use std::cell::RefCell;
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use caddis_codec::{Connect, Version};

use crate::compare::broker::Installed;
use crate::compare::client::Client;
use crate::compare::crowd::packets::{numbered, persistent};
use crate::compare::crowd::{Crowd, PATIENCE};
use crate::compare::instance::Instance;
use crate::compare::pinning;
use crate::compare::probe::Probe;
use crate::compare::wait::{sleep, wait_until};
use crate::interrupt;
use crate::scenario::Twist;
use crate::usage::{CpuTime, peak_resident_bytes};

/// Long enough that the bystander's own commits add little to the CPU time.
const BYSTANDER_INTERVAL: Duration = Duration::from_millis(20);
const NEWCOMERS: u64 = 10;
const NEWCOMER_PATIENCE: Duration = Duration::from_secs(5);

/// Where Caddis is taken off its defaults.
pub(super) struct Setup {
    twist: Twist,
    variables: Vec<(&'static str, String)>,
    max_files: Option<u64>,
}

impl Setup {
    pub(super) fn in_memory() -> Self {
        // The limits are for two workers, and a line for each connection would count as a write.
        Self { twist: Twist::None, variables: Vec::new(), max_files: None }
            .set("CADDIS_RUNTIME__WORKERS", 2)
            .set("CADDIS_LOG__LEVEL", "warn")
    }

    pub(super) fn stored() -> Self {
        Self { twist: Twist::Storage, ..Self::in_memory() }
    }

    pub(super) fn set(mut self, variable: &'static str, value: impl ToString) -> Self {
        self.variables.push((variable, value.to_string()));
        self
    }

    pub(super) fn budget(self, bytes: u64) -> Self {
        self.set("CADDIS_LIMITS__MEMORY_BUDGET", bytes)
    }

    pub(super) fn max_files(self, files: u64) -> Self {
        Self { max_files: Some(files), ..self }
    }
}

/// The resident bytes that count as keeping to `budget`.
pub(super) fn memory_limit(budget: u64, connections: u64) -> u64 {
    budget * 3 / 2 + connections * (8 << 10) + (16 << 20)
}

pub(super) struct Server {
    pub(super) instance: Instance,
    last_output: LastOutput,
}

/// The end of the log of the broker that was dropped last, which often explains an error.
pub(super) type LastOutput = Rc<RefCell<String>>;

impl Drop for Server {
    fn drop(&mut self) {
        self.last_output.replace(self.instance.last_output());
    }
}

impl Server {
    pub(super) fn spawn(
        installed: &Installed,
        setup: &Setup,
        last_output: LastOutput,
    ) -> Result<Self> {
        let command = pinning::command(&installed.program, &[], setup.max_files)?;
        let variables: Vec<_> =
            setup.variables.iter().map(|(name, value)| (*name, &**value)).collect();
        Instance::spawn(installed.broker, command, Version::V3_1_1, setup.twist, &variables)
            .map(|instance| Self { instance, last_output })
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.instance.target().address
    }

    pub(super) fn pid(&self) -> u32 {
        self.instance.pid()
    }

    pub(super) fn is_listening(&self) -> bool {
        TcpStream::connect_timeout(&self.address(), NEWCOMER_PATIENCE).is_ok()
    }

    pub(super) fn client(&self, connect: Connect) -> Result<Client> {
        Client::open_with_patience(self.address(), connect, PATIENCE)
    }

    pub(super) fn crowd(&self) -> Result<Crowd> {
        Crowd::new(self.address())
    }

    /// A new persistent session that sends at QoS 1, so that it waits for any store.
    pub(super) fn bystander(&self) -> Result<Probe> {
        self.probe(PATIENCE)
    }

    /// Whether a new client gets a session, a subscription, and a message through it.
    pub(super) fn serves_newcomer(&self) -> bool {
        self.probe(NEWCOMER_PATIENCE).and_then(|mut probe| probe.round_trip()).is_ok()
    }

    /// How many of a few newcomers are not served, and whether that is all of them.
    pub(super) fn refused_newcomers(&self) -> (u64, bool) {
        let refused =
            (0..NEWCOMERS).filter(|_| interrupt::check().is_err() || !self.serves_newcomer());
        let refused = refused.count() as u64;
        (refused, refused == NEWCOMERS)
    }

    /// What `caddis health` says.
    pub(super) fn claims_health(&self, caddis: &Installed) -> Result<bool> {
        let mut health = Command::new(&caddis.program);
        health.args(["health", "--listen", &format!("mqtt://{}", self.address())]).env_clear();
        Ok(health.stdout(Stdio::null()).stderr(Stdio::null()).status()?.success())
    }

    /// Kills it if it still runs, starts it, and waits until it listens.
    pub(super) fn restart(&mut self) -> Result<()> {
        self.restart_until(Self::is_listening)?.map(drop).context("the broker did not listen again")
    }

    /// The same, and gives the time until `is_up`, unless that is too long to wait for.
    pub(super) fn restart_until(
        &mut self,
        is_up: impl Fn(&Self) -> bool,
    ) -> Result<Option<Duration>> {
        self.instance.crash()?;
        wait_until(PATIENCE, || match self.instance.exit_status()? {
            Some(status) => bail!("the broker ended at its start ({status})"),
            None => Ok(is_up(self)),
        })
    }

    /// Sends SIGTERM. Gives the time to the exit, unless it is over `limit`, and the peak memory.
    pub(super) fn stop(&mut self, limit: Duration) -> Result<(Option<Duration>, u64)> {
        let mut peak = self.peak()?;
        pinning::terminate(self.instance.process())?;
        let time = wait_until(limit, || {
            // The figure goes with the process, so the last reading has to do.
            peak = self.peak().unwrap_or(peak);
            let Some(status) = self.instance.exit_status()? else { return Ok(false) };
            ensure!(status.success(), "the shutdown failed ({status})");
            Ok(true)
        })?;
        Ok((time, peak))
    }

    pub(super) fn peak(&self) -> Result<u64> {
        peak_resident_bytes(self.pid())
    }

    /// Waits until the broker is nearly idle, since it may put work off until after its answer.
    pub(super) fn settle(&self) -> Result<()> {
        const WINDOW: Duration = Duration::from_millis(200);
        let is_idle = || Ok(self.cpu_of(|| sleep(WINDOW))? < WINDOW / 10);
        wait_until(PATIENCE, is_idle).map(drop)
    }

    pub(super) fn cpu_of(&self, work: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let before = CpuTime::of(self.pid())?;
        work()?;
        Ok(CpuTime::of(self.pid())?.since(&before))
    }

    /// The CPU time of `work` and of what the broker puts off, and a bystander's worst wait.
    pub(super) fn measure(
        &self,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<(Duration, Duration)> {
        let mut bystander = self.bystander()?;
        self.settle()?;
        bystander.during(|| self.cpu_of(|| work().and_then(|()| self.settle())))
    }

    fn probe(&self, patience: Duration) -> Result<Probe> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = format!("bystander-{}", COUNT.fetch_add(1, Ordering::Relaxed));
        let client = Client::open_with_patience(self.address(), persistent(&name), patience)?;
        Probe::new(client, numbered(name, 0, 8), BYSTANDER_INTERVAL)
    }
}
