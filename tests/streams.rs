//! Packets that do not line up with reads and writes.

use std::thread;

use crate::support::*;

/// Sizes on each side of those where a length grows a byte or a buffer may end, in no order.
fn mixed_payloads() -> Vec<Vec<u8>> {
    let edges = [8 * KIB, 16 * KIB, 64 * KIB, 256 * KIB, 2 * MIB];
    let mut sizes = vec![0, 1, 100, 100_000, 1_000_000, 5_000_000];
    sizes.extend(edges.into_iter().flat_map(|edge| [edge - 12, edge - 1, edge, edge + 1]));
    fastrand::Rng::with_seed(1).shuffle(&mut sizes);
    (0..).zip(sizes).map(|(seed, size)| noise(seed, size)).collect()
}

#[track_caller]
fn expect_payloads(reader: &mut Client, payloads: &[Vec<u8>]) {
    for payload in payloads {
        let received = reader.receive().payload;
        assert!(received == payload, "{} bytes came for {}", received.len(), payload.len());
    }
    reader.expect_nothing();
}

#[test]
fn large_payloads_arrive_intact_at_readers_that_fall_behind() {
    let payloads = mixed_payloads();
    let broker = Broker::start();
    let mut readers = [(V3_1, QOS_2), (V3_1_1, QOS_1), (V5, QOS_0)].map(|(version, qos)| {
        let mut reader = broker.client(version, &format!("reader-{version}"));
        reader.subscribe("file", qos);
        reader.read_in_sips_of(1021);
        reader
    });

    let files = payloads.iter().map(|payload| message("file", payload).qos(QOS_2));
    broker.client(V5, "publisher").publish_all(files);

    for reader in &mut readers {
        expect_payloads(reader, &payloads);
    }
}

#[test]
fn payloads_larger_than_the_queue_arrive_intact_at_a_slow_reader() {
    let payloads = mixed_payloads();
    let broker = Broker::with(&["queue.max_memory = '128KiB'"]);
    let mut reader = broker.subscriber("reader", "file", QOS_1);
    reader.read_in_sips_of(251);

    thread::scope(|scope| {
        let files = payloads.iter().map(|payload| message("file", payload).qos(QOS_1));
        scope.spawn(|| broker.client(V3_1_1, "publisher").publish_all(files));
        expect_payloads(&mut reader, &payloads);
    });
}

#[test]
fn conversation_sent_a_byte_at_a_time_is_understood() {
    // With one worker, a round trip of another client lets the broker read each byte alone.
    let broker = Broker::with(&["runtime.workers = 1", "limits.connect_timeout = '1m'"]);
    let mut metronome = broker.client(V5, "metronome");
    for version in EVERY_VERSION {
        let mut client = broker.open(version);
        let mut trickle = |client: &mut Client, packet: Packet| {
            for byte in encode(version, packet) {
                client.send_bytes(&[byte]);
                metronome.ping();
            }
        };
        let long = message("echo", noise(1, 200));

        trickle(&mut client, connect(version, "slow").will(message("w", "gone")).into_packet());
        client.expect_accepted();
        trickle(&mut client, subscription("echo", QOS_0).into_packet());
        assert!(matches!(client.next(), Packet::SubAck(_)));
        trickle(&mut client, long.clone().qos(QOS_2).id(9).into_packet());
        assert_eq!(client.reply(), Packet::PubRec(Ack::new(9)));
        trickle(&mut client, Packet::PubRel(Ack::new(9)));
        assert_eq!(client.reply(), Packet::PubComp(Ack::new(9)));
        assert_eq!(client.receive(), long);
        trickle(&mut client, disconnect().into_packet());
        client.expect_end();
    }
}

#[test]
fn stream_cut_at_random_places_is_understood() {
    let broker = Broker::with(&["runtime.workers = 1"]);
    let mut subscriber = broker.subscriber("subscriber", "data", QOS_0);
    let mut publisher = broker.client(V5, "publisher");
    let mut random = fastrand::Rng::with_seed(2);
    let messages: Vec<Publish> =
        (0..1000).map(|seed| message("data", noise(seed, random.usize(..300)))).collect();
    let stream: Vec<u8> = messages.iter().flat_map(|each| encode(V5, each.clone())).collect();

    let mut rest = stream.as_slice();
    while !rest.is_empty() {
        let length = random.usize(1..500).min(rest.len());
        publisher.send_bytes(rest.split_off(..length).unwrap());
        subscriber.ping();
    }

    for sent in messages {
        assert_eq!(subscriber.receive(), sent);
    }
}
