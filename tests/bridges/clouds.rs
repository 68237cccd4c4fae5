//! Far brokers that behave as AWS IoT Core, Azure Event Grid and EMQX are documented to. The limits
//! are counted in messages and not in seconds, so that no test depends on the machine's speed.

use std::time::{Duration, Instant};

use super::*;
use crate::transports::site::Site;

const PAGE: &str = include_str!("../../docs/bridges.md");
const ORDERS: &str = "topics = [{filter = 'out/#'}]";

fn edge_with_orders(far: &Puppet, lines: &[&str], count: usize) -> Broker {
    let edge = edge(far.address(), lines);
    edge.client(V5, "").publish_all((0..count).map(|it| numbered("out/a", it, 10).qos(QOS_1)));
    edge
}

/// Takes messages until `count` different ones are in, and gives their numbers as taken. `answer`
/// gets how many have been sent so far and the number, and gives nothing for one that is to be ignored.
fn take(
    far: &Puppet,
    count: usize,
    mut answer: impl FnMut(usize, usize) -> Option<ReasonCode>,
) -> Vec<usize> {
    let (mut link, mut taken, mut seen) = (far.link(false, &[]), Vec::new(), 0);
    while !(0..count).all(|number| taken.contains(&number)) {
        match link.next_or_cut() {
            Some(Packet::Publish(message)) => {
                seen += 1;
                let Some(reason) = answer(seen, message.number()) else { continue };
                taken.extend((!reason.is_failure()).then(|| message.number()));
                link.send(Packet::PubAck(Ack { reason, ..Ack::new(message.packet_id) }));
            }
            Some(Packet::PingReq) => link.send(Packet::PingResp),
            Some(Packet::Disconnect(_)) | None => link = far.link(true, &[]),
            Some(other) => unexpected("a message", &other),
        }
    }
    taken
}

#[test]
fn message_that_aws_ignores_is_overdue_and_goes_again_on_a_new_link() {
    let far = Puppet::new();
    let edge = edge_with_orders(&far, &["mqtt = '3.1.1'\nack_timeout = '500ms'", ORDERS], 30);
    take(&far, 30, |seen, _| (seen != 4).then_some(ReasonCode::SUCCESS));
    edge.wait_for_log(&["is down", "overdue", "max_rate"]);
    assert!(!edge.stop().contains("whenever it gets this message"));
}

#[test]
fn message_that_is_ignored_while_later_ones_pass_is_given_up_alone() {
    let far = Puppet::new();
    let edge = edge_with_orders(&far, &["ack_timeout = '300ms'\nmax_inflight = 3", ORDERS], 10);
    let mut link = far.link(false, &[]);
    // The bridge's window lets the last one through only when the first is done with.
    let mut is_last = false;
    while !is_last {
        match link.next_or_cut() {
            Some(Packet::Publish(it)) if it.number() == 0 => {}
            Some(Packet::Publish(it)) => {
                link.acknowledge(&it);
                is_last = it.number() == 9;
            }
            Some(Packet::PingReq) => link.send(Packet::PingResp),
            _ => link = far.link(true, &[]),
        }
    }
    edge.wait_for_log(&["dropped 1 message", "ignores it"]);
}

#[test]
fn max_rate_paces_a_backlog() {
    let (far, start) = (Puppet::new(), Instant::now());
    let _edge = edge_with_orders(&far, &["max_rate = 100", ORDERS], 31);
    assert_eq!(take(&far, 31, |_, _| Some(ReasonCode::SUCCESS)), Vec::from_iter(0..31));
    assert!(start.elapsed() >= Duration::from_millis(290));
}

#[test]
fn refusal_that_may_pass_is_retried_in_order() {
    for reason in [
        ReasonCode::QUOTA_EXCEEDED,
        ReasonCode::UNSPECIFIED_ERROR,
        ReasonCode::IMPLEMENTATION_SPECIFIC_ERROR,
    ] {
        let far = Puppet::new();
        let edge = edge_with_orders(&far, &[ORDERS], 300);
        // Each hundredth is refused with all that follow it, until it comes again.
        let (mut next, mut was_refused) = (0, false);
        let taken = take(&far, 300, |_, number| {
            let passes =
                number == next && (number % 100 != 99 || std::mem::replace(&mut was_refused, true));
            (next, was_refused) = if passes { (next + 1, false) } else { (next, was_refused) };
            Some(if passes { ReasonCode::SUCCESS } else { reason })
        });
        assert_eq!(taken, Vec::from_iter(0..300));
        edge.wait_for_log(&["nothing is lost"]);
    }
}

