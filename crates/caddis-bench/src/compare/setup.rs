//! How each broker is started: Caddis on its defaults, the peers tuned for these loads.
//!
//! Each gets one listener on loopback and no other port.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};
use caddis_codec::Version;

use super::Broker;

/// Writes the broker's config, if it needs one, and gives the arguments to run it in `folder`.
pub(super) fn arguments(
    broker: Broker,
    address: SocketAddr,
    version: Version,
    is_durable: bool,
    folder: &Path,
) -> Result<Vec<String>> {
    let (file, config) = match broker {
        Broker::Caddis => {
            let storage = is_durable.then(|| "--data-dir=data".to_owned());
            return Ok([format!("--listen=mqtt://{address}")].into_iter().chain(storage).collect());
        }
        Broker::Flashmq => ("flashmq.conf", flashmq(address)),
        Broker::Mosquitto => ("mosquitto.conf", mosquitto(address)),
        Broker::Rumqttd => ("rumqttd.toml", rumqttd(address, version)),
    };
    fs::write(folder.join(file), config).with_context(|| format!("cannot write {file}"))?;
    Ok(vec!["-c".into(), file.into()])
}

fn flashmq(address: SocketAddr) -> String {
    let (host, port) = (address.ip(), address.port());
    format!(
        "\
thread_count 1
allow_anonymous true
log_level warning
max_qos_msg_pending_per_client 65535
max_qos_bytes_pending_per_client 67108864
client_max_write_buffer_size 67108864
listen {{
    protocol mqtt
    inet_protocol ip4
    inet4_bind_address {host}
    port {port}
    tcp_nodelay true
}}
"
    )
}

/// `user root` only stops a root process from changing user, which would cancel its death signal.
fn mosquitto(address: SocketAddr) -> String {
    let (host, port) = (address.ip(), address.port());
    format!(
        "\
listener {port} {host}
allow_anonymous true
user root
log_type error
persistence false
sys_interval 0
set_tcp_nodelay true
max_inflight_messages 1024
max_queued_messages 1000000
"
    )
}

/// It keeps delivered messages until their segment is dropped, so larger segments would only make
/// it pay for fresh memory.
fn rumqttd(address: SocketAddr, version: Version) -> String {
    let protocol = if version == Version::V5 { "v5" } else { "v4" };
    format!(
        r#"id = 0

[router]
max_connections = 20000
max_outgoing_packet_count = 1024
max_segment_size = 1048576
max_segment_count = 4

[{protocol}.bench]
name = "bench"
listen = "{address}"
next_connection_delay_ms = 0

[{protocol}.bench.connections]
connection_timeout_ms = 60000
max_payload_size = 1048576
max_inflight_count = 1024
dynamic_filters = true
"#
    )
}
