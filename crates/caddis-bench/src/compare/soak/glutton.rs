//! A subscriber that takes nothing of a flood, so that its queue fills and its publisher must wait.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use caddis_codec::{Connect, Packet, Publish, QoS, Version};

use crate::compare::client::Client;

/// The limits under which a flood fills a queue, and its subscriber is soon given up.
pub(super) const SETTINGS: [(&str, &str); 2] =
    [("CADDIS_QUEUE__MAX_MEMORY", "8MiB"), ("CADDIS_QUEUE__STALL_TIMEOUT", "3s")];
const MESSAGE_LEN: usize = 64 * 1024;
/// Half as much again as the queue holds.
const MESSAGES: u16 = 192;

/// Gives the number of floods.
pub(super) fn run(address: SocketAddr, is_over: &AtomicBool) -> Result<u64> {
    let mut floods = 0;
    while !is_over.load(Ordering::Relaxed) {
        floods += 1;
        flood(address, &format!("flood/{floods}")).context("a flood")?;
    }
    Ok(floods)
}

fn flood(address: SocketAddr, topic: &str) -> Result<()> {
    let mut subscriber = Client::open(address, Connect::new(Version::V5, ""))?;
    subscriber.subscribe(topic)?;
    let mut publisher = Client::open(address, Connect::new(Version::V5, ""))?;
    let message = Publish { qos: QoS::AtLeastOnce, ..Publish::new(topic, vec![0; MESSAGE_LEN]) };
    for packet_id in 1..=MESSAGES {
        publisher.ask(&Packet::Publish(Publish { packet_id, ..message.clone() }))?;
    }
    ensure!(subscriber.is_closed_soon()?, "the subscriber that took nothing is still connected");
    Ok(())
}
