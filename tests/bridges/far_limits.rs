//! A bridge keeps to what each broker takes, and a message that one will not take holds nothing up.

use super::*;

fn order(number: usize) -> Publish {
    numbered("out/orders", number, 10).qos(QOS_1)
}

#[test]
fn receive_maximum_of_the_far_broker_is_kept() {
    let far = Puppet::new();
    let edge = edge(far.address(), &["topics = [{filter = '#', direction = 'both'}]"]);
    edge.client(V5, "").publish_all((0..3).map(order));
    let mut link = far.link(false, &[Property::ReceiveMaximum(2)]);

    let first = link.receive_unacknowledged();
    link.receive_unacknowledged();
    // Its answer takes the same way as a third message would.
    link.send(message("probe", "").qos(QOS_1).id(9));
    assert!(matches!(link.next(), Packet::PubAck(_)));

    link.acknowledge(&first);
    assert_eq!(link.receive().number(), 2);
}

#[test]
fn qos_and_retain_are_lowered_to_what_the_far_broker_takes() {
    for (level, qos) in [(1, QOS_1), (0, QOS_0)] {
        let limits =
            format!("mqtt = {{max_qos = {level}, retain = false}}\nlimits.receive_maximum = 2");
        let central = Broker::with(&[&limits]);
        let edge = linked_edge(central.address(), &[OUT]);
        let mut there = central.subscriber("", "#", qos);

        edge.client(V5, "").publish_all((0..10).map(|number| order(number).qos(QOS_2).retained()));

        for number in 0..10 {
            assert_eq!(there.receive().id(0), order(number).qos(qos));
        }
    }
}

#[test]
fn refused_and_oversized_messages_are_counted_and_logged_and_the_rest_go_on() {
    let central =
        Broker::with(&["limits.max_packet_size = '1KiB'\n[[rules]]\nreadwrite = ['out/orders']"]);
    let edge = linked_edge(central.address(), &[OUT]);
    let mut there = central.subscriber("", "out/orders", QOS_1);

    edge.client(V5, "").publish_all([
        message("out/denied", "").qos(QOS_1),
        message("out/denied", "").qos(QOS_2),
        numbered("out/orders", 9, 2 * KIB).qos(QOS_2),
        order(0),
    ]);

    there.expect_numbers([0]);
    edge.wait_for_log(&["out/denied", "the far broker refused it with", "0x87", "$bridge/up"]);
    edge.wait_for_log(&["out/orders", "far broker's Maximum Packet Size"]);
    edge.wait_for_log(&["out/denied"]);
    edge.process.stderr.wait_for_nth(1, |line| line.contains("out/denied"));
    let state = &edge.api().get("/api/v1/overview").expect(200)["bridges"][0];
    assert_eq!([&state["dropped"], &state["failures"]], [3, 0]);
}

#[test]
fn message_that_makes_an_old_broker_hang_up_is_given_up_alone() {
    let central = Broker::with(&["limits.max_packet_size = '1KiB'"]);
    let cable = Cable::new();
    let edge = edge(cable.address, &["mqtt = '3.1.1'", OUT]);
    let mut there = central.subscriber("", "#", QOS_2);
    let size = |number| if number == 2 { 2 * KIB } else { 10 };
    edge.client(V5, "")
        .publish_all((0..5).map(|number| numbered("out/a", number, size(number)).qos(QOS_2)));

    cable.plug(central.address());

    there.expect_numbers([0, 1, 3, 4]);
    edge.wait_for_log(&["dropped 1 message", "closes the connection whenever"]);
}

#[test]
fn what_this_broker_cannot_take_is_logged_and_keeps_the_link_up() {
    let central = Broker::start();
    let limits = "limits = {max_packet_size = '1KiB', max_topic_levels = 3}\nmqtt = {max_qos = 1}";
    let edge = Broker::with(&[limits, &bridge(&central.urls[0], &[BOTH])]);
    edge.wait_for_log(&["is up"]);
    let mut here = edge.subscriber("", "#", QOS_1);

    central.client(V5, "").publish_all([
        numbered("huge", 0, MIB).qos(QOS_2),
        numbered("large", 0, 2 * KIB).qos(QOS_1),
        message("a/b/c/d", ""),
        order(7).qos(QOS_2),
    ]);

    here.expect_numbers([7]);
    edge.wait_for_log(&["\"huge\"", "limits.max_packet_size"]);
    edge.wait_for_log(&["\"large\"", "limits.max_packet_size"]);
    edge.wait_for_log(&["a/b/c/d", "limits.max_topic_levels"]);
    assert_eq!(edge.stop().matches("is up").count(), 1);
}

#[test]
fn refused_subscription_is_logged() {
    let central = Broker::with(&["mqtt.refused_filters = ['#']"]);
    let edge = linked_edge(central.address(), &[BOTH]);
    edge.wait_for_log(&["refused the subscription to \"#\"", "mqtt.refused_filters"]);
}

#[test]
fn malformed_message_that_the_far_broker_passed_on_is_dropped_alone() {
    let far = Puppet::new();
    let edge = edge(far.address(), &[BOTH]);
    let (mut here, mut link) = (edge.subscriber("", "#", QOS_1), far.link(false, &[]));

    link.send_bytes(&hex("32 0A 00 01 61 00 07 04 08 00 01 23"));
    link.send(order(1).id(8));

    assert_eq!([link.next(), link.next()], [7, 8].map(|id| Packet::PubAck(Ack::new(id))));
    here.expect_numbers([1]);
    edge.wait_for_log(&["dropped 1 message", "Response Topic"]);
}

#[test]
fn retained_qos_0_message_that_ends_every_link_is_left_out_at_last() {
    let central = Broker::with(&["limits.max_packet_size = '1KiB'"]);
    let edge = linked_edge(central.address(), &["mqtt = '3.1.1'", OUT]);
    edge.client(V5, "").publish(numbered("out/large", 0, 2 * KIB).retained());
    edge.wait_for_log(&["retained messages are not sent again"]);
}

#[test]
fn far_broker_without_retain_still_takes_a_bridge_that_tells_its_state() {
    let central = Broker::with(&["mqtt.retain = false"]);
    linked_edge(central.address(), &["remote_state_topic = 'state'", OUT]);
}
