//! Logins, topic rights, reloading, and the limits on clients.

mod callback;
mod limits;
mod mosquitto;
mod ownership;
mod passwords;
mod reload;
mod rights;
mod scram;
mod tokens;

use std::cell::Cell;
use std::ops::Deref;
use std::path::PathBuf;

use caddis_codec::Connect;
use hmac::{Hmac, KeyInit, Mac};
use rustix::process::Signal;

use crate::support::*;

/// Made by mosquitto_passwd. Each password is the user's name and `-pw`.
const PASSWD: &str = include_str!("../fixtures/mosquitto/passwd");
const ACL: &str = include_str!("../fixtures/mosquitto/acl");

const USERS: &str = "users = [{name = 'ada', password = 'ada-pw'}, {name = 'bob', password = 'bob-pw'}, \
    {name = 'root', password = 'root-pw'}]";

const WRONG: ReasonCode = ReasonCode::BAD_USER_NAME_OR_PASSWORD;
const DENIED: ReasonCode = ReasonCode::NOT_AUTHORIZED;

/// A broker whose files a test can change.
struct Site {
    broker: Broker,
    files: ConfigFile,
    reloads: Cell<usize>,
}

impl Site {
    #[track_caller]
    fn new(settings: &[&str], files: &[(&str, &str)]) -> Self {
        Self::start(write_files(settings, files))
    }

    #[track_caller]
    fn start(files: ConfigFile) -> Self {
        let broker =
            Broker::spawn(caddis().args(["--listen", LOOPBACK, "--config"]).arg(files.path()));
        Self { broker, files, reloads: Cell::new(0) }
    }

    fn restart(self) -> Self {
        self.broker.kill();
        Self::start(self.files)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.files.path().with_file_name(name)
    }

    /// Rewrites a file, and gives the log's verdict on the reload.
    #[track_caller]
    fn reload_with(&self, name: &str, contents: &str) -> String {
        self.files.beside(name, contents);
        self.reload()
    }

    #[track_caller]
    fn reload(&self) -> String {
        self.process.signal(Signal::HUP);
        self.process.stderr.wait_for_nth(self.reloads.replace(self.reloads.get() + 1), |line| {
            line.contains("reloaded the") || line.contains("cannot reload")
        })
    }

    #[track_caller]
    fn user(&self, name: &str) -> Client {
        self.accept(as_user(name, name))
    }

    #[track_caller]
    fn expect_refusal(&self, connect: Connect, reason: ReasonCode) -> Option<String> {
        let mut client = self.open(connect.version);
        client.send(connect);
        property!(client.expect_refused(reason), ReasonString).map(str::to_owned)
    }
}

impl Deref for Site {
    type Target = Broker;

    fn deref(&self) -> &Broker {
        &self.broker
    }
}

fn write_files(settings: &[&str], files: &[(&str, &str)]) -> ConfigFile {
    let directory = ConfigFile::new(settings.join("\n"));
    files.iter().for_each(|(name, contents)| drop(directory.beside(name, contents)));
    directory
}

/// What `caddis check` says is wrong.
#[track_caller]
fn complaint(settings: &[&str], files: &[(&str, &str)]) -> String {
    caddis().args(["check", "--config"]).arg(write_files(settings, files).path()).run().failure(2)
}

fn as_user(name: &str, client_id: &str) -> Connect {
    connect(V5, client_id).login(name, &format!("{name}-pw"))
}

fn hmac_sha256(key: &[u8], text: &str) -> Vec<u8> {
    Hmac::<sha2::Sha256>::new_from_slice(key)
        .unwrap()
        .chain_update(text)
        .finalize()
        .into_bytes()
        .to_vec()
}

fn topics(client: &mut Client) -> Vec<String> {
    client.receive_all().into_iter().map(|message| message.topic).collect()
}
