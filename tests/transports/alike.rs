//! What is the same on every transport.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use super::site::*;
use super::wire::*;
use crate::support::*;

const HEADER: &str = "PROXY TCP4 192.0.2.7 192.0.2.1 4000 1883\r\n";

/// Runs `test` against each kind of listener, with `lines` added to the settings.
fn on_each(arguments: &[&str], lines: &[&str], test: impl Fn(Broker, Dial)) {
    let kinds = [("mqtts", ""), ("mqtts", MUTUAL), ("ws", ""), ("wss", ""), ("unix", "")];
    for (scheme, setting) in kinds.into_iter().chain([("mqtt", PROXIED), ("wss", PROXIED)]) {
        println!("on {scheme} {setting}");
        let site = Site::new(scheme, &[&[setting], lines].concat());
        let broker = Broker::spawn(&mut site.command(arguments));
        let dial = Dial::new(&broker.urls[0], &site.ca.pem()).showing(&site.ca.issue("device"));
        test(broker, dial.after(if setting == PROXIED { HEADER } else { "" }));
    }
}

#[test]
fn messages_of_every_size_and_qos_pass_in_every_version() {
    on_each(&[], &[], |_broker, dial| {
        for (version, qos) in EVERY_VERSION.into_iter().zip(EVERY_QOS) {
            let mut subscriber = dial.accept(connect(version, "subscriber"));
            subscriber.subscribe("data", qos);
            let mut publisher = dial.accept(connect(version, "publisher"));
            // The last fills the socket of a subscriber that does not read yet.
            let payloads = [0, 115, 200, 70 * KIB, 2 * MIB].map(|size| noise(1, size));
            publisher.publish_all(payloads.iter().map(|bytes| message("data", bytes).qos(qos)));
            publisher.publish_all((0..300).map(|number| numbered("data", number, 20).qos(qos)));

            for payload in payloads {
                assert!(subscriber.receive().payload == payload);
            }
            subscriber.expect_numbers(0..300);
        }
    });
}

#[test]
fn client_that_vanishes_is_an_ordinary_hangup_with_a_will() {
    on_each(&[], &[], |broker, dial| {
        let mut watcher = dial.client("watcher");
        watcher.subscribe("status", QOS_0);

        dial.accept(connect(V5, "device").will(message("status", "gone"))).hang_up();

        assert_eq!(watcher.receive().text(), "gone");
        broker.wait_for_log(&["INFO", "\"device\"", "without a DISCONNECT"]);
    });
}

#[test]
fn shutdown_tells_clients_and_waits_for_no_handshake() {
    on_each(&[], &["[limits]", "connect_timeout = '1h'"], |broker, dial| {
        let (_silent, (mut dawdler, _)) = (dial.stream(), dial.stream());
        dawdler.write_all(if dial.url.starts_with("ws:") { b"GET" } else { b"\x16\x03" }).unwrap();
        let mut client = dial.client("client");

        broker.stop();

        client.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);
    });
}

#[test]
fn health_is_answered_and_probes_stay_out_of_the_log() {
    on_each(&[], &[], |broker, dial| {
        caddis().args(["health", "--listen", &dial.url]).run().success();
        drop(dial.stream());
        let (reset, _) = dial.after("").stream();
        reset.set_linger(Some(Duration::ZERO)).unwrap();
        drop(reset);
        dial.client("last").disconnect();

        let log = broker.stop();
        assert!(!log.contains("WARN") && !log.contains("connection ended"), "{log}");
    });
}

