//! Conversations across three partitions, whose owners never change.

use std::cell::RefCell;

use super::cluster::links::{Links, Owner};
use super::disk::Machine;
use super::packets::*;
use super::storage::publish_kilobytes;
use crate::events::DropCause;
use crate::message::Partition;

const COUNT: u16 = 3;

struct Cluster {
    machines: Vec<Machine>,
    links: RefCell<Links>,
}

/// A client id of that partition.
fn id_in(partition: usize, name: &str) -> String {
    let mut ids = (0..).map(|number| format!("{name}-{number}"));
    ids.find(|id| usize::from(Partition::of(id, COUNT).number) == partition).unwrap()
}

impl Cluster {
    fn new(settings: &str) -> Self {
        let settings = format!("cluster.partitions = {COUNT}\n{settings}");
        let machines = (0..COUNT).map(|number| Machine::of_partition(&settings, number)).collect();
        let cluster = Self { machines, links: RefCell::default() };
        cluster.settle();
        cluster
    }

    fn world(&self, partition: usize) -> &World {
        &self.machines[partition].world
    }

    fn settle(&self) {
        let owner = |machine: &Machine| Owner { world: machine.world.clone(), epoch: 1 };
        let owners: Vec<_> = self.machines.iter().map(owner).collect();
        (0..6).for_each(|_| self.links.borrow_mut().run(&owners, &mut fastrand::Rng::new()));
    }

    fn pass_seconds(&self, seconds: u64) {
        for _ in 0..seconds {
            for (partition, machine) in self.machines.iter().enumerate() {
                machine.world.pass_seconds(1);
                // In place of the heartbeat.
                machine.world.connect_with(resume(&id_in(partition, "heartbeat"), 60, []));
            }
            self.settle();
        }
    }

    fn cut(&self, links: &[(u16, u16)]) {
        self.links.borrow_mut().cut = links.to_vec();
        self.settle();
    }

    fn client(&self, partition: usize, name: &str) -> Device {
        self.world(partition).connect(&id_in(partition, name))
    }

    #[track_caller]
    fn subscribe(&self, device: Device, packet: Packet) -> Device {
        device.send(packet);
        self.settle();
        assert!(matches!(device.next(), Packet::SubAck(_)));
        device
    }

    #[track_caller]
    fn subscriber(&self, partition: usize, name: &str, filter: &str) -> Device {
        self.subscribe(self.client(partition, name), subscribe(filter, Q1, []))
    }

    /// Each partition's value.
    fn retained(&self, topic: &str) -> Vec<String> {
        let value = |machine: &Machine| machine.world.router().retained.get(topic);
        let text =
            |machine| value(machine).map(|it| String::from_utf8(it.tail(false).to_vec()).unwrap());
        self.machines.iter().map(|machine| text(machine).unwrap_or_default()).collect()
    }

    /// Lets the members take all that comes, and counts it.
    fn shares(&self, members: &[Device]) -> Vec<usize> {
        let mut shares = vec![0; members.len()];
        for _ in 0..10 {
            self.settle();
            shares.iter_mut().zip(members).for_each(|(share, it)| *share += it.messages().len());
        }
        shares
    }
}

#[test]
fn suback_waits_until_every_partition_has_the_filter() {
    let cluster = Cluster::new("");
    let _known = cluster.subscriber(0, "first", "old/#");
    cluster.cut(&[(0, 2)]);
    let waiting = cluster.client(0, "second");

    waiting.send(subscribe("new/+", Q1, []));
    cluster.subscriber(0, "third", "old/#");
    waiting.expect_nothing();
    waiting.send(Packet::PingReq);
    assert_eq!(waiting.next(), Packet::PingResp);

    cluster.cut(&[]);
    assert!(matches!(waiting.next(), Packet::SubAck(_)));
    cluster.client(2, "p").publish(message("new/1", "hello", Q1));
    cluster.settle();
    assert_eq!(waiting.payloads(), ["hello"]);
}

#[test]
fn client_whose_subscribe_waits_can_be_taken_over() {
    let cluster = Cluster::new("");
    cluster.cut(&[(0, 2)]);
    let waiting = cluster.client(0, "device");
    waiting.send(subscribe("new", Q1, []));

    cluster.client(0, "device");

    waiting.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
}

