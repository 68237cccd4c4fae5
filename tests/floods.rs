//! Clients whose acknowledgements are stuck behind their own publishes must not deadlock.

use std::thread;

use crate::support::*;

/// More than the default Receive Maximum, and more bytes than the broker reads at once.
const COUNT: usize = 3000;
const SIZE: usize = KIB;

fn broker() -> Broker {
    Broker::with(&["queue.max_memory = '32KiB'", "runtime.workers = 2"])
}

/// Publishes `COUNT` messages as fast as it may, while it receives as many in order.
///
/// A 5.0 client keeps to the broker's Receive Maximum. An older one has no window, so all of its
/// messages are on their way before its first acknowledgement.
fn flood(mut client: Client, topic: &str, qos: QoS) {
    let window = property!(client.connack.properties, ReceiveMaximum).map_or(COUNT, usize::from);
    let mut unsent = (0..COUNT).map(|n| numbered(topic, n, SIZE).qos(qos).id(n as u16 + 1));
    client.write_in_background();
    client.send_together(unsent.by_ref().take(window));

    let (mut published, mut received, mut unreleased) = (0, 0, 0);
    while published < COUNT || received < COUNT || unreleased > 0 {
        match client.next() {
            Packet::Publish(message) => {
                assert_eq!((message.number(), message.qos), (received, qos));
                received += 1;
                unreleased += usize::from(qos == QOS_2);
                let ack = Ack::new(message.packet_id);
                client.send(if qos == QOS_1 { Packet::PubAck(ack) } else { Packet::PubRec(ack) });
            }
            Packet::PubRel(ack) => {
                unreleased -= 1;
                client.send(Packet::PubComp(Ack::new(ack.packet_id)));
            }
            Packet::PubRec(ack) => client.send(Packet::PubRel(Ack::new(ack.packet_id))),
            Packet::PubAck(ack) | Packet::PubComp(ack) => {
                published += 1;
                assert_eq!(ack, Ack::new(published as u16));
                client.send_together(unsent.next());
            }
            other => unexpected(&format!("more than {published} out and {received} in"), &other),
        }
    }
    client.expect_nothing();
}

fn flood_each_other(version: Version, qos: QoS) {
    let broker = broker();
    let [left, right] = ["left", "right"].map(|name| {
        let mut client = broker.client(version, name);
        client.subscribe(name, qos);
        client
    });
    thread::scope(|scope| {
        scope.spawn(|| flood(left, "right", qos));
        flood(right, "left", qos);
    });
}

fn flood_itself(version: Version, qos: QoS) {
    let broker = broker();
    let mut client = broker.client(version, "echo");
    client.subscribe("echo", qos);
    flood(client, "echo", qos);
}

#[test]
fn clients_with_a_window_flood_each_other_at_qos_1() {
    flood_each_other(V5, QOS_1);
}

#[test]
fn clients_with_a_window_flood_each_other_at_qos_2() {
    flood_each_other(V5, QOS_2);
}

#[test]
fn clients_without_a_window_flood_each_other_at_qos_1() {
    flood_each_other(V3_1_1, QOS_1);
}

#[test]
fn clients_without_a_window_flood_each_other_at_qos_2() {
    flood_each_other(V3_1_1, QOS_2);
}

#[test]
fn client_with_a_window_floods_itself_at_qos_1() {
    flood_itself(V5, QOS_1);
}

#[test]
fn client_with_a_window_floods_itself_at_qos_2() {
    flood_itself(V5, QOS_2);
}

#[test]
fn client_without_a_window_floods_itself_at_qos_1() {
    flood_itself(V3_1_1, QOS_1);
}

#[test]
fn client_without_a_window_floods_itself_at_qos_2() {
    flood_itself(V3_1_1, QOS_2);
}
