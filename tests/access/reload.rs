use super::rights::{RULES, publish_each};
use super::*;

const FILE: &str = "auth.password_file = 'passwd'";

#[test]
fn changed_users_are_disconnected_and_the_others_stay() {
    let site = Site::new(&[FILE], &[("passwd", PASSWD)]);
    let [mut legacy, mut hub, mut sensor] = ["legacy", "hub", "sensor"].map(|name| site.user(name));
    let lines: Vec<&str> = PASSWD.lines().collect();

    site.reload_with("passwd", &[&lines[0].replace("legacy", "hub"), lines[2]].join("\n"));

    legacy.expect_disconnect(DENIED);
    hub.expect_disconnect(DENIED);
    sensor.ping();
    site.expect_refusal(as_user("hub", "hub"), WRONG);
    site.accept(connect(V5, "hub").login("hub", "legacy-pw")).ping();
}

#[test]
fn anonymous_clients_go_once_a_login_is_configured() {
    let site = Site::new(&[], &[]);
    let mut guest = site.client(V5, "guest");
    site.reload_with("caddis.toml", USERS);
    guest.expect_disconnect(DENIED);
}

#[test]
fn new_rules_hold_for_connected_clients_queues_and_wills() {
    let site = rights::site("");
    let mut watcher = site.accept(as_user("root", "watcher"));
    watcher.subscribe("open/will", QOS_0);
    let mut present = site.accept(as_user("ada", "present").will(message("open/will", "")));
    let mut absent = site.accept(as_user("ada", "absent").persistent());
    present.subscribe("#", QOS_1);
    absent.subscribe("#", QOS_1);
    absent.disconnect();
    present.publish(message("open/a", "").qos(QOS_1));
    publish_each(&site, &["news/a"]);
    assert_eq!(topics(&mut present), ["open/a", "news/a"]);

    site.reload_with("acl", &RULES.replace("topic open/#", "topic other"));

    assert_eq!(present.try_publish(message("open/a", "").qos(QOS_1)), DENIED);
    publish_each(&site, &["open/a", "other"]);
    assert_eq!(topics(&mut present), ["other"]);
    assert_eq!(
        topics(&mut site.accept(as_user("ada", "absent").persistent())),
        ["news/a", "other"]
    );
    site.wait_for_log(&["WARN", "open/a", "lost its right", "absent"]);
    present.hang_up();
    watcher.expect_nothing();
}

#[test]
fn rules_hold_for_a_session_that_was_restored() {
    let site = rights::site("storage.dir = 'data'");
    site.accept(as_user("ada", "ada").persistent()).subscribe("#", QOS_1);
    let site = site.restart();
    publish_each(&site, &["open/secret", "open/a"]);
    assert_eq!(site.accept(as_user("ada", "ada").persistent()).receive().topic, "open/a");
}

#[test]
fn broken_file_changes_nothing_and_is_explained() {
    let site = Site::new(&[FILE, "auth.acl_file = 'acl'"], &[("passwd", PASSWD), ("acl", ACL)]);
    let mut hub = site.user("hub");
    site.files.beside("passwd", "");
    assert_mentions(
        &site.reload_with("acl", "user hub\ntopic raed #"),
        &["ERROR", "old settings", "acl:2"],
    );
    assert_mentions(&site.reload_with("caddis.toml", "[auht]"), &["old settings", "caddis.toml:1"]);
    hub.publish(message("a", "").qos(QOS_1));
    site.user("legacy").ping();
}

#[test]
fn log_level_is_taken_up_and_other_changes_are_named() {
    let site = Site::new(&[], &[]);
    site.subscriber("before", "t", QOS_0);
    site.reload_with("caddis.toml", "log.level = 'debug'\nlimits.max_inflight = 1");
    site.subscriber("after", "t", QOS_0);
    assert_mentions(&site.wait_for_log(&["DEBUG", "subscribed to"]), &["after"]);
    site.wait_for_log(&["changes to limits.max_inflight take a restart"]);
}

#[test]
fn listener_may_have_its_own_answer_on_anonymous_clients() {
    let listeners = format!(
        "listeners = [{{url = '{LOOPBACK}', allow_anonymous = true}}, {{url = '{LOOPBACK}'}}]"
    );
    let files = write_files(&[USERS, &listeners], &[]);
    let broker = Broker::spawn(caddis().arg("--config").arg(files.path()));
    broker.client(V5, "guest").ping();
    let mut stranger = Client::open(broker.addresses[1], V5);
    stranger.send(connect(V5, "stranger"));
    stranger.expect_refused(DENIED);
}

#[test]
fn listener_that_is_no_longer_in_the_file_keeps_its_last_settings() {
    let listener = |url: &str, is_open: bool| {
        format!("listeners = [{{url = '{url}', allow_anonymous = {is_open}}}]")
    };
    let files = ConfigFile::new(listener(LOOPBACK, true));
    let site = Site {
        broker: Broker::spawn(caddis().arg("-c").arg(files.path())),
        files,
        reloads: 0.into(),
    };
    site.reload_with("caddis.toml", &listener(LOOPBACK, false));
    site.reload_with("caddis.toml", &listener("ws://127.0.0.1:0", false));
    site.expect_refusal(connect(V5, "guest"), DENIED);
    site.wait_for_log(&["the listener ws://127.0.0.1:0", "take a restart"]);
}

#[test]
fn shared_messages_go_to_another_member_when_one_loses_its_right() {
    let site = rights::site("");
    let slow = || site.accept(as_user("ada", "ada").persistent().with(Property::ReceiveMaximum(1)));
    let mut ada = slow();
    ada.subscribe("$share/g/open/#", QOS_1);
    publish_each(&site, &["open/sent", "open/queued"]);
    ada.receive_unacknowledged();
    let mut other = site.accept(as_user("root", "other"));
    other.subscribe("$share/g/open/#", QOS_1);

    site.reload_with("acl", &RULES.replace("topic open/#", ""));
    let _back = slow();

    assert_eq!([other.receive().topic, other.receive().topic], ["open/queued", "open/sent"]);
}
