//! Starting, logging and stopping.

use std::net::TcpListener;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn ready_line_names_every_listener_and_is_all_of_standard_output() {
    let mut broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "--listen", LOOPBACK]));
    let [first, second] = broker.addresses[..] else { panic!("{:?}", broker.addresses) };
    let mut subscriber = broker.subscriber("subscriber", "news", QOS_0);
    let mut publisher = Client::open(second, V5);
    publisher.send(connect(V5, "publisher"));
    publisher.expect_accepted();

    publisher.publish(message("news", "across listeners"));

    assert_eq!(subscriber.receive().text(), "across listeners");
    broker.process.signal(Signal::TERM);
    let stdout = broker.process.finish().success();
    assert_eq!(stdout, format!("caddis ready mqtt://{first} mqtt://{second}\n"));
}

#[test]
fn localhost_means_the_loopback_addresses() {
    let broker = Broker::spawn(caddis().args(["--listen", "mqtt://localhost:0"]));

    assert_eq!(broker.address().ip().to_string(), "127.0.0.1");
    for &address in &broker.addresses {
        assert!(address.ip().is_loopback());
        let mut client = Client::open(address, V5);
        client.send(connect(V5, ""));
        client.expect_accepted();
    }
}

#[test]
fn start_up_log_says_that_state_is_in_memory_only() {
    assert_mentions(&Broker::start().stop(), &["in memory only"]);
}

#[test]
fn signal_shuts_down_cleanly_and_tells_5_0_clients_why() {
    for (signal, name) in [(Signal::TERM, "SIGTERM"), (Signal::INT, "SIGINT")] {
        let mut broker = Broker::start();
        let mut unintroduced = broker.open(V5);
        let clients = EVERY_VERSION.map(|version| broker.client(version, &format!("c{version}")));

        broker.process.signal(signal);

        for mut client in clients {
            client.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);
        }
        unintroduced.expect_end();
        let outcome = broker.process.finish();
        assert_eq!(outcome.status, Some(0));
        assert_mentions(&outcome.stderr, &[&format!("shutting down on {name}")]);
    }
}

#[test]
fn client_that_does_not_read_cannot_hold_up_the_shutdown() {
    let broker = Broker::start();
    let _deaf = broker.subscriber("deaf", "video", QOS_1);
    let frames = (0..16).map(|number| numbered("video", number, MIB).qos(QOS_1));
    broker.client(V5, "camera").publish_all(frames);

    assert_mentions(&broker.stop(), &["the broker is shutting down client=\"deaf\""]);
}

#[test]
fn messages_lost_to_a_shutdown_are_logged() {
    let broker = Broker::start();
    broker.offline_subscriber("away", "orders", QOS_1);
    broker.client(V5, "publisher").publish(message("orders", "never taken").qos(QOS_1));

    assert_mentions(&broker.stop(), &["dropped 1 message on \"orders\": the broker shut down"]);
}

#[test]
fn port_in_use_is_said_plainly() {
    let occupant = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("mqtt://{}", occupant.local_addr().unwrap());

    let complaint = caddis().args(["--listen", LOOPBACK, "--listen", &url]).run().failure(1);

    assert_mentions(&complaint, &[&url, "the port is already in use"]);
    assert_eq!(complaint.lines().count(), 1, "{complaint}");
}

#[test]
fn json_log_has_one_object_a_line_with_the_same_fields() {
    let broker = Broker::with(&["log.format = 'json'"]);
    let mut client = broker.client(V5, "say \"hi\"\n");
    client.send(Packet::PingResp);
    client.expect_disconnect(ReasonCode::PROTOCOL_ERROR);

    assert_mentions(
        &broker.wait_for_log(&[r#""level":"WARN""#]),
        &[
            r#""message":"disconnected: protocol error"#,
            r#""client":"say \"hi\"\n""#,
            &format!(r#""address":"{}""#, client.address),
            r#""code":"0x82""#,
        ],
    );
    for line in broker.stop().lines() {
        assert!(line.starts_with(r#"{"timestamp":""#) && line.ends_with('}'), "{line}");
    }
}

#[test]
fn broker_with_a_quiet_log_level_serves_without_routine_lines() {
    for level in ["warn", "error", "off"] {
        let broker = Broker::with(&[&format!("log.level = '{level}'")]);

        broker.client(V5, "routine").disconnect();

        assert_eq!(broker.stop(), "");
    }
}

#[test]
fn port_probe_leaves_no_log_line() {
    let broker = Broker::start();
    let probe = broker.open(V5);
    let address = probe.address.to_string();

    probe.hang_up();

    assert!(!broker.stop().contains(&address));
}

#[test]
fn wrong_usage_exits_with_2() {
    assert_mentions(&caddis().arg("--lisen").run().failure(2), &["--lisen", "--listen"]);
    assert_mentions(&caddis().args(["check", "--listen", "1883"]).run().failure(2), &["mqtt://"]);
}

#[test]
fn version_flag_prints_the_version() {
    let printed = caddis().arg("--version").run().success();
    assert_eq!(printed, format!("caddis {}\n", env!("CARGO_PKG_VERSION")));
}
