//! Takeover, wills, and what a session keeps between connections.

use std::collections::HashSet;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn takeover_sends_the_old_will_before_the_new_messages() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "status", QOS_1);
    for version in EVERY_VERSION {
        let will = message("status", "offline").qos(QOS_1).retained();
        let mut old = broker.accept(connect(version, "device").will(will));

        let mut new = broker.open(version);
        let online = message("status", "online").qos(QOS_1).id(1).retained();
        new.send_together([connect(version, "device").into_packet(), online.into_packet()]);

        old.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
        assert_eq!(watcher.receive().text(), "offline");
        assert_eq!(watcher.receive().text(), "online");
        assert_eq!(broker.subscriber("late", "status", QOS_0).receive().text(), "online");
        new.disconnect();
    }
}

#[test]
fn racing_takeovers_never_overlap() {
    const RACERS: usize = 8;
    const ROUNDS: usize = 50;
    let broker = Broker::with(&["runtime.workers = 4"]);
    let mut watcher = broker.subscriber("watcher", "#", QOS_0);

    let join = |number: usize| {
        let hello = connect(V5, "device").will(numbered("left", number, 8));
        let hello = if number.is_multiple_of(3) { hello } else { hello.persistent() };
        let mut client = broker.open(V5);
        client.send_together([hello.into_packet(), numbered("came", number, 8).into_packet()]);
        client.expect_accepted();
        client
    };
    let race = |racer: usize| {
        let mut current = join(racer * ROUNDS);
        for round in 1..ROUNDS {
            let next = join(racer * ROUNDS + round);
            current.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
            current = next;
        }
        current
    };
    let finalists: Vec<Client> = thread::scope(|scope| {
        let racers: Vec<_> = (0..RACERS).map(|racer| scope.spawn(move || race(racer))).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    let mut winner = broker.client(V5, "device");
    for mut finalist in finalists {
        finalist.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
    }

    let mut seen = HashSet::new();
    for _ in 0..RACERS * ROUNDS {
        let came = watcher.receive();
        assert_eq!(came.topic, "came");
        assert_eq!(watcher.receive(), numbered("left", came.number(), 8));
        assert!(seen.insert(came.number()));
    }
    watcher.expect_nothing();
    winner.expect_nothing();
}

#[test]
fn takeovers_in_mid_stream_lose_no_message() {
    const COUNT: usize = 3000;
    let broker = Broker::with(&["runtime.workers = 4"]);
    let hello = || connect(V5, "device").persistent().with(Property::ReceiveMaximum(20));
    let mut device = broker.accept(hello());
    device.subscribe("orders", QOS_1);

    thread::scope(|scope| {
        scope.spawn(|| {
            let orders = (0..COUNT).map(|number| numbered("orders", number, 8).qos(QOS_1));
            broker.client(V5, "publisher").publish_all(orders);
        });
        let mut expected = 0;
        while expected < COUNT {
            let order = device.receive();
            if order.number() != expected {
                assert!(order.number() < expected && order.dup, "{order:?} is not {expected}");
                continue;
            }
            expected += 1;
            if expected % 30 == 0 {
                device = broker.accept(hello());
            }
        }
    });
}

#[test]
fn will_goes_out_when_session_ends_first() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "status", QOS_0);
    let will = message("status", "gone").with(Property::WillDelayInterval(60));
    let device =
        broker.accept(connect(V5, "device").with(Property::SessionExpiryInterval(2)).will(will));

    let start = Instant::now();
    device.hang_up();

    assert_eq!(watcher.receive().text(), "gone");
    let waited = start.elapsed();
    assert!(waited > Duration::from_millis(1900) && waited < Duration::from_secs(60), "{waited:?}");
    assert!(!broker.accept(connect(V5, "device").persistent()).connack.session_present);
}

#[test]
fn resume_resends_the_unacknowledged_first_within_the_new_receive_maximum() {
    let broker = Broker::start();
    let hello = |window| connect(V5, "device").persistent().with(Property::ReceiveMaximum(window));
    let order = |number| numbered("orders", number, 8).qos(QOS_1);
    let mut publisher = broker.client(V5, "publisher");
    let mut device = broker.accept(hello(5));
    device.subscribe("orders", QOS_1);
    publisher.publish_all((0..7).map(order));
    let unacknowledged: Vec<_> = (0..5).map(|_| device.receive_unacknowledged()).collect();
    device.expect_nothing();
    device.hang_up();
    publisher.publish_all((7..10).map(order));

    let mut device = broker.accept(hello(2));

    assert!(device.connack.session_present);
    for first in (0..10).step_by(2) {
        let pair = [device.receive_unacknowledged(), device.receive_unacknowledged()];
        device.expect_nothing();
        for (number, received) in (first..).zip(pair) {
            match unacknowledged.get(number) {
                Some(earlier) => assert_eq!(received, earlier.clone().dup()),
                None => assert_eq!(received, order(number).id(received.packet_id)),
            }
            device.acknowledge(&received);
        }
    }
    device.expect_nothing();
}

