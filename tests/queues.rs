//! Full queues under each `when_full` policy, and the memory budget.

use std::ops::Range;

use crate::support::*;

/// Many times what `SMALL_QUEUE` holds.
const COUNT: usize = 100;
const SMALL_QUEUE: &str = "queue.max_memory = '4KiB'";
const NO_STALL_TIMEOUT: &str = "queue.stall_timeout = '1h'";
const POLICIES_THAT_WAIT: [&str; 2] = ["queue.when_full = 'wait'", "queue.when_full = 'refuse'"];

fn order(number: usize) -> Publish {
    numbered("orders", number, 200).qos(QOS_1).id(number as u16 + 1)
}

fn orders() -> impl Iterator<Item = Publish> {
    (0..COUNT).map(order)
}

/// It is sent one message, and no more until it acknowledges that.
fn slow_subscriber(broker: &Broker) -> Client {
    let mut client = broker.accept(connect(V5, "slow").with(Property::ReceiveMaximum(1)));
    client.subscribe("orders", QOS_1);
    client
}

/// How many of the orders sent so far the broker has taken. It answers pings even while it waits.
fn count_acks(publisher: &mut Client) -> usize {
    publisher.send(Packet::PingReq);
    (0..).take_while(|_| publisher.next() != Packet::PingResp).count()
}

#[track_caller]
fn expect_acks(publisher: &mut Client, numbers: Range<usize>) {
    for number in numbers {
        assert_eq!(publisher.next(), Packet::PubAck(Ack::new(order(number).packet_id)));
    }
}

/// Stops the broker, and adds up the drops that it logged for one client and cause.
fn logged_drops(broker: Broker, client_id: &str, cause: &str) -> usize {
    let client = format!("client={client_id:?}");
    let log = broker.stop();
    let lines = log.lines().filter(|line| line.contains(&client) && line.contains(cause));
    lines.map(|line| line.rsplit_once("count=").unwrap().1.parse::<usize>().unwrap()).sum()
}

#[test]
fn publisher_waits_for_a_connected_subscriber_and_nothing_is_lost() {
    for policy in POLICIES_THAT_WAIT {
        let broker = Broker::with(&[SMALL_QUEUE, NO_STALL_TIMEOUT, policy]);
        let mut slow = slow_subscriber(&broker);
        let mut publisher = broker.client(V5, "publisher");

        publisher.send_together(orders());
        let taken = count_acks(&mut publisher);
        assert!(taken < COUNT / 2, "{taken} were taken");
        broker.client(V5, "bystander").publish(message("elsewhere", "").qos(QOS_1));

        slow.expect_numbers(0..COUNT);
        expect_acks(&mut publisher, taken..COUNT);
    }
}

#[test]
fn subscriber_that_takes_nothing_is_disconnected_and_its_publisher_goes_on() {
    for policy in POLICIES_THAT_WAIT {
        let broker = Broker::with(&[SMALL_QUEUE, "queue.stall_timeout = '200ms'", policy]);
        let mut slow = slow_subscriber(&broker);

        broker.client(V5, "publisher").publish_all(orders());

        assert_eq!(slow.receive_unacknowledged().number(), 0);
        slow.expect_disconnect(ReasonCode::QUOTA_EXCEEDED);
        broker.wait_for_log(&["client=\"slow\"", "code=0x97", "queue.stall_timeout"]);
    }
}

#[test]
fn subscriber_whose_socket_is_full_is_disconnected_too() {
    let broker = Broker::with(&["queue.max_memory = '1MiB'", "queue.stall_timeout = '200ms'"]);
    let _deaf = broker.subscriber("deaf", "video", QOS_1);

    let frames = (0..16).map(|number| numbered("video", number, 2 * MIB).qos(QOS_1));
    broker.client(V3_1_1, "camera").publish_all(frames);

    broker.wait_for_log(&["client=\"deaf\"", "code=0x97", "queue.stall_timeout"]);
}

