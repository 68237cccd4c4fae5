use super::*;

#[test]
fn events_come_with_their_causes_live_and_from_the_past() {
    let (broker, api) = start(&[]);
    let live = api.stream("/api/v1/events");
    let mut client = broker.subscriber(HOSTILE, "t", QOS_0);
    client.try_publish(message("$SYS/x", "").qos(QOS_1));
    client.send_bytes(&hex("36 00"));
    client.expect_disconnect(ReasonCode::MALFORMED_PACKET);

    for events in [live, api.stream("/api/v1/events?recent=10")] {
        let events: Vec<Value> = events.take(4).collect();
        assert_fields(
            &events[0],
            json!({"type": "connected", "client_id": HOSTILE, "address": client.address.to_string()}),
        );
        assert_fields(&events[1], json!({"type": "subscribed", "topic": "t"}));
        assert_fields(
            &events[2],
            json!({"type": "refused", "topic": "$SYS/x", "kind": "system_topic", "code": 0x87}),
        );
        assert_fields(
            &events[3],
            json!({"type": "disconnected", "kind": "bad_packet", "code": 0x81}),
        );
        assert_mentions(events[3]["cause"].as_str().unwrap(), &["QoS is 3"]);
    }
}

#[test]
fn packets_of_one_client_are_streamed_without_its_password() {
    let (broker, api) = start(&[]);
    let events = api.stream("/api/v1/events?client_id=pump&packets=true");
    broker.client(V5, "other").ping();
    let mut pump = broker.accept(connect(V5, "pump").login("ada", "sesame"));
    pump.publish(message("t", "hello").qos(QOS_1));
    pump.disconnect();

    let packets: Vec<Value> = events
        .take_while(|event| event["type"] != "disconnected")
        .map(|event| event["packet"].clone())
        .filter(Value::is_object)
        .collect();
    let kinds: Vec<String> = packets
        .iter()
        .map(|packet| format!("{} {}", packet["direction"], packet["type"]).replace('"', ""))
        .collect();
    assert_eq!(kinds, ["in CONNECT", "out CONNACK", "in PUBLISH", "out PUBACK", "in DISCONNECT"]);
    let text = json!(packets).to_string();
    assert!(text.contains("hello") && text.contains("ada") && !text.contains("sesame"), "{text}");
    api.get("/api/v1/events?packets=true").expect_error(400, "packets");
}

#[test]
fn reader_that_does_not_read_holds_nobody_up_and_is_told_what_it_lost() {
    const SENT: u64 = 60_000;
    let (broker, api) = start(&[]);
    let mut pump = broker.client(V5, "pump");
    let mut events = api.stream("/api/v1/events?client_id=pump&packets=true");

    pump.send_together((0..SENT).map(|_| message("t", "x")));
    pump.ping();

    let (mut seen, mut lost) = (0, 0);
    while seen + lost < SENT + 2 {
        let event = events.next().unwrap();
        *(if event["type"] == "lost" { &mut lost } else { &mut seen }) +=
            event["count"].as_u64().unwrap();
    }
    assert!(lost > 0 && seen + lost == SENT + 2, "{seen} seen, {lost} lost");
}

#[test]
fn last_values_are_gathered_only_while_watched_and_within_bounds() {
    let (broker, api) = start(&[]);
    let mut pump = broker.client(V5, "pump");
    pump.publish(message("site/before", "x"));
    let mut changes = api.stream("/api/v1/topics?filter=site/%23");
    pump.publish_all([message("other", "x"), numbered("site/air", 7, 5000)]);

    let first = changes.next().unwrap();
    assert_eq!(first["topics"].as_array().unwrap().len(), 1);
    assert_fields(
        &first["topics"][0],
        json!({"topic": "site/air", "client_id": "pump", "size": 5000, "truncated": true}),
    );

    pump.send_together((0..30_000).map(|number| message(&format!("site/{number}"), "x")));
    let mut accounted = 0;
    while accounted < 30_000 {
        let change = changes.next().unwrap();
        let listed = change["topics"].as_array().unwrap().len() as u64;
        assert!(listed <= 1000);
        accounted += listed + change["missed"].as_u64().unwrap();
    }
    assert_eq!(accounted, 30_000);
}

#[test]
fn open_streams_are_limited_and_do_not_hold_up_a_shutdown() {
    let (broker, api) = start(&[]);
    let _open: Vec<_> = (0..32).map(|_| api.stream("/api/v1/events")).collect();
    api.get("/api/v1/events").expect(429);
    broker.stop();
}
