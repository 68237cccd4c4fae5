//! The routes of `caddis test`. The test kit's own tests cover each ability in depth.

use std::net::TcpStream;
use std::thread;

use crate::support::*;

const MESSAGES: &str = "/api/v1/test/messages";
const PACKETS: &str = "/api/v1/test/packets";
const WAIT: &str = "/api/v1/test/wait";
const FAULTS: &str = "/api/v1/test/faults";
const DOWN: &str = "/api/v1/test/faults/down";
const UP: &str = "/api/v1/test/faults/up";
const CLOCK: &str = "/api/v1/test/clock";
const RESET: &str = "/api/v1/test/reset";

fn start() -> (Broker, Api) {
    let broker = Broker::for_tests();
    let api = broker.api();
    (broker, api)
}

/// One field of each entry of a list.
fn column(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
}

#[test]
fn messages_are_listed_by_topic_and_client() {
    let (broker, api) = start();
    broker.client(V3_1_1, "old pump").publish(message("a/b c", [0xFF]).qos(QOS_1));
    api.post("/api/v1/publish", json!({"topic": "a/d", "payload": "hi"})).expect(204);

    let first = json!({
        "client_id": "old pump", "topic": "a/b c", "payload": null, "payload_base64": "/w==",
        "qos": 1, "retain": false,
    });
    let all = api.get(MESSAGES).expect(200);
    assert_eq!((&all["messages"][0], &all["overflowed"]), (&first, &json!(0)));
    for (query, clients) in [
        ("topic=a/%23", json!(["old pump", null])),
        ("topic=+/d", json!([null])),
        ("topic=%2B%2Fb+c", json!(["old pump"])),
        ("client_id=old+pump&topic=a/+", json!(["old pump"])),
        ("client_id=old%20pump", json!(["old pump"])),
        ("client_id=fan", json!([])),
    ] {
        let found = api.get(&format!("{MESSAGES}?{query}")).expect(200);
        assert_eq!(column(&found["messages"], "client_id"), clients, "{query}");
    }

    api.request("DELETE", MESSAGES, "").expect(204);
    assert_eq!(api.get(MESSAGES).expect(200)["messages"], json!([]));
}

#[test]
fn packets_are_listed_with_their_fields_and_no_password() {
    let (broker, api) = start();
    let mut client = broker.accept(connect(V5, "pump").keep_alive(60).login("ada", "sesame"));
    client.subscribe("orders/#", QOS_1);
    broker.client(V5, "fan").publish(message("state", "on").qos(QOS_1));
    let list = |query: &str| api.get(&format!("{PACKETS}?{query}")).expect(200)["packets"].take();

    let packets = list("client_id=pump");
    assert_eq!(column(&packets, "packet"), json!(["CONNECT", "CONNACK", "SUBSCRIBE", "SUBACK"]));
    let connect =
        json!({"version": "5.0", "clean_start": true, "keep_alive": 60, "username": "ada"});
    assert_eq!(packets[0]["connect"], connect);
    assert_eq!((&packets[2]["requested_qos"], &packets[3]["codes"]), (&json!([1]), &json!([1])));
    assert!(!packets.to_string().contains("sesame"));
    assert_eq!(list("packet=publish")[0]["message"]["payload"], "on");
    assert_eq!(column(&list("topic=state&direction=to_client"), "packet"), json!(["PUBACK"]));
}

#[test]
fn each_wait_answers_with_what_happened() {
    let (broker, api) = start();
    let wait = |body: Value| api.post(WAIT, body).expect(200);
    thread::scope(|scope| {
        let early = scope.spawn(|| wait(json!({"for": "disconnect", "client_id": "pump"})));
        let mut client = broker.subscriber("pump", "orders/+", QOS_1);
        client.publish_all([message("state", "on"), message("state", "off")]);
        client.disconnect();
        let end = early.join().unwrap();
        assert_eq!((&end["graceful"], &end["code"]), (&json!(true), &json!(0)));
    });

    assert_eq!(
        wait(json!({"for": "connection"})),
        json!({"client_id": "pump", "version": "5.0", "session_present": false})
    );
    assert_eq!(
        wait(json!({"for": "subscription", "topic": "orders/1"})),
        json!({"client_id": "pump", "filter": "orders/+", "qos": 1})
    );
    assert_eq!(wait(json!({"for": "message", "topic": "state", "count": 2}))["payload"], "off");
    let suback = wait(json!({"for": "packet", "direction": "to_client", "topic": "orders/#"}));
    assert_eq!(suback["packet"], "SUBACK");
}

#[test]
fn wait_that_times_out_says_what_did_happen() {
    let (broker, api) = start();
    broker.client(V5, "pump").publish(message("state", "on"));

    let body = api.post(WAIT, json!({"for": "message", "topic": "x", "timeout_ms": 1})).expect(408);

    assert_eq!(body["error"], "timed out after 1ms waiting for a message on \"x\"");
    assert_mentions(body["happened"][1].as_str().unwrap(), &["published \"on\" to \"state\""]);
}

