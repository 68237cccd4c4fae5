//! What every test uses: the broker as a process, a client, and short ways to write packets.

mod broker;
mod cable;
mod client;
mod http;
mod packets;
mod process;

use std::time::Duration;

pub(crate) use caddis_codec::Version::{V3_1, V3_1_1, V5};
pub(crate) use caddis_codec::{Ack, Packet, Property, Publish, QoS, ReasonCode, Version};
pub(crate) use serde_json::{Value, json};

pub(crate) use broker::{
    Broker, ConfigFile, LOOPBACK, binary, caddis, caddis_after, without_settings,
};
pub(crate) use cable::Cable;
pub(crate) use client::{Client, Duplex, unexpected};
pub(crate) use http::Api;
pub(crate) use packets::*;
pub(crate) use process::{Outcome, Process, Run};

/// How long to wait for anything. Only a test that fails ever waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) const KIB: usize = 1024;
pub(crate) const MIB: usize = 1024 * KIB;

pub(crate) const QOS_0: QoS = QoS::AtMostOnce;
pub(crate) const QOS_1: QoS = QoS::AtLeastOnce;
pub(crate) const QOS_2: QoS = QoS::ExactlyOnce;
pub(crate) const EVERY_QOS: [QoS; 3] = [QOS_0, QOS_1, QOS_2];
pub(crate) const EVERY_VERSION: [Version; 3] = [V3_1, V3_1_1, V5];

#[track_caller]
pub(crate) fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