#[test]
fn message_goes_only_where_it_is_wanted_and_filters_are_withdrawn() {
    let cluster = Cluster::new("");
    let (subscriber, publisher) = (cluster.subscriber(1, "s", "t"), cluster.client(0, "p"));
    let is_sent_to = || {
        cluster.links.borrow_mut().bytes_to = [0; 6];
        publish_kilobytes(&publisher, "t", 0..1);
        cluster.settle();
        [1, 2].map(|partition| cluster.links.borrow().bytes_to[partition] > 1000)
    };
    assert_eq!(is_sent_to(), [true, false]);

    subscriber.vanish();
    cluster.pass_seconds(13);

    assert_eq!(is_sent_to(), [false, false]);
}

#[test]
fn every_qos_keeps_one_order_and_its_properties() {
    let cluster = Cluster::new("");
    let identifier = [Property::SubscriptionIdentifier(7)];
    let subscriber = cluster.subscribe(cluster.client(1, "s"), subscribe("t", Q2, identifier));
    let publisher = cluster.client(0, "p");
    cluster.cut(&[(0, 1)]);
    for (payload, qos) in [("a", Q1), ("b", Q0), ("c", Q2), ("d", Q0)] {
        publisher.publish(message("t", payload, qos));
    }
    for (payload, seconds) in [("expires", 2), ("e", 10)] {
        let properties =
            caddis_codec::Properties::encode([Property::MessageExpiryInterval(seconds)]).unwrap();
        publisher.publish(Publish { properties, ..message("t", payload, Q1) });
    }
    cluster.world(0).pass_seconds(3);
    cluster.world(1).pass_seconds(1000);

    cluster.cut(&[]);

    let messages = subscriber.messages();
    assert_eq!(messages.iter().flat_map(|it| it.payload.to_vec()).collect::<Vec<_>>(), b"abcde");
    let properties: Vec<_> = messages[4].properties.iter().collect();
    assert!(properties.contains(&Property::MessageExpiryInterval(7)), "{properties:?}");
    assert!(properties.contains(&Property::SubscriptionIdentifier(7)));
    assert_eq!(cluster.world(1).drops(), [(id_in(1, "s"), DropCause::Expired)]);
}

#[test]
fn full_link_holds_up_only_its_own_publishers_and_drops_nothing() {
    let cluster = Cluster::new("queue.when_full = 'drop-oldest'");
    let [far, other] =
        [(1, "far"), (2, "other")].map(|(at, topic)| cluster.subscriber(at, "s", topic));
    let (flooder, payload) = (cluster.client(0, "flooder"), "x".repeat(512 * 1024));
    cluster.cut(&[(0, 1)]);

    let is_taken = |_: &usize| {
        flooder.start_publish(message("far", &payload, Q1));
        flooder.take_answer().is_some()
    };
    let taken = (0..100).take_while(is_taken).count();
    cluster.client(0, "p").publish(message("other", "goes on", Q1));
    cluster.settle();
    assert_eq!((taken, other.payloads()), (31, vec!["goes on".to_owned()]));

    cluster.cut(&[]);
    let arrived: usize = (0..5).map(|_| cluster.shares(std::slice::from_ref(&far))[0]).sum();
    assert_eq!((arrived, flooder.take_answer().is_some()), (32, true));
}

fn flood_with_alarms(publisher: &Device) {
    for round in 0..20 {
        publish_kilobytes(publisher, "flood", 20 * round..20 * (round + 1));
        publisher.publish(message("alarm", "", Q1));
    }
}

fn read_slowly_for_a_second(cluster: &Cluster, slow: &Device) {
    for packet in (0..6).filter_map(|_| slow.try_next()) {
        if let Packet::Publish(publish) = packet {
            slow.send(Packet::PubAck(Ack::new(publish.packet_id)));
        }
    }
    cluster.pass_seconds(1);
}

#[test]
fn slow_subscriber_holds_up_its_link_for_no_longer_than_the_stall_timeout() {
    let cluster = Cluster::new("queue.max_memory = '16KiB'\nqueue.stall_timeout = '5s'");
    let (slow, healthy) =
        (cluster.subscriber(1, "slow", "flood"), cluster.subscriber(1, "healthy", "alarm"));
    let publisher = cluster.client(0, "p");
    flood_with_alarms(&publisher);

    let mut alarms = 0;
    for _ in 0..8 {
        read_slowly_for_a_second(&cluster, &slow);
        alarms += healthy.messages().len();
    }

    assert!(slow.is_closed());
    alarms += (0..10).map(|_| cluster.shares(std::slice::from_ref(&healthy))[0]).sum::<usize>();
    assert_eq!(alarms, 20);
}

