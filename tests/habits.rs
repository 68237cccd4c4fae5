//! What people bring from other brokers either works, or gets words that name the way out.

use crate::support::*;

const REFUSE: &str = "mqtt.control_characters = 'refuse'";

#[test]
fn control_character_is_passed_on_with_a_warning_by_default() {
    let broker = Broker::start();
    let mut subscriber = broker.subscriber("", "home/#", QOS_0);
    broker.client(V3_1_1, "lamp-1").publish(message("home/lamp\n", "on").retained());
    assert_eq!(subscriber.receive().topic, "home/lamp\n");
    broker.wait_for_log(&["WARN", "home/lamp\\n", "lamp-1", "mqtt.control_characters"]);
}

#[test]
fn control_character_can_be_refused_wherever_it_would_be_passed_on() {
    let broker = Broker::with(&[REFUSE]);
    let (mut subscriber, mut publisher) =
        (broker.subscriber("", "#", QOS_0), broker.client(V5, ""));
    for bad in [
        message("a\n", ""),
        message("a\u{85}", ""),
        message("a\u{FFFF}", ""),
        message("a", "").with(Property::ResponseTopic("b\t")),
        message("a", "").with(Property::ContentType("b\r")),
        message("a", "").with(Property::UserProperty(("b", "\u{7F}"))),
    ] {
        assert!(publisher.try_publish(bad.clone().qos(QOS_1).retained()).is_failure());
        let mut dying = broker.open(V5);
        dying.send(connect(V5, "").will(bad));
        assert!(matches!(dying.next(), Packet::ConnAck(ack) if ack.reason.is_failure()));
    }
    publisher.publish(message("grüße", "\n").qos(QOS_1));
    assert_eq!(subscriber.receive().topic, "grüße");
}

#[test]
fn retained_message_from_before_the_refusal_is_not_sent_either() {
    let directory = ConfigFile::new("");
    let storage = format!("storage.dir = '{}'", directory.path().with_file_name("data").display());
    let before = Broker::with(&[&storage]);
    before
        .client(V5, "")
        .publish_all(["a\n", "b"].map(|it| message(it, "x").qos(QOS_1).retained()));
    before.stop();

    let broker = Broker::with(&[&storage, REFUSE]);
    let topics: Vec<_> =
        broker.subscriber("", "#", QOS_0).receive_all().into_iter().map(|it| it.topic).collect();
    assert_eq!(topics, ["b"]);
}

#[test]
fn prefixes_of_other_brokers_get_a_warning() {
    let broker = Broker::start();
    broker.subscriber("worker", "$queue/jobs", QOS_1);
    broker.wait_for_log(&["WARN", "$queue/jobs", "$share/GROUP/", "worker"]);
}

#[test]
fn qos_2_message_that_is_taken_for_a_resend_gets_a_warning() {
    let broker = Broker::start();
    for payload in ["before the reboot", "after it"] {
        let mut device = broker.accept(connect(V3_1_1, "device").persistent());
        device.send(message("a", payload).qos(QOS_2).id(1));
        assert!(matches!(device.next(), Packet::PubRec(_)));
    }
    broker.wait_for_log(&["WARN", "never released", "device"]);
}

#[test]
fn topic_aliases_can_be_kept_from_clients_that_offer_to_take_them() {
    let broker = Broker::with(&["mqtt.send_topic_aliases = false"]);
    let mut client = broker.accept(connect(V5, "").with(Property::TopicAliasMaximum(10)));
    client.subscribe("#", QOS_0);
    for _ in 0..3 {
        client.send(message("a/long/topic", ""));
        assert_eq!(client.next(), Packet::Publish(message("a/long/topic", "")));
    }
}

#[test]
fn dropped_under_sys_leaves_out_what_mosquitto_does() {
    let rules = "rules = [{readwrite = ['a', '$SYS/#']}]";
    let broker = Broker::with(&["mqtt.sys_interval = '1s'", rules]);
    broker.offline_subscriber("asleep", "a", QOS_1);
    let mut client = broker.client(V5, "");
    client.publish_all([message("a", ""), message("denied", "")]);
    client.subscribe("$SYS/broker/publish/messages/received", QOS_0);
    while client.receive().text() == "0" {}
    let mut reader = broker.subscriber("", "$SYS/broker/publish/messages/dropped", QOS_0);
    assert_eq!(reader.receive().text(), "0");
}

#[test]
fn flags_and_urls_of_other_brokers_work() {
    let file = ConfigFile::new("limits.max_inflight = 7");
    let printed = caddis().arg("-c").arg(file.path()).args(["-v", "check", "-p", "1884"]).run();
    assert_mentions(
        &printed.success(),
        &["max_inflight = 7", "\"debug\"", "mqtt://localhost:1884"],
    );
    let broker = Broker::spawn(caddis().args(["--listen", "tcp://127.0.0.1:0"]));
    assert!(broker.urls[0].starts_with("mqtt://"));
    let complaint = caddis().args(["check", "--listen", "ssl://127.0.0.1"]).run().failure(2);
    assert_mentions(&complaint, &["mqtts://127.0.0.1:8883"]);
}

#[test]
fn settings_of_other_brokers_are_recognised() {
    for (text, words) in [
        ("# Broker\nlistener 1883\nallow_anonymous true", "caddis import mosquitto"),
        ("node {\n  name = emqx\n}", "emqx.conf"),
        ("[[listeners]]\nport = 1883", "write it in url"),
        ("[[listeners]]\nurl = 'mqtts://localhost'\ncertfile = 'a'", "here it is cert"),
    ] {
        let file = ConfigFile::new(text);
        assert_mentions(&caddis().arg("-c").arg(file.path()).run().failure(2), &[words]);
    }
    for (word, advice) in
        [("-d", "foreground"), ("caddis.toml", "--config"), ("mosquitto.conf", "import")]
    {
        assert_mentions(&caddis().arg(word).run().failure(2), &[advice]);
    }
    let complaint = caddis().args(["passwd", "-b", "passwd", "ada", "pw"]).run().failure(2);
    assert_mentions(&complaint, &["standard input"]);
}

#[test]
fn suggestion_is_left_out_when_nothing_is_near() {
    let file = ConfigFile::new("[queue]\nzebra = 1");
    let complaint = caddis().args(["check", "-c"]).arg(file.path()).run().failure(2);
    assert!(complaint.contains("zebra") && !complaint.contains("nearest"), "{complaint}");
}

#[test]
fn variable_or_file_that_has_no_effect_gets_a_warning() {
    let file = ConfigFile::new("");
    let directory = file.beside("caddis.toml", "").with_file_name("");
    let variables = [
        ("CADDIS_AUTH__ACL_FIEL", "acl"),
        ("CADDIS_PORT", "tcp://10.0.0.1:1883"),
        ("CADDIS_SERVICE_HOST", "10.0.0.1"),
    ];
    let broker = Broker::spawn(
        caddis().current_dir(&directory).envs(variables).args(["--listen", LOOPBACK]),
    );
    let checked = caddis().current_dir(&directory).envs(variables).arg("check").run();
    for said in [broker.stop(), checked.stderr] {
        assert_mentions(&said, &["the nearest is CADDIS_AUTH__ACL_FILE", "--config caddis.toml"]);
        assert!(!said.contains("CADDIS_PORT") && !said.contains("SERVICE"), "{said}");
    }
}
