//! A small deployment, under Mosquitto and after its import.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use super::*;

const CONF: &str = include_str!("../fixtures/mosquitto/mosquitto.conf");
const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/mosquitto");
const TOPICS: [&str; 5] = [
    "alarm/codes",
    "weather/north/outside",
    "notes/front door",
    "devices/legacy/state",
    "devices/legacy/set",
];

/// A copy, whose ports are free ones and whose bridge leads to `upstream`.
fn deploy(upstream: SocketAddr) -> (Conf, [SocketAddr; 2]) {
    // Mosquitto cannot pick a port itself.
    let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [tcp, websocket] = free.map(|listener| listener.local_addr().unwrap());
    let ports = [("18830", tcp), ("19001", websocket), ("18831", upstream)];
    let moved = |word: &str| {
        ports
            .iter()
            .find(|(old, _)| word.contains(old))
            .map_or(word.to_owned(), |(old, new)| word.replace(old, &new.port().to_string()))
    };
    let text: String = CONF.split_inclusive('\n').map(moved).collect();
    let copy =
        |conf: Conf, name| conf.with(name, fs::read(Path::new(DIRECTORY).join(name)).unwrap());
    (
        ["passwd", "acl"]
            .into_iter()
            .fold(Conf::new(text + "user root\n"), copy)
            .with("data/keep", ""),
        [tcp, websocket],
    )
}

fn log_in(mut client: Client, user: &str, password: &str) -> Option<Client> {
    let anonymous = connect(V3_1_1, format!("as-{user}").as_str());
    client.send(if user.is_empty() { anonymous } else { anonymous.login(user, password) });
    matches!(client.next_or_end(), Some(Packet::ConnAck(ack)) if !ack.reason.is_failure())
        .then_some(client)
}

/// Who gets in, who reads what, what crosses the bridge, and what outlives a restart.
fn observe(start: impl Fn(&Conf) -> Process) -> BTreeSet<String> {
    let upstream = Broker::start();
    let mut central = upstream.subscriber("central", "site1/devices/#", QOS_1);
    central.publish(message("site1/commands/ready", "1").qos(QOS_1).retained());
    let (conf, [tcp, websocket]) = deploy(upstream.address());
    let mut broker = start(&conf);
    let over_tcp = || Client::open(tcp, V3_1_1);
    let over_websocket = || super::websocket::open(websocket, V3_1_1);

    let mut seen = BTreeSet::new();
    for (user, password) in
        [("hub", "hub-pw"), ("legacy", "legacy-pw"), ("hub", "wrong"), ("nobody", "x"), ("", "")]
    {
        for (way, client) in [("TCP", over_tcp()), ("WebSocket", over_websocket())] {
            seen.extend(
                log_in(client, user, password)
                    .map(|_| format!("{user}:{password} gets in over {way}")),
            );
        }
    }

    let mut hub = log_in(over_tcp(), "hub", "hub-pw").unwrap();
    hub.subscribe("commands/#", QOS_1);
    seen.insert(format!("the bridge brings {}", hub.receive().topic));
    let mut legacy = log_in(over_websocket(), "legacy", "legacy-pw").unwrap();
    for (name, client) in [("hub", &mut hub), ("legacy", &mut legacy)] {
        client.publish_all(TOPICS.map(|topic| message(topic, name).qos(QOS_1).retained()));
    }
    hub.publish(message("devices/last", "").qos(QOS_1));
    let sent_on = std::iter::repeat_with(|| central.receive())
        .take_while(|got| got.topic != "site1/devices/last");
    seen.extend(sent_on.map(|got| {
        format!("the bridge takes {} from {} at QoS {}", got.topic, got.text(), got.qos)
    }));

    broker.signal(rustix::process::Signal::TERM);
    broker.finish();
    let _broker = start(&conf);
    for user in ["hub", "legacy"] {
        let mut client = log_in(over_tcp(), user, &format!("{user}-pw")).unwrap();
        client.subscribe("#", QOS_0);
        seen.extend(
            client
                .receive_all()
                .iter()
                .map(|got| format!("{user} reads {} from {}", got.topic, got.text())),
        );
    }
    seen
}

fn start_caddis(conf: &Conf) -> Process {
    let file = ConfigFile::new(conf.run().success());
    let caddis = Process::spawn(caddis().arg("--config").arg(file.path()));
    caddis.stdout.wait_for(&["caddis ready"]);
    caddis
}

fn start_mosquitto(conf: &Conf) -> Process {
    // It would hold back its standard output, where the fixture has it log.
    let mosquitto = Process::spawn(
        Command::new("stdbuf")
            .args(["-oL", "mosquitto", "-c", "mosquitto.conf"])
            .current_dir(conf.path("")),
    );
    mosquitto.stdout.wait_for(&["running"]);
    mosquitto
}

#[test]
fn fixture_imports_and_passes_the_check() {
    let outcome = import(&Path::new(DIRECTORY).join("mosquitto.conf"));
    assert_mentions(
        &outcome.stderr,
        &[":3 autosave_interval: ", ":4 log_dest: ", ":5 max_queued_messages: "],
    );
    assert_mentions(
        &check(&outcome.success()).success(),
        &[
            "mqtt://127.0.0.1:18830",
            "ws://127.0.0.1:19001",
            "mqtt://127.0.0.1:18831",
            "mosquitto/passwd",
            "mosquitto/acl",
            "mosquitto/data",
        ],
    );
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn imported_fixture_behaves_as_it_does_under_mosquitto() {
    let (theirs, ours) = (observe(start_mosquitto), observe(start_caddis));

    for wanted in [
        "legacy:legacy-pw gets in over WebSocket",
        "the bridge brings commands/ready",
        "the bridge takes site1/devices/legacy/state from legacy at QoS 1",
        "legacy reads devices/legacy/set from hub",
    ] {
        assert!(theirs.contains(wanted), "{theirs:#?}");
    }
    assert_eq!(theirs.symmetric_difference(&ours).collect::<Vec<_>>(), [""; 0]);
}