#[test]
fn paused_publisher_outlives_its_keepalive() {
    let broker = Broker::with(&[SMALL_QUEUE, NO_STALL_TIMEOUT]);
    let mut slow = slow_subscriber(&broker);
    let mut publisher = broker.open(V5);
    let hello = connect(V5, "publisher").keep_alive(1).into_packet();
    publisher.send_together([hello].into_iter().chain(orders().map(Packet::Publish)));
    publisher.expect_accepted();

    broker.outwait_keep_alive(2);

    slow.expect_numbers(0..COUNT);
    expect_acks(&mut publisher, 0..COUNT);
    publisher.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT);
}

#[test]
fn paused_publisher_that_has_left_still_has_its_messages_delivered() {
    let broker = Broker::with(&[SMALL_QUEUE, NO_STALL_TIMEOUT]);
    let mut slow = slow_subscriber(&broker);
    let mut publisher = broker.accept(connect(V5, "publisher").will(order(COUNT)));
    publisher.send_together(orders());
    assert!(count_acks(&mut publisher) < COUNT);

    publisher.send(disconnect());
    drop(publisher);

    slow.expect_numbers(0..COUNT);
    broker.wait_for_log(&["client=\"publisher\"", "the client sent DISCONNECT"]);
    slow.expect_nothing();
}

#[test]
fn offline_subscriber_loses_its_oldest_messages_and_each_is_counted() {
    for policy in ["queue.when_full = 'wait'", "queue.when_full = 'drop-oldest'"] {
        let broker = Broker::with(&[SMALL_QUEUE, policy]);
        broker.offline_subscriber("away", "orders", QOS_1);

        broker.client(V5, "publisher").publish_all(orders());

        let mut away = broker.accept(connect(V5, "away").persistent());
        let oldest_kept = away.receive().number();
        assert!(oldest_kept > COUNT / 2, "it kept all from {oldest_kept}");
        away.expect_numbers(oldest_kept + 1..COUNT);
        away.disconnect();
        assert_eq!(logged_drops(broker, "away", "queue.max_memory"), oldest_kept);
    }
}

#[test]
fn refuse_turns_a_publish_down_whole_when_an_offline_queue_is_full() {
    let broker = Broker::with(&[SMALL_QUEUE, "queue.when_full = 'refuse'"]);
    broker.offline_subscriber("away", "orders", QOS_1);
    let mut present = broker.subscriber("present", "orders", QOS_0);
    let mut publisher = broker.client(V5, "publisher");

    let taken = orders().take_while(|each| !publisher.try_publish(each.clone()).is_failure());
    let taken = taken.count();

    assert!((1..COUNT / 2).contains(&taken), "{taken} were taken");
    assert_eq!(publisher.try_publish(order(taken).qos(QOS_2)), ReasonCode::QUOTA_EXCEEDED);
    let mut old = broker.client(V3_1_1, "old");
    old.send(order(taken));
    old.expect_end();
    present.expect_numbers(0..taken);
    present.expect_nothing();

    let mut away = broker.accept(connect(V5, "away").persistent());
    away.expect_numbers(0..taken);
    away.expect_nothing();
    publisher.publish(order(taken));
    away.expect_numbers([taken]);
}

#[test]
fn drop_oldest_never_slows_the_publisher() {
    let broker = Broker::with(&[SMALL_QUEUE, NO_STALL_TIMEOUT, "queue.when_full = 'drop-oldest'"]);
    let mut slow = slow_subscriber(&broker);

    broker.client(V5, "publisher").publish_all(orders());

    slow.expect_numbers([0]);
    let oldest_kept = slow.receive().number();
    assert!(oldest_kept > COUNT / 2, "it kept all from {oldest_kept}");
    slow.expect_numbers(oldest_kept + 1..COUNT);
    slow.disconnect();
    assert_eq!(logged_drops(broker, "slow", "queue.max_memory"), oldest_kept - 1);
}

