//! The limits that go by time.

use caddis_codec::Disconnect;

use super::packets::*;

fn is_too_fast(packet: Option<Packet>) -> bool {
    matches!(
        packet,
        Some(Packet::Disconnect(Disconnect { reason: ReasonCode::MESSAGE_RATE_TOO_HIGH, .. }))
    )
}

#[test]
fn client_may_keep_its_rate_for_good_and_save_up_two_seconds_of_it() {
    // Each packet has ten bytes.
    for limit in ["max_message_rate = 10", "max_byte_rate = 100"] {
        let world = World::with(&format!("limits.{limit}"));
        let (watcher, device) = (world.subscriber("watcher", "t", Q0), world.connect("a"));
        for _ in 0..100 {
            device.publish(message("t", "1234", Q0));
            world.pass_millis(100);
        }
        world.pass_seconds(60);
        (0..30).for_each(|_| device.start_publish(message("t", "1234", Q0)));
        assert_eq!(watcher.messages().len(), 120);
        assert!(is_too_fast(device.try_next()) && !watcher.is_closed());
    }
}

#[test]
fn what_piles_up_while_the_broker_makes_a_client_wait_is_no_burst() {
    let world = World::with("limits.max_message_rate = 2\nqueue.max_memory = 1");
    let (slow, device) = (world.subscriber("slow", "t", Q1), world.connect("a"));
    for _ in 0..16 {
        device.start_publish(message("t", "x", Q1));
        world.pass_millis(500);
    }
    assert_eq!(slow.messages().len(), 16);
    assert!(!device.is_closed());
}

#[test]
fn address_earns_its_failed_logins_back() {
    let world =
        World::with("limits.max_failed_logins = 2\nusers = [{name = 'ada', password = 'right'}]");
    let attempt = |password: &'static str| {
        let mut hello = connect("a", []);
        (hello.username, hello.password) = (Some("ada".into()), Some(password.into()));
        world.try_connect(hello).1.reason
    };
    let (wrong, barred) =
        (ReasonCode::BAD_USER_NAME_OR_PASSWORD, ReasonCode::CONNECTION_RATE_EXCEEDED);
    assert_eq!(["x", "x", "x", "right"].map(attempt), [wrong, wrong, barred, barred]);
    world.pass_seconds(30);
    assert_eq!(["x", "right"].map(attempt), [wrong, barred]);
    world.pass_seconds(30);
    assert_eq!(attempt("right"), ReasonCode::SUCCESS);
}
