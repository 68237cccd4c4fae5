//! What a restart keeps, what falls due during one, and what never reaches the disk.

use caddis_codec::Connect;

use super::*;

fn expiring(client_id: &str, seconds: u32) -> Connect {
    let mut hello = connect(V5, client_id);
    hello.clean_start = false;
    hello.with(Property::SessionExpiryInterval(seconds))
}

fn farewell(client_id: &str) -> Publish {
    message(&format!("status/{client_id}"), "offline").qos(QOS_1).retained()
}

#[test]
fn clean_restart_keeps_sessions_which_collect_before_their_clients_return() {
    let data = DataDir::new();
    let broker = data.start();
    queue_orders(&broker, 10);
    broker.client(V5, "pump").publish(message("state", "on").retained());
    broker.stop();

    let broker = data.start();
    broker.wait_for_log(&["caddis.redb", "1 session", "1 retained message"]);
    broker.client(V5, "shop").publish_all((10..20).map(order));
    expect_orders(&broker, 20);
    assert_eq!(broker.subscriber("reader", "state", QOS_0).receive().text(), "on");
    broker.stop();

    expect_orders(&data.start(), 0);
}

#[test]
fn what_was_deleted_stays_deleted_after_a_kill() {
    let data = DataDir::new();
    let broker = data.start();
    queue_orders(&broker, 3);
    broker.offline_subscriber("fickle", "news", QOS_1);
    broker.client(V5, "pump").publish(message("state", "on").qos(QOS_1).retained());
    broker.kill();

    // Each is the last thing before a kill, so that no later commit can save it.
    let broker = data.start();
    let _clean = broker.client(V5, "archive");
    broker.kill();
    let broker = data.start();
    resume(&broker, "fickle").unsubscribe("news");
    broker.kill();
    let broker = data.start();
    broker.client(V5, "pump").publish(message("state", "").qos(QOS_1).retained());
    broker.kill();

    let broker = data.start();
    assert!(!broker.accept(connect(V5, "archive").persistent()).connack.session_present);
    broker.client(V5, "editor").publish(message("news", "extra").qos(QOS_1));
    resume(&broker, "fickle").expect_nothing();
    broker.subscriber("reader", "state", QOS_0).expect_nothing();
}

#[test]
fn wills_of_the_connected_go_out_once_after_a_restart() {
    for end in [Broker::kill, |broker: Broker| drop(broker.stop())] {
        let data = DataDir::new();
        let broker = data.start();
        broker.offline_subscriber("watcher", "status/#", QOS_1);
        broker.accept(connect(V5, "polite").will(farewell("polite"))).disconnect();
        let _connected = [
            broker.accept(connect(V3_1_1, "clean").will(farewell("clean"))),
            broker.accept(connect(V5, "lasting").persistent().will(farewell("lasting"))),
        ];
        end(broker);
        data.start().kill();

        let broker = data.start();
        for mut client in [resume(&broker, "watcher"), broker.subscriber("late", "#", QOS_1)] {
            let mut topics = [client.receive().topic, client.receive().topic];
            topics.sort();
            assert_eq!(topics, ["status/clean", "status/lasting"]);
            client.expect_nothing();
        }
    }
}

#[test]
fn delayed_will_still_waits_after_a_kill_and_a_return_cancels_it() {
    let data = DataDir::new();
    let broker = data.start();
    let _connected = [("patient", 3000), ("hasty", 1)].map(|(client_id, delay)| {
        let will = farewell(client_id).with(Property::WillDelayInterval(delay));
        broker.accept(connect(V5, client_id).persistent().will(will))
    });
    broker.kill();

    let broker = data.start();
    let mut watcher = broker.subscriber("watcher", "status/#", QOS_1);
    assert_eq!(watcher.receive().topic, "status/hasty");
    resume(&broker, "patient").disconnect();
    broker.client(V5, "patient");
    watcher.expect_nothing();
}

#[test]
fn expiry_counts_the_time_that_the_broker_was_down() {
    let data = DataDir::new();
    let broker = data.start();
    let lasting = |number, seconds| order(number).with(Property::MessageExpiryInterval(seconds));
    queue_orders(&broker, 0);
    broker.accept(expiring("left", 2)).disconnect();
    let _connected = broker.accept(expiring("connected", 2));
    broker.client(V5, "shop").publish_all([lasting(0, 1000), lasting(1, 2).retained()]);
    broker.kill();

    Broker::start().outwait_keep_alive(2);

    let broker = data.start();
    for client_id in ["left", "connected"] {
        assert!(!broker.accept(expiring(client_id, 2)).connack.session_present, "{client_id}");
    }
    broker.subscriber("reader", "orders", QOS_1).expect_nothing();
    let mut archive = resume(&broker, "archive");
    let left = property!(archive.receive().properties, MessageExpiryInterval).unwrap();
    assert!((900..=997).contains(&left), "{left} seconds are left");
    archive.expect_nothing();
}

