//! Real NATS servers, each at an address that outlasts its restarts.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

pub(super) const JETSTREAM: &str = "jetstream { store_dir: store, sync_interval: always }";

pub(super) struct Server {
    pub(super) settings: String,
    pub(super) process: Option<Process>,
    pub(super) directory: TempDir,
    clients: Cable,
    routes: Cable,
}

impl Server {
    /// It does not run yet.
    pub(super) fn new(settings: &str) -> Self {
        let (settings, directory) = (settings.to_owned(), TempDir::new().unwrap());
        Self { settings, process: None, directory, clients: Cable::new(), routes: Cable::new() }
    }

    pub(super) fn started(settings: &str) -> Self {
        let mut server = Self::new(settings);
        server.start();
        server
    }

    pub(super) fn three() -> Vec<Self> {
        let mut servers: Vec<_> = (0..3).map(|_| Self::new(JETSTREAM)).collect();
        let routes: Vec<_> =
            servers.iter().map(|it| format!("'nats://{}'", it.routes.address)).collect();
        for (index, server) in servers.iter_mut().enumerate() {
            let others = [&*routes[(index + 1) % 3], &routes[(index + 2) % 3]].join(", ");
            server.settings += &format!(
                "\nserver_name: n{index}\ncluster {{ name: engine, listen: '127.0.0.1:-1', no_advertise: true, routes: [{others}] }}"
            );
            server.start();
        }
        servers
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.clients.address
    }

    pub(super) fn url(&self) -> String {
        format!("nats://{}", self.address())
    }

    pub(super) fn put(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.directory.path().join(name), contents).unwrap();
    }

    pub(super) fn start(&mut self) {
        self.put("nats.conf", format!("listen: '127.0.0.1:-1'\n{}\n", self.settings));
        let mut command = Command::new("nats-server");
        // With more threads, NATS 2.10 has a race at its start, after which it answers no leader.
        command.env("GOMAXPROCS", "1");
        let process =
            Process::spawn(command.args(["-c", "nats.conf"]).current_dir(&self.directory));
        let address_of = |what: &str| {
            let line = process.stderr.wait_for(&["Listening for", what]);
            line.rsplit(' ').next().unwrap().parse().unwrap()
        };
        self.clients.plug(address_of("client connections"));
        if self.settings.contains("routes") {
            self.routes.plug(address_of("route connections"));
        }
        self.process = Some(process);
    }

    pub(super) fn kill(&mut self) {
        self.clients.pull();
        self.routes.pull();
        self.process = None;
    }

    pub(super) fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.directory.path().join("store")).unwrap();
    }

    /// A request to JetStream's API, such as `STREAM.INFO.caddis-log-0`, which must succeed.
    #[track_caller]
    pub(super) fn ask(&self, request: &str, body: &str) -> Value {
        let mut socket = TcpStream::connect(self.address()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let publish = format!("PUB $JS.API.{request} answer {}\r\n{body}\r\n", body.len());
        write!(socket, "CONNECT {{\"verbose\":false}}\r\nSUB answer 1\r\n{publish}").unwrap();
        let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
        let answer = lines.find(|line| line.starts_with('{')).unwrap();
        let answer: Value = serde_json::from_str(&answer).unwrap();
        assert!(answer["error"].is_null(), "{answer}");
        answer
    }

    /// Such as `first_seq` or `bytes`.
    #[track_caller]
    pub(super) fn figure(&self, stream: &str, name: &str) -> u64 {
        self.ask(&format!("STREAM.INFO.{stream}"), "")["state"][name].as_u64().unwrap()
    }
}
