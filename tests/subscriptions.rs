//! Filters, retained messages and shared groups.

use crate::support::*;

#[test]
fn overlapping_filters_give_one_copy_at_the_highest_qos_with_every_identifier() {
    let broker = Broker::start();
    let mut subscriber = broker.client(V5, "subscriber");
    let filters = [("a/#", QOS_0), ("a/+", QOS_2), ("a/b", QOS_1), ("a/c", QOS_1)];
    for (identifier, (filter, qos)) in (1..).zip(filters) {
        let request = subscription(filter, qos).with(Property::SubscriptionIdentifier(identifier));
        assert_eq!(subscriber.try_subscribe(request), ReasonCode::granted(qos));
    }

    broker.client(V5, "publisher").publish(message("a/b", "once").qos(QOS_2));

    let copy = subscriber.receive();
    assert_eq!((copy.qos, copy.properties.iter().count()), (QOS_2, 3));
    for identifier in 1..=3 {
        assert_has(&copy.properties, Property::SubscriptionIdentifier(identifier));
    }
    subscriber.expect_nothing();
}

#[test]
fn leading_wildcard_does_not_match_dollar_topics() {
    let broker = Broker::start();
    let mut everything = broker.subscriber("everything", "#", QOS_0);
    let mut named = broker.subscriber("named", "$app/#", QOS_0);

    broker.client(V5, "publisher").publish(message("$app/state", "on"));

    assert_eq!(named.receive().text(), "on");
    everything.expect_nothing(); // MQTT-4.7.2-1
}

#[test]
fn clients_cannot_publish_under_sys() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "$SYS/fake", QOS_1);
    let fake = message("$SYS/fake", "0").qos(QOS_1);

    assert_eq!(broker.client(V5, "new").try_publish(fake.clone()), ReasonCode::NOT_AUTHORIZED);
    broker.client(V3_1_1, "old").publish(fake);

    watcher.expect_nothing();
    broker.wait_for_log(&["client=\"old\"", "cannot publish under $SYS/"]);
}

#[test]
fn wildcard_subscriber_gets_20_000_retained_messages_through_a_tiny_queue() {
    const COUNT: usize = 20_000;
    let broker = Broker::with(&["queue.max_memory = '16KiB'", "queue.when_full = 'drop-oldest'"]);
    let state = |number| numbered(&format!("state/{number}"), number, 300).qos(QOS_1).retained();
    let mut publisher = broker.client(V5, "publisher");
    publisher.publish_all((0..COUNT).map(state));

    for qos in [QOS_0, QOS_1] {
        let mut subscriber = broker.subscriber("subscriber", "state/#", qos);
        publisher.ping();
        let mut received: Vec<Publish> = (0..COUNT).map(|_| subscriber.receive()).collect();
        subscriber.expect_nothing();

        received.sort_by_cached_key(Publish::number);
        for (number, retained) in received.into_iter().enumerate() {
            assert_eq!(retained.id(0), state(number).qos(qos));
        }
    }
}

#[test]
fn retained_message_of_3_mb_works_by_default() {
    let broker = Broker::start();
    let firmware = noise(1, 3_000_000);
    broker.client(V3_1_1, "vendor").publish(message("firmware", &firmware).qos(QOS_1).retained());

    for version in EVERY_VERSION {
        let mut device = broker.client(version, &format!("device-{version}"));
        device.subscribe("firmware", QOS_1);
        let received = device.receive();
        assert!(received.retain && received.payload == firmware);
    }
}

fn jobs(numbers: std::ops::Range<usize>) -> impl Iterator<Item = Publish> {
    numbers.map(|number| numbered("jobs", number, 8).qos(QOS_1))
}

#[test]
fn shared_group_splits_messages_among_members_of_every_version() {
    let broker = Broker::start();
    let mut members = EVERY_VERSION.map(|version| broker.client(version, &format!("w{version}")));
    for member in &mut members {
        member.subscribe("$share/workers/jobs", QOS_1);
    }
    let mut outsider = broker.subscriber("outsider", "jobs", QOS_1);

    broker.client(V5, "publisher").publish_all(jobs(0..30));

    let shares = members.each_mut().map(Client::receive_all);
    assert!(shares.iter().all(|share| !share.is_empty()));
    let mut numbers: Vec<usize> = shares.iter().flatten().map(Publish::number).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..30));
    outsider.expect_numbers(0..30);
}

#[test]
fn shared_group_feeds_connected_members_before_offline_ones() {
    let broker = Broker::start();
    broker.offline_subscriber("away", "$share/workers/jobs", QOS_1);
    let mut present = broker.accept(connect(V5, "present").with(Property::ReceiveMaximum(1)));
    present.subscribe("$share/workers/jobs", QOS_1);

    broker.client(V5, "publisher").publish_all(jobs(0..20));

    present.expect_numbers(0..20);
    broker.accept(connect(V5, "away").persistent()).expect_nothing();
}

#[test]
fn unsent_and_unacknowledged_messages_of_an_ended_member_go_to_another() {
    for session_expiry in [0, 1] {
        let broker = Broker::start();
        let hello = connect(V5, "leaver")
            .with(Property::ReceiveMaximum(3))
            .with(Property::SessionExpiryInterval(session_expiry));
        let mut leaver = broker.accept(hello);
        leaver.subscribe("$share/workers/jobs", QOS_1);
        broker.client(V5, "publisher").publish_all(jobs(0..10));
        leaver.expect_numbers([0]);
        let mut heir = broker.subscriber("heir", "$share/workers/jobs", QOS_1);

        leaver.hang_up();

        let mut numbers: Vec<usize> = (1..10).map(|_| heir.receive().number()).collect();
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(1..10));
        heir.expect_nothing();
    }
}
