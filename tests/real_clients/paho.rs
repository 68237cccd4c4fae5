//! Eclipse Paho for Python. The conversations are in `paho_conversations.py`.

use std::process::Command;

use crate::support::*;
use crate::transports::site::Site;

#[track_caller]
fn converse(conversation: &str) {
    converse_over("mqtt", conversation);
}

#[track_caller]
fn converse_over(scheme: &str, conversation: &str) {
    let script = include_bytes!("paho_conversations.py");
    let site = Site::new(scheme, &[]);
    let broker = site.start();
    let mut command = Command::new("python3");
    command.args(["-", &broker.address().port().to_string(), conversation]);
    command.env("MQTT_SCHEME", scheme).env("MQTT_CA_FILE", site.path("ca.pem"));

    assert_eq!(command.run_with_input(script).success(), format!("{conversation} passed\n"));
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
#[ignore = "needs python3 with paho-mqtt 2"]
fn request_is_answered_with_its_properties() {
    converse("request");
}

#[test]
#[ignore = "needs python3 with paho-mqtt 2"]
fn conversations_are_the_same_over_websocket() {
    for scheme in ["ws", "wss"] {
        for conversation in ["matrix", "retained", "request"] {
            converse_over(scheme, conversation);
        }
    }
}
