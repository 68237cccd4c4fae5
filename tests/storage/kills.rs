//! `kill -9` under load, with clients that keep their half of the protocol across it.
//!
//! `CADDIS_TEST_KILLS` sets the number of kills, and `CADDIS_TEST_SEED` the seed that places them.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicI64, Ordering};
use std::{env, thread};

use caddis_codec::Connect;
use rustix::process::Signal;

use super::*;

const WINDOW: usize = 24;
/// So few that a packet identifier which the broker wrongly remembers soon swallows a message.
const PACKET_IDS: usize = 32;
const PUBLISHERS: usize = 4;
const END: &str = "load/end";

/// Kills the broker once the clients have heard so many acknowledgements from it.
struct Fuse<'a> {
    broker: &'a Broker,
    left: AtomicI64,
}

impl Fuse<'_> {
    fn burn(&self) {
        if self.left.fetch_sub(1, Ordering::Relaxed) == 1 {
            self.broker.process.signal(Signal::KILL);
        }
    }

    #[track_caller]
    fn assert_blown(&self) {
        assert!(self.left.load(Ordering::Relaxed) <= 0, "a connection ended before the kill");
    }
}

/// False if the broker died first.
fn rejoin(client: &mut Client, hello: Connect) -> bool {
    client.send(hello);
    match client.next_or_cut() {
        Some(Packet::ConnAck(connack)) if connack.session_present => true,
        Some(other) => unexpected("its session", &other),
        None => false,
    }
}

struct Publisher {
    index: usize,
    version: Version,
    qos: QoS,
    retains: bool,
    sent: usize,
    /// Every message below this number has had its PUBACK or PUBREC.
    acknowledged: usize,
    /// Every message below this number has had its PUBACK or PUBCOMP.
    completed: usize,
}

fn id_of(number: usize) -> u16 {
    (number % PACKET_IDS + 1) as u16
}

impl Publisher {
    fn hello(&self) -> Connect {
        connect(self.version, &format!("publisher-{}", self.index)).persistent()
    }

    fn message(&self, number: usize) -> Publish {
        let size = if number.is_multiple_of(50) { 5 * KIB } else { 16 + number % 200 };
        let message = numbered(&format!("load/{}", self.index), number, size);
        Publish { retain: self.retains, ..message.qos(self.qos).id(id_of(number)) }
    }

    /// Publishes until the kill. With no fuse, it only finishes what it has begun.
    fn run(&mut self, mut client: Client, fuse: Option<&Fuse>) {
        if !rejoin(&mut client, self.hello()) {
            return fuse.unwrap().assert_blown();
        }
        let resent = self.completed..self.acknowledged;
        client.send_together(resent.clone().map(|number| Packet::PubRel(Ack::new(id_of(number)))));
        client.send_together((self.acknowledged..self.sent).map(|each| self.message(each).dup()));
        while fuse.is_some() || self.completed < self.sent {
            while fuse.is_some() && self.sent < self.completed + WINDOW {
                client.send(self.message(self.sent));
                self.sent += 1;
            }
            let Some(packet) = client.next_or_cut() else { return fuse.unwrap().assert_blown() };
            let next = Ack::new(id_of(self.acknowledged));
            match (self.qos, packet) {
                (QOS_1, Packet::PubAck(ack)) if ack == next => {
                    self.acknowledged += 1;
                    self.completed += 1;
                }
                (QOS_2, Packet::PubRec(ack)) if ack == next => {
                    self.acknowledged += 1;
                    client.send(Packet::PubRel(ack));
                }
                // The broker may have completed it before the kill, and so not know it.
                (QOS_2, Packet::PubComp(ack))
                    if ack.packet_id == id_of(self.completed)
                        && (!ack.reason.is_failure() || resent.contains(&self.completed)) =>
                {
                    self.completed += 1;
                }
                (_, other) => unexpected("the next acknowledgement", &other),
            }
            fuse.inspect(|fuse| fuse.burn());
        }
    }

