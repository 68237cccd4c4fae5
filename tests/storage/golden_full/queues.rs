//! Backlogs, shared bodies and shared groups.

use caddis_codec::SubscriptionOptions;

use super::*;

const BACKLOG: usize = 1000;
/// Past the first segment, and in the middle of another.
const TAKEN: usize = 200;
const JOBS: usize = 8;
const CREW: &str = "$share/crew/jobs";

/// One of them is larger than a segment.
fn reading(number: usize) -> Publish {
    let mut payload = format!("{number} ").into_bytes();
    payload.extend(noise(number as u64, if number == 700 { 40 * KIB } else { 200 }));
    message("readings", payload).qos(QOS_1)
}

pub(super) fn leave_backlog(broker: &Broker) -> Client {
    leave_subscribed(broker, V5, "historian", "readings", QOS_1);
    let mut source = broker.client(V5, "source");
    source.publish_all((0..BACKLOG - 20).map(reading));
    (BACKLOG - 20..BACKLOG).for_each(|number| source.publish(reading(number)));

    // The first stays in flight, and so holds a segment that the queue has got past.
    let mut historian = narrow(broker, "historian", 2);
    let first = historian.receive_unacknowledged();
    for number in 1..TAKEN {
        assert_eq!(historian.receive().id(0), reading(number));
    }
    note(broker, "backlog", [first.packet_id, historian.receive_unacknowledged().packet_id]);
    historian
}

pub(super) fn expect_backlog(broker: &Broker) {
    let ids = noted(broker, "backlog");
    let mut historian = back(broker, V5, "historian");
    assert_eq!(historian.receive(), reading(0).id(ids[0]).dup());
    assert_eq!(historian.receive(), reading(TAKEN).id(ids[1]).dup());
    for number in TAKEN + 1..BACKLOG {
        assert_eq!(historian.receive().id(0), reading(number));
    }
    historian.expect_nothing();
}

fn image(topic: &str, seed: u64) -> Publish {
    message(topic, noise(seed, 6 * KIB)).qos(QOS_1)
}

/// Of four queues one has consumed it, one has it in flight, and two have yet to send it.
pub(super) fn leave_shared_body(broker: &Broker) -> Client {
    for client_id in ["done", "busy", "away-1", "away-2"] {
        leave_subscribed(broker, V5, client_id, "image", QOS_1);
    }
    publish(broker, image("image", 1));
    let mut done = back(broker, V5, "done");
    assert_eq!(done.receive().id(0), image("image", 1));
    done.disconnect();
    let mut busy = back(broker, V5, "busy");
    note(broker, "image", [busy.receive_unacknowledged().packet_id]);
    busy
}

pub(super) fn expect_shared_body(broker: &Broker) {
    back(broker, V5, "done").expect_nothing();
    let resent = image("image", 1).id(noted(broker, "image")[0]).dup();
    let mut busy = back(broker, V5, "busy");
    assert_eq!(busy.receive(), resent);
    busy.expect_nothing();
    for client_id in ["away-1", "away-2"] {
        // If its uses were miscounted, this is where the body would go.
        save(broker);
        let mut away = back(broker, V5, client_id);
        assert_eq!(away.receive().id(0), image("image", 1));
        away.expect_nothing();
    }
}

/// New sessions and a new shared body, which must not take the keys of old ones.
pub(super) fn add_newcomers(broker: &Broker) {
    for client_id in ["new-1", "new-2"] {
        leave_subscribed(broker, V5, client_id, "new-image", QOS_1);
    }
    publish(broker, image("new-image", 2));
}

pub(super) fn expect_newcomers(broker: &Broker) {
    for client_id in ["new-1", "new-2"] {
        let mut newcomer = back(broker, V5, client_id);
        assert_eq!(newcomer.receive().id(0), image("new-image", 2));
        newcomer.expect_nothing();
    }
}

fn job(number: usize) -> Publish {
    numbered("jobs", number, 8).qos(QOS_1)
}

/// Two members with a job in flight each, one that is offline, and the other jobs waiting.
pub(super) fn leave_group(broker: &Broker) -> [Client; 2] {
    let mut relief = broker.accept(lasting(V5, "relief"));
    let tagged = subscription(CREW, QOS_1).with(Property::SubscriptionIdentifier(7));
    assert!(!relief.try_subscribe(tagged).is_failure());
    relief.disconnect();

    let members = [(0, "stayer"), (1, "quitter")].map(|(number, client_id)| {
        let mut member = narrow(broker, client_id, 1);
        member.subscribe(CREW, QOS_1);
        publish(broker, job(number));
        let taken = member.receive_unacknowledged();
        assert_eq!(taken.number(), number);
        note(broker, client_id, [taken.packet_id]);
        member
    });
    broker.client(V5, "source").publish_all((2..JOBS).map(job));
    members
}

pub(super) fn expect_group(broker: &Broker) {
    // The job of a session that ends goes back to its group.
    broker.client(V5, "quitter").disconnect();
    let mut relief = back(broker, V5, "relief");
    let mut jobs: Vec<_> = (1..JOBS).map(|_| relief.receive()).collect();
    jobs.iter().for_each(|job| assert_has(&job.properties, Property::SubscriptionIdentifier(7)));
    jobs.sort_by_key(Publish::number);
    assert_eq!(Vec::from_iter(jobs.iter().map(Publish::number)), Vec::from_iter(1..JOBS));
    relief.expect_nothing();
    relief.disconnect();

    let resent = job(0).id(noted(broker, "stayer")[0]).dup();
    let mut stayer = back(broker, V5, "stayer");
    assert_eq!(stayer.receive(), resent);
    publish(broker, job(JOBS));
    stayer.expect_numbers([JOBS]);
    stayer.expect_nothing();
}

/// An entry whose QoS is not its message's, with the retain flag and two identifiers.
pub(super) fn leave_terms(broker: &Broker) {
    let mut client = broker.accept(lasting(V5, "overlapper"));
    let options = SubscriptionOptions { retain_as_published: true, ..QOS_1.into() };
    for (filter, identifier) in [("terms/+", 1), ("terms/#", 268_435_455)] {
        let tagged =
            subscription(filter, options).with(Property::SubscriptionIdentifier(identifier));
        assert!(!client.try_subscribe(tagged).is_failure());
    }
    client.disconnect();
    publish(broker, message("terms/a", "both").qos(QOS_2).retained());
}

pub(super) fn expect_terms(broker: &Broker) {
    let mut client = back(broker, V5, "overlapper");
    let got = client.receive();
    assert_eq!((got.text(), got.qos, got.retain), ("both", QOS_1, true));
    assert_has(&got.properties, Property::SubscriptionIdentifier(1));
    assert_has(&got.properties, Property::SubscriptionIdentifier(268_435_455));
    client.expect_nothing();
}