#[test]
fn refusal_takes_a_code_in_each_form() {
    let (broker, api) = start();
    for code in [json!(135), json!("0x87"), json!(5)] {
        api.post(FAULTS, json!({"action": "refuse", "packet": "CONNECT", "code": code}))
            .expect(201);
        let mut client = broker.open(V3_1_1);
        client.send(connect(V3_1_1, "pump"));
        client.expect_refused(ReasonCode::NOT_AUTHORIZED);
    }
    for packet in ["subscribe", "publish"] {
        api.post(FAULTS, json!({"action": "refuse", "packet": packet, "code": 151})).expect(201);
    }
    let mut client = broker.client(V5, "pump");
    assert_eq!(client.try_subscribe(subscription("a", QOS_1)), ReasonCode::QUOTA_EXCEEDED);
    assert_eq!(client.try_publish(message("a", "").qos(QOS_1)), ReasonCode::QUOTA_EXCEEDED);
}

#[test]
fn packets_are_dropped_delayed_and_duplicated() {
    let (broker, api) = start();
    for fault in [
        json!({"action": "drop", "packet": "PUBLISH", "direction": "to_broker", "times": 2}),
        json!({"action": "delay", "packet": "PUBLISH", "direction": "to_broker", "delay_ms": 5}),
        json!({"action": "duplicate", "client_id": "pump", "topic": "a"}),
    ] {
        api.post(FAULTS, fault).expect(201);
    }
    let mut pump = broker.subscriber("pump", "a", QOS_1);
    let mut fan = broker.client(V5, "fan");

    fan.send_together((1..=3).map(|number| numbered("a", number, 1).qos(QOS_1).id(1)));

    pump.expect_numbers([3, 3]);
    let sent = api.get(&format!("{PACKETS}?client_id=fan&packet=PUBLISH")).expect(200);
    assert_eq!(sent["packets"][2]["fault"], "delayed 5ms by a fault");
}

#[test]
fn connections_are_cut_and_disconnected() {
    let (broker, api) = start();
    let mut client = broker.client(V5, "pump");
    api.post(FAULTS, json!({"action": "disconnect", "code": "0x8b"})).expect(201);
    client.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);

    for action in ["cut", "cut_after"] {
        api.post(FAULTS, json!({"action": action, "packet": "PUBLISH"})).expect(201);
        let mut client = broker.client(V5, "pump");
        client.send(message(action, "").qos(QOS_1).id(1));
        client.expect_end();
    }
    api.post(WAIT, json!({"for": "disconnect", "count": 3})).expect(200);
    assert_eq!(column(&api.get(MESSAGES).expect(200)["messages"], "topic"), json!(["cut_after"]));
}

#[test]
fn faults_are_listed_and_cleared_one_by_one_or_all() {
    let (broker, api) = start();
    let mut client = broker.client(V5, "pump");
    let silence = api.post(FAULTS, json!({"action": "silence", "until_cleared": true})).expect(201);
    api.post(FAULTS, json!({"action": "cut", "client_id": "fan"})).expect(201);
    client.send(message("unheard", "").qos(QOS_1).id(1));
    api.post(WAIT, json!({"for": "packet", "packet": "PUBLISH"})).expect(200);
    let listed = |field: &str| column(&api.get(FAULTS).expect(200)["faults"], field);
    assert_eq!(listed("fired"), json!([1, 0]));

    let path = format!("{FAULTS}/{}", silence["id"]);
    api.request("DELETE", &path, "").expect(204);

    client.expect_nothing();
    assert_eq!(listed("action"), json!(["cut"]));
    api.request("DELETE", &path, "").expect_error(404, "id");
    api.request("DELETE", FAULTS, "").expect(204);
    assert_eq!(listed("action"), json!([]));
}

