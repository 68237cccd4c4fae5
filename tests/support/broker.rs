//! The real binary, on a free loopback port.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use caddis_codec::Connect;
use rustix::process::Signal;
use tempfile::TempDir;

use super::*;

pub(crate) const LOOPBACK: &str = "mqtt://127.0.0.1:0";

/// `CADDIS_TEST_BINARY` names another build, such as a release or one for another machine.
pub(crate) fn binary() -> OsString {
    env::var_os("CADDIS_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_caddis").into())
}

/// The `caddis` command, with none of the settings of whoever runs the tests.
pub(crate) fn caddis() -> Command {
    without_settings(Command::new(binary()))
}

/// The `caddis` command, in a shell that first runs `prelude`, such as `ulimit -n 32`.
pub(crate) fn caddis_after(prelude: &str) -> Command {
    let mut shell = without_settings(Command::new("sh"));
    shell.args(["-c", &format!(r#"{prelude} && exec "$0" "$@""#)]).arg(binary());
    shell
}

pub(crate) fn without_settings(mut command: Command) -> Command {
    for (name, _) in env::vars_os() {
        if ["CADDIS_", "MQTT_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            command.env_remove(name);
        }
    }
    command
}

/// A `caddis.toml` in a directory of its own.
pub(crate) struct ConfigFile(TempDir);

impl ConfigFile {
    pub(crate) fn new(contents: impl AsRef<[u8]>) -> Self {
        let file = Self(TempDir::new().unwrap());
        fs::write(file.path(), contents).unwrap();
        file
    }

    /// Puts another file next to it, and gives that file's path.
    pub(crate) fn beside(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        fs::write(&path, contents).unwrap();
        path
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.0.path().join("caddis.toml")
    }
}

/// A running broker. Dropping it kills it, and fails the test if any of its tasks panicked.
pub(crate) struct Broker {
    pub(crate) process: Process,
    /// As the ready line gives them.
    pub(crate) urls: Vec<String>,
    /// Of each TCP listener.
    pub(crate) addresses: Vec<SocketAddr>,
}

impl Broker {
    /// With the default settings.
    #[track_caller]
    pub(crate) fn start() -> Self {
        Self::spawn(caddis().args(["--listen", LOOPBACK]))
    }

    /// With these lines as its file, such as `queue.max_memory = '4KiB'`.
    #[track_caller]
    pub(crate) fn with(settings: &[&str]) -> Self {
        let file = ConfigFile::new(settings.join("\n"));
        Self::spawn(caddis().args(["--listen", LOOPBACK, "--config"]).arg(file.path()))
    }

    /// Runs `command`, which must name its listeners, and waits for the ready line.
    #[track_caller]
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let process = Process::spawn(command);
        let ready = process.stdout.wait_for(&["caddis ready"]);
        let urls: Vec<_> = ready.split(' ').skip(2).map(str::to_owned).collect();
        let listeners = urls.iter().filter(|url| !url.starts_with("http:"));
        let addresses = listeners.filter_map(|url| url.split_once("://")?.1.parse().ok()).collect();
        Self { process, urls, addresses }
    }

    /// `caddis test`, with its defaults.
    #[track_caller]
    pub(crate) fn for_tests() -> Self {
        Self::spawn(caddis().arg("test"))
    }

    /// The HTTP API, as the ready line gives it.
    #[track_caller]
    pub(crate) fn api(&self) -> Api {
        Api::named_in(&self.process.stdout.wait_for(&["caddis ready", "http://"]))
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.addresses[0]
    }

    /// A connection on which nothing has been said.
    #[track_caller]
    pub(crate) fn open(&self, version: Version) -> Client {
        Client::open(self.address(), version)
    }

    /// An accepted client with a clean session.
    #[track_caller]
    pub(crate) fn client(&self, version: Version, client_id: &str) -> Client {
        self.accept(connect(version, client_id))
    }

    /// The client that this CONNECT makes, which must be accepted.
    #[track_caller]
    pub(crate) fn accept(&self, connect: Connect) -> Client {
        let mut client = self.open(connect.version);
        client.send(connect);
        client.expect_accepted();
        client
    }

    /// A 5.0 client with a clean session and one subscription.
    #[track_caller]
    pub(crate) fn subscriber(&self, client_id: &str, filter: &str, qos: QoS) -> Client {
        let mut client = self.client(V5, client_id);
        client.subscribe(filter, qos);
        client
    }

    /// Leaves a 5.0 session that has one subscription and no connection.
    #[track_caller]
    pub(crate) fn offline_subscriber(&self, client_id: &str, filter: &str, qos: QoS) {
        let mut client = self.accept(connect(V5, client_id).persistent());
        client.subscribe(filter, qos);
        client.disconnect();
    }

    /// The first log line that has all of `parts`.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, parts: &[&str]) -> String {
        self.process.stderr.wait_for(parts)
    }

    /// Returns once the broker's clock has moved on by one and a half times `keep_alive` seconds.
    #[track_caller]
    pub(crate) fn outwait_keep_alive(&self, keep_alive: u16) {
        let mut silent = self.accept(connect(V5, "").keep_alive(keep_alive));
        silent.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);
    }

    /// Shuts it down, which must go cleanly, and gives its whole log.
    #[track_caller]
    pub(crate) fn stop(mut self) -> String {
        self.process.signal(Signal::TERM);
        let outcome = self.process.finish();
        assert_eq!(outcome.status, Some(0));
        outcome.stderr
    }

    /// Ends it as `kill -9` does.
    pub(crate) fn kill(self) {
        drop(self);
    }

    /// A figure of `/proc/<pid>/status`, such as `VmRSS`, in bytes.
    #[cfg(target_os = "linux")]
    pub(crate) fn memory(&self, figure: &str) -> usize {
        let status = self.process.proc_file("status");
        let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * KIB
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.process.kill();
            // Tokio survives a task's panic, so nothing else need show one.
            let log = self.process.stderr.wait_for_end();
            assert!(!log.contains("panicked at"), "the broker panicked");
        }
    }
}
