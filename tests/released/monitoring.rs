//! Metrics and `$SYS` topics.

use super::*;
use crate::bridges::Puppet;

/// With storage and a bridge, which each add names of their own.
fn full_broker() -> (Broker, ConfigFile, Puppet) {
    let far = Puppet::new();
    let file = ConfigFile::new(format!(
        "admin.listen = '127.0.0.1:0'\nstorage.dir = 'data'\nmqtt.sys_interval = '50ms'\n\
        bridges = [{{name = 'up', url = 'mqtt://{}', topics = [{{filter = 'out/#'}}]}}]",
        far.address()
    ));
    (Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path())), file, far)
}

#[test]
fn metrics_keep_their_names_types_labels_and_causes() {
    let (broker, _file, _far) = full_broker();
    let metrics = String::from_utf8(broker.api().download("/metrics")).unwrap();
    let version = caddis().arg("--version").run().success();
    let version = format!("\"{}\"", version.trim().rsplit(' ').next().unwrap());

    let mut facts = Facts::new();
    for line in metrics.lines() {
        if let Some(family) = line.strip_prefix("# TYPE ") {
            facts.insert(family.replacen(' ', ": ", 1));
        } else if !line.starts_with('#') {
            facts.insert(line.rsplit_once(' ').unwrap().0.replace(&version, "VERSION"));
        }
    }
    assert_still_offered("metrics.txt", &facts);
}

#[test]
fn sys_topics_remain() {
    let (broker, _file, _far) = full_broker();
    let mut watcher = broker.subscriber("watcher", "$SYS/#", QOS_0);
    let (mut topics, mut uptimes) = (Facts::new(), 0);
    // The first may be retained, and between the other two lies a whole round.
    while uptimes < 3 {
        let topic = watcher.receive().topic;
        uptimes += usize::from(topic == "$SYS/broker/uptime");
        topics.insert(topic);
    }
    assert_still_offered("sys-topics.txt", &topics);
}
