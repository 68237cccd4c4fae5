//! Nothing is lost when links are cut and brokers are killed.

use std::collections::BTreeSet;
use std::process::Command;

use tempfile::TempDir;

use super::*;

/// A broker with storage, which can be killed and started again.
pub(super) struct Durable {
    pub(super) broker: Broker,
    file: ConfigFile,
    _data: TempDir,
}

impl Durable {
    pub(super) fn start(settings: &str) -> Self {
        let data = TempDir::new().unwrap();
        let file = ConfigFile::new(format!("storage.dir = {:?}\n{settings}", data.path()));
        Self { broker: Broker::spawn(&mut Self::command(&file)), file, _data: data }
    }

    fn command(file: &ConfigFile) -> Command {
        let mut command = caddis();
        command.args(["--listen", LOOPBACK, "--config"]).arg(file.path());
        command
    }

    pub(super) fn crash(&mut self) {
        self.broker.process.kill();
        self.broker = Broker::spawn(&mut Self::command(&self.file));
    }
}

/// Two brokers with a link between them that carries `flow` from the first to the second.
pub(super) trait Pair {
    fn source(&self) -> SocketAddr;
    fn sink(&self) -> SocketAddr;
    /// Cuts the link or kills a broker, by turns, and puts things back.
    fn upset(&mut self, turn: usize);

    fn keeps_order(&self) -> bool {
        true
    }
}

/// Each upset comes while the link is up, just after a batch has been accepted.
pub(super) fn expect_none_lost(pair: &mut impl Pair, qos: QoS, count: usize) {
    let archive = || connect(V5, "archive").persistent();
    let mut subscriber = client_of(pair.sink(), archive());
    subscriber.subscribe("flow", qos);
    subscriber.disconnect();

    let batches = (count / 1000).min(8);
    for turn in 0..batches {
        let (mut watcher, mut publisher) =
            (client_of(pair.sink(), connect(V5, "")), client_of(pair.source(), connect(V5, "")));
        let mark = format!("mark/{turn}");
        watcher.subscribe(&mark, QOS_0);
        publisher.publish(message(&mark, "").qos(QOS_1));
        watcher.receive();

        let numbers = turn * count / batches..(turn + 1) * count / batches;
        publisher.publish_all(numbers.map(|number| numbered("flow", number, 40).qos(qos)));
        pair.upset(turn);
    }

    let (mut subscriber, mut seen) = (client_of(pair.sink(), archive()), BTreeSet::new());
    while seen.len() < count {
        match subscriber.next() {
            Packet::Publish(message) => {
                let (number, next) = (message.number(), seen.len());
                assert!(number <= next || !pair.keeps_order(), "{number} came for {next}");
                assert!(seen.insert(number) || qos == QOS_1, "{number} came twice");
                let wrap = if qos == QOS_1 { Packet::PubAck } else { Packet::PubRec };
                subscriber.send(wrap(Ack::new(message.packet_id)));
            }
            Packet::PubRel(ack) => subscriber.send(Packet::PubComp(ack)),
            other => unexpected("a message", &other),
        }
    }
}

struct TwoCaddis {
    edge: Durable,
    central: Durable,
    cable: Cable,
    is_outward: bool,
}

impl TwoCaddis {
    fn start(is_outward: bool) -> Self {
        let central = Durable::start("");
        let cable = Cable::to(central.broker.address());
        let edge = Durable::start(&bridge(&format!("mqtt://{}", cable.address), &[BOTH]));
        wait_for_state(&edge.broker, "1");
        Self { edge, central, cable, is_outward }
    }
}

impl Pair for TwoCaddis {
    fn source(&self) -> SocketAddr {
        if self.is_outward { &self.edge } else { &self.central }.broker.address()
    }

    fn sink(&self) -> SocketAddr {
        if self.is_outward { &self.central } else { &self.edge }.broker.address()
    }

    fn upset(&mut self, turn: usize) {
        match turn % 3 {
            0 => self.cable.pull(),
            1 => self.edge.crash(),
            _ => self.central.crash(),
        }
        self.cable.plug(self.central.broker.address());
    }
}

#[test]
fn of_100_000_messages_none_is_lost_through_cuts_and_kills() {
    expect_none_lost(&mut TwoCaddis::start(true), QOS_1, 100_000);
}

#[test]
fn none_is_lost_on_the_way_in_either() {
    expect_none_lost(&mut TwoCaddis::start(false), QOS_1, 10_000);
}

#[test]
fn qos_2_arrives_once_through_cuts_and_kills() {
    for is_outward in [true, false] {
        expect_none_lost(&mut TwoCaddis::start(is_outward), QOS_2, 10_000);
    }
}

#[test]
fn messages_are_held_through_an_outage_and_a_restart_whatever_the_rules() {
    let (central, cable) = (Broker::start(), Cable::new());
    let rules = "[[rules]]\nwrite = ['out/#']";
    let mut edge = Durable::start(&format!(
        "{rules}\n{}",
        bridge(&format!("mqtt://{}", cable.address), &[OUT])
    ));
    let mut there = central.subscriber("", "#", QOS_1);
    for numbers in [0..500, 500..1000] {
        edge.broker
            .client(V5, "")
            .publish_all(numbers.map(|number| numbered("out/a", number, 20).qos(QOS_1)));
        edge.crash();
    }

    cable.plug(central.address());

    there.expect_numbers(0..1000);
}

#[test]
fn changed_topics_take_effect_and_a_removed_bridge_is_reported() {
    let central = Broker::start();
    let mut there = central.subscriber("", "#", QOS_1);
    let mut edge = Durable::start(&bridge(&central.urls[0], &[OUT]));
    let rewrite = |edge: &mut Durable, lines: &str| {
        let old = std::fs::read_to_string(edge.file.path()).unwrap();
        edge.file.beside("caddis.toml", format!("{}\n{lines}", old.lines().next().unwrap()));
        edge.crash();
    };

    rewrite(&mut edge, &bridge(&central.urls[0], &["topics = [{filter = 'new'}]"]));
    edge.broker
        .client(V5, "")
        .publish_all(["out/a", "new"].map(|topic| message(topic, "").qos(QOS_1)));
    assert_eq!(there.receive().topic, "new");

    rewrite(&mut edge, "");
    edge.broker.wait_for_log(&["the bridge \"up\" is not in the settings"]);
    edge.broker.subscriber("", STATE, QOS_0).expect_nothing();
}

#[test]
fn return_from_a_fallback_releases_old_ids_even_after_a_restart() {
    let (first, second) = (Puppet::new(), Broker::start());
    let fallback = Cable::to(second.address());
    let lines = format!("fallback_urls = ['mqtt://{}']", fallback.address);
    let mut edge = Durable::start(&bridge(&format!("mqtt://{}", first.address()), &[&lines, OUT]));
    let mut there = second.subscriber("", "#", QOS_2);
    let mut link = first.link(false, &[]);
    edge.broker.client(V5, "").publish(message("out/a", "").qos(QOS_2));
    link.receive_unacknowledged();
    drop(link);
    there.receive();

    edge.crash();

    let mut link = first.link(true, &[]);
    assert_eq!(link.next(), Packet::PubRel(Ack::new(1)));
}
