use caddis_codec::SubscriptionOptions;

use super::*;

/// Each receiver as its id, outcome and QoS.
fn outcomes(answer: &Value) -> Vec<String> {
    let show = |each: &Value| {
        format!("{} {} {}", each["client_id"], each["outcome"], each["qos"]).replace('"', "")
    };
    answer["receivers"].as_array().unwrap().iter().map(show).collect()
}

#[test]
fn explanation_agrees_with_what_a_publish_then_does() {
    let rules = "rules = [{readwrite = ['#'], deny = ['site/%c']}]";
    let (broker, api) = start(&[rules]);
    let mut source = broker.client(V5, "source");
    source.subscribe("site/#", SubscriptionOptions { no_local: true, ..QOS_1.into() });
    let mut both = broker.subscriber("both", "site/+", QOS_0);
    both.subscribe("#", QOS_2);
    let mut small = broker.accept(connect(V5, "small").with(Property::MaximumPacketSize(64)));
    small.subscribe("site/air", QOS_1);
    let mut others = [
        ("air", "#"),
        ("member", "$share/g/site/#"),
        ("slash", "/site/air"),
        ("case", "Site/#"),
        ("far", "x"),
    ]
    .map(|(id, filter)| broker.subscriber(id, filter, QOS_1));
    broker.offline_subscriber("away", "site/air", QOS_1);
    broker.offline_subscriber("away0", "site/air", QOS_0);

    let answer = get(&api, "explain?topic=site/air&publisher=source&size=100");
    both.expect_nothing();
    source.publish(numbered("site/air", 0, 100).qos(QOS_1));

    assert_eq!(
        outcomes(&answer),
        [
            "air denied null",
            "away0 offline 0",
            "small too_large 1",
            "source no_local null",
            "away queued 1",
            "both sent 1",
            "member sent 1"
        ]
    );
    assert_mentions(
        answer["receivers"][0]["reason"].as_str().unwrap(),
        &["deny \"site/%c\" of [[rules]] number 1"],
    );
    assert_eq!(answer["receivers"][5]["filters"], json!(["#", "site/+"]));
    let misses = answer["near_misses"].to_string();
    assert!(
        misses.contains("leading slash")
            && misses.contains("letter case")
            && !misses.contains("far")
    );
    assert_eq!(others.each_mut().map(|client| client.receive_all().len()), [0, 1, 0, 0, 0]);
    assert_eq!([source, both, small].map(|mut client| client.receive_all().len()), [0, 1, 0]);
    assert_eq!(
        ["away", "away0"].map(|id| get(&api, &format!("clients/{id}"))["queued_messages"].clone()),
        [1, 0]
    );
}

#[test]
fn one_subscriber_is_told_why_not() {
    let (broker, api) = start(&[]);
    let _clients =
        [("typo", "site/temprature"), ("first", "$share/g/site/+"), ("second", "$share/g/site/+")]
            .map(|(id, filter)| broker.subscriber(id, filter, QOS_1));
    let ask = |id: &str| get(&api, &format!("explain?topic=site/temperature&subscriber={id}"));

    assert_eq!(outcomes(&ask("typo")), ["typo no_match null"]);
    assert_mentions(&ask("typo")["near_misses"].to_string(), &["spelled"]);
    assert_eq!(outcomes(&ask("nobody")), ["nobody no_session null"]);
    assert_eq!(
        [outcomes(&ask("first")), outcomes(&ask("second"))],
        [["first sent 1"], ["second other_member null"]]
    );
}

#[test]
fn full_queue_is_explained_as_each_policy_has_it() {
    for (policy, expected) in [
        ("wait", ["away evicts 1", "slow waits 1"]),
        ("refuse", ["away refuses 1", "slow publish_refused 1"]),
        ("drop-oldest", ["away evicts 1", "slow evicts 1"]),
    ] {
        let (broker, api) =
            start(&["queue.max_memory = 1000", &format!("queue.when_full = '{policy}'")]);
        broker.offline_subscriber("away", "t", QOS_1);
        let _slow = broker.subscriber("slow", "t", QOS_1);
        broker.client(V5, "source").publish(numbered("t", 0, 700).qos(QOS_1));

        let answer = get(&api, "explain?topic=t&size=700");

        assert_eq!(outcomes(&answer), expected);
        assert_eq!(answer["refusal"].is_string(), policy == "refuse");
    }
}

