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
