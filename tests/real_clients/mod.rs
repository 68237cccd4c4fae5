//! Clients that others wrote. `.ci/run` installs them and runs these tests, which fail without them.

mod examples;
mod mosquitto;
mod paho;
mod transports;

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use crate::support::*;

/// Mosquitto with one loopback listener, and `settings` after it. Its file goes beside `files`.
pub(crate) fn start_mosquitto(files: &ConfigFile, settings: &str) -> (Process, SocketAddr) {
    // It cannot pick a port itself.
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let conf = files.beside(
        "mosquitto.conf",
        format!("user root\nlistener {} 127.0.0.1\n{settings}\n", address.port()),
    );
    let mosquitto = Process::spawn(Command::new("mosquitto").arg("-c").arg(conf));
    mosquitto.stderr.wait_for(&["running"]);
    (mosquitto, address)
}
