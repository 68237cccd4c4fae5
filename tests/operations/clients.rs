use super::*;

const USERS: &str = "users = [{name = 'ada', password = 'pw'}, {name = 'bob', password = 'pw'}]\nauth.allow_anonymous = true";

#[track_caller]
fn expect_refusal(
    broker: &Broker,
    hello: caddis_codec::Connect,
    reason: ReasonCode,
) -> caddis_codec::Properties {
    let mut client = broker.open(V5);
    client.send(hello);
    client.expect_refused(reason)
}

#[test]
fn client_is_described_while_connected_offline_and_gone() {
    let (broker, api) = start(&[USERS]);
    let hello = connect(V5, "pump").login("ada", "pw").persistent();
    let mut pump = broker
        .accept(hello.with(Property::ReceiveMaximum(1)).with(Property::MaximumPacketSize(100)));
    pump.subscribe("t", QOS_1);
    broker
        .client(V5, "source")
        .publish_all([200, 1, 1, 1].map(|size| numbered("t", 0, size).qos(QOS_1)));
    let address = pump.address.to_string();
    assert_fields(
        &get(&api, "clients/pump"),
        json!({"state": "connected", "user": "ada", "address": address, "version": "5.0", "subscriptions": 1,
            "inflight": 1, "queued_messages": 2, "dropped": 1, "last_disconnect": null}),
    );

    pump.hang_up();
    expect_refusal(
        &broker,
        connect(V5, "pump").login("ada", "guess"),
        ReasonCode::BAD_USER_NAME_OR_PASSWORD,
    );
    let offline = get(&api, "clients/pump");
    assert_fields(&offline, json!({"state": "offline", "address": address, "queued_messages": 2}));
    assert_fields(&offline["last_disconnect"], json!({"kind": "hangup", "code": null}));
    assert_fields(&offline["last_refusal"], json!({"kind": "bad_login", "code": 0x86}));

    act(&api, "DELETE", "clients/pump", Value::Null, 204);
    let gone = get(&api, "clients/pump");
    assert_fields(
        &gone,
        json!({"state": "gone", "user": "ada", "subscriptions": 0, "last_disconnect": offline["last_disconnect"]}),
    );
    api.get("/api/v1/clients/nobody").expect_error(404, "client_id");
}

#[test]
fn lists_are_searched_and_paged() {
    let (broker, api) = start(&[USERS]);
    let ids: Vec<String> = (10..35).map(|number| format!("Dev{number}")).collect();
    ids.iter().rev().for_each(|id| broker.offline_subscriber(id, &format!("to/{id}"), QOS_1));
    let mut present = broker.accept(connect(V5, "x").login("ada", "pw"));
    present.subscribe("$share/g/to/+", QOS_2);
    present.subscribe("b", QOS_0);
    broker.client(V5, "left").disconnect();

    let clients =
        |query: &str| column(&api, &format!("clients?limit=7&{query}"), "clients", "client_id");
    assert_eq!(clients("search=dEV"), ids);
    assert_eq!(clients("state=offline"), ids);
    assert_eq!(clients("state=gone"), ["left"]);
    assert_eq!(
        [clients("search=ADA"), clients(&format!("search={}", present.address))],
        [["x"]; 2]
    );
    assert_eq!(get(&api, "clients?limit=1")["total"], 27);
    let filters = |query: &str| {
        column(&api, &format!("subscriptions?limit=1&{query}"), "subscriptions", "filter")
    };
    assert_eq!(filters("search=to/").len(), 26);
    assert_eq!(filters("client_id=x"), ["$share/g/to/+", "b"]);
    assert_eq!(get(&api, "subscriptions?client_id=x")["subscriptions"][0]["qos"], 2);
    for (route, field) in [
        ("clients?limit=0", "limit"),
        ("clients?state=up", "state"),
        ("subscriptions?after=!", "after"),
    ] {
        api.get(&format!("/api/v1/{route}")).expect_error(400, field);
    }
}

