//! The settings of docs/home-assistant.md, with the conversations of the programs that they are for.

use crate::support::*;

const PAGE: &str = include_str!("../docs/home-assistant.md");

fn block(language: &str) -> &'static str {
    PAGE.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

#[test]
fn zigbee2mqtt_is_discovered_and_commanded_and_its_state_outlasts_a_kill() {
    let file = ConfigFile::new(block("toml"));
    let users = block("sh").lines().filter_map(|line| line.strip_prefix("caddis passwd passwd "));
    for user in users {
        let mut passwd = caddis();
        passwd.arg("passwd").arg(file.path().with_file_name("passwd")).arg(user);
        passwd.run_with_input(b"secret\n").success();
    }
    caddis().args(["check", "-c"]).arg(file.path()).run().success();
    let start = || Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    let setting =
        |key: &str| block("yaml").lines().find_map(|it| it.trim().strip_prefix(key)).unwrap();
    let topic = |rest: &str| format!("{}/{rest}", setting("base_topic: "));
    let state = |text: &str| message(&topic("bridge/state"), text).qos(QOS_1).retained();
    let login = connect(V5, "z2m").login(setting("user: "), "secret").will(state("offline"));

    let broker = start();
    let mut zigbee = broker.accept(login.clone());
    zigbee.publish_all([
        state("online"),
        message(&topic("bridge/devices"), noise(1, 2 * MIB)).qos(QOS_1).retained(),
        message("homeassistant/light/0x01/light/config", "{}").qos(QOS_1).retained(),
    ]);
    assert!(zigbee.try_publish(message("alarm/disarm", "").qos(QOS_1)).is_failure());
    broker.kill();

    let broker = start();
    let mut home = broker.accept(connect(V5, "").login("homeassistant", "secret"));
    home.subscribe("homeassistant/+/+/+/config", QOS_0);
    assert_eq!(home.receive().text(), "{}");
    let mut zigbee = broker.accept(login);
    zigbee.publish(state("online"));
    for filter in ["homeassistant/status", &topic("+/set")] {
        zigbee.subscribe(filter, QOS_0);
    }
    home.publish_all([
        message("homeassistant/status", "online"),
        message(&topic("lamp/set"), "ON"),
    ]);
    assert_eq!([zigbee.receive().text(), zigbee.receive().text()], ["online", "ON"]);
    home.subscribe(&topic("bridge/state"), QOS_0);
    zigbee.hang_up();
    assert_eq!([home.receive().text(), home.receive().text()], ["online", "offline"]);
}