#[test]
fn session_expiry_runs_from_the_kill_and_not_from_the_last_write() {
    let data = DataDir::new();
    let broker = data.start();
    let _idle = broker.accept(expiring("idle", 5));
    broker.outwait_keep_alive(4);
    broker.kill();

    resume(&data.start(), "idle");
}

#[test]
fn traffic_with_no_lasting_state_leaves_the_store_alone() {
    let data = DataDir::new();
    let broker = data.start();
    queue_orders(&broker, 3);
    let state = || (data.store().metadata().unwrap().modified().unwrap(), data.bytes());
    let before = state();

    pass_fleeting_traffic(&broker);
    broker.outwait_keep_alive(1);

    assert!(state() == before, "the store has been written to");
}

#[test]
fn interval_acknowledges_before_saving_and_a_clean_shutdown_saves() {
    let data = DataDir::new();
    let broker = data.start_with(&["storage.sync = '1h'"]);
    let before = data.bytes();
    queue_orders(&broker, 100);
    assert!(data.bytes() == before, "the store has been written to");
    broker.stop();

    expect_orders(&data.start(), 100);
}

#[test]
fn kill_loses_nothing_older_than_the_interval() {
    let data = DataDir::new();
    let broker = data.start_with(&["storage.sync = '100ms'"]);
    queue_orders(&broker, 100);
    broker.outwait_keep_alive(2);
    broker.kill();

    expect_orders(&data.start(), 100);
}

#[test]
fn max_disk_bounds_a_persistent_session_in_place_of_max_memory() {
    let settings =
        ["queue.max_memory = '4KiB'", "queue.max_disk = '64KiB'", "queue.when_full = 'refuse'"];
    let large = |number| numbered("orders", number, KIB).qos(QOS_1);
    let data = DataDir::new();
    let broker = data.start_with(&settings);
    queue_orders(&broker, 0);
    let mut shop = broker.client(V5, "shop");
    let taken =
        (0..100).take_while(|number| !shop.try_publish(large(*number)).is_failure()).count();
    assert!((40..=64).contains(&taken), "it took {taken}");
    broker.kill();

    let broker = data.start_with(&settings);
    assert_eq!(broker.client(V5, "shop").try_publish(large(taken)), ReasonCode::QUOTA_EXCEEDED);
    expect_orders(&broker, taken);
}

#[test]
fn message_published_over_http_is_stored_before_the_answer() {
    let data = DataDir::new();
    let broker = data.start();
    queue_orders(&broker, 0);
    let body = json!({"topic": "orders", "payload": "0", "qos": 1});
    assert!(broker.api().post("/api/v1/publish", body).status < 300);
    broker.kill();

    expect_orders(&data.start(), 1);
}

#[test]
#[cfg(target_os = "linux")]
fn memory_that_large_messages_took_is_given_back() {
    let data = DataDir::new();
    let broker = data.start_with(&["limits.memory_budget = '128MiB'"]);
    queue_orders(&broker, 0);
    let (before, mut shop) = (broker.memory("VmRSS"), broker.client(V5, "shop"));

    (0..8).for_each(|number| shop.publish(numbered("orders", number, 12 * MIB).qos(QOS_1)));
    // Its commit follows the folding of the last of them.
    shop.publish(order(8));

    assert!(
        broker.memory("VmRSS") < before + 32 * MIB,
        "{before} became {}",
        broker.memory("VmRSS")
    );
}

#[test]
fn start_says_that_it_is_checking_a_large_store() {
    let data = DataDir::new();
    let broker = data.start();
    broker.offline_subscriber("archive", "images", QOS_1);
    let images = (0..9).map(|number| numbered("images", number, 8 * MIB).qos(QOS_1));
    broker.client(V5, "camera").publish_all(images);
    assert!(!broker.stop().contains("checking the"));
    data.start().wait_for_log(&["checking the", "MiB of", "caddis.redb"]);
}