#[test]
fn broker_goes_down_and_up_with_or_without_its_state() {
    let (broker, api) = start();
    for (body, is_kept) in [("", true), (r#"{"keep_state": false}"#, false)] {
        let mut client = broker.accept(connect(V5, "pump").persistent());

        api.request("POST", DOWN, body).expect(204);
        client.expect_end();
        assert!(TcpStream::connect(broker.address()).is_err());
        api.get("/healthz").expect(503);
        api.request("POST", UP, "").expect(204);

        let client = broker.accept(connect(V5, "pump").persistent());
        assert_eq!(client.connack.session_present, is_kept);
    }
}

#[test]
fn clock_brings_a_delayed_will_and_spares_connected_clients() {
    let (broker, api) = start();
    let mut watcher = broker.accept(connect(V5, "watcher").keep_alive(10));
    watcher.subscribe("wills", QOS_0);
    let will = message("wills", "gone").with(Property::WillDelayInterval(3000));
    broker.accept(connect(V5, "pump").persistent().will(will)).hang_up();

    api.post(CLOCK, json!({"advance_ms": 2_900_000})).expect(200);
    watcher.expect_nothing();
    let clock = api.post(CLOCK, json!({"advance_ms": 100_000})).expect(200);

    assert_eq!(watcher.receive().text(), "gone");
    assert_eq!(clock, json!({"advanced_ms": 3_000_000}));
    assert_eq!(api.get(CLOCK).expect(200), clock);
}

#[test]
fn reset_leaves_nothing_of_the_last_test() {
    let (broker, api) = start();
    let mut client = broker.accept(connect(V5, "pump").persistent());
    client.publish(message("state", "on").retained());
    api.post(FAULTS, json!({"action": "refuse", "packet": "CONNECT", "code": 135})).expect(201);
    api.post(CLOCK, json!({"advance_ms": 1})).expect(200);

    api.request("POST", RESET, "").expect(204);

    client.expect_end();
    assert_eq!(api.get(PACKETS).expect(200), json!({"packets": [], "overflowed": 0}));
    assert_eq!(api.get(CLOCK).expect(200), json!({"advanced_ms": 0}));
    let mut client = broker.accept(connect(V5, "pump").persistent());
    assert!(!client.connack.session_present);
    client.subscribe("#", QOS_0);
    client.expect_nothing();
}

#[test]
fn bad_request_names_the_field() {
    let (_broker, api) = start();
    for (path, field, body) in [
        (FAULTS, "action", json!({})),
        (FAULTS, "action", json!({"action": "explode"})),
        (FAULTS, "client", json!({"action": "cut", "client": "pump"})),
        (FAULTS, "packet", json!({"action": "drop"})),
        (FAULTS, "packet", json!({"action": "drop", "packet": "PUBAK"})),
        (FAULTS, "packet", json!({"action": "refuse", "packet": "PINGREQ", "code": 135})),
        (
            FAULTS,
            "direction",
            json!({"action": "cut", "packet": "SUBACK", "direction": "to_broker"}),
        ),
        (FAULTS, "code", json!({"action": "disconnect"})),
        (FAULTS, "code", json!({"action": "disconnect", "code": 300})),
        (FAULTS, "code", json!({"action": "disconnect", "code": "87"})),
        (FAULTS, "code", json!({"action": "cut", "code": 135})),
        (FAULTS, "delay_ms", json!({"action": "delay", "packet": "PUBACK"})),
        (FAULTS, "delay_ms", json!({"action": "delay", "packet": "PUBACK", "delay_ms": u64::MAX})),
        (FAULTS, "times", json!({"action": "cut", "times": 0})),
        (FAULTS, "times", json!({"action": "cut", "times": 2, "until_cleared": true})),
        (FAULTS, "topic", json!({"action": "cut", "topic": "a/#/b"})),
        (WAIT, "for", json!({})),
        (WAIT, "topic", json!({"for": "connection", "topic": "a"})),
        (WAIT, "topic", json!({"for": "message", "topic": "a#"})),
        (WAIT, "packet", json!({"for": "message", "packet": "PUBLISH"})),
        (WAIT, "count", json!({"for": "message", "count": 0})),
        (WAIT, "timeout_ms", json!({"for": "message", "timeout_ms": u64::MAX})),
        (CLOCK, "advance_ms", json!({})),
        (CLOCK, "advance_ms", json!({"advance_ms": -1})),
        (CLOCK, "advance_ms", json!({"advance_ms": u64::MAX})),
        (DOWN, "keep_state", json!({"keep_state": "no"})),
    ] {
        api.post(path, body).expect_error(400, field);
    }
    for (path, field, value) in [
        (MESSAGES, "topic", "a%23"),
        (MESSAGES, "client", "pump"),
        (PACKETS, "direction", "up"),
        (PACKETS, "packet", "PUBAK"),
    ] {
        api.get(&format!("{path}?{field}={value}")).expect_error(400, field);
    }
    assert_eq!(api.get(FAULTS).expect(200)["faults"], json!([]));
}

#[test]
fn wait_matches_contents_and_can_expect_nothing() {
    let broker = Broker::for_tests();
    let api = broker.api();
    let wait = |mut body: Value| {
        (body["for"], body["timeout_ms"]) = ("message".into(), 0.into());
        api.post("/api/v1/test/wait", body)
    };
    broker.client(V5, "pump").publish(message("state", r#"{"on":true}"#).qos(QOS_1));

    wait(json!({"payload": r#"{"on":true}"#, "payload_contains": "on", "json": {"on": true}}))
        .expect(200);
    wait(json!({"json": {"on": false}})).expect(408);
    wait(json!({"payload_base64": "AA==", "absent": true})).expect(204);
    assert!(wait(json!({"absent": true})).expect(409)["happened"].is_array());
    wait(json!({"payload_base64": "?"})).expect_error(400, "payload_base64");
    api.post("/api/v1/test/wait", json!({"for": "connection", "json": {}}))
        .expect_error(400, "json");
}
