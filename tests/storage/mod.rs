//! Whatever a broker with a data directory has acknowledged outlives it.

mod backups;
mod damage;
mod directory;
mod full_disk;
mod golden;
mod golden_full;
mod kills;
mod restarts;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

/// A data directory that outlasts the brokers that use it.
struct DataDir(TempDir);

impl DataDir {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn holding(store: &[u8]) -> Self {
        let data = Self::new();
        fs::write(data.store(), store).unwrap();
        data
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn store(&self) -> PathBuf {
        self.path().join("caddis.redb")
    }

    fn bytes(&self) -> Vec<u8> {
        fs::read(self.store()).unwrap()
    }

    fn command(&self) -> Command {
        let mut command = caddis();
        command.args(["--listen", LOOPBACK, "--admin", "127.0.0.1:0", "--data-dir"]);
        command.arg(self.path());
        command
    }

    #[track_caller]
    fn start(&self) -> Broker {
        self.start_with(&[])
    }

    /// With these lines as its file.
    #[track_caller]
    fn start_with(&self, settings: &[&str]) -> Broker {
        let file = ConfigFile::new(settings.join("\n"));
        Broker::spawn(self.command().arg("--config").arg(file.path()))
    }
}

/// The 5.0 client of a session that must still be there.
#[track_caller]
fn resume(broker: &Broker, client_id: &str) -> Client {
    let client = broker.accept(connect(V5, client_id).persistent());
    assert!(client.connack.session_present, "the session of {client_id} is gone");
    client
}

fn order(number: usize) -> Publish {
    numbered("orders", number, 100).qos(QOS_1)
}

/// Leaves the session `archive` offline with this many orders.
#[track_caller]
fn queue_orders(broker: &Broker, count: usize) {
    broker.offline_subscriber("archive", "orders", QOS_1);
    broker.client(V5, "shop").publish_all((0..count).map(order));
}

/// The session `archive` has this many orders, and nothing else.
#[track_caller]
fn expect_orders(broker: &Broker, count: usize) {
    let mut archive = resume(broker, "archive");
    archive.expect_numbers(0..count);
    archive.expect_nothing();
}

/// Messages at every QoS pass between clean sessions.
#[track_caller]
fn pass_fleeting_traffic(broker: &Broker) {
    for version in EVERY_VERSION {
        let mut listener = broker.client(version, "listener");
        listener.subscribe("chat", QOS_2);
        let mut talker = broker.client(version, "talker");
        for qos in EVERY_QOS {
            talker.publish_all((0..20).map(|number| numbered("chat", number, 100).qos(qos)));
            listener.expect_numbers(0..20);
        }
        listener.unsubscribe("chat");
        listener.disconnect();
        talker.hang_up();
    }
}
