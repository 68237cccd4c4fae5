//! Eclipse Paho for Python. The conversations are in `paho_conversations.py`.

use std::process::Command;

use crate::support::*;

#[track_caller]
fn converse(conversation: &str) {
    let broker = Broker::start();
    let port = broker.address().port().to_string();
    let script = include_bytes!("paho_conversations.py");

    let outcome = Command::new("python3").args(["-", &port, conversation]).run_with_input(script);

    assert_eq!(outcome.success(), format!("{conversation} passed\n"));
}

#[test]
#[ignore = "needs python3 with paho-mqtt 2"]
fn every_version_reaches_every_other_at_every_qos() {
    converse("matrix");
}

#[test]
#[ignore = "needs python3 with paho-mqtt 2"]
fn persistent_session_collects_what_it_missed() {
    converse("offline");
}

#[test]
#[ignore = "needs python3 with paho-mqtt 2"]
fn retained_message_is_kept_and_cleared() {
    converse("retained");
}

#[test]
#[ignore = "needs pytest with paho-mqtt 2"]
fn pytest_example_proves_a_reconnect() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/test_reconnect.py");
    let mut command = caddis();
    command.args(["test", "--", "pytest", "-p", "no:cacheprovider", example]);

    assert_mentions(&command.env("PYTHONDONTWRITEBYTECODE", "1").run().success(), &["1 passed"]);
}

#[test]
#[ignore = "needs python3 with paho-mqtt 2"]
fn request_is_answered_with_its_properties() {
    converse("request");
}