#[test]
fn publish_that_would_be_refused_says_why() {
    let (broker, api) =
        start(&["rules = [{read = ['#']}, {user = 'ada', write = ['t']}]", "mqtt.retain = false"]);
    let _listener = broker.subscriber("listener", "#", QOS_1);
    for (query, words) in [
        ("topic=t&publisher=guest", "no rule allows it"),
        ("topic=$SYS/x&user=ada", "$SYS"),
        ("topic=t&retain=true", "mqtt.retain"),
        ("topic=t&size=18446744073709551615", "max_packet_size"),
    ] {
        let answer = get(&api, &format!("explain?{query}"));
        assert_mentions(answer["refusal"].as_str().unwrap(), &[words]);
        assert_ne!(answer["receivers"][0]["gets_it"], true);
    }
    assert_eq!(get(&api, "explain?topic=t&user=ada")["receivers"][0]["gets_it"], true);
    api.get("/api/v1/explain?topic=a/+").expect_error(400, "topic");
}

#[test]
fn publisher_that_has_left_keeps_its_user_and_a_ban_counts() {
    let (broker, api) = start(&["rules = [{read = ['#']}, {user = 'ada', write = ['t']}]"]);
    let _listener = broker.subscriber("listener", "#", QOS_1);
    broker.accept(connect(V5, "once").login("ada", "x")).disconnect();
    broker.wait_for_log(&["disconnected", "once"]);
    assert_eq!(outcomes(&get(&api, "explain?topic=t&publisher=once")), ["listener sent 1"]);

    act(&api, "POST", "bans", json!({"user": "ada", "seconds": 60}), 201);

    let answer = get(&api, "explain?topic=t&publisher=once");
    assert_mentions(answer["refusal"].as_str().unwrap(), &["banned"]);
    assert_eq!(outcomes(&answer), ["listener publish_refused 1"]);
}

#[test]
fn offline_member_shares_the_fate_of_its_group() {
    let (broker, api) = start(&[]);
    broker.offline_subscriber("worker", "$share/g/job", QOS_1);
    assert_eq!(outcomes(&get(&api, "explain?topic=job&subscriber=worker")), ["worker queued 1"]);
}

#[test]
fn recent_refusals_and_drops_are_mentioned_without_a_publisher() {
    let rules = "rules = [{readwrite = ['open/#']}, {read = ['shut/#']}]";
    let (broker, api) = start(&[rules, "mqtt.max_qos = 1"]);
    broker.offline_subscriber("away", "open/#", QOS_1);
    let (_reader, mut client) =
        (broker.subscriber("reader", "shut/#", QOS_1), broker.client(V5, "pump"));
    client.publish_all(["shut/a", "shut/b", "shut/b", "open/a"].map(|topic| message(topic, "x")));
    let mut old = broker.client(V3_1_1, "old");
    old.send(message("open/exact", "x").qos(QOS_2).id(1));
    old.expect_end();

    let answer = get(&api, "explain?topic=shut/b");
    assert_mentions(
        answer["summary"].as_str().unwrap(),
        &["would get it", "Lately, clients were refused"],
    );
    assert_eq!(answer["recent"].as_array().unwrap().len(), 1);
    assert_fields(
        &answer["recent"][0],
        json!({"type": "publish_refused", "client_id": "pump", "kind": "denied", "count": 2}),
    );
    assert_fields(
        &get(&api, "explain?topic=open/a")["recent"][0],
        json!({"type": "dropped", "client_id": "away"}),
    );
    assert_fields(
        &get(&api, "explain?topic=open/exact")["recent"][0],
        json!({"kind": "qos_too_high"}),
    );
    assert_eq!(get(&api, "explain?topic=shut/c")["recent"], json!([]));

    let shown =
        caddis().args(["explain", "shut/b", "--admin", &api.address.to_string()]).run().success();
    assert!(shown.contains("LATELY") && !shown.contains("sent"), "{shown}");
}
