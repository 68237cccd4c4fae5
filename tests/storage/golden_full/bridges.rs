//! The sessions of bridges, and whom they are in step with, as a far broker sees that.
//!
//! Each run has new ports. To a bridge, a new address that has its session is the same broker.

use caddis_codec::ConnAck;

use super::*;
use crate::bridges::Puppet;

const INBOUND_ID: u16 = 900;

pub(super) struct FarBrokers {
    paired: Puppet,
    /// The bridge `moved` leaves this one for the next.
    former: Puppet,
    fallback: Puppet,
}

impl FarBrokers {
    pub(super) fn new() -> Self {
        Self { paired: Puppet::new(), former: Puppet::new(), fallback: Puppet::new() }
    }

    pub(super) fn settings(&self) -> String {
        let bridge = |name: &str, far: &Puppet| {
            format!(
                "[[bridges]]\nname = '{name}'\nurl = 'mqtt://{}'\nclient_id = 'edge'\n\
                max_inflight = 3\ntopics = [{{filter = '{name}/out/#', qos = 2}}, \
                {{filter = '{name}/in/#', direction = 'in', qos = 2}}]\n",
                far.address()
            )
        };
        let fallback = format!("fallback_urls = ['mqtt://{}']", self.fallback.address());
        bridge("paired", &self.paired) + &bridge("moved", &self.former) + &fallback
    }
}

fn outgoing(number: usize) -> Publish {
    numbered("paired/out/n", number, 8).qos([QOS_2, QOS_2, QOS_1][number % 3])
}

fn incoming() -> Publish {
    message("paired/in/order", "once").qos(QOS_2).id(INBOUND_ID)
}

/// Links the bridge to a far broker that has no session, and has one retained message cross.
fn pair(broker: &Broker, name: &str, far: &Puppet) -> Client {
    let mut link = far.link(false, &[]);
    let mut watcher = broker.subscriber("", &format!("$SYS/broker/connection/{name}/state"), QOS_0);
    while watcher.receive().text() != "1" {}
    publish(broker, message(&format!("{name}/out/kept"), "kept").qos(QOS_1).retained());
    assert_eq!(link.receive().text(), "kept");
    pass_in(broker, name, &mut link);
    link
}

/// Returns once the broker has handled all that the far one has sent.
fn pass_in(broker: &Broker, name: &str, link: &mut Client) {
    let topic = format!("{name}/in/probe");
    let mut listener = broker.subscriber("", &topic, QOS_0);
    link.send(message(&topic, "through"));
    assert_eq!(listener.receive().text(), "through");
}

pub(super) fn leave_bridges(broker: &Broker, far: &FarBrokers) -> Vec<Client> {
    // Killed after it met another broker, and before that link came up.
    drop(pair(broker, "moved", &far.former));
    let (mut unopened, _) = far.fallback.accept();
    unopened.send(Packet::ConnAck(ConnAck::default()));
    pass_in(broker, "moved", &mut unopened);

    // Outward: one released, one at QoS 2 and one at QoS 1 unanswered, and three unsent.
    let mut link = pair(broker, "paired", &far.paired);
    broker.client(V5, "source").publish_all((0..6).map(outgoing));
    let ids = [(); 3].map(|()| link.receive_unacknowledged().packet_id);
    link.send(Packet::PubRec(Ack::new(ids[0])));
    assert_eq!(link.next(), Packet::PubRel(Ack::new(ids[0])));
    note(broker, "bridge", ids);

    // Inward: received and not released.
    leave_subscribed(broker, V5, "inbox", "paired/in/order", QOS_2);
    link.send(incoming());
    assert_eq!(link.next(), Packet::PubRec(Ack::new(INBOUND_ID)));
    vec![link, unopened]
}

pub(super) fn expect_bridges(broker: &Broker, far: &FarBrokers) {
    let (paired, moved) = (far.paired.link(true, &[]), far.former.link(true, &[]));
    expect_in_step(broker, paired);
    expect_out_of_step(moved);
}

/// A release of any other id, or the retained message, would be a packet out of turn.
fn expect_in_step(broker: &Broker, mut link: Client) {
    let ids = noted(broker, "bridge");
    assert_eq!(link.next(), Packet::PubRel(Ack::new(ids[0])));
    let resent = [1, 2].map(|number| outgoing(number).id(ids[number]).dup());
    assert_eq!([(); 2].map(|()| link.receive_unacknowledged()), resent);
    link.send(Packet::PubComp(Ack::new(ids[0])));
    resent.iter().for_each(|message| link.acknowledge(message));
    for number in 3..6 {
        assert_eq!(link.receive().id(0), outgoing(number));
    }

    link.send(incoming().dup());
    assert_eq!(link.next(), Packet::PubRec(Ack::new(INBOUND_ID)));
    link.send(Packet::PubRel(Ack::new(INBOUND_ID)));
    assert_eq!(link.next(), Packet::PubComp(Ack::new(INBOUND_ID)));
    let mut inbox = back(broker, V5, "inbox");
    assert_eq!(inbox.receive().id(0), incoming().id(0));
    inbox.expect_nothing();

    for number in 6..8 {
        publish(broker, outgoing(number));
        assert_eq!(link.receive().id(0), outgoing(number));
    }
}

fn expect_out_of_step(mut link: Client) {
    link.write_in_background();
    let mut released = std::collections::BTreeSet::new();
    while released.len() < usize::from(u16::MAX) {
        match link.next() {
            Packet::PubRel(ack) => {
                released.insert(ack.packet_id);
                link.send(Packet::PubComp(ack));
            }
            other => unexpected("every packet id to be released", &other),
        }
    }
    // A copy that was in flight at the kill may come before the new one.
    loop {
        let retained = link.receive();
        assert_eq!((retained.topic.as_str(), retained.retain), ("moved/out/kept", true));
        if !retained.dup {
            return;
        }
    }
}
