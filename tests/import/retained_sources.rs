//! `caddis import retained`, from brokers that drop what does not fit their queues.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use bytes::BytesMut;
use caddis_codec::{Codec, ConnAck, SubAck, Subscribe, topic};
use tokio_util::codec::Decoder;

use super::retained::{copy, retained_in};
use super::*;
use crate::real_clients::start_mosquitto;

const TOPICS: usize = 60;

/// A 3.1.1 broker with `TOPICS` retained messages, and a live one before each reply.
#[derive(Clone, Copy)]
struct OldBroker {
    /// How many messages one SUBSCRIBE brings at QoS 0, and at a higher one.
    queue: [usize; 2],
    /// Sends a message once, however many filters match it.
    merges_filters: bool,
    /// This one is listed, but gone when it is asked for at a higher QoS.
    expiring: &'static str,
    /// Leaves out one message in the middle, another on each connection.
    has_gaps: bool,
    connections: usize,
}

const ROOMY: OldBroker = OldBroker {
    queue: [usize::MAX; 2],
    merges_filters: false,
    expiring: "",
    has_gaps: false,
    connections: 0,
};

impl OldBroker {
    fn start(self) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            for (connections, stream) in listener.incoming().enumerate() {
                let _ = Self { connections, ..self }.serve(stream.unwrap());
            }
        });
        address
    }

    fn serve(self, mut stream: TcpStream) -> std::io::Result<()> {
        let (mut codec, mut input, mut chunk) = (Codec::new(V3_1_1), BytesMut::new(), [0; 4096]);
        loop {
            let live = Packet::Publish(message("live", "x"));
            let replies = match codec.decode(&mut input).unwrap() {
                Some(Packet::Connect(connect)) if connect.version == V5 => {
                    return stream.write_all(&hex("20 02 00 01"));
                }
                Some(Packet::Connect(_)) => vec![Packet::ConnAck(ConnAck::default())],
                Some(Packet::Subscribe(subscribe)) => {
                    [vec![live], self.answer(&subscribe)].concat()
                }
                Some(Packet::PingReq) => vec![live, Packet::PingResp],
                Some(_) => continue,
                None => match stream.read(&mut chunk)? {
                    0 => return Ok(()),
                    length => {
                        input.extend_from_slice(&chunk[..length]);
                        continue;
                    }
                },
            };
            stream.write_all(
                &replies.into_iter().flat_map(|reply| encode(V3_1_1, reply)).collect::<Vec<_>>(),
            )?;
        }
    }

    fn answer(self, subscribe: &Subscribe) -> Vec<Packet> {
        let qos = subscribe.filters[0].1.qos.min(QOS_1);
        let mut topics = Vec::new();
        for (filter, _) in &subscribe.filters {
            for name in
                (0..TOPICS).map(|n| format!("t/{n}")).filter(|name| topic::matches(filter, name))
            {
                let is_left_out = (self.merges_filters && topics.contains(&name))
                    || (qos != QOS_0 && name == self.expiring);
                topics.extend((!is_left_out).then_some(name));
            }
        }
        if self.has_gaps && qos == QOS_0 && topics.len() >= TOPICS {
            topics.remove(1 + self.connections);
        }
        let messages = topics.iter().zip(1..).take(self.queue[qos as usize]);
        let messages =
            messages.map(|(name, id)| message(name, "x").qos(qos).id(id * qos as u16).retained());
        let reasons = vec![ReasonCode::granted(qos); subscribe.filters.len()];
        let ack =
            Packet::SubAck(SubAck { packet_id: subscribe.packet_id, reasons, ..SubAck::default() });
        [ack].into_iter().chain(messages.map(Packet::Publish)).collect()
    }
}

#[test]
fn short_queue_of_an_older_broker_loses_nothing_and_live_messages_are_ignored() {
    let new = Broker::start();
    let old = OldBroker { queue: [usize::MAX, 25], ..ROOMY }.start();

    assert_eq!(copy(old, &new).run().success(), "copied 60 of 60 retained messages\n");

    assert!(retained_in(&new).iter().all(|got| got.topic.starts_with("t/") && got.qos == QOS_1));
}

#[test]
fn listing_that_lacks_its_end_or_its_middle_is_a_failure() {
    for old in [OldBroker { queue: [25; 2], ..ROOMY }, OldBroker { has_gaps: true, ..ROOMY }] {
        let outcome = copy(old.start(), &Broker::start()).run();
        assert_eq!(outcome.status, Some(1));
        assert_mentions(&outcome.stderr, &["the copy is not whole", "max_queued_messages 0"]);
    }
}

#[test]
fn listing_that_cannot_be_checked_is_said_to_be_so() {
    let outcome = copy(OldBroker { merges_filters: true, ..ROOMY }.start(), &Broker::start()).run();
    assert_mentions(&outcome.stderr, &["no way to tell"]);
    assert_eq!(outcome.success(), "copied 60 of 60 retained messages\n");
}

#[test]
fn message_that_expires_meanwhile_is_named() {
    let outcome = copy(OldBroker { expiring: "t/7", ..ROOMY }.start(), &Broker::start()).run();
    assert_mentions(&outcome.stderr, &["\"t/7\" was cleared or expired"]);
    assert_eq!(outcome.success(), "copied 59 of 60 retained messages, 1 no longer retained\n");
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn fifty_thousand_messages_come_whole_from_mosquitto() {
    const COUNT: usize = 50_000;
    let (files, new) = (ConfigFile::new(""), Broker::start());
    let (_mosquitto, old) = start_mosquitto(&files, "allow_anonymous true");
    let each =
        |n: usize| numbered(&format!("site/{n:05}/state"), n, 200).qos(EVERY_QOS[n % 3]).retained();
    let mut writer = Client::open(old, V3_1_1);
    writer.send(connect(V3_1_1, "writer"));
    writer.expect_accepted();
    writer.publish_all((0..COUNT).map(each).filter(|message| message.qos != QOS_2));
    // Mosquitto takes just 20 unreleased messages, so each is released at once.
    for message in (0..COUNT).map(each).filter(|message| message.qos == QOS_2) {
        writer.send_together([Packet::Publish(message.id(1)), Packet::PubRel(Ack::new(1))]);
    }
    for _ in 0..COUNT / 3 {
        assert_eq!(
            [writer.next(), writer.next()],
            [Packet::PubRec(Ack::new(1)), Packet::PubComp(Ack::new(1))]
        );
    }

    assert_eq!(copy(old, &new).run().success(), "copied 50000 of 50000 retained messages\n");

    let mut reader = new.subscriber("reader", "#", QOS_2);
    for n in 0..COUNT {
        assert_eq!(reader.receive().id(0), each(n));
    }
}
