//! Metrics, `$SYS`, JSON logs and systemd.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use super::*;
use crate::real_clients::start_mosquitto;

/// A broker with storage that has had two messages, two drops and a refusal.
fn busy_broker() -> (Broker, String) {
    let file = ConfigFile::new(format!("{ADMIN}\nstorage.dir = 'data'"));
    let broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    broker.offline_subscriber("away", "t", QOS_1);
    let mut client = broker.subscriber(HOSTILE, "t", QOS_0);
    client.publish_all([
        message("t", "1"),
        message("t", "2"),
        message("t", "3").qos(QOS_1).retained(),
        message("$SYS", ""),
    ]);
    let metrics = String::from_utf8(broker.api().download("/metrics")).unwrap();
    (broker, metrics)
}

#[test]
fn metrics_count_what_happened_and_hold_nothing_of_a_clients() {
    let (_broker, metrics) = busy_broker();
    let samples: BTreeMap<&str, f64> = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("caddis_")?.split_once(' '))
        .map(|(name, value)| (name, value.parse().unwrap()))
        .collect();
    for (name, value) in [
        ("clients_connected", 1),
        ("sessions_offline", 1),
        ("subscriptions", 2),
        ("retained_messages", 1),
        ("queued_messages", 1),
        ("connections_total", 2),
        ("messages_received_total", 4),
        ("messages_sent_total", 3),
        ("packets_received_total", 10),
        ("packets_sent_total", 9),
        ("messages_dropped_total{cause=\"offline\"}", 2),
        ("refusals_total{cause=\"system_topic\"}", 1),
        ("disconnects_total{cause=\"client_left\"}", 1),
        ("disconnects_total{cause=\"keep_alive\"}", 0),
    ] {
        assert_eq!(samples[name], f64::from(value), "{name}");
    }
    for name in [
        "store_bytes",
        "store_sync_seconds_count",
        "store_sync_seconds_sum",
        "received_bytes_total",
        "sent_bytes_total",
    ] {
        assert!(samples[name] > 0.0, "{name}");
    }
    assert!(!metrics.contains("<b>") && !metrics.contains("away"));
}

#[test]
fn history_has_what_happened_before_anyone_asked() {
    let (broker, api) = start(&[]);
    broker.offline_subscriber("away", "t", QOS_1);
    let mut client = broker.client(V5, "here");
    client.publish(message("t", "1").qos(QOS_1));
    broker.outwait_keep_alive(1);

    let history = get(&api, "overview/history");
    let [first, .., last] = history["samples"].as_array().unwrap().as_slice() else {
        panic!("{history}")
    };
    assert!(first["age_ms"].as_u64() > last["age_ms"].as_u64());
    assert_fields(last, json!({"messages_received": 1, "sessions_offline": 1}));
}

#[test]
fn manual_lists_every_metric_and_cause() {
    let (manual, (_broker, metrics)) = (include_str!("../../docs/monitoring.md"), busy_broker());
    let names = metrics.lines().filter_map(|line| {
        line.strip_prefix("# TYPE ")?.trim_start_matches("caddis_").split(' ').next()
    });
    for word in names
        .chain(metrics.lines().filter_map(|line| line.split_once("cause=\"")?.1.split('"').next()))
    {
        assert!(manual.contains(&format!("`{word}`")), "{word} is missing");
    }
}

fn read_until(
    client: &mut Client,
    topic: &str,
    is_wanted: impl Fn(&str) -> bool,
) -> BTreeSet<String> {
    let mut seen = BTreeSet::new();
    loop {
        let report = client.receive();
        seen.insert(report.topic.clone());
        if report.topic == format!("$SYS/broker/{topic}") && is_wanted(report.text()) {
            return seen;
        }
    }
}

#[test]
fn sys_topics_follow_the_broker_and_stay_out_of_its_store_and_limits() {
    let file = ConfigFile::new(
        "mqtt.sys_interval = '20ms'\nstorage.dir = 'data'\nlimits.max_retained_messages = 1",
    );
    let run = || Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    let broker = run();
    let mut watcher = broker.subscriber("watcher", "$SYS/#", QOS_1);
    read_until(&mut watcher, "version", |text| text.starts_with("caddis version "));
    let mut other = broker.subscriber("other", "$SYS/broker/version", QOS_0);
    assert!(other.receive().retain);
    other.publish(message("t", "12345").qos(QOS_1).retained());
    read_until(&mut watcher, "publish/bytes/received", |text| text == "5");
    broker.stop();
    run().wait_for_log(&["and 1 retained message"]);
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn sys_has_every_topic_that_mosquitto_has() {
    let (_mosquitto, address) =
        start_mosquitto(&ConfigFile::new(""), "allow_anonymous true\nsys_interval 1");
    let broker = Broker::with(&["mqtt.sys_interval = 1"]);
    let [theirs, ours] = [address, broker.address()].map(|address| {
        let mut client = Client::open(address, V5);
        client.send(connect(V5, "watcher"));
        client.expect_accepted();
        client.subscribe("$SYS/#", QOS_0);
        // The first is retained, and between the other two lies a whole round.
        (0..3)
            .flat_map(|_| read_until(&mut client, "uptime", |text| text.ends_with(" seconds")))
            .collect::<BTreeSet<_>>()
    });
    assert!(theirs.len() > 40);
    assert_eq!(theirs.difference(&ours).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn json_log_has_one_object_a_line_with_the_client_as_a_field() {
    let broker = Broker::with(&["log.format = 'json'"]);
    broker.client(V5, HOSTILE).disconnect();
    let lines: Vec<Value> =
        broker.stop().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string()
        && line["level"].is_string()
        && line["message"].is_string()));
    assert_eq!(lines.iter().filter(|line| line["client"] == HOSTILE).count(), 2);
}

#[test]
fn systemd_hears_of_readiness_reloads_and_the_stop() {
    let file = ConfigFile::new("");
    let path = file.path().with_file_name("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let expect = |parts: &[&str]| {
        let mut notice = [0; 1024];
        let length = systemd.recv(&mut notice).unwrap();
        assert_mentions(str::from_utf8(&notice[..length]).unwrap(), parts);
    };

    let broker = Broker::spawn(
        caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()).env("NOTIFY_SOCKET", &path),
    );
    expect(&["READY=1", "STATUS=listening on mqtt://"]);
    file.beside("caddis.toml", "[wrong]");
    broker.process.signal(Signal::HUP);
    expect(&["RELOADING=1", "MONOTONIC_USEC="]);
    expect(&["READY=1", "STATUS=cannot reload"]);
    broker.stop();
    expect(&["STOPPING=1"]);
}
