//! A store of each format, which every later version must open, and the conversation that made it.
//!
//! The files never change. To add one for a new format, run this and give it a test:
//!
//! ```sh
//! CADDIS_TEST_KEEP_STORE=$PWD/tests/storage/format-3.redb cargo test --test black_box golden::
//! ```

use std::env;
use std::io::Write;

use caddis_codec::{Connect, RetainHandling, SubscriptionOptions};

use super::*;

/// About 126 years.
pub(super) const AGES: u32 = 4_000_000_000;

#[test]
fn store_of_format_1_opens_whole() {
    expect_everything(&DataDir::holding(include_bytes!("format-1.redb")).start());
}

#[test]
fn store_of_format_2_opens_whole() {
    expect_everything(&DataDir::holding(include_bytes!("format-2.redb")).start());
}

#[test]
fn queues_of_format_1_weigh_what_this_version_would_count() {
    let queued_bytes = |data: DataDir| {
        let broker = data.start();
        ["archive", "picky", "fleet-5.0"].map(|client_id| {
            let client = broker.api().get(&format!("/api/v1/clients/{client_id}")).expect(200);
            client["queued_bytes"].as_u64().filter(|&bytes| bytes > 0).unwrap()
        })
    };
    let saved = queued_bytes(DataDir::holding(include_bytes!("format-1.redb")));
    assert_eq!(saved, queued_bytes(converse()));
}

#[test]
fn store_made_by_this_version_opens_whole() {
    let store = converse().bytes();
    expect_everything(&DataDir::holding(&store).start());
    if let Some(path) = env::var_os("CADDIS_TEST_KEEP_STORE") {
        fs::File::create_new(path).unwrap().write_all(&store).unwrap();
    }
}

#[test]
fn backup_holds_all_that_the_store_does() {
    let data = converse();
    let backup = data.start().api().download("/api/v1/backup");
    expect_everything(&DataDir::holding(&backup).start());
}

pub(super) fn lasting(version: Version, client_id: &str) -> Connect {
    let mut hello = connect(version, client_id);
    hello.clean_start = false;
    if version == V5 { hello.with(Property::SessionExpiryInterval(AGES)) } else { hello }
}

#[track_caller]
pub(super) fn back(broker: &Broker, version: Version, client_id: &str) -> Client {
    let client = broker.accept(lasting(version, client_id));
    // 3.1 has no such flag.
    assert!(version == V3_1 || client.connack.session_present, "{client_id} is gone");
    client
}

pub(super) fn leave_subscribed(
    broker: &Broker,
    version: Version,
    client_id: &str,
    filter: &str,
    qos: QoS,
) {
    let mut client = broker.accept(lasting(version, client_id));
    client.subscribe(filter, qos);
    client.disconnect();
}

const PROPERTIES: [Property<'static>; 6] = [
    Property::PayloadFormatIndicator(1),
    Property::ContentType("text/plain"),
    Property::ResponseTopic("replies/é"),
    Property::CorrelationData(b"\x00\xFF"),
    Property::UserProperty(("site", "north")),
    Property::UserProperty(("site", "south")),
];

fn adorned(topic: &str, text: &str) -> Publish {
    let message = message(topic, text).qos(QOS_1).with(Property::MessageExpiryInterval(AGES));
    PROPERTIES.into_iter().fold(message, Publish::with)
}

#[track_caller]
fn assert_adorned(message: &Publish, topic: &str, text: &str) {
    assert_eq!((message.topic.as_str(), message.text(), message.qos), (topic, text, QOS_1));
    let is_expiry = |property: &Property| matches!(property, Property::MessageExpiryInterval(_));
    let others: Vec<_> = message.properties.iter().filter(|each| !is_expiry(each)).collect();
    assert_eq!(others, PROPERTIES);
    let left = property!(message.properties, MessageExpiryInterval).unwrap();
    assert!((AGES / 4..=AGES).contains(&left), "{left} seconds are left");
}

fn firmware() -> Publish {
    message("firmware", noise(1, 6 * KIB)).qos(QOS_1)
}

