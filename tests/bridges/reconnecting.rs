//! Getting a link back, and saying how it is.

use super::*;

#[test]
fn state_shows_in_topics_log_events_api_and_metrics() {
    let (central, cable) = (Broker::start(), Cable::new());
    let edge =
        edge(cable.address, &["remote_state_topic = '$SYS/broker/connection/edge/state'", OUT]);
    let api = edge.api();
    let mut here = edge.subscriber("", STATE, QOS_0);
    let mut there = central.subscriber("", "$SYS/broker/connection/+/state", QOS_0);
    assert_eq!(here.receive().text(), "0");
    edge.wait_for_log(&["WARN", "is down", "without a CONNACK"]);
    edge.client(V5, "").publish(message("out/a", "").qos(QOS_1));
    let metrics = || String::from_utf8(api.download("/metrics")).unwrap();
    assert_mentions(
        &metrics(),
        &["bridge_connected{bridge=\"up\"} 0", "bridge_queued_messages{bridge=\"up\"} 1"],
    );

    cable.plug(central.address());

    assert_eq!([here.receive().text(), there.receive().text()], ["1", "1"]);
    edge.wait_for_log(&["INFO", "is up, over MQTT 5.0"]);
    assert_mentions(&metrics(), &["bridge_connected{bridge=\"up\"} 1"]);
    let state = &api.get("/api/v1/overview").expect(200)["bridges"][0];
    assert_eq!((&state["name"], &state["connected"]), (&json!("up"), &json!(true)));

    let log = edge.stop();
    assert_eq!(there.receive().text(), "0");
    assert_eq!(log.matches("without a CONNACK").count(), 1, "{log}");
}

#[test]
fn fallback_is_used_while_the_first_address_is_dead() {
    let (first, second) = (Broker::start(), Broker::start());
    let cables = [Cable::new(), Cable::to(second.address())];
    let fallback = format!("fallback_urls = ['mqtt://{}']", cables[1].address);
    let edge = linked_edge(cables[0].address, &[&fallback, OUT]);

    for (cable, broker) in [(1, &second), (0, &first), (1, &second)] {
        let mut there = broker.subscriber("", "#", QOS_2);
        cables[1 - cable].pull();
        cables[cable].plug(broker.address());
        let words = fastrand::u64(..).to_string();
        edge.client(V5, "").publish(message("out/a", &words).qos(QOS_2));
        while there.receive().text() != words {}
    }
}

#[test]
fn refusal_is_logged_in_the_far_brokers_words_and_a_mended_password_file_is_taken_up() {
    let central = Broker::with(&["[[users]]\nname = 'site'\npassword = 'right-pw'"]);
    let file = ConfigFile::new(bridge(
        &central.urls[0],
        &["username = 'site'\npassword_file = 'pw'", OUT],
    ));
    let path = file.beside("pw", "wrong-pw\r\n");
    let edge = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    edge.wait_for_log(&["refused it with", "0x86", "the user name or password is wrong"]);

    std::fs::rename(file.beside("new", "right-pw\n"), path).unwrap();

    wait_for_state(&edge, "1");
    assert!(!edge.stop().contains("-pw"));
}

#[test]
fn older_dialects_are_tried_when_the_far_broker_refuses_newer_ones() {
    let far = Puppet::new();
    let edge = edge(far.address(), &[OUT]);
    for wanted in [(V5, false), (V3_1_1, true)] {
        let (mut link, connect) = far.accept();
        assert_eq!((connect.version, connect.is_bridge), wanted);
        link.send_bytes(&hex("20 02 00 01"));
    }
    let (mut link, connect) = far.accept();
    assert_eq!((connect.version, connect.is_bridge), (V3_1_1, false));
    open(&mut link, false, &[]);
    edge.wait_for_log(&["is up, over MQTT 3.1.1"]);
}

#[test]
fn far_broker_that_falls_silent_is_left_after_its_own_keepalive() {
    let far = Puppet::new();
    let edge = edge(far.address(), &[OUT]);
    let mut link = far.link(false, &[Property::ServerKeepAlive(1)]);
    assert_eq!(link.next(), Packet::PingReq);
    edge.wait_for_log(&["is down", "keepalive of 1s"]);
    far.accept();
}

#[test]
fn nonsense_from_the_far_broker_ends_only_the_link() {
    let far = Puppet::new();
    let edge = edge(far.address(), &[BOTH]);
    for (bytes, words) in [
        ("36 00", "malformed"),
        ("20 03 00 00 00", "CONNACK out of turn"),
        ("90 FF FF FF 7F", "268"),
    ] {
        let mut link = far.link(false, &[]);
        link.send_bytes(&hex(bytes));
        edge.wait_for_log(&["is down", words]);
    }
    edge.client(V5, "").ping();
}

#[test]
fn ids_that_the_far_broker_kept_from_a_lost_session_cost_no_message() {
    let central = Broker::start();
    let mut there = central.subscriber("", "#", QOS_2);
    let mut forerunner = central.accept(connect(V5, "edge").persistent());
    forerunner.send(message("out/a", "old").qos(QOS_2).id(1));
    assert_eq!(there.receive().text(), "old");

    let edge = edge(central.address(), &[OUT]);
    edge.client(V5, "").publish(message("out/a", "new").qos(QOS_2));

    assert_eq!(there.receive().text(), "new");
}

#[test]
fn ids_that_this_broker_kept_from_a_lost_far_session_cost_no_message() {
    let far = Puppet::new();
    let edge = edge(far.address(), &[BOTH]);
    let mut here = edge.subscriber("", "a", QOS_2);
    for words in ["old", "new"] {
        let mut link = far.link(false, &[]);
        link.send(message("a", words).qos(QOS_2).id(1));
        assert_eq!(link.next(), Packet::PubRec(Ack::new(1)));
        assert_eq!(here.receive().text(), words);
    }
}

#[test]
fn far_broker_that_never_answers_a_subscription_is_left() {
    let far = Puppet::new();
    let edge = edge(far.address(), &["keepalive = 1", BOTH]);
    let (mut link, _) = far.accept();
    link.send(Packet::ConnAck(ConnAck::default()));
    while let Some(packet) = link.next_or_end() {
        if packet == Packet::PingReq {
            link.send(Packet::PingResp);
        }
    }
    edge.wait_for_log(&["is down", "but not a SUBSCRIBE"]);
}
