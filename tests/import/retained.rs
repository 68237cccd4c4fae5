//! `caddis import retained`, from one Caddis to another.

use std::net::SocketAddr;
use std::process::Command;

use super::*;
use crate::transports::site::{MUTUAL, Site};

pub(super) fn copy(from: SocketAddr, to: &Broker) -> Command {
    copy_from_url(&format!("mqtt://{from}"), to)
}

fn copy_from_url(from: &str, to: &Broker) -> Command {
    let mut command = caddis();
    // The Docker image has no temporary directory.
    command.env("TMPDIR", "/absent");
    command.args(["import", "retained", "--wait", "300ms", "--from", from, "--to", &to.urls[0]]);
    command
}

pub(super) fn retained_in(broker: &Broker) -> Vec<Publish> {
    broker.subscriber("reader", "#", QOS_2).receive_all().into_iter().map(|got| got.id(0)).collect()
}

fn holding(topics: &[&str]) -> Broker {
    let broker = Broker::start();
    broker
        .client(V5, "writer")
        .publish_all(topics.iter().map(|topic| message(topic, "x").retained()));
    broker
}

#[test]
fn qos_payload_and_properties_are_kept() {
    let (old, new) = (Broker::start(), Broker::start());
    let mut writer = old.client(V5, "writer");
    for qos in EVERY_QOS {
        let described =
            message(&format!("qos/{qos}"), noise(1, 300 * KIB)).with(Property::ContentType("a/b"));
        writer.publish(described.with(Property::UserProperty(("unit", "K"))).qos(qos).retained());
    }
    writer.publish(message("z/brief", "x").with(Property::MessageExpiryInterval(900)).retained());

    assert_eq!(copy(old.address(), &new).run().success(), "copied 4 of 4 retained messages\n");

    let copies = retained_in(&new);
    assert!(copies[..3] == retained_in(&old)[..3]);
    assert!(matches!(property!(copies[3].properties, MessageExpiryInterval), Some(800..=900)));
}

#[test]
fn old_broker_may_be_behind_a_websocket() {
    let (site, new) = (Site::new("ws", &[]), Broker::start());
    let old = site.start();
    caddis().args(["pub", "kept", "x", "--retain", "--url", &old.urls[0]]).run().success();

    assert_eq!(
        copy_from_url(&old.urls[0], &new).run().success(),
        "copied 1 of 1 retained messages\n"
    );
}

#[test]
fn filters_choose_the_topics_and_may_overlap() {
    let (old, new) = (holding(&["a/1", "a/2", "b/1", "c/3", "d"]), Broker::start());

    let filters = ["a/#", "+/1", "a/2", "d", "none/#"].map(|filter| format!("--filter={filter}"));
    assert_eq!(
        copy(old.address(), &new).args(filters).run().success(),
        "copied 4 of 4 retained messages\n"
    );

    assert_eq!(
        retained_in(&new).iter().map(|got| &got.topic).collect::<Vec<_>>(),
        ["a/1", "a/2", "b/1", "d"]
    );
}

#[test]
fn refusals_are_counted_at_every_qos_and_the_rest_is_copied() {
    let old = holding(&["open/a"]);
    let mut writer = old.client(V5, "writer");
    writer.publish_all(
        EVERY_QOS.map(|qos| message(&format!("closed/{qos}"), "x").qos(qos).retained()),
    );
    writer.publish(message("open/large", noise(1, 2 * KIB)).retained());
    let new =
        Broker::with(&["rules = [{readwrite = ['open/#']}]", "limits.max_packet_size = '1KiB'"]);

    let outcome = copy(old.address(), &new).run();

    assert_eq!(
        (outcome.status, outcome.stdout.as_str()),
        (Some(1), "copied 1 of 5 retained messages, 4 refused\n")
    );
    assert_mentions(
        &outcome.stderr,
        &["\"closed/0\" was refused: 0x87", "\"open/large\" was refused: it is larger"],
    );
    assert_eq!(retained_in(&new).len(), 1);
}

#[test]
fn limits_of_the_new_broker_are_kept_to() {
    let (old, new) =
        (Broker::start(), Broker::with(&["mqtt.max_qos = 1", "limits.receive_maximum = 1"]));
    old.client(V5, "writer")
        .publish_all((0..9).map(|n| message(&n.to_string(), "x").qos(QOS_2).retained()));
    assert_eq!(
        copy(old.address(), &new).run().success(),
        "copied 9 of 9 retained messages, 9 at a lower QoS\n"
    );

    let forgetful = Broker::with(&["mqtt.retain = false"]);
    assert_mentions(
        &copy(old.address(), &forgetful).run().failure(1),
        &["keeps no retained messages"],
    );
}

#[test]
fn passwords_come_from_a_file_or_a_variable() {
    let users = ["users = [{name = 'ada', password = 'ada-pw'}]"];
    let (old, new, files) = (Broker::with(&users), Broker::with(&users), ConfigFile::new(""));
    old.accept(connect(V5, "writer").login("ada", "ada-pw")).publish(message("a", "x").retained());
    let run = |password| {
        let mut command = copy(old.address(), &new);
        command
            .args(["--from-user", "ada", "--to-user", "ada", "--to-password-file"])
            .arg(files.beside("pw", "ada-pw\r\n"));
        command.env("CADDIS_FROM_PASSWORD", password).run()
    };

    assert_eq!(run("ada-pw").success(), "copied 1 of 1 retained messages\n");
    assert_mentions(&run("wrong").failure(1), &[&old.urls[0], "refused the connection: 0x86"]);
}

#[test]
fn tls_takes_an_authority_and_a_client_certificate() {
    let site = Site::new(
        "mqtts",
        &[MUTUAL, "[[listeners]]", "url = 'mqtt://127.0.0.1:0'", "allow_anonymous = true"],
    );
    site.put_pair("own", &site.ca.issue("copier"));
    let (old, new) = (site.start(), Broker::start());
    let mut writer = Client::open(old.addresses[1], V5);
    writer.send(connect(V5, "writer"));
    writer.expect_accepted();
    writer.publish(message("a", noise(1, MIB)).retained());
    let run = |flags: &[&str]| {
        copy_from_url(&old.urls[0], &new).current_dir(site.path("")).args(flags).run()
    };

    assert_mentions(&run(&[]).failure(1), &["certificate"]);
    run(&["--from-ca=ca.pem"]).failure(1);
    run(&["--from-ca=ca.pem", "--from-cert=own.pem", "--from-key=own.key"]).success();
    assert_eq!(retained_in(&new).len(), 1);
}

#[test]
fn wrong_usage_and_a_refused_filter_are_explained() {
    let (old, new) = (Broker::with(&["mqtt.refused_filters = ['#']"]), Broker::start());
    assert_mentions(&copy(old.address(), &new).run().failure(1), &["refused the filter \"#\""]);
    assert_mentions(
        &copy(old.address(), &new).args(["--filter", "a/#/b"]).run().failure(2),
        &["--filter"],
    );
    let complaint =
        copy_from_url(&format!("mqtt://ada:hunter2@{}", old.address()), &new).run().failure(2);
    assert!(complaint.contains("--from-user") && !complaint.contains("hunter2"));
}
