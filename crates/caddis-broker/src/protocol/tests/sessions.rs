use super::packets::*;

fn is_present(world: &World, connect: Connect) -> bool {
    let (device, connack) = world.try_connect(connect);
    device.vanish();
    connack.session_present
}

#[test]
fn session_lasts_for_its_expiry_interval_from_the_disconnect() {
    let world = World::new();
    let device = world.connect_with(resume("a", 10, []));
    world.pass_seconds(100);
    device.vanish();
    world.pass_millis(9_999);
    assert!(is_present(&world, resume("a", 10, [])));
    world.pass_seconds(10);
    assert!(world.router().is_vacant());
    assert!(!is_present(&world, resume("a", 10, [])));
}

#[test]
fn disconnect_may_lengthen_or_end_the_session() {
    let world = World::new();
    for (expiry, present) in [(100, true), (0, false)] {
        let device = world.connect_with(resume("a", 10, []));
        device.send(disconnect(ReasonCode::SUCCESS, [Property::SessionExpiryInterval(expiry)]));
        world.pass_seconds(u64::from(expiry) / 2);
        assert_eq!(is_present(&world, resume("a", 10, [])), present);
    }
}

#[test]
fn persistent_3_1_1_session_never_expires_and_resumes_under_5_0() {
    let world = World::new();
    let mut persistent = Connect::new(Version::V3_1_1, "a");
    persistent.clean_start = false;
    let device = world.connect_with(persistent);
    device.subscribe("t", Q1);
    device.vanish();
    world.connect("b").publish(having(message("t", "kept", Q1), [Property::ContentType("text")]));
    world.pass_seconds(u64::from(u32::MAX) + 1);
    let message = world.connect_with(resume("a", 0, [])).message();
    assert_eq!(list(&message.properties), [Property::ContentType("text")]);
}

#[test]
fn clean_start_discards_subscriptions_and_reports_the_queue() {
    let world = World::new();
    park(&world, "a", "t", Q1);
    let publisher = world.connect("b");
    publisher.publish(message("t", "old", Q1));
    let (device, connack) = world.try_connect(connect("a", []));
    assert!(!connack.session_present);
    publisher.publish(message("t", "new", Q1));
    device.expect_nothing();
    assert_eq!(world.drops(), drops("a", DropCause::SessionEnded, 1));
}

#[test]
fn takeover_sends_the_old_will_before_anything_from_the_new_connection() {
    let world = World::new();
    let watcher = world.subscriber("watcher", "status", Q1);
    let old = world.connect_with(with_will(connect("a", []), []));
    let new = world.open(Version::V5);
    new.send_all([
        Packet::Connect(Box::new(connect("a", []))),
        Packet::Publish(message("status", "here", Q0)),
    ]);
    old.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
    assert_eq!(watcher.payloads(), ["gone", "here"]);
}

#[test]
fn takeover_ends_a_session_that_had_no_expiry() {
    let world = World::new();
    let _old = world.subscriber("a", "t", Q1);
    assert!(!is_present(&world, resume("a", 60, [])));
}

#[test]
fn takeover_sends_a_delayed_will_only_if_it_ends_the_session() {
    for (next, expected) in [(resume("a", 60, []), vec![]), (connect("a", []), vec!["gone"])] {
        let world = World::new();
        let watcher = world.subscriber("watcher", "status", Q1);
        let _old =
            world.connect_with(with_will(resume("a", 60, []), [Property::WillDelayInterval(5)]));
        let _new = world.connect_with(next);
        world.pass_seconds(100);
        assert_eq!(watcher.payloads(), expected);
    }
}

#[test]
fn will_goes_out_at_its_delay_or_when_the_session_ends_first() {
    for (delay, expiry, due) in [(5, 60, 5), (60, 2, 2), (7, 7, 7)] {
        let world = World::new();
        let watcher = world.subscriber("watcher", "status", Q1);
        world
            .connect_with(with_will(resume("a", expiry, []), [Property::WillDelayInterval(delay)]))
            .vanish();
        world.pass_millis(due * 1000 - 1);
        watcher.expect_nothing();
        world.pass_millis(1);
        assert_eq!(watcher.payloads(), ["gone"]);
        world.pass_seconds(100);
        watcher.expect_nothing();
    }
}

#[test]
fn only_a_normal_disconnect_discards_the_will() {
    let cases = [
        (disconnect(ReasonCode::SUCCESS, []), 0),
        (disconnect(ReasonCode::DISCONNECT_WITH_WILL, []), 1),
        (disconnect(ReasonCode::UNSPECIFIED_ERROR, []), 1),
        (disconnect(ReasonCode::SUCCESS, [Property::SessionExpiryInterval(1)]), 1),
        (Packet::PingResp, 1),
    ];
    for (last_packet, wills) in cases {
        let world = World::new();
        let watcher = world.subscriber("watcher", "status", Q1);
        world.connect_with(with_will(connect("a", []), [])).send(last_packet);
        assert_eq!(watcher.messages().len(), wills);
    }
}

#[test]
fn will_keeps_its_properties_and_expires_from_its_publication() {
    let world = World::new();
    let tags = [Property::UserProperty(("z", "1")), Property::UserProperty(("a", "2"))];
    let timing = [Property::WillDelayInterval(30), Property::MessageExpiryInterval(20)];
    let mut connect = with_will(resume("a", 60, []), tags.into_iter().chain(timing));
    connect.will.as_mut().unwrap().retain = true;
    world.connect_with(connect).vanish();
    world.pass_seconds(35);
    let will = world.subscriber("late", "status", Q0).message();
    assert!(will.retain);
    assert_eq!(list(&will.properties), [tags[0], tags[1], Property::MessageExpiryInterval(15)]);
}

#[test]
fn nothing_is_left_when_every_session_has_gone() {
    let world = World::new();
    let device =
        world.connect_with(with_will(resume("a", 10, []), [Property::WillDelayInterval(5)]));
    for filter in ["a/+/c", "a/#", "$share/g/a/b/c", "status"] {
        device.subscribe(filter, Q2);
    }
    let expiring = [Property::TopicAlias(1), Property::MessageExpiryInterval(8)];
    device.publish(having(retained("a/b/c", "x", Q2), expiring));
    device.vanish();
    assert!(world.router().cx.budget.used() > 0);
    world.pass_seconds(10);
    assert!(world.router().is_vacant());
    assert_eq!(world.router().cx.budget.used(), 0);
}

#[test]
fn will_that_still_waits_at_shutdown_is_reported() {
    let world = World::new();
    world.connect_with(with_will(resume("a", 60, []), [Property::WillDelayInterval(5)])).vanish();
    world.router().wipe(DropCause::Shutdown, crate::message::Time::START);
    assert_eq!(world.drops(), drops("a", DropCause::Shutdown, 1));
}
