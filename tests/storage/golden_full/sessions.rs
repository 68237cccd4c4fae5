//! Users, retained messages and their replays, and deadlines.

use caddis_codec::{Connect, SubscriptionOptions};

use super::*;

const SHELF: usize = 40;
/// The one on the shelf that the browser itself published.
const OWN: usize = 30;

fn as_user(name: &str, client_id: &str) -> Connect {
    lasting(V5, client_id).login(name, &format!("{name}-pw"))
}

pub(super) fn leave_claimed_user(broker: &Broker) {
    broker.accept(as_user("ada", "claimed")).disconnect();
}

pub(super) fn leave_proven_user(broker: &Broker) {
    broker.accept(as_user("ada", "proven")).disconnect();
    broker.accept(lasting(V5, "nameless")).disconnect();
}

pub(super) fn expect_users(broker: &Broker) {
    let user_of = |client_id| {
        broker.api().get(&format!("/api/v1/clients/{client_id}")).expect(200)["user"].take()
    };
    assert_eq!(
        ["proven", "claimed", "nameless"].map(user_of),
        [json!("ada"), json!("ada"), Value::Null]
    );
    for hello in [as_user("bob", "proven"), lasting(V5, "proven"), connect(V5, "proven")] {
        let mut intruder = broker.open(V5);
        intruder.send(hello);
        intruder.expect_refused(ReasonCode::NOT_AUTHORIZED);
    }
    // Only a name that was proved protects a session.
    for (name, client_id) in [("ada", "proven"), ("bob", "claimed"), ("bob", "nameless")] {
        assert!(broker.accept(as_user(name, client_id)).connack.session_present, "{client_id}");
    }
}

fn no_local() -> SubscriptionOptions {
    SubscriptionOptions { no_local: true, ..QOS_1.into() }
}

pub(super) fn leave_retained(broker: &Broker) {
    broker.client(V5, "author").publish(message("signed/own", "own").qos(QOS_1).retained());
    let unsigned = json!({"topic": "signed/api", "payload": "api", "qos": 1, "retain": true});
    broker.api().post("/api/v1/publish", unsigned).expect(204);
}

pub(super) fn expect_retained(broker: &Broker) {
    for (client_id, wanted) in [("author", &["api"][..]), ("stranger", &["api", "own"])] {
        let mut reader = broker.client(V5, client_id);
        reader.subscribe("signed/#", no_local());
        let mut got: Vec<_> = wanted.iter().map(|_| reader.receive().text().to_owned()).collect();
        got.sort();
        assert_eq!(got, wanted);
        reader.expect_nothing();
    }
}

fn shelved(number: usize) -> Publish {
    numbered(&format!("shelf/{number:02}"), number, 8).qos(QOS_1).retained()
}

/// A subscriber that has taken five retained messages, and has two more in flight.
pub(super) fn leave_replay(broker: &Broker) -> Client {
    broker.client(V5, "source").publish_all((0..SHELF).map(shelved));
    let mut browser = narrow(broker, "browser", 2);
    browser.publish(shelved(OWN));
    let tagged = subscription("shelf/#", no_local()).with(Property::SubscriptionIdentifier(9));
    assert!(!browser.try_subscribe(tagged).is_failure());
    let mut seen: Vec<_> = (0..5).map(|_| browser.receive().number()).collect();
    seen.extend([(); 2].map(|()| browser.receive_unacknowledged().number()));
    note(broker, "replay", seen);
    browser
}

pub(super) fn expect_replay(broker: &Broker) {
    let seen: Vec<usize> = noted(broker, "replay").into_iter().map(usize::from).collect();
    let mut browser = back(broker, V5, "browser");
    let mut receive = |dup| {
        let got = browser.receive();
        assert_eq!((got.retain, got.dup), (true, dup), "{got:?}");
        assert_has(&got.properties, Property::SubscriptionIdentifier(9));
        got.number()
    };
    assert_eq!([receive(true), receive(true)], seen[5..]);
    let owed: Vec<_> = (0..SHELF).filter(|each| *each != OWN && !seen.contains(each)).collect();
    let mut rest: Vec<_> = owed.iter().map(|_| receive(false)).collect();
    rest.sort();
    assert_eq!(rest, owed);
    browser.expect_nothing();
}

fn expiring(client_id: &str, seconds: u32) -> Connect {
    connect(V5, client_id).with(Property::SessionExpiryInterval(seconds))
}

/// Those of one second pass while no broker runs, or soon after.
pub(super) fn leave_deadlines(broker: &Broker) {
    broker.accept(expiring("immortal", u32::MAX)).disconnect();
    leave_subscribed(broker, V5, "patient", "timed/#", QOS_1);
    let mut source = broker.client(V5, "source");
    source.publish(message("timed/lasting", "lasting").qos(QOS_1));
    let brief = message("timed/brief", "brief").qos(QOS_1).retained();
    source.publish(brief.with(Property::MessageExpiryInterval(1)));
    let will = message("timed/will", "will").qos(QOS_1).with(Property::WillDelayInterval(1));
    broker.accept(lasting(V5, "testator").will(will)).hang_up();
    broker.accept(expiring("mayfly", 1)).disconnect();
}

pub(super) fn expect_deadlines(broker: &Broker) {
    broker.outwait_keep_alive(1);
    assert!(!broker.accept(lasting(V5, "mayfly")).connack.session_present);
    broker.subscriber("", "timed/brief", QOS_1).expect_nothing();

    let left = &broker.api().get("/api/v1/clients/patient").expect(200)["expires_in_seconds"];
    assert!((u64::from(AGES / 4)..u64::from(AGES)).contains(&left.as_u64().unwrap()), "{left}");
    let immortal = broker.api().get("/api/v1/clients/immortal").expect(200);
    assert_eq!(
        (&immortal["state"], &immortal["expires_in_seconds"]),
        (&json!("offline"), &Value::Null)
    );

    let mut patient = back(broker, V5, "patient");
    assert_eq!([patient.receive().text(), patient.receive().text()], ["lasting", "will"]);
    patient.expect_nothing();
}
