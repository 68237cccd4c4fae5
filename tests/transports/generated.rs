//! `caddis test` and the test kit, with certificates of their own making.

use std::io::{Read, Write};

use caddis_testkit::{Direction, Fault, PacketType, State, TestBroker};

use super::pki::Credentials;
use super::wire::*;
use crate::support::*;

const LISTENERS: [&str; 4] = ["--listen", "mqtts://127.0.0.1:0", "--listen", "wss://127.0.0.1:0"];

#[test]
fn api_serves_the_authority_of_every_tls_listener() {
    let broker = Broker::spawn(caddis().arg("test").args(LISTENERS));
    let ca = String::from_utf8(broker.api().download("/api/v1/test/ca")).unwrap();

    for url in &broker.urls[..2] {
        Dial::new(url, &ca).client("client").ping();
    }
    Broker::for_tests().api().get("/api/v1/test/ca").expect(409);
}

#[test]
fn command_gets_the_urls_and_a_file_that_goes_when_it_ends() {
    let script =
        r#"echo "$MQTT_URL $MQTT_TLS_URL $MQTT_WSS_URL $MQTT_CA_FILE"; cat "$MQTT_CA_FILE""#;
    let output =
        caddis().arg("test").args(LISTENERS).args(["--", "sh", "-c", script]).run().success();

    let lines: Vec<Vec<_>> = output.lines().map(|line| line.split(' ').collect()).collect();
    assert_eq!(lines[1][..3], [lines[0][2], lines[0][2], lines[0][3]]);
    assert_mentions(&output, &["BEGIN CERTIFICATE"]);
    assert!(!std::path::Path::new(lines[1][3]).exists());
}

#[test]
fn kit_offers_each_transport_with_a_login_and_faults() {
    let kit = TestBroker::builder;
    for (builder, scheme) in
        [(kit().tls(), "mqtts:"), (kit().websocket(), "ws:"), (kit().websocket().tls(), "wss:")]
    {
        let broker = builder.user("ada", "sesame").start_blocking().unwrap();
        let dial = Dial::new(&broker.url(), broker.ca_pem().unwrap_or_default());
        assert!(dial.url.starts_with(scheme));
        let mut stranger = dial.open(V5);
        stranger.send(connect(V5, "stranger").login("ada", "wrong"));
        stranger.expect_refused(ReasonCode::BAD_USER_NAME_OR_PASSWORD);
        broker.inject(Fault::cut_before(PacketType::PubAck, Direction::ToClient)).unwrap();

        let mut client = dial.accept(connect(V5, "till").login("ada", "sesame"));
        client.send(message("orders", "tea").qos(QOS_1).id(1));

        client.expect_end();
        assert_eq!(broker.wait_for_message("orders").block().unwrap().payload, "tea");
    }
}

#[test]
fn kit_issues_client_certificates_that_only_it_trusts() {
    let [broker, other] =
        [(); 2].map(|()| TestBroker::builder().mutual_tls().start_blocking().unwrap());
    let dial = Dial::new(&broker.url(), broker.ca_pem().unwrap());
    let with_one_from = |issuer: &TestBroker| {
        let own = issuer.client_certificate("pump").unwrap();
        dial.showing(&Credentials::of(&own.cert_pem, &own.key_pem))
    };

    with_one_from(&broker).client("pump").ping();
    with_one_from(&other).expect_turned_away();
    dial.expect_turned_away();
}

#[test]
fn handshake_does_not_outlive_a_restart() {
    let broker = TestBroker::builder().tls().websocket().start_blocking().unwrap();
    let (_, mut stream) = Dial::new(&broker.url(), broker.ca_pem().unwrap()).stream();
    stream.write_all(b"GET").unwrap();

    broker.restart(State::Lost).unwrap();

    stream.write_all(&request("/", &[MQTT]).as_bytes()[3..]).unwrap();
    let _ = stream.write_all(&frame(0x82, &encode(V5, connect(V5, "late"))));
    let _ = read_head(&mut stream);
    assert!(!matches!(stream.read(&mut [0]), Ok(1)));
}
