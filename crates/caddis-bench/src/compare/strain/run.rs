//! One case at one size: how large it is, which brokers it starts, and where its figures go.

use std::fmt;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::report::{NotRun, Report};
use super::server::{LastOutput, Server, Setup};
use crate::compare::broker::{self, Broker, Installed};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Size {
    Tenth,
    #[default]
    Full,
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Tenth { "tenth" } else { "full" })
    }
}

pub(super) struct Run<'a> {
    pub(super) size: Size,
    pub(super) caddis: &'a Installed,
    pub(super) report: &'a mut Report,
    pub(super) last_output: LastOutput,
}

impl Run<'_> {
    pub(super) fn pick<T>(&self, tenth: T, full: T) -> T {
        if self.size == Size::Tenth { tenth } else { full }
    }

    pub(super) fn scale(&self, full: u64) -> u64 {
        self.pick(full.div_ceil(10), full)
    }

    /// Scales a number of clients that are connected at once, if there are files for so many.
    pub(super) fn connections(&self, full: u64) -> Result<u64> {
        let count = self.scale(full);
        let needed = count + 100;
        ensure!(
            rlimit::increase_nofile_limit(u64::MAX)? >= needed,
            NotRun(format!("it needs a hard limit of {needed} open files"))
        );
        Ok(count)
    }

    /// In bytes. A tenth gets a quarter, since a broker's fixed needs do not shrink with its load.
    pub(super) fn budget(&self, mebibytes: u64) -> u64 {
        self.pick(mebibytes / 4, mebibytes) << 20
    }

    pub(super) fn start(&self, setup: &Setup) -> Result<Server> {
        self.start_broker(self.caddis, setup)
    }

    /// It is set up as for `compare`, where it keeps a million messages for each session.
    pub(super) fn start_mosquitto(&self) -> Result<Server> {
        let found = broker::find_one(Broker::Mosquitto, None);
        self.start_broker(&found.map_err(|error| NotRun(error.to_string()))?, &Setup::in_memory())
    }

    fn start_broker(&self, installed: &Installed, setup: &Setup) -> Result<Server> {
        let mut server = Server::spawn(installed, setup, self.last_output.clone())?;
        server.instance.wait_until_listening().map(|()| server)
    }
}
