use super::*;

#[test]
fn retained_messages_are_paged_by_filter_and_deleted_for_good() {
    let file = ConfigFile::new(format!("{ADMIN}\nstorage.dir = 'data'"));
    let run = || Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    let broker = run();
    let named =
        |leaf: &str| (10..30).map(|number| format!("site/{number}/{leaf}")).collect::<Vec<_>>();
    let all = [named("air"), named("soil")].concat();
    broker
        .client(V5, "a")
        .publish_all(all.iter().map(|topic| message(topic, "x").qos(QOS_1).retained()));
    let topics = |broker: &Broker, filter: &str| {
        column(&broker.api(), &format!("retained?limit=3&filter={filter}"), "messages", "topic")
    };

    assert_eq!(topics(&broker, "site/+/air"), named("air"));
    assert_eq!(get(&broker.api(), "retained")["total"], 40);
    act(&broker.api(), "DELETE", "retained", Value::Null, 400);
    assert_eq!(
        act(&broker.api(), "DELETE", "retained?filter=+/+/air", Value::Null, 200)["deleted"],
        20
    );
    broker.kill();

    assert_eq!(topics(&run(), "%23"), named("soil"));
}

#[test]
fn long_payload_is_cut_between_characters() {
    let (broker, api) = start(&[]);
    broker
        .client(V5, "a")
        .publish(message("t", "aéé").retained().with(Property::ContentType("text/plain")));
    let first = |query: &str| get(&api, &format!("retained?{query}"))["messages"][0].clone();
    assert_fields(&first("max_payload=4"), json!({"payload": "aé", "size": 5, "truncated": true}));
    assert_fields(
        &first("topic=t"),
        json!({"payload": "aéé", "truncated": false, "content_type": "text/plain"}),
    );
}

#[test]
fn longest_ids_and_topics_can_be_paged_past_and_acted_on() {
    let (broker, api) = start(&[]);
    let names = ["a", "b", "c"].map(|end| "é".repeat(32_000) + end);
    let mut clients =
        names.each_ref().map(|name| broker.subscriber(name, &format!("{name}/x"), QOS_0));
    clients[0].publish_all(names.iter().map(|name| message(name, "x").retained()));

    assert_eq!(column(&api, "retained?limit=1", "messages", "topic"), names);
    let ids = column(&api, "clients?limit=1", "clients", "client_id");
    assert_eq!(column(&api, "subscriptions?limit=1", "subscriptions", "client_id"), ids);
    assert!(ids.iter().all(|id| id.len() < 300));
    act(&api, "POST", &format!("clients/{}/disconnect", encoded(&ids[1])), Value::Null, 204);
    clients[1].expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
    act(&api, "POST", "bans", json!({"client_id": ids[2], "seconds": 60}), 201);
    clients[2].expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
    assert!(get(&api, &format!("clients/{}", encoded(&ids[0])))["last_disconnect"].is_null());
}

#[test]
fn reports_cannot_be_overwritten_and_a_shared_filter_is_an_error() {
    let (_broker, api) = start(&[]);
    api.post("/api/v1/publish", json!({"topic": "$SYS/broker/version"})).expect_error(400, "topic");
    api.get("/api/v1/retained?filter=$share/g/a").expect_error(400, "filter");
}
