//! What crosses a bridge between two Caddis brokers, and under which name.

use caddis_codec::SubscriptionOptions;

use super::*;

const AS_PUBLISHED: SubscriptionOptions = SubscriptionOptions {
    qos: QOS_2,
    no_local: false,
    retain_as_published: true,
    retain_handling: caddis_codec::RetainHandling::Always,
};

#[test]
fn topics_cross_their_own_way_with_prefix_qos_retain_and_properties() {
    let central = Broker::start();
    let edge = linked_edge(
        central.address(),
        &[
            "[[bridges.topics]]\nfilter = '#'\nlocal_prefix = 'air/'\nremote_prefix = 'site/air/'",
            "[[bridges.topics]]\nfilter = 'set/+'\ndirection = 'in'\nqos = 2\nremote_prefix = 'site/'",
        ],
    );
    let (mut here, mut there) = (edge.client(V5, "here"), central.client(V5, "there"));
    here.subscribe("set/#", AS_PUBLISHED);
    there.subscribe("site/air/#", AS_PUBLISHED);
    let rich = |topic| {
        let properties = [
            Property::ContentType("text/plain"),
            Property::ResponseTopic("reply"),
            Property::CorrelationData(b"7"),
            Property::UserProperty(("a", "b")),
        ];
        properties.into_iter().fold(message(topic, "x").qos(QOS_2).retained(), Publish::with)
    };

    here.publish_all([message("private", "x"), rich("air/1")]);
    assert_eq!(there.receive().id(0), rich("site/air/1").qos(QOS_1));
    there.publish_all([message("site/set/a/b", "x"), rich("site/set/a")]);
    assert_eq!(here.receive().id(0), rich("set/a"));
}

#[test]
fn two_way_topics_do_not_echo_in_any_dialect() {
    for dialect in DIALECTS {
        let central = Broker::start();
        let edge = linked_edge(central.address(), &[dialect, BOTH]);
        expect_two_ways_without_echo(edge.address(), central.address());
    }
}

#[test]
fn retained_messages_from_before_the_link_cross_and_so_do_deletions() {
    let (central, cable) = (Broker::start(), Cable::new());
    let edge = edge(cable.address, &[BOTH]);
    let (mut here, mut there) =
        (edge.subscriber("", "b", QOS_0), central.subscriber("", "a", QOS_0));
    here.publish(message("a", "from here").retained());
    there.publish(message("b", "from there").retained());

    cable.plug(central.address());

    assert_eq!([here.receive().text(), there.receive().text()], ["from there", "from here"]);
    assert!(central.subscriber("", "a", QOS_0).receive().retain);
    here.publish(message("a", "").retained());
    assert_eq!(there.receive().text(), "");
    central.subscriber("", "a", QOS_0).expect_nothing();
}

#[test]
fn what_was_retained_during_an_outage_arrives_once_at_any_qos() {
    let central = Broker::start();
    let cable = Cable::to(central.address());
    let edge = linked_edge(cable.address, &[OUT]);
    let (mut here, mut there) = (edge.client(V5, ""), central.subscriber("", "out/#", QOS_2));
    cable.pull();
    edge.process
        .stderr
        .wait_for_nth(1, |line| line.contains("disconnected") && line.contains("$bridge/up"));
    here.publish_all([
        message("out/a", "a").qos(QOS_2).retained(),
        message("out/b", "b").retained(),
    ]);

    cable.plug(central.address());

    assert_eq!([there.receive().text(), there.receive().text()], ["a", "b"]);
    here.publish(message("out/c", "c").qos(QOS_1));
    assert_eq!(there.receive().text(), "c");
}

#[test]
fn rules_do_not_hold_a_bridge_back_and_no_client_can_take_its_session() {
    let central = Broker::start();
    let rules = "[[rules]]\nwrite = ['out/#']\nread = ['$SYS/#']";
    let edge = Broker::with(&[rules, &bridge(&central.urls[0], &[OUT])]);
    let mut there = central.subscriber("", "#", QOS_1);

    let mut thief = edge.open(V5);
    thief.send(connect(V5, "$bridge/up"));
    thief.expect_refused(ReasonCode::CLIENT_IDENTIFIER_NOT_VALID);

    edge.client(V5, "").publish(message("out/a", "x").qos(QOS_1));
    assert_eq!(there.receive().topic, "out/a");
}

#[test]
fn floods_both_ways_through_small_queues_do_not_deadlock() {
    const COUNT: usize = 3000;
    let small = "queue.max_memory = '64KiB'";
    let central = Broker::with(&[small]);
    let edge = Broker::with(&[small, &bridge(&central.urls[0], &[BOTH])]);
    wait_for_state(&edge, "1");
    std::thread::scope(|scope| {
        for (from, to, topic) in [(&edge, &central, "a"), (&central, &edge, "b")] {
            let (mut sender, mut receiver) = (from.client(V5, ""), to.subscriber("", topic, QOS_1));
            let flood = (0..COUNT).map(move |number| numbered(topic, number, 4 * KIB).qos(QOS_1));
            scope.spawn(move || sender.publish_all(flood));
            scope.spawn(move || receiver.expect_numbers(0..COUNT));
        }
    });
}

#[test]
fn at_the_first_link_own_retained_values_win_and_cross_once() {
    let (central, cable) = (Broker::start(), Cable::new());
    let edge = edge(cable.address, &[BOTH]);
    let (mut here, mut there) = (edge.client(V5, ""), central.client(V5, ""));
    there.publish(message("a", "far").qos(QOS_2).retained());
    here.publish(message("a", "near").qos(QOS_2).retained());
    there.subscribe("#", QOS_2);
    there.receive();

    cable.plug(central.address());

    assert_eq!(there.receive().text(), "near");
    here.publish(message("b", "next").qos(QOS_2));
    assert_eq!(there.receive().text(), "next");
    assert_eq!(edge.subscriber("", "a", QOS_0).receive().text(), "near");
}
