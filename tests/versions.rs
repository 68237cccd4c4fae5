//! MQTT 3.1, 3.1.1 and 5.0 on one port.

use crate::support::*;

#[test]
fn every_version_reaches_every_other_at_the_lower_qos() {
    let broker = Broker::start();
    let mut subscribers = Vec::new();
    for version in EVERY_VERSION {
        for granted in EVERY_QOS {
            let mut subscriber = broker.client(version, &format!("in-{version}-{granted}"));
            subscriber.subscribe("plant/+/air", granted);
            subscribers.push((subscriber, granted));
        }
    }

    for version in EVERY_VERSION {
        let mut publisher = broker.client(version, &format!("out-{version}"));
        for qos in EVERY_QOS {
            let sent = message("plant/7/air", format!("from {version} at {qos}"));
            publisher.publish(sent.clone().qos(qos));
            for (subscriber, granted) in &mut subscribers {
                assert_eq!(subscriber.receive().id(0), sent.clone().qos(qos.min(*granted)));
                subscriber.expect_nothing();
            }
        }
    }
}

#[test]
fn older_subscriber_gets_the_payload_without_the_properties() {
    let broker = Broker::start();
    let mut subscriber = broker.client(V3_1_1, "old");
    subscriber.subscribe("air", QOS_0);

    broker.client(V5, "new").publish(message("air", "21").with(Property::ContentType("text")));

    assert_eq!(subscriber.receive(), message("air", "21"));
}

#[test]
fn retained_message_is_kept_and_cleared_across_versions() {
    let broker = Broker::start();
    for from in EVERY_VERSION {
        let mut publisher = broker.client(from, &format!("out-{from}"));
        let state = message("door", format!("opened by {from}")).qos(QOS_1).retained();
        publisher.publish(state.clone());
        for to in EVERY_VERSION {
            let mut subscriber = broker.client(to, &format!("in-{from}-{to}"));
            subscriber.subscribe("door", QOS_2);
            assert_eq!(subscriber.receive().id(0), state);
        }

        publisher.publish(message("door", "").retained());
        broker.subscriber(&format!("late-{from}"), "door", QOS_2).expect_nothing();
    }
}

#[test]
fn will_of_every_version_goes_out_on_a_hang_up() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "status", QOS_2);
    for version in EVERY_VERSION {
        for qos in EVERY_QOS {
            let will = message("status", format!("{version} is gone")).qos(qos);
            drop(broker.accept(connect(version, "device").will(will.clone())));
            assert_eq!(watcher.receive().id(0), will);
        }
    }
}

#[test]
fn session_is_resumed_in_another_version() {
    let broker = Broker::start();
    let mut publisher = broker.client(V5, "publisher");
    broker.offline_subscriber("device", "orders", QOS_2);

    for version in EVERY_VERSION {
        publisher.publish(message("orders", format!("for {version}")).qos(QOS_2));
        let mut device = broker.accept(connect(version, "device").persistent());
        // MQTT 3.1 has no such flag.
        assert_eq!(device.connack.session_present, version != V3_1);
        assert_eq!(device.receive().text(), format!("for {version}"));
        device.disconnect();
    }
}

#[test]
fn unsubscribing_stops_messages_in_every_version() {
    let broker = Broker::start();
    for version in EVERY_VERSION {
        let mut client = broker.client(version, &format!("client-{version}"));
        client.subscribe("news", QOS_1);
        client.publish(message("news", "first"));
        assert_eq!(client.receive().text(), "first");

        client.unsubscribe("news");
        client.publish(message("news", "second"));
        client.expect_nothing();
    }
}
