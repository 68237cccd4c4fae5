//! The file of a Unix socket.

use std::fs;

use super::site::*;
use crate::support::*;

#[test]
fn stale_socket_is_replaced_and_the_file_removed_at_shutdown() {
    let site = Site::new("unix", &[]);
    site.start().kill();
    assert!(site.path("mqtt.sock").exists());

    let (broker, dial) = site.serve();

    assert_eq!(dial.url, format!("unix://{}", site.path("mqtt.sock").display()));
    dial.client("client").disconnect();
    site.command(&["health"]).run().success();
    assert_mentions(&broker.stop(), &["address=unix#1"]);
    assert!(!site.path("mqtt.sock").exists());
}

#[test]
fn socket_in_use_is_left_to_its_owner() {
    let site = Site::new("unix", &[]);
    let (_broker, dial) = site.serve();

    assert_mentions(&site.command(&[]).run().failure(1), &["mqtt.sock", "another program"]);

    dial.client("client");
}

#[test]
fn other_file_is_never_removed() {
    let site = Site::new("unix", &[]);
    let broker = site.start();
    site.put("mqtt.sock", "precious");
    broker.stop();

    assert_mentions(&site.command(&[]).run().failure(1), &["not a socket"]);
    assert_eq!(fs::read_to_string(site.path("mqtt.sock")).unwrap(), "precious");
}