#[test]
fn test_broker_records_and_injects_faults() {
    on_each(&["test"], &[], |broker, dial| {
        let api = broker.api();
        let other_header = String::from_utf8_lossy(&dial.preamble).replace("4000", "4001");
        let mut victim = dial.client("victim");
        let mut bystander = dial.after(other_header).client("bystander");
        victim.publish(message("orders", "tea").qos(QOS_1));
        let published = json!({"for": "packet", "packet": "puback", "client_id": "victim"});
        api.post("/api/v1/test/wait", published).expect(200);

        let fault = json!({"action": "disconnect", "code": "0x98", "client_id": "victim"});
        api.post("/api/v1/test/faults", fault).expect(201);
        victim.expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
        bystander.ping();

        api.post("/api/v1/test/faults/down", json!({})).expect(204);
        bystander.expect_end();
        api.post("/api/v1/test/faults/up", json!({})).expect(204);
        dial.client("victim").ping();
    });
}

#[test]
fn stalled_handshake_holds_up_nobody_and_times_out() {
    for (scheme, setting, start) in
        [("mqtts", "", "\x16\x03"), ("ws", "", "GET / HT"), ("mqtt", PROXIED, "PROXY TC")]
    {
        let site = Site::new(scheme, &[setting, "[limits]", "connect_timeout = '1s'"]);
        let (broker, dial) = site.serve();
        let (mut stalled, _) = dial.after(start).stream();

        dial.after(if setting == PROXIED { HEADER } else { "" }).client("next").ping();

        assert_eq!(stalled.read(&mut [0]).unwrap(), 0);
        broker.wait_for_log(&["limits.connect_timeout"]);
    }
}

#[test]
fn connect_timeout_runs_from_the_first_handshake_to_the_connect() {
    let site = Site::new("wss", &["[limits]", "connect_timeout = '5s'"]);
    let (_broker, dial) = site.serve();
    let (began, (_, mut stream)) = (Instant::now(), dial.stream());
    dial.accept(connect(V5, "").keep_alive(2)).expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);

    stream.write_all(request("/", &[MQTT]).as_bytes()).unwrap();
    read_head(&mut stream).unwrap();

    assert_eq!(read_frame(&mut stream).unwrap().0, 0x88);
    assert!(began.elapsed() < Duration::from_secs(8));
}

#[test]
fn wrong_protocol_for_the_port_is_explained() {
    for (listener, client, words) in [
        ("mqtts", "mqtt", "speaks plain MQTT, but the listener expects TLS"),
        ("mqtts", "ws", "HTTP or WebSocket, but the listener expects TLS"),
        ("mqtts", "wss", "HTTP or WebSocket, but the listener expects MQTT inside TLS"),
        ("mqtt", "mqtts", "looks like TLS"),
        ("mqtt", "ws", "looks like HTTP or WebSocket"),
        ("ws", "mqtt", "speaks plain MQTT, but the listener expects WebSocket"),
        ("ws", "wss", "speaks TLS, but the listener expects WebSocket without TLS"),
        ("wss", "mqtts", "speaks plain MQTT, but the listener expects WebSocket inside TLS"),
    ] {
        let (broker, dial) = Site::new(listener, &[]).serve();
        dial.speaking(client).expect_turned_away();
        broker.wait_for_log(&["WARN", words]);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn idle_connections_stay_small_after_a_large_message() {
    const CLIENTS: usize = 300;
    for (scheme, most) in [("mqtt", 4 * KIB), ("ws", 4 * KIB), ("wss", 16 * KIB)] {
        let site = Site::new(scheme, &["[runtime]", "workers = 1"]);
        let (broker, dial) = site.serve();
        let visit = |number: usize| {
            let (mut client, topic) = (dial.client(""), number.to_string());
            client.subscribe(&topic, QOS_0);
            client.send(message(&topic, [0; 40 * KIB]));
            client.receive();
            client
        };
        let _warm: Vec<_> = (0..20).map(visit).collect();
        let before = broker.memory("RssAnon");

        let _idle: Vec<_> = (20..20 + CLIENTS).map(visit).collect();

        let each = broker.memory("RssAnon").saturating_sub(before) / CLIENTS;
        println!("{scheme}: {each} bytes each");
        assert!(each < most);
    }
}