#[test]
fn resume_continues_qos_2_from_where_it_stood() {
    for version in EVERY_VERSION {
        let broker = Broker::start();
        let mut device = broker.accept(connect(version, "device").persistent());
        device.subscribe("orders", QOS_2);
        let orders = ["received", "unanswered"].map(|text| message("orders", text).qos(QOS_2));
        broker.client(V5, "publisher").publish_all(orders);
        let received = Ack::new(device.receive_unacknowledged().packet_id);
        let unanswered = device.receive_unacknowledged();
        device.send(Packet::PubRec(received.clone()));
        device.hang_up();

        let mut device = broker.accept(connect(version, "device").persistent());

        let resent = [device.next(), device.next()];
        assert!(resent.contains(&Packet::PubRel(received)), "{resent:?}");
        assert!(resent.contains(&Packet::Publish(unanswered.dup())), "{resent:?}");
        device.expect_nothing();
    }
}

#[test]
fn qos_2_resent_on_three_connections_is_delivered_once_and_frees_its_id() {
    for version in EVERY_VERSION {
        let broker = Broker::start();
        let mut subscriber = broker.subscriber("subscriber", "payments", QOS_2);
        let hello = || connect(version, "till").persistent();
        let payment = |text| message("payments", text).qos(QOS_2).id(7);

        for attempt in 0..=3 {
            let mut till = broker.accept(hello());
            till.send(Publish { dup: attempt > 0, ..payment("first") });
            assert_eq!(till.next(), Packet::PubRec(Ack::new(7)));
            till.hang_up();
        }
        let mut till = broker.accept(hello());
        till.send(Packet::PubRel(Ack::new(7)));
        assert_eq!(till.next(), Packet::PubComp(Ack::new(7)));
        assert_eq!(subscriber.receive().text(), "first");
        subscriber.expect_nothing();

        till.send(payment("second"));
        assert_eq!(till.next(), Packet::PubRec(Ack::new(7)));
        assert_eq!(subscriber.receive().text(), "second");
    }
}

#[test]
fn offline_session_keeps_20_000_messages_by_default() {
    let broker = Broker::start();
    broker.offline_subscriber("device", "orders", QOS_1);
    let orders = (0..20_000).map(|number| numbered("orders", number, 64).qos(QOS_1));
    broker.client(V3_1_1, "publisher").publish_all(orders);

    let mut device = broker.accept(connect(V5, "device").persistent());

    device.expect_numbers(0..20_000);
    device.expect_nothing();
}

#[test]
fn publish_and_disconnect_in_one_write_delivers_the_message_and_not_the_will() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "#", QOS_2);
    for version in EVERY_VERSION {
        for qos in EVERY_QOS {
            for leaves_connack_unread in [false, true] {
                let hello = connect(version, "sensor").will(message("status", "died"));
                let reading = message("reading", "21.5").qos(qos).id(qos as u16);
                let mut packets = vec![reading.into_packet(), disconnect().into_packet()];
                let mut sensor = if leaves_connack_unread {
                    packets.insert(0, hello.into_packet());
                    broker.open(version)
                } else {
                    broker.accept(hello)
                };
                sensor.send_together(packets);
                drop(sensor);

                assert_eq!(watcher.receive().text(), "21.5");
                // A new connection gets in only after any will of the old one.
                broker.client(V5, "sensor").disconnect();
                watcher.expect_nothing();
            }
        }
    }
}

#[test]
fn silent_client_is_disconnected_and_its_will_goes_out() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "status", QOS_0);
    let start = Instant::now();
    let hello = connect(V3_1_1, "device").keep_alive(1).will(message("status", "gone"));

    broker.accept(hello).expect_end();

    assert!(start.elapsed() > Duration::from_millis(1400)); // MQTT-3.1.2-22
    assert_eq!(watcher.receive().text(), "gone");
    broker.wait_for_log(&["client=\"device\"", "keepalive timeout"]);
}
