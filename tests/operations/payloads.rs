//! Finding topics by text, and getting at whole payloads.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

#[test]
fn retained_messages_are_searched_and_deleted_by_any_text() {
    let (broker, api) = start(&[]);
    let topics = ["home/Kitchen/lamp", "home/küche", "home/porch", "x/kitchen 2"];
    broker.client(V5, "a").publish_all(topics.map(|topic| message(topic, "x").retained()));
    let find = |text: &str| {
        column(&api, &format!("retained?limit=1&search={}", encoded(text)), "messages", "topic")
    };

    assert_eq!(find("KITCH"), [topics[0], topics[3]]);
    assert_eq!(find("E/KÜ"), [topics[1]]);
    assert_eq!(
        act(&api, "DELETE", "retained?filter=home/%23&search=kitch", Value::Null, 200)["deleted"],
        1
    );
    assert_eq!(find(""), topics[1..]);
}

#[test]
fn deletion_tells_subscribers_only_when_asked() {
    let (broker, api) = start(&[]);
    let topics = (0..2500).map(|number| format!("config/{number}")).chain(["quiet".to_owned()]);
    broker.client(V5, "a").publish_all(topics.map(|topic| message(&topic, "x").retained()));
    let mut listener = broker.subscriber("listener", "+", QOS_0);
    listener.subscribe("config/2499", QOS_0);
    listener.receive_all();

    act(&api, "DELETE", "retained?filter=quiet", Value::Null, 200);
    assert_eq!(
        act(&api, "DELETE", "retained?filter=%23&notify=true", Value::Null, 200)["deleted"],
        2500
    );

    let told: Vec<_> =
        listener.receive_all().into_iter().map(|it| (it.topic, it.payload.len())).collect();
    assert_eq!(told, [("config/2499".to_owned(), 0)]);
    assert_eq!(get(&api, "retained")["total"], 0);
}

#[test]
fn long_payload_is_loaded_whole_whether_or_not_it_is_retained() {
    let (broker, api) = start(&[]);
    let (mut stream, mut client) = (api.stream("/api/v1/topics"), broker.client(V5, "a"));
    let (live, kept) = (noise(1, 5 * MIB), noise(2, 400 * KIB));

    client.publish(message("live", live.clone()).qos(QOS_1));
    let id = stream.next().unwrap()["topics"][0]["payload_id"].take();
    client.publish(message("kept", kept.clone()).qos(QOS_1).retained());

    let (head, body) = api.exchange("GET", "/api/v1/topics/payload?topic=live", "");
    assert_mentions(&head, &[&format!("caddis-payload-id: {id}"), "attachment"]);
    assert!(body == live && api.download("/api/v1/retained/payload?topic=kept") == kept);
    api.get("/api/v1/retained/payload?topic=live").expect(404);
    api.get("/api/v1/topics/payload?topic=other").expect(404);
}

#[test]
fn stream_searches_and_gives_the_values_between_its_events() {
    let (broker, api) = start(&[]);
    let stream = api.stream("/api/v1/topics?search=AIR&earlier=10");
    let sent = [("air", "1"), ("soil", "0"), ("air", "2"), ("air", "3")];
    broker.client(V5, "a").publish_all(sent.map(|(topic, payload)| message(topic, payload)));

    let values =
        stream.flat_map(|event| event["topics"].as_array().cloned().unwrap()).flat_map(|last| {
            last["earlier"].as_array().cloned().unwrap_or_default().into_iter().chain([last])
        });
    assert_eq!(values.take(3).map(|it| it["payload"].clone()).collect::<Vec<_>>(), ["1", "2", "3"]);
}

/// A request whose answer has begun, and is not read.
fn stalled(api: &Api, route: &str) -> (String, TcpStream) {
    let (mut socket, mut start) = (TcpStream::connect(api.address).unwrap(), [0; 12]);
    write!(socket, "GET /api/v1/{route} HTTP/1.0\r\n\r\n").unwrap();
    socket.read_exact(&mut start).unwrap();
    (str::from_utf8(&start[9..]).unwrap().to_owned(), socket)
}

#[test]
fn readers_that_stall_hold_a_bounded_number_of_copies() {
    let file = ConfigFile::new(format!("{ADMIN}\nstorage.dir = 'data'"));
    let broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    let api = broker.api();
    broker.client(V5, "a").publish(message("huge", noise(1, 15 * MIB)).qos(QOS_1).retained());

    for (route, wanted) in [
        ("retained/payload?topic=huge", &["200", "200", "200", "200", "503"][..]),
        ("backup", &["200", "503"]),
    ] {
        let readers: Vec<_> = wanted.iter().map(|_| stalled(&api, route)).collect();
        assert_eq!(readers.iter().map(|(status, _)| status).collect::<Vec<_>>(), wanted);
        get(&api, "overview");
    }
}

#[test]
fn deletion_that_waits_spares_what_is_published_meanwhile() {
    let (broker, api) = start(&["queue.max_memory = '4KiB'"]);
    let topics: Vec<_> = (0..200).map(|number| format!("t/{number:03}")).collect();
    let mut hub = broker.client(V5, "hub");
    let mut slow = broker.accept(connect(V5, "slow").with(Property::ReceiveMaximum(1)));
    let fill = |hub: &mut Client, payload: &str| {
        hub.publish_all(topics.iter().map(|it| message(it, payload).retained()))
    };
    fill(&mut hub, "old");
    let options = caddis_codec::SubscriptionOptions {
        retain_handling: caddis_codec::RetainHandling::Never,
        ..QOS_1.into()
    };
    slow.subscribe("t/#", options);

    let deleting = std::thread::spawn({
        let api = api.clone();
        move || act(&api, "DELETE", "retained?filter=%23&notify=true", Value::Null, 200)
    });
    assert!(matches!(slow.next(), Packet::Publish(told) if told.payload.is_empty()));
    // At QoS 0 this does not wait for the full queue.
    hub.publish_all([message("t/199", "new").retained()]);
    drop(slow);

    deleting.join().unwrap();
    assert_eq!(column(&api, "retained?limit=10", "messages", "payload"), ["new"]);
}