#[test]
fn subscriber_that_comes_back_is_not_blamed_for_its_last_connection() {
    let cluster = Cluster::new("queue.max_disk = '6KiB'\nqueue.stall_timeout = '5s'");
    let connect = || cluster.world(1).connect_with(resume(&id_in(1, "slow"), 60, []));
    let slow = cluster.subscribe(connect(), subscribe("flood", Q1, []));
    let (_healthy, publisher) = (cluster.subscriber(1, "healthy", "alarm"), cluster.client(0, "p"));
    flood_with_alarms(&publisher);
    (0..4).for_each(|_| read_slowly_for_a_second(&cluster, &slow));

    slow.send(Packet::Disconnect(Default::default()));
    let again = connect();
    (0..4).for_each(|_| read_slowly_for_a_second(&cluster, &again));

    assert!(!again.is_closed());
    (0..4).for_each(|_| read_slowly_for_a_second(&cluster, &again));
    assert!(again.is_closed());
}

#[test]
fn retained_messages_agree_and_a_deletion_is_kept_until_every_link_has_passed_it() {
    let cluster = Cluster::new("");
    let deletions = || {
        cluster.machines.iter().map(|it| it.world.router().retained.deletions()).collect::<Vec<_>>()
    };
    cluster.cut(&[(0, 2)]);
    cluster.client(0, "early").publish(retained("t", "old", Q0));
    cluster.settle();
    assert_eq!(cluster.retained("t"), ["old", "old", ""]);

    cluster.client(1, "late").publish(retained("t", "", Q1));
    cluster.pass_seconds(15);
    assert_eq!(deletions(), [0, 0, 1]);
    cluster.cut(&[]);
    cluster.pass_seconds(2);

    assert_eq!((cluster.retained("t"), deletions()), (vec![String::new(); 3], vec![0; 3]));
}

#[test]
fn administrator_deletes_a_retained_message_everywhere_and_tells_nobody() {
    let cluster = Cluster::new("");
    let (watcher, world) = (cluster.subscriber(1, "s", "t"), cluster.world(2));
    cluster.client(0, "p").publish(retained("t", "value", Q1));
    cluster.settle();

    assert!(world.router().delete_retained("t", &mut world.router().cx.begin(world.now())));
    cluster.pass_seconds(1);

    assert_eq!(
        (cluster.retained("t"), watcher.payloads()),
        (vec![String::new(); 3], vec!["value".to_owned()])
    );
}

#[test]
fn group_shares_evenly_whatever_its_spread() {
    let cluster = Cluster::new("");
    let member = |number: usize| {
        cluster.subscriber(usize::from(number >= 17), &format!("m{number}"), "$share/crew/t")
    };
    let members: Vec<_> = (0..20).map(member).collect();
    cluster.settle();

    (0..3).for_each(|partition| publish_kilobytes(&cluster.client(partition, "p"), "t", 0..40));

    assert_eq!(cluster.shares(&members), [6; 20]);
}

#[test]
fn group_hands_on_what_a_lost_or_stuck_member_had_and_ends_with_its_last() {
    let cluster = Cluster::new("limits.max_inflight = 2");
    let [lost, stuck, healthy] =
        [0, 1, 2].map(|partition| cluster.subscriber(partition, "m", "$share/crew/t"));
    cluster.settle();
    let publisher = cluster.client(0, "p");
    publish_kilobytes(&publisher, "t", 0..30);
    cluster.settle();

    lost.vanish();
    let take = |_| {
        cluster.pass_seconds(1);
        cluster.shares(std::slice::from_ref(&healthy))[0]
    };
    assert_eq!((0..5).map(take).sum::<usize>(), 28);

    [stuck, healthy].iter().for_each(Device::vanish);
    cluster.pass_seconds(3);
    publisher.start_publish(message("t", "", Q1));
    assert_eq!(publisher.take_answer().unwrap().reason, ReasonCode::NO_MATCHING_SUBSCRIBERS);
}

#[test]
fn assigned_ids_stay_in_their_partition() {
    let cluster = Cluster::new("");
    for (number, machine) in (0..).zip(&cluster.machines) {
        let ids = [(); 20].map(|()| machine.world.router().assign_client_id());
        assert!(ids.iter().all(|id| Partition::of(id, COUNT).number == number));
    }
}
