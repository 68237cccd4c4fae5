//! A directory with settings and certificates for one listener.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::pki::{Authority, Credentials};
use super::wire::Dial;
use crate::support::*;

pub(crate) const MUTUAL: &str = "client_ca = 'ca.pem'";
pub(crate) const PROXIED: &str = "proxies = ['127.0.0.1']";

pub(crate) struct Site {
    pub(crate) ca: Authority,
    pub(crate) file: ConfigFile,
}

impl Site {
    /// A listener of this scheme, with `lines` after its URL and any certificate.
    pub(crate) fn new(scheme: &str, lines: &[&str]) -> Self {
        let place = if scheme == "unix" { "mqtt.sock" } else { "127.0.0.1:0" };
        let has_tls = matches!(scheme, "mqtts" | "wss");
        let pair = if has_tls { "cert = 'server.pem'\nkey = 'server.key'\n" } else { "" };
        let text = format!("[[listeners]]\nurl = '{scheme}://{place}'\n{pair}{}", lines.join("\n"));
        let site = Self { ca: Authority::new("site"), file: ConfigFile::new(text) };
        site.put("ca.pem", site.ca.pem());
        site.put_pair("server", &site.ca.issue("localhost"));
        site
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.file.path().with_file_name(name)
    }

    /// In one step, so that a running broker sees the old file or the new.
    pub(crate) fn put(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::rename(self.file.beside("fresh", contents), self.path(name)).unwrap();
    }

    pub(crate) fn put_pair(&self, name: &str, credentials: &Credentials) {
        self.put(&format!("{name}.pem"), &credentials.cert);
        self.put(&format!("{name}.key"), &credentials.key);
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = caddis();
        command.args(arguments).arg("--config").arg(self.file.path());
        command
    }

    #[track_caller]
    pub(crate) fn start(&self) -> Broker {
        Broker::spawn(&mut self.command(&[]))
    }

    /// The broker, and the way to its first listener.
    #[track_caller]
    pub(super) fn serve(&self) -> (Broker, Dial) {
        let broker = self.start();
        let dial = Dial::new(&broker.urls[0], &self.ca.pem());
        (broker, dial)
    }

    /// What `caddis check` says against the files.
    #[track_caller]
    pub(super) fn complaint(&self) -> String {
        self.command(&["check"]).run().failure(2)
    }
}