#[test]
fn qos_0_subscriber_that_stops_reading_costs_bounded_memory_and_delays_nobody() {
    let broker = Broker::with(&["queue.max_memory = '1MiB'", NO_STALL_TIMEOUT]);
    let _deaf = broker.subscriber("deaf", "video", QOS_0);
    let mut viewer = broker.subscriber("viewer", "video", QOS_1);
    let mut camera = broker.client(V5, "camera");
    #[cfg(target_os = "linux")]
    let before = broker.memory("VmHWM");

    for first in (0..8192).step_by(16) {
        let frame = |number| numbered("video", number, 16 * KIB).qos(EVERY_QOS[number % 2]);
        camera.publish_all((first..first + 16).map(frame));
        viewer.expect_numbers(first..first + 16);
    }

    #[cfg(target_os = "linux")]
    assert!(broker.memory("VmHWM") < before + 16 * MIB, "after 128 MiB of messages");
    broker.wait_for_log(&["client=\"deaf\"", "dropped", "queue.max_memory"]);
    let lines = broker.stop().matches("dropped").count();
    assert!(lines < 200, "thousands of drops took {lines} lines");
}

#[test]
fn memory_budget_bounds_all_queues_together() {
    const SESSIONS: usize = 16;
    let broker = Broker::with(&["limits.memory_budget = '8MiB'"]);
    for session in 0..SESSIONS {
        broker.offline_subscriber(&format!("away-{session}"), &format!("to/{session}"), QOS_1);
    }
    let mut publisher = broker.client(V5, "publisher");
    #[cfg(target_os = "linux")]
    let before = broker.memory("VmHWM");

    for number in 0..256 {
        let parcel = |session| numbered(&format!("to/{session}"), number, 32 * KIB).qos(QOS_1);
        publisher.publish_all((0..SESSIONS).map(parcel));
    }

    #[cfg(target_os = "linux")]
    assert!(broker.memory("VmHWM") < before + 32 * MIB, "after 128 MiB of messages");
    broker.wait_for_log(&["client=\"away-", "dropped", "limits.memory_budget"]);
    let mut newcomer = broker.subscriber("newcomer", "chat", QOS_1);
    publisher.publish(message("chat", "still serving").qos(QOS_1));
    assert_eq!(newcomer.receive().text(), "still serving");
    for session in 0..SESSIONS {
        let mut away = broker.accept(connect(V5, &format!("away-{session}")).persistent());
        let oldest_kept = away.receive().number();
        away.expect_numbers(oldest_kept + 1..256);
    }
}

#[test]
fn retained_messages_are_refused_at_the_memory_budget_until_some_are_cleared() {
    let broker = Broker::with(&["limits.memory_budget = '1MiB'"]);
    let mut publisher = broker.client(V5, "publisher");
    let state = |number, size| message(&format!("s/{number}"), vec![1; size]).qos(QOS_1).retained();

    let is_refused = |&number: &usize| publisher.try_publish(state(number, 32 * KIB)).is_failure();
    let kept = (0..32).find(is_refused).expect("more than the budget was retained");

    assert!(kept >= 8, "only {kept} were kept");
    assert_eq!(publisher.try_publish(state(kept, 32 * KIB)), ReasonCode::QUOTA_EXCEEDED);
    broker.wait_for_log(&["client=\"publisher\"", "refused", "limits.memory_budget"]);
    publisher.publish_all((0..4).map(|number| state(number, 0)));
    publisher.publish(state(kept, 32 * KIB));
}

#[test]
fn packet_that_outgrows_the_memory_budget_closes_only_its_connection() {
    let broker = Broker::with(&["limits.memory_budget = '1MiB'"]);
    let mut bystander = broker.subscriber("bystander", "video", QOS_1);
    let mut hog = broker.client(V5, "hog");
    hog.write_in_background();

    hog.send(numbered("video", 0, 4 * MIB));

    hog.expect_disconnect(ReasonCode::QUOTA_EXCEEDED);
    bystander.publish(numbered("video", 1, 256 * KIB).qos(QOS_1));
    bystander.expect_numbers([1]);
}