    fn check_retained(&self, broker: &Broker) {
        if self.retains && self.acknowledged > 0 {
            let mut reader = broker.subscriber("reader", &format!("load/{}", self.index), QOS_0);
            let kept = reader.receive().number();
            let possible = self.acknowledged - 1..self.sent;
            assert!(possible.contains(&kept), "{kept} is retained, and not one of {possible:?}");
            reader.disconnect();
        }
    }
}

struct Subscriber {
    name: &'static str,
    version: Version,
    qos: QoS,
    filter: &'static str,
    /// The chance that it connects between two kills.
    presence: f64,
    /// QoS 2 messages that it has taken, and whose PUBREL has not come.
    unreleased: BTreeMap<u16, (String, usize)>,
    /// For each publisher, the numbers that it has handed to its application.
    taken: [Vec<usize>; PUBLISHERS],
    has_seen_end: bool,
}

impl Subscriber {
    fn hello(&self) -> Connect {
        connect(self.version, self.name).persistent()
    }

    fn run(&mut self, mut client: Client, fuse: &Fuse) {
        if rejoin(&mut client, self.hello()) {
            while let Some(packet) = client.next_or_cut() {
                self.answer(&mut client, packet);
            }
        }
        fuse.assert_blown();
    }

    /// Takes all that is left for it.
    fn drain(&mut self, broker: &Broker) {
        let mut client = broker.open(self.version);
        assert!(rejoin(&mut client, self.hello()));
        broker.client(V5, "ender").publish(message(END, self.name).qos(QOS_1));
        while !self.has_seen_end || !self.unreleased.is_empty() {
            let packet = client.next();
            self.answer(&mut client, packet);
        }
        client.disconnect();
    }

    fn answer(&mut self, client: &mut Client, packet: Packet) {
        match packet {
            Packet::Publish(message) if message.qos == QOS_1 => {
                self.take(&message);
                client.send(Packet::PubAck(Ack::new(message.packet_id)));
            }
            Packet::Publish(message) if message.qos == QOS_2 => {
                let this = (message.topic.clone(), message.number());
                match self.unreleased.insert(message.packet_id, this.clone()) {
                    Some(earlier) => assert_eq!(earlier, this, "{}: one identifier", self.name),
                    None => self.take(&message),
                }
                client.send(Packet::PubRec(Ack::new(message.packet_id)));
            }
            Packet::PubRel(ack) => {
                self.unreleased.remove(&ack.packet_id);
                client.send(Packet::PubComp(Ack::new(ack.packet_id)));
            }
            other => unexpected("a message or a PUBREL", &other),
        }
    }

    fn take(&mut self, message: &Publish) {
        if message.topic == END {
            self.has_seen_end |= message.text() == self.name;
        } else {
            let publisher: usize = message.topic["load/".len()..].parse().unwrap();
            self.taken[publisher].push(message.number());
        }
    }
}

/// Between them, those with one subscription have every message of `publisher`.
fn check_delivery(publisher: &Publisher, members: &[Subscriber]) {
    let route = format!("from publisher {} to {}", publisher.index, members[0].name);
    let mut seen = HashSet::new();
    for &number in members.iter().flat_map(|member| &member.taken[publisher.index]) {
        // Members hand messages to each other, so order is promised only to one that is alone.
        let is_early = members.len() == 1 && number > seen.len();
        assert!(!is_early, "{route}: {number} came before {}", seen.len());
        let may_repeat = publisher.qos.min(members[0].qos) == QOS_1;
        assert!(seen.insert(number) || may_repeat, "{route}: {number} came twice");
    }
    let lost: Vec<_> = (0..publisher.sent).filter(|number| !seen.contains(number)).collect();
    assert!(lost.is_empty(), "{route}: {lost:?} of {} are lost", publisher.sent);
}

