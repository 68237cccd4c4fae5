//! Bridges to and from Debian's Mosquitto.

use super::outages::{Durable, Pair, expect_none_lost};
use super::*;
use crate::real_clients::start_mosquitto;

/// By default it drops all but 1,000 queued messages.
const PATIENT: &str = "allow_anonymous true\nmax_queued_messages 0\nset_tcp_nodelay true";
const SITE_STATE: &str = "$SYS/broker/connection/site/state";

struct Mosquitto {
    address: SocketAddr,
    _process: Process,
    _files: ConfigFile,
}

impl Mosquitto {
    fn start(settings: &str) -> Self {
        let files = ConfigFile::new("");
        let (process, address) = start_mosquitto(&files, &format!("{PATIENT}\n{settings}"));
        Self { address, _process: process, _files: files }
    }

    /// Returns once its bridge to `broker`, by way of `address`, has subscribed.
    fn bridged(broker: &Broker, address: SocketAddr, version: &str) -> Self {
        let mut watcher = broker.subscriber("", SITE_STATE, QOS_0);
        let mosquitto = Self::start(&format!(
            "max_inflight_messages 1000\nconnection up\naddress {address}\nremote_clientid site\nrestart_timeout 1\n\
             bridge_protocol_version {version}\ntopic # both 2"
        ));
        while watcher.receive().text() != "1" {}
        // It subscribes before it forwards anything.
        let mut watcher = broker.subscriber("", "ready", QOS_1);
        client_of(mosquitto.address, connect(V5, "")).publish(message("ready", "").qos(QOS_1));
        watcher.receive();
        mosquitto
    }
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn caddis_bridges_to_mosquitto_in_every_dialect() {
    for (dialect, words) in DIALECTS.into_iter().zip(["5.0", "3.1.1 with try_private", "3.1.1"]) {
        let central = Mosquitto::start("");
        let edge = linked_edge(central.address, &[dialect, BOTH]);
        edge.wait_for_log(&[&format!("is up, over MQTT {words} client")]);
        expect_two_ways_without_echo(edge.address(), central.address);
    }
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn mosquitto_bridges_to_caddis_in_every_version_and_tells_its_state() {
    for version in ["mqttv31", "mqttv311", "mqttv50"] {
        let central = Broker::start();
        let site = Mosquitto::bridged(&central, central.address(), version);
        expect_two_ways_without_echo(site.address, central.address());

        let mut there = client_of(site.address, connect(V5, ""));
        there.subscribe("kept", QOS_1);
        central.client(V5, "").publish(message("kept", "x").qos(QOS_1).retained());
        there.receive();
        there.subscribe("kept", QOS_1);
        assert!(there.receive().retain);

        let mut watcher = central.subscriber("", SITE_STATE, QOS_0);
        assert_eq!(watcher.receive().text(), "1");
        drop(site);
        assert_eq!(watcher.receive().text(), "0");
    }
}

/// The messages go the way of the bridge's connection. Mosquitto is never killed, since it would lose them.
struct Mixed {
    caddis: Durable,
    mosquitto: Mosquitto,
    cable: Cable,
    is_from_caddis: bool,
}

impl Pair for Mixed {
    fn source(&self) -> SocketAddr {
        if self.is_from_caddis { self.caddis.broker.address() } else { self.mosquitto.address }
    }

    fn sink(&self) -> SocketAddr {
        if self.is_from_caddis { self.mosquitto.address } else { self.caddis.broker.address() }
    }

    /// When its bridge comes back, Mosquitto lets new messages overtake those that it queued.
    fn keeps_order(&self) -> bool {
        self.is_from_caddis
    }

    fn upset(&mut self, turn: usize) {
        if turn.is_multiple_of(2) {
            self.cable.pull()
        } else {
            self.caddis.crash()
        }
        self.cable.plug(self.sink());
    }
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn nothing_is_lost_from_caddis_to_mosquitto() {
    for (dialect, qos, count) in [(0, QOS_1, 100_000), (0, QOS_2, 5000), (1, QOS_2, 5000)] {
        let mosquitto = Mosquitto::start("");
        let cable = Cable::to(mosquitto.address);
        let caddis = Durable::start(&bridge(
            &format!("mqtt://{}", cable.address),
            &[DIALECTS[dialect], BOTH],
        ));
        expect_none_lost(&mut Mixed { caddis, mosquitto, cable, is_from_caddis: true }, qos, count);
    }
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn nothing_is_lost_from_mosquitto_to_caddis() {
    for (qos, count) in [(QOS_1, 100_000), (QOS_2, 4000)] {
        let caddis = Durable::start("");
        let cable = Cable::to(caddis.broker.address());
        let mosquitto = Mosquitto::bridged(&caddis.broker, cable.address, "mqttv311");
        expect_none_lost(
            &mut Mixed { caddis, mosquitto, cable, is_from_caddis: false },
            qos,
            count,
        );
    }
}
