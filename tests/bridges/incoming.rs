//! Clients that are bridges of other brokers.

use super::*;

const OWN_STATE: &str = "$SYS/broker/connection/site/state";

fn private(version: Version) -> Connect {
    let mut connect = connect(version, "site");
    connect.is_bridge = true;
    connect
}

#[test]
fn protocol_level_for_bridges_gives_no_local_and_retain_as_published() {
    let broker = Broker::start();
    assert_eq!(encode(V3_1_1, private(V3_1_1))[8], 0x84);
    for version in [V3_1, V3_1_1] {
        let mut site = broker.accept(private(version));
        site.subscribe(&format!("{version}/#"), QOS_0);
        site.publish(message(&format!("{version}/own"), "x"));
        let theirs = message(&format!("{version}/theirs"), "x").retained();
        broker.client(V5, "").publish(theirs.clone());
        assert_eq!(site.receive(), theirs);
    }
}

#[test]
fn bridge_may_publish_its_own_state_and_nothing_else_under_sys() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("", "$SYS/broker/connection/#", QOS_0);
    broker.client(V3_1_1, "site").publish(message(OWN_STATE, "not a bridge"));
    for connect in [private(V3_1_1), connect(V5, "site")] {
        let mut site = broker.accept(connect.will(message(OWN_STATE, "0").retained()));
        site.publish_all([message(STATE, "forged"), message(OWN_STATE, "1").retained()]);
        site.hang_up();
        assert_eq!([watcher.receive().text(), watcher.receive().text()], ["1", "0"]);
    }
}

#[test]
fn states_count_against_the_limits_and_need_a_rule_where_there_are_rules() {
    for (setting, code) in [
        ("limits.max_retained_size = 1", ReasonCode::QUOTA_EXCEEDED),
        ("[[rules]]\nwrite = ['#']", ReasonCode::NOT_AUTHORIZED),
    ] {
        let broker = Broker::with(&[setting]);
        let mut site = broker.accept(connect(V5, "site").will(message(OWN_STATE, "0")));
        assert_eq!(site.try_publish(message(OWN_STATE, "11").qos(QOS_1).retained()), code);
    }
}

#[test]
fn bridge_with_another_state_topic_under_sys_gets_in_without_its_will() {
    let broker = Broker::start();
    let topic = "$SYS/broker/bridge/link/state";
    let mut watcher = broker.subscriber("", topic, QOS_1);
    let mut site = broker.accept(private(V3_1_1).will(message(topic, "0").qos(QOS_1).retained()));
    site.publish(message(topic, "1").qos(QOS_1).retained());
    site.hang_up();
    broker.wait_for_log(&["disconnected", "site"]);
    watcher.expect_nothing();
}
