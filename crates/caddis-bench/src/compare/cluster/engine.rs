//! The NATS servers: their settings, their streams, and the ways to them.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::delay::Delay;
use super::nats::Nats;
use super::{SIZE, retry};
use crate::compare::client::Client;
use crate::compare::instance::{Instance, free_address, new_folder};
use crate::compare::{http, pinning};
use crate::load::Layer;
use crate::trial::Target;

/// The name and the subject of the stream that takes the bare appends.
pub(super) const BARE: &str = "bare";
const NAMES: [&str; SIZE] = ["n1", "n2", "n3"];

pub(super) struct Engine {
    servers: Vec<Server>,
    delay: Option<Delay>,
}

struct Server {
    name: &'static str,
    /// Its address is that of the MQTT listener.
    instance: Instance,
    client: SocketAddr,
    monitor: SocketAddr,
}

#[derive(Clone, Copy)]
struct Port {
    listen: SocketAddr,
    /// Where other hosts reach it, which is a forwarder if there is a delay.
    advertise: SocketAddr,
}

/// What `/routez` or `/connz` lists.
#[derive(Deserialize)]
struct Peers {
    #[serde(alias = "routes")]
    connections: Vec<Peer>,
}

#[derive(Deserialize)]
struct Peer {
    port: u16,
    #[serde(rename = "type")]
    protocol: Option<String>,
}

impl Engine {
    /// Waits until the servers can hold a stream with a replica on each.
    pub(super) fn start(delay: Option<Duration>) -> Result<Self> {
        let delay = delay.map(Delay::new);
        let port = || Port::new(delay.as_ref());
        let routes = NAMES.iter().map(|_| port()).collect::<Result<Vec<_>>>()?;
        let servers = (0..SIZE).map(|index| Server::start(index, port()?, &routes));
        let servers = servers.collect::<Result<_>>().context("cannot start nats-server")?;
        let engine = Self { servers, delay };
        retry(|| engine.create_bare_stream())
            .with_context(|| format!("NATS formed no cluster\n{}", engine.last_output()))?;
        Ok(engine)
    }

    pub(super) fn urls(&self) -> String {
        let urls = self.servers.iter().map(|server| format!("nats://{}", server.client));
        urls.collect::<Vec<_>>().join(",")
    }

    pub(super) fn pids(&self) -> Vec<u32> {
        self.servers.iter().map(|server| server.instance.pid()).collect()
    }

    pub(super) fn delete_bare_stream(&self) -> Result<()> {
        self.request(&format!("$JS.API.STREAM.DELETE.{BARE}"), "").map(drop)
    }

    pub(super) fn version(&self) -> Result<String> {
        let variables: Value = http::get_json(self.servers[0].monitor, "/varz")?;
        Ok(variables["version"].as_str().unwrap_or("(unknown version)").to_owned())
    }

    /// A client of the server that leads the bare stream, or of one that does not.
    pub(super) fn bare_client(&self, on_leader: bool) -> Result<Nats> {
        Nats::connect(self.server_of(BARE, on_leader)?.client)
    }

    /// The MQTT listener that suits NATS best: that of the leader of its stream of messages.
    pub(super) fn mqtt(&self) -> Result<Target> {
        // A server sets its streams up for its first client, whom it may turn away meanwhile.
        let visit = |server: &Server| Client::connect(server.instance.target().address, "first");
        retry(|| visit(&self.servers[0]))?;
        let leader = retry(|| self.server_of("$MQTT_msgs", true))?;
        retry(|| visit(leader))?;
        Ok(leader.instance.target())
    }

    /// Fails if a route or a NATS client has found a way round the delay.
    pub(super) fn check_delay(&self) -> Result<()> {
        let Some(delay) = &self.delay else { return Ok(()) };
        for Server { name, monitor, .. } in &self.servers {
            for list in ["/routez", "/connz"] {
                for Peer { port, protocol } in http::get_json::<Peers>(*monitor, list)?.connections
                {
                    ensure!(
                        delay.has_port(port) || protocol.as_deref() == Some("mqtt"),
                        "{list} of {name} has a peer that bypasses the delay, on port {port}"
                    );
                }
            }
        }
        Ok(())
    }

    pub(super) fn last_output(&self) -> String {
        let output =
            |server: &Server| format!("{}:{}\n", server.name, server.instance.last_output());
        self.servers.iter().map(output).collect()
    }

    fn create_bare_stream(&self) -> Result<()> {
        for server in &self.servers {
            http::get(server.monitor, "/healthz")?;
        }
        let config = json!({ "name": BARE, "storage": "file", "num_replicas": SIZE });
        self.request(&format!("$JS.API.STREAM.CREATE.{BARE}"), &config.to_string()).map(drop)
    }

    fn server_of(&self, stream: &str, is_leader: bool) -> Result<&Server> {
        let info = self.request(&format!("$JS.API.STREAM.INFO.{stream}"), "")?;
        ensure!(info["config"]["num_replicas"] == SIZE, "{stream} has not {SIZE} replicas");
        let leader = info["cluster"]["leader"].as_str();
        let server = leader.and_then(|leader| {
            self.servers.iter().find(|server| (server.name == leader) == is_leader)
        });
        server.with_context(|| format!("{stream} has no leader"))
    }

    fn request(&self, subject: &str, payload: &str) -> Result<Value> {
        Nats::connect(self.servers[0].client)?.request(subject, payload)
    }
}

impl Port {
    fn new(delay: Option<&Delay>) -> Result<Self> {
        let listen = free_address()?;
        Ok(Self { listen, advertise: delay.map_or(Ok(listen), |delay| delay.before(listen))? })
    }
}

impl Server {
    fn start(index: usize, client: Port, routes: &[Port]) -> Result<Self> {
        let (name, folder) = (NAMES[index], new_folder()?);
        let (mqtt, monitor) = (free_address()?, free_address()?);
        let urls: Vec<_> = routes.iter().map(|port| format!("nats://{}", port.advertise)).collect();
        // Servers pass on each other's addresses, so they must know only the advertised ones.
        let config = json!({
            "server_name": name,
            "listen": client.listen,
            "client_advertise": client.advertise,
            "http": monitor,
            "jetstream": { "store_dir": "data", "sync_interval": "always" },
            "cluster": {
                "name": "bench",
                "listen": routes[index].listen,
                "advertise": routes[index].advertise,
                "routes": urls,
            },
            "mqtt": { "listen": mqtt, "stream_replicas": SIZE },
        });
        fs::write(folder.path().join("nats.conf"), format!("{config:#}"))?;
        let mut command = pinning::command(Path::new("nats-server"), &[], None)?;
        command.args(["-c", "nats.conf"]);
        let mut instance = Instance::spawn_in(folder, command, mqtt, Layer::None)?;
        instance.wait_until_listening()?;
        Ok(Self { name, instance, client: client.advertise, monitor })
    }
}