fn publishers() -> [Publisher; PUBLISHERS] {
    let new = |index, version, qos, retains| Publisher {
        index,
        version,
        qos,
        retains,
        sent: 0,
        acknowledged: 0,
        completed: 0,
    };
    [
        new(0, V5, QOS_1, true),
        new(1, V5, QOS_2, false),
        new(2, V3_1_1, QOS_1, false),
        new(3, V3_1_1, QOS_2, true),
    ]
}

/// Those in one list share a subscription.
fn audiences() -> Vec<Vec<Subscriber>> {
    let new = |name, version, qos, filter, presence| Subscriber {
        name,
        version,
        qos,
        filter,
        presence,
        unreleased: BTreeMap::new(),
        taken: Default::default(),
        has_seen_end: false,
    };
    vec![
        vec![new("steady", V5, QOS_2, "load/#", 1.0)],
        vec![new("steady-old", V3_1_1, QOS_1, "load/+", 1.0)],
        vec![new("fitful", V5, QOS_1, "load/#", 0.4)],
        vec![new("fitful-old", V3_1_1, QOS_2, "load/#", 0.4)],
        vec![new("offline", V5, QOS_2, "load/#", 0.0)],
        vec![new("only-member", V5, QOS_2, "$share/one/load/#", 0.6)],
        vec![
            new("member", V5, QOS_2, "$share/two/load/#", 0.7),
            new("member-old", V3_1_1, QOS_2, "$share/two/load/#", 0.7),
        ],
    ]
}

fn variable(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[test]
fn kills_under_load_lose_nothing_repeat_no_qos_2_and_keep_the_order() {
    let (kills, seed) = (variable("CADDIS_TEST_KILLS", 10), variable("CADDIS_TEST_SEED", 1));
    let mut random = fastrand::Rng::with_seed(seed);
    let data = DataDir::new();
    let start = || data.start_with(&["runtime.workers = 2"]);
    let (mut publishers, mut audiences) = (publishers(), audiences());

    let mut broker = start();
    for publisher in &publishers {
        broker.accept(publisher.hello()).disconnect();
    }
    for subscriber in audiences.iter().flatten() {
        let mut client = broker.accept(subscriber.hello());
        client.subscribe(subscriber.filter, subscriber.qos);
        client.disconnect();
    }

    for _ in 0..kills {
        // One kill in four comes while the clients are still resuming.
        let most = if random.u8(..4) == 0 { 50 } else { 2000 };
        let fuse = &Fuse { broker: &broker, left: random.i64(1..most).into() };
        let present = audiences.iter_mut().flatten().filter(|each| random.f64() < each.presence);
        let readers: Vec<_> = present.map(|each| (broker.open(each.version), each)).collect();
        let writers = publishers.each_mut().map(|each| (broker.open(each.version), each));
        thread::scope(|scope| {
            for (client, subscriber) in readers {
                scope.spawn(move || subscriber.run(client, fuse));
            }
            for (client, publisher) in writers {
                scope.spawn(move || publisher.run(client, Some(fuse)));
            }
        });
        broker.kill();
        broker = start();
        publishers.iter().for_each(|publisher| publisher.check_retained(&broker));
    }

    for publisher in &mut publishers {
        publisher.run(broker.open(publisher.version), None);
    }
    for members in &mut audiences {
        members.iter_mut().for_each(|member| member.drain(&broker));
        publishers.iter().for_each(|publisher| check_delivery(publisher, members));
    }
    let log = broker.stop();
    assert!(!log.contains("dropped"), "{log}");

    let sent = |qos| publishers.iter().filter(move |each| each.qos == qos).map(|each| each.sent);
    let (qos_1, qos_2) = (sent(QOS_1).sum::<usize>(), sent(QOS_2).sum::<usize>());
    let taken: usize = audiences.iter().flatten().flat_map(|each| &each.taken).map(Vec::len).sum();
    let repeats = taken - (qos_1 + qos_2) * audiences.len();
    println!(
        "{kills} kills with seed {seed}: {qos_1} QoS 1 and {qos_2} QoS 2 messages, \
         {taken} deliveries, of which {repeats} are repeats at QoS 1"
    );
}
