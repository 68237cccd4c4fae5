//! Moving the broker's clock.

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

async fn leave_delayed_will(broker: &TestBroker, client_id: &str, delay: Duration) {
    let mut connect = with_will(persistent(V5, client_id));
    let delay = Property::WillDelayInterval(delay.as_secs().try_into().unwrap());
    connect.will.as_mut().unwrap().properties = properties([delay]);
    drop(Client::accepted(broker, connect).await);
    broker.wait_for_disconnect(client_id).await.unwrap();
}

fn expiring(topic: &str, seconds: u32) -> Message {
    qos_1(topic, "x").with_properties(properties([Property::MessageExpiryInterval(seconds)]))
}

#[test]
fn will_with_a_delay_of_an_hour_is_out_when_the_advance_returns() {
    with_broker(async |broker| {
        let mut watcher = Client::new(broker, V3_1_1, "watcher").await.subscribed("#").await;
        leave_delayed_will(broker, "pump", HOUR).await;

        broker.advance_clock(59 * MINUTE);
        watcher.expect_nothing().await;
        broker.advance_clock(MINUTE);

        assert_eq!(topics_of(broker), ["wills/pump"]);
        assert_eq!(watcher.message().await.topic, "wills/pump");
    });
}

#[test]
fn wills_passed_in_one_advance_keep_their_order() {
    with_broker(async |broker| {
        for (client_id, minutes) in [("b", 20), ("c", 30), ("a", 10)] {
            leave_delayed_will(broker, client_id, minutes * MINUTE).await;
        }
        broker.advance_clock(HOUR);
        assert_eq!(topics_of(broker), ["wills/a", "wills/b", "wills/c"]);
    });
}

#[test]
fn session_lasts_until_its_expiry_and_no_longer() {
    with_broker(async |broker| {
        Client::accepted(broker, persistent(V5, "pump")).await.disconnect().await;
        for (minutes, is_present) in [(119, true), (119, true), (120, false)] {
            broker.advance_clock(minutes * MINUTE);
            let client = Client::accepted(broker, persistent(V5, "pump")).await;
            assert_eq!(client.connack.session_present, is_present);
            client.disconnect().await;
        }
    });
}

#[test]
fn queued_and_retained_messages_age_and_expire() {
    with_broker(async |broker| {
        let client = Client::accepted(broker, persistent(V5, "pump")).await;
        client.subscribed("#").await.disconnect().await;
        broker.publish(expiring("stale", 3600).with_retain(true)).await.unwrap();
        broker.publish(expiring("fresh", 7200).with_retain(true)).await.unwrap();

        broker.advance_clock(HOUR);

        let resumed = Client::accepted(broker, persistent(V5, "pump")).await;
        let newcomer = Client::new(broker, V5, "fan").await.subscribed("#").await;
        for mut client in [resumed, newcomer] {
            let message = client.message().await;
            assert_eq!(message.topic, "fresh");
            let left = message.properties.iter().next();
            assert!(matches!(left, Some(Property::MessageExpiryInterval(3500..=3600))), "{left:?}");
            client.expect_nothing().await;
        }
    });
}

#[test]
fn clients_outlive_many_large_advances() {
    with_each_version(async |broker, version| {
        let connect = with_keep_alive(Connect::new(version, "pump"), 5);
        let mut connected = Client::accepted(broker, connect).await;
        let mut opening = Client::open(broker.address(), version).await;

        for _ in 0..300 {
            broker.advance_clock(365 * 24 * HOUR);
            broker.advance_clock(Duration::from_nanos(1));
            connected.expect_nothing().await;
        }

        opening.send(Packet::Connect(Connect::new(version, "fan").into())).await;
        assert_eq!(opening.answer().await, ReasonCode::SUCCESS);
    });
}

#[test]
fn keepalive_still_runs_out_in_real_time_after_an_advance() {
    with_broker(async |broker| {
        let connect = with_keep_alive(Connect::new(V5, "pump"), 1);
        let began = std::time::Instant::now();
        let mut client = Client::accepted(broker, connect).await;

        broker.advance_clock(HOUR);

        client.expect_disconnect(ReasonCode::KEEP_ALIVE_TIMEOUT).await;
        assert!(began.elapsed() >= Duration::from_secs(1));
    });
}

#[test]
fn clock_still_moves_after_the_longest_advance() {
    with_broker(async |broker| {
        for (client_id, span) in [("a", Duration::MAX), ("b", HOUR), ("c", Duration::MAX)] {
            leave_delayed_will(broker, client_id, HOUR).await;
            broker.advance_clock(span);
            assert_eq!(topics_of(broker).last(), Some(&format!("wills/{client_id}")));
        }
    });
}
