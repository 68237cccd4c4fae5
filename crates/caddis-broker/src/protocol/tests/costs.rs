//! What a client can make the broker spend, in memory and in time.

use super::packets::*;
use crate::message::Time;
use crate::protocol::{Stop, Turn};
use crate::router::Route;

#[test]
fn budget_bounds_all_queues_together_and_a_hog_does_not_push_out_a_small_one() {
    let world = World::with("[limits]\nmemory_budget = \"200KiB\"");
    let publisher = world.connect("p");
    park(&world, "small", "small", Q1);
    for hog in ["a", "b", "c", "d"] {
        park(&world, hog, hog, Q1);
    }
    for number in 0..500 {
        ["a", "b", "c", "d"]
            .into_iter()
            .for_each(|hog| publisher.publish(kilobyte(hog, number, Q1)));
        assert!(world.router().cx.budget.used() <= 200 * 1024);
    }
    (0..5).for_each(|number| publisher.publish(kilobyte("small", number, Q1)));
    assert!(
        world
            .drops()
            .iter()
            .all(|(client_id, cause)| client_id != "small" && *cause == DropCause::MemoryBudget)
    );
    assert_eq!(world.connect_with(resume("small", 60, [])).payloads(), numbers(0..5));
}

#[test]
fn message_for_many_sessions_is_charged_once() {
    let world = World::new();
    (0..100).for_each(|number| park(&world, &number.to_string(), "t", Q1));
    world.connect("p").publish(message("t", "x".repeat(1 << 20), Q1));
    assert!(world.router().cx.budget.used() < 2 << 20);
}

#[test]
fn abandoned_sessions_that_filled_in_turn_leave_room_for_others() {
    let world = World::with("[limits]\nmemory_budget = \"1MiB\"");
    let publisher = world.connect("p");
    for hog in numbers(0..20) {
        park(&world, &hog, &hog, Q1);
        (0..1000).for_each(|number| publisher.publish(kilobyte(&hog, number, Q1)));
    }
    park(&world, "small", "small", Q1);
    (0..2).for_each(|number| publisher.publish(message("small", number, Q1)));
    assert_eq!(world.connect_with(resume("small", 60, [])).payloads(), numbers(0..2));
}

#[test]
fn ids_that_an_offline_session_keeps_are_charged() {
    let world = World::new();
    let device = world.connect_with(resume("a", 60, []));
    let before = world.router().cx.budget.used();
    (0..1000).for_each(|number| device.start_publish(message("t", number, Q2)));
    device.vanish();
    assert!(world.router().cx.budget.used() >= before + 4000);
}

#[test]
fn large_properties_are_shared_and_not_copied_for_each_subscriber() {
    let world = World::new();
    let subscriber = world.connect("s");
    subscriber.try_subscribe(subscribe("t", Q0, [Property::SubscriptionIdentifier(7)]));
    subscriber.set_reading(false);
    let value = "x".repeat(60_000);
    let tags = [Property::UserProperty(("k", &value)); 40];
    world.connect("p").publish(having(message("t", "small", Q0), tags));
    assert!(!subscriber.with_client(|client| client.is_congested()));
    subscriber.set_reading(true);
    let message = subscriber.message();
    assert!(
        list(&message.properties) == [&[Property::SubscriptionIdentifier(7)][..], &tags].concat()
    );
    assert_eq!(message.payload, "small");
}

#[test]
fn turn_ends_after_costly_matching_even_if_nothing_is_delivered() {
    let world = World::new();
    let subscriber = world.connect("s");
    for pattern in 0..1 << 10 {
        let levels: Vec<_> =
            (0..10).map(|level| if pattern >> level & 1 == 1 { "+" } else { "a" }).collect();
        subscriber.subscribe(&format!("{}/z", levels.join("/")), Q0);
    }
    let input = ["x", "y"]
        .map(|last| format!("\x30\x18\x00\x15{}{last}\x00", "a/".repeat(10)))
        .concat()
        .repeat(100);
    let (used, stop) = world.connect("p").with_client(|client| {
        client.receive(input.as_bytes(), &mut Turn::new(&mut Route::default(), Time::START))
    });
    assert!(stop == Stop::Done && (1..input.len() / 4).contains(&used), "{used}");
}

#[test]
fn packet_with_more_filters_than_a_client_may_have_is_refused_whole() {
    for wrap in [subscribe_all, unsubscribe_all] {
        let device = World::with("[limits]\nmax_subscriptions = 2000").connect("a");
        device.send(wrap(vec!["a".to_owned(); 2000]));
        assert_eq!(device.next().reasons().len(), 2000);
        device.send(wrap(vec!["a".to_owned(); 2001]));
        device.expect_disconnect(ReasonCode::QUOTA_EXCEEDED);
    }
}

fn subscribe_all(filters: Vec<String>) -> Packet {
    let filters = filters.into_iter().map(|filter| (filter, Q0.into())).collect();
    Packet::Subscribe(caddis_codec::Subscribe { packet_id: 1, filters, ..Default::default() })
}

fn unsubscribe_all(filters: Vec<String>) -> Packet {
    Packet::Unsubscribe(caddis_codec::Unsubscribe { packet_id: 1, filters, ..Default::default() })
}

#[test]
fn many_filters_of_an_ended_session_get_nothing_and_are_removed_bit_by_bit() {
    let world = World::new();
    let hoarder = world.connect("hoarder");
    numbers(0..1000).iter().for_each(|filter| hoarder.subscribe(filter, Q1));
    hoarder.with_client(|client| client.hang_up(false, world.now()));
    assert_eq!(world.router().run_timers(world.now()), Some(world.now()));

    let publisher = world.connect("p");
    numbers(0..1000).iter().for_each(|topic| publisher.publish(message(topic, 0, Q1)));
    publisher.vanish();
    world.pass_seconds(1);

    assert!(world.drops().is_empty() && world.router().is_vacant());
}
