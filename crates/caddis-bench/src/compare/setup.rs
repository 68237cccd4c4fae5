//! How each broker is started: Caddis on its defaults, the peers tuned for these loads.
//!
//! Each gets one listener on loopback and no other port.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use caddis_codec::Version;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::Broker;
use crate::load::Layer;
use crate::scenario::{Scenario, Topology, Twist};

const RULES: usize = 1000;

/// Mosquitto has one thread, and rumqttd is set up for plain TCP alone.
pub(super) fn can_run(broker: Broker, scenario: Scenario) -> bool {
    match broker {
        Broker::Caddis | Broker::Flashmq => true,
        Broker::Mosquitto => scenario.twist != Twist::TwoWorkers,
        Broker::Rumqttd => {
            matches!(scenario.twist, Twist::None | Twist::Storage | Twist::Topics)
                && !matches!(scenario.topology, Topology::Shared(..))
        }
    }
}

/// Writes the broker's files into `folder`, and gives the arguments to run it there and the way to it.
pub(super) fn prepare(
    broker: Broker,
    address: SocketAddr,
    version: Version,
    twist: Twist,
    folder: &Path,
) -> Result<([&'static str; 2], Layer)> {
    let write = |file: &str, text: String| {
        fs::write(folder.join(file), text).with_context(|| format!("cannot write {file}"))
    };
    let mut layer = Layer::None;
    match twist {
        Twist::Tls => {
            let own = rcgen::generate_simple_self_signed([address.ip().to_string()])?;
            write("cert.pem", own.cert.pem())?;
            write("key.pem", own.signing_key.serialize_pem())?;
            let mut roots = RootCertStore::empty();
            roots.add(own.cert.der().clone())?;
            #[allow(deprecated)] // Caddis uses ring too.
            let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()));
            layer = Layer::Tls(Arc::new(
                builder
                    .with_safe_default_protocol_versions()?
                    .with_root_certificates(roots)
                    .with_no_client_auth(),
            ));
        }
        Twist::WebSocket => layer = Layer::WebSocket,
        Twist::Rules => {
            let others = (1..RULES).map(|number| format!("site/{number}/+/state"));
            let mut filters: Vec<_> = others.collect();
            filters.insert(RULES / 2, "bench/#".to_owned());
            write(
                "acl",
                filters.iter().map(|filter| format!("topic readwrite {filter}\n")).collect(),
            )?;
        }
        _ => {}
    }
    let (file, config) = match broker {
        Broker::Caddis => ("caddis.toml", caddis(address, twist)),
        Broker::Flashmq => ("flashmq.conf", flashmq(address, twist)),
        Broker::Mosquitto => ("mosquitto.conf", mosquitto(address, twist)),
        Broker::Rumqttd => ("rumqttd.toml", rumqttd(address, version)),
    };
    write(file, config)?;
    Ok((["-c", file], layer))
}

/// It takes a worker for each core that it is given.
fn caddis(address: SocketAddr, twist: Twist) -> String {
    let (scheme, more) = match twist {
        Twist::Storage => ("mqtt", "[storage]"),
        Twist::Tls => ("mqtts", "cert = 'cert.pem'\nkey = 'key.pem'"),
        Twist::WebSocket => ("ws", ""),
        Twist::Rules => ("mqtt", "[auth]\nacl_file = 'acl'"),
        _ => ("mqtt", ""),
    };
    format!("[[listeners]]\nurl = '{scheme}://{address}'\n{more}\n")
}

fn flashmq(address: SocketAddr, twist: Twist) -> String {
    let (host, port) = (address.ip(), address.port());
    let threads = if twist == Twist::TwoWorkers { 2 } else { 1 };
    let protocol = if twist == Twist::WebSocket { "websockets" } else { "mqtt" };
    let tls = if twist == Twist::Tls { "fullchain cert.pem\nprivkey key.pem" } else { "" };
    let rules = if twist == Twist::Rules { "mosquitto_acl_file acl" } else { "" };
    format!(
        "\
thread_count {threads}
allow_anonymous true
log_level warning
max_qos_msg_pending_per_client 65535
max_qos_bytes_pending_per_client 67108864
client_max_write_buffer_size 67108864
{rules}
listen {{
    protocol {protocol}
    inet_protocol ip4
    inet4_bind_address {host}
    port {port}
    tcp_nodelay true
    {tls}
}}
"
    )
}

/// `user root` only stops a root process from changing user, which would cancel its death signal.
fn mosquitto(address: SocketAddr, twist: Twist) -> String {
    let (host, port) = (address.ip(), address.port());
    let more = match twist {
        Twist::Tls => "certfile cert.pem\nkeyfile key.pem",
        Twist::WebSocket => "protocol websockets",
        Twist::Rules => "acl_file acl",
        _ => "",
    };
    format!(
        "\
listener {port} {host}
{more}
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