#[test]
fn disconnect_keeps_the_session_and_publishes_the_will_whatever_the_id() {
    let (broker, api) = start(&[]);
    let mut watcher = broker.subscriber("watcher", "will", QOS_0);
    for (id, route) in [
        (HOSTILE, format!("clients/{}/disconnect", encoded(HOSTILE))),
        ("..", "clients/-/disconnect?id=..".into()),
    ] {
        let mut client = broker.accept(connect(V5, id).persistent().will(message("will", id)));
        act(&api, "POST", &route, Value::Null, 204);
        client.expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
        assert_eq!(watcher.receive().text(), id);
        let mut back = broker.accept(connect(V5, id).persistent());
        assert!(back.connack.session_present);
        let _next = broker.client(V5, id);
        back.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
    }
    act(&api, "POST", "clients/nobody/disconnect", Value::Null, 404);
}

#[test]
fn deleted_session_stays_deleted_after_a_kill_and_frees_its_id() {
    let file = ConfigFile::new(format!("{ADMIN}\n{USERS}\nstorage.dir = 'data'"));
    let run = || Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    let broker = run();
    let mut owner = broker.accept(connect(V5, "pump").login("ada", "pw").persistent());
    act(&broker.api(), "DELETE", "clients/pump", Value::Null, 204);
    owner.expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
    broker.kill();
    assert!(
        !run().accept(connect(V5, "pump").login("bob", "pw").persistent()).connack.session_present
    );
}

#[test]
fn ban_disconnects_and_refuses_until_it_ends_or_is_lifted() {
    let file = ConfigFile::new(USERS);
    let broker = Broker::spawn(caddis().args(["test", "-c"]).arg(file.path()));
    let (api, hello) = (broker.api(), || connect(V5, "pump").login("ada", "pw"));
    for (field, value) in [("client_id", "pump"), ("user", "ada"), ("address", "127.0.0.1")] {
        let mut pump = broker.accept(hello());
        act(&api, "POST", "bans", json!({field: value, "seconds": 600}), 201);
        pump.expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
        expect_refusal(&broker, hello(), ReasonCode::BANNED);
        if field != "address" {
            broker.accept(connect(V5, "other").login("bob", "pw")).ping();
        }
        assert_eq!(get(&api, "bans")["bans"][0][field], value);
        act(&api, "POST", "test/clock", json!({"advance_ms": 600_000}), 200);
        assert_eq!(get(&api, "bans")["bans"], json!([]));
    }
    let ban = act(&api, "POST", "bans", json!({"user": "ada", "seconds": 600}), 201);
    act(&api, "DELETE", &format!("bans/{}", ban["id"]), Value::Null, 204);
    broker.accept(hello()).ping();
    for wrong in [
        json!({"seconds": 1}),
        json!({"user": "a"}),
        json!({"address": "x", "seconds": 1}),
        json!({"user": "a", "seconds": 0}),
    ] {
        act(&api, "POST", "bans", wrong, 400);
    }
}

#[test]
fn drain_sends_everyone_to_the_other_server_until_it_is_ended() {
    let (broker, api) = start(&[]);
    let (mut new, mut old) =
        (broker.accept(connect(V5, "new").persistent()), broker.client(V3_1_1, "old"));

    act(&api, "POST", "drain", json!({"server": "other.example:1883"}), 204);

    let Packet::Disconnect(goodbye) = new.next() else { panic!("expected DISCONNECT") };
    assert_eq!(goodbye.reason, ReasonCode::USE_ANOTHER_SERVER);
    old.expect_end();
    for properties in [
        goodbye.properties,
        expect_refusal(&broker, connect(V5, "a"), ReasonCode::USE_ANOTHER_SERVER),
    ] {
        assert_has(&properties, Property::ServerReference("other.example:1883"));
    }
    api.get("/healthz").expect(503);
    act(&api, "DELETE", "drain", Value::Null, 204);
    assert!(broker.accept(connect(V5, "new").persistent()).connack.session_present);
}

#[test]
fn client_shows_its_keepalive_and_its_will_while_that_stands() {
    let (broker, api) = start(&[]);
    let mut asking = connect(V5, "pump").keep_alive(45);
    let will = caddis_codec::Will {
        topic: "gone".into(),
        payload: "x".repeat(300).into(),
        ..Default::default()
    };
    asking.will = Some(will);
    let client = broker.accept(asking);

    let shown = get(&api, "clients/pump");
    assert_eq!(shown["keep_alive_seconds"], 45);
    assert_fields(
        &shown["will"],
        json!({"topic": "gone", "size": 300, "truncated": true, "delay_seconds": 0}),
    );
    client.disconnect();
    assert_eq!(get(&api, "clients/pump")["will"], Value::Null);
}