#[test]
fn newest_message_still_comes_last_when_one_before_it_was_refused() {
    let far = Puppet::new();
    let _edge = edge_with_orders(&far, &[ORDERS], 3);
    let mut link = far.link(false, &[]);
    let flights = [(); 3].map(|()| link.receive_unacknowledged());
    for (flight, reason) in
        flights.iter().zip([ReasonCode::QUOTA_EXCEEDED, ReasonCode::SUCCESS, ReasonCode::SUCCESS])
    {
        link.send(Packet::PubAck(Ack { reason, ..Ack::new(flight.packet_id) }));
    }
    link.expect_numbers(0..3);
}

#[test]
fn far_broker_that_closes_on_every_message_for_a_while_loses_none() {
    let far = Puppet::new();
    let edge = edge_with_orders(&far, &["mqtt = '3.1.1'", ORDERS], 3);
    for _ in 0..12 {
        far.link(true, &[]).receive_unacknowledged();
    }
    take(&far, 3, |_, _| Some(ReasonCode::SUCCESS));
    assert!(!edge.stop().contains("whenever it gets this message"));
}

#[test]
fn bridge_keeps_to_what_azure_offers_and_acknowledges_only_with_success() {
    let far = Puppet::new();
    let edge = edge(far.address(), &[BOTH]);
    let (mut link, _) = far.accept();
    let offer = [Property::MaximumQoS(1), Property::SessionExpiryInterval(3600)];
    let properties = Properties::encode(offer).unwrap();
    link.send(Packet::ConnAck(ConnAck { properties, ..ConnAck::default() }));

    let Packet::Subscribe(asked) = link.next() else { panic!("expected a SUBSCRIBE") };
    assert_eq!(asked.filters[0].1.qos, QOS_1);
    let reasons = vec![ReasonCode::granted(QOS_1)];
    link.send(Packet::SubAck(SubAck { packet_id: asked.packet_id, reasons, ..SubAck::default() }));
    assert_eq!(link.next(), Packet::PingReq);
    link.send(Packet::PingResp);

    // Nobody here subscribes to the first, and the second is refused.
    link.send_together([
        message("unheard", "").qos(QOS_1).id(7),
        message("$SYS/a", "").qos(QOS_1).id(8),
    ]);
    assert_eq!([link.next(), link.next()], [7, 8].map(|id| Packet::PubAck(Ack::new(id))));
    edge.wait_for_log(&["WARN", "Session Expiry Interval to 1h"]);
}

#[test]
fn echo_of_emqx_gets_a_hint() {
    let far = Puppet::new();
    let edge = edge(far.address(), &["mqtt = '3.1.1'", BOTH]);
    let mut link = far.link(false, &[]);
    edge.client(V5, "").publish(message("chat", "once").qos(QOS_1));
    let echo = link.receive();
    link.send(echo);
    edge.wait_for_log(&["seems to echo", "try_private = false"]);
}

#[test]
fn bridge_offers_the_protocols_of_alpn() {
    let far = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("mqtts://{}", far.local_addr().unwrap());
    let _edge = Broker::with(&[&bridge(&url, &["alpn = ['x-amzn-mqtt-ca']", ORDERS])]);
    let mut hello = [0; 2048];
    let length = std::io::Read::read(&mut far.accept().unwrap().0, &mut hello).unwrap();
    assert!(String::from_utf8_lossy(&hello[..length]).contains("x-amzn-mqtt-ca"));
}

#[test]
fn settings_in_the_manual_pass_the_check() {
    let blocks = PAGE.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    assert_eq!(blocks.clone().count(), 4);
    for block in blocks {
        let site = Site::new("mqtt", &[block]);
        site.put_pair("site7", &site.ca.issue("site7"));
        site.put("central.password", "secret");
        site.command(&["check"]).run().success();
    }
}