fn fleet() -> [(Version, &'static str); 3] {
    [(V3_1, "fleet-3.1"), (V3_1_1, "fleet-3.1.1"), (V5, "fleet-5.0")]
}

/// Gives the directory of a broker that was killed with some of every kind of state.
fn converse() -> DataDir {
    let data = DataDir::new();
    let broker = data.start();
    let mut source = broker.client(V5, "source");

    // Offline sessions, which share one body.
    for (version, client_id) in fleet() {
        leave_subscribed(&broker, version, client_id, "firmware", QOS_1);
    }
    source.publish(firmware());

    // A backlog of both QoS, with properties, and a subscription that has been taken back.
    leave_subscribed(&broker, V5, "archive", "log/#", QOS_2);
    let mut archive = back(&broker, V5, "archive");
    archive.subscribe("regretted", QOS_1);
    archive.unsubscribe("regretted");
    archive.disconnect();
    source.publish(adorned("log/first", "première"));
    source.publish_all((0..20).map(|each| numbered("log/n", each, 8).qos(EVERY_QOS[1 + each % 2])));

    // Every subscription option.
    let mut picky = broker.accept(lasting(V5, "picky"));
    let plain = SubscriptionOptions::from(QOS_1);
    picky.subscribe("qos/0", QOS_0);
    picky.subscribe("qos/1", QOS_1);
    picky.subscribe("qos/2", QOS_2);
    picky.subscribe("no-local", SubscriptionOptions { no_local: true, ..plain });
    picky.subscribe("as-published", SubscriptionOptions { retain_as_published: true, ..plain });
    for (filter, retain_handling) in
        [("if-new", RetainHandling::IfNew), ("never", RetainHandling::Never)]
    {
        picky.subscribe(filter, SubscriptionOptions { retain_handling, ..plain });
    }
    let tagged = subscription("tagged/+", QOS_1).with(Property::SubscriptionIdentifier(70_000));
    assert!(!picky.try_subscribe(tagged).is_failure());
    picky.disconnect();
    source.publish(message("tagged/a", "queued").qos(QOS_1));

    // Inflight to a client: one released, one at QoS 2 and one at QoS 1 unanswered, and one unsent.
    let mut slow = broker.accept(lasting(V5, "slow").with(Property::ReceiveMaximum(3)));
    slow.subscribe("work", QOS_2);
    for (number, qos) in [QOS_2, QOS_2, QOS_1, QOS_1].into_iter().enumerate() {
        source.publish(numbered("work", number, 8).qos(qos));
    }
    assert_eq!([(); 3].map(|()| slow.receive_unacknowledged().packet_id), [1, 2, 3]);
    slow.send(Packet::PubRec(Ack::new(1)));
    assert_eq!(slow.next(), Packet::PubRel(Ack::new(1)));

    // Inflight from a client: received and not released.
    leave_subscribed(&broker, V5, "bank", "payments", QOS_2);
    let mut payer = broker.accept(lasting(V3_1_1, "payer"));
    payer.send(message("payments", "once").qos(QOS_2).id(700));
    assert_eq!(payer.next(), Packet::PubRec(Ack::new(700)));

    // A group's backlog.
    leave_subscribed(&broker, V5, "worker-1", "$share/crew/jobs", QOS_1);
    leave_subscribed(&broker, V3_1_1, "worker-2", "$share/crew/jobs", QOS_1);
    source.publish_all((0..5).map(|number| numbered("jobs", number, 8).qos(QOS_1)));

    // Retained messages, of which one is replaced and one deleted.
    source.publish(message("kept/plain", "at most once").retained());
    source.publish(message("kept/adorned", "replaced").qos(QOS_1).retained());
    source.publish(adorned("kept/adorned", "latest").retained());
    source.publish(message("kept/deleted", "deleted").qos(QOS_1).retained());
    source.publish(message("kept/deleted", "").qos(QOS_1).retained());

    // Wills: of a client that is connected, and one that waits out its delay.
    leave_subscribed(&broker, V5, "mourner", "wills/#", QOS_1);
    let delayed = message("wills/late", "late").qos(QOS_1).with(Property::WillDelayInterval(AGES));
    broker.accept(lasting(V5, "sleeper").will(delayed)).hang_up();
    let _doomed =
        broker.accept(connect(V5, "doomed").will(adorned("wills/now", "gone").retained()));

    broker.kill();
    data
}

fn expect_everything(broker: &Broker) {
    let mut source = broker.client(V5, "source");

    for (version, client_id) in fleet() {
        let mut device = back(broker, version, client_id);
        assert_eq!(device.receive().id(0), firmware());
        device.expect_nothing();
    }

    let mut archive = back(broker, V5, "archive");
    assert_adorned(&archive.receive(), "log/first", "première");
    for number in 0..20 {
        assert_eq!(
            archive.receive().id(0),
            numbered("log/n", number, 8).qos(EVERY_QOS[1 + number % 2])
        );
    }
    source.publish(message("regretted", "unwanted").qos(QOS_1));
    archive.expect_nothing();

    expect_options(&mut back(broker, V5, "picky"), &mut source);

    let mut slow = back(broker, V5, "slow");
    assert_eq!(slow.next(), Packet::PubRel(Ack::new(1)));
    assert_eq!(slow.receive_unacknowledged(), numbered("work", 1, 8).qos(QOS_2).id(2).dup());
    assert_eq!(slow.receive_unacknowledged(), numbered("work", 2, 8).qos(QOS_1).id(3).dup());
    slow.expect_numbers([3]);
    slow.expect_nothing();

    let mut payer = back(broker, V3_1_1, "payer");
    payer.send(message("payments", "once").qos(QOS_2).id(700).dup());
    assert_eq!(payer.next(), Packet::PubRec(Ack::new(700)));
    payer.send(Packet::PubRel(Ack::new(700)));
    assert_eq!(payer.next(), Packet::PubComp(Ack::new(700)));
    let mut bank = back(broker, V5, "bank");
    assert_eq!(bank.receive().text(), "once");
    bank.expect_nothing();

    back(broker, V3_1_1, "worker-2").expect_numbers(0..5);
    back(broker, V5, "worker-1").expect_nothing();

    let mut reader = broker.subscriber("reader", "kept/adorned", QOS_2);
    assert_adorned(&reader.receive(), "kept/adorned", "latest");
    reader.subscribe("kept/plain", QOS_2);
    assert_eq!(reader.receive(), message("kept/plain", "at most once").retained());
    reader.subscribe("kept/deleted", QOS_2);
    reader.expect_nothing();

    let mut mourner = back(broker, V5, "mourner");
    assert_adorned(&mourner.receive(), "wills/now", "gone");
    mourner.expect_nothing();
    // A clean start ends the session, and with it the delay.
    broker.client(V5, "sleeper");
    assert_eq!(mourner.receive().text(), "late");
    reader.subscribe("wills/#", QOS_1);
    assert_adorned(&reader.receive(), "wills/now", "gone");
}

fn expect_options(picky: &mut Client, source: &mut Client) {
    source.publish(message("tagged/b", "live").qos(QOS_1));
    for text in ["queued", "live"] {
        let tagged = picky.receive();
        assert_eq!(tagged.text(), text);
        assert_has(&tagged.properties, Property::SubscriptionIdentifier(70_000));
    }
    for qos in EVERY_QOS {
        source.publish(message(&format!("qos/{}", qos as u8), "capped").qos(QOS_2));
        assert_eq!(picky.receive().qos, qos);
    }
    picky.publish(message("no-local", "its own").qos(QOS_1));
    for topic in ["no-local", "as-published", "if-new", "never"] {
        source.publish(message(topic, "another's").qos(QOS_1).retained());
        let got = picky.receive();
        assert_eq!((got.text(), got.retain), ("another's", topic == "as-published"));
    }
    let retain_handling = RetainHandling::IfNew;
    picky.subscribe("if-new", SubscriptionOptions { retain_handling, ..QOS_1.into() });
    picky.expect_nothing();
}
