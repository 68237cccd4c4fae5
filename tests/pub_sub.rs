//! `caddis pub` and `caddis sub`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use crate::support::*;
use crate::transports::site::{MUTUAL, Site};

const HOSTILE: &[u8] = b"\x1b[2J\xff\xe2\x80\xae\n";

fn at(broker: &Broker, arguments: &[&str]) -> Command {
    let mut command = caddis();
    command.env("MQTT_URL", &broker.urls[0]).args(arguments);
    command
}

/// `caddis sub` once it has subscribed, on a broker from `caddis test`.
fn subscribed(broker: &Broker, arguments: &[&str]) -> Process {
    let process = Process::spawn(at(broker, &["sub"]).args(arguments));
    broker.api().post("/api/v1/test/wait", json!({"for": "subscription"})).expect(200);
    process
}

#[test]
fn message_crosses_every_transport() {
    for scheme in ["mqtt", "mqtts", "ws", "wss", "unix"] {
        let site = Site::new(scheme, &[]);
        let broker = site.start();
        let path = if scheme.starts_with("ws") { "/mqtt" } else { "" };
        let run = |arguments: &[&str]| {
            let mut command = caddis();
            command.args(arguments).args(["--url", &format!("{}{path}", broker.urls[0])]);
            command.env("MQTT_CA_FILE", site.path("ca.pem")).run().success()
        };
        assert_eq!(run(&["pub", "air", "-5.5", "--retain", "--qos", "2"]), "");
        assert_eq!(run(&["sub", "none", "+", "--count", "1"]), "-5.5", "{scheme}");
    }
}

#[test]
fn every_version_and_qos_is_spoken() {
    let broker = Broker::start();
    let mut listener = broker.subscriber("listener", "t", QOS_2);
    for version in ["3.1", "3.1.1", "5"] {
        for qos in EVERY_QOS {
            let flags = ["--mqtt", version, "-q", &qos.to_string()];
            at(&broker, &["pub", "t", version, "-r"]).args(flags).run().success();
            let got = listener.receive_all().remove(0);
            assert_eq!((got.text(), got.qos), (version, qos));
            let line = at(&broker, &["sub", "t", "-C1", "--json"]).args(flags).run().success();
            assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["qos"], qos as u8);
        }
    }
}

#[test]
fn payload_goes_through_pipes_untouched() {
    let (broker, place) = (Broker::start(), ConfigFile::new(""));
    let payload = [&noise(1, 3 * MIB)[..], HOSTILE].concat();
    at(&broker, &["pub", "blob", "-r"]).run_with_input(&payload).success();

    let copy = File::create(place.path()).unwrap();
    assert!(at(&broker, &["sub", "blob", "--count=1"]).stdout(copy).status().unwrap().success());
    assert!(fs::read(place.path()).unwrap() == payload);
}

#[test]
#[cfg(target_os = "linux")]
fn payload_stays_text_in_a_terminal() {
    let broker = Broker::start();
    at(&broker, &["pub", "a\u{1b}b", "-r"]).run_with_input(HOSTILE).success();

    let mut command = without_settings(Command::new("script"));
    command.env("SHELL", "/bin/sh").env("BINARY", binary()).env("MQTT_URL", &broker.urls[0]);
    let screen = command.args(["-qc", r##""$BINARY" sub "#" --count 1"##, "/dev/null"]).run();

    assert_eq!(screen.success().trim_end(), r"a\u{1b}b \u{1b}[2J\xff\u{202e}\n");
}

#[test]
fn properties_are_sent_and_shown() {
    let broker = Broker::for_tests();
    let mut subscriber = subscribed(&broker, &["#", "--json", "--retain", "--count=1"]);
    let properties = "--content-type=text/plain --response-topic=back --correlation-data=7 --expiry=1h \
        --user-property=a=b=c --user-property=a= --utf8";

    at(&broker, &["pub", "ask", "\u{9b}", "-r"]).args(properties.split(' ')).run().success();

    let line = subscriber.finish().success();
    let mut shown: Value = serde_json::from_str(&line).unwrap();
    assert!(line.is_ascii() && shown["expiry_seconds"].take().as_u64() > Some(3500));
    let wanted = json!({
        "topic": "ask", "payload": "\u{9b}", "payload_base64": "wps=", "qos": 0, "retain": true,
        "payload_is_utf8": true, "content_type": "text/plain", "response_topic": "back",
        "correlation_data_base64": "Nw==", "user_properties": [["a", "b=c"], ["a", ""]], "expiry_seconds": null,
    });
    assert_eq!(shown, wanted);
    let older = at(&broker, &["pub", "t", "x", "--utf8", "--mqtt=3.1.1"]).run().failure(1);
    assert_mentions(&older, &["properties need MQTT 5.0"]);
}

#[test]
#[cfg(target_os = "linux")]
fn lines_go_as_they_come_and_in_order() {
    let broker = Broker::for_tests();
    let mut subscriber = subscribed(&broker, &["t", "-q2", "-C2002", "-v"]);
    let mut publisher = Process::spawn(&mut at(&broker, &["pub", "t", "--lines", "-q2"]));

    publisher.type_in(b"first\r\n");
    subscriber.stdout.wait_for(&["t first"]);
    let numbers: String = (0..2000).map(|number| format!("{number}\n")).collect();
    publisher.type_in(format!("{numbers}last").as_bytes());

    publisher.finish().success();
    assert_eq!(subscriber.finish().success().replace("t ", ""), format!("first\n{numbers}last\n"));
}

#[test]
fn session_loses_nothing_between_runs() {
    let broker = Broker::start();
    let session = ["sub", "t", "-q2", "-i", "reader", "--session-expiry=1h"];
    broker.offline_subscriber("reader", "t", QOS_2);
    at(&broker, &["pub", "t", "-l", "-q2"]).run_with_input(b"1\n2\n3\n4\n5\n").success();

    // What cannot be written is not acknowledged.
    #[cfg(target_os = "linux")]
    {
        let full = File::options().write(true).open("/dev/full").unwrap();
        let status = at(&broker, &session).stdout(full).stderr(Stdio::null()).status().unwrap();
        assert_eq!(status.code(), Some(1));
    }
    assert_eq!(at(&broker, &session).arg("-C2").run().success(), "1\n2\n");
    assert_eq!(at(&broker, &session).arg("-C3").run().success(), "3\n4\n5\n");
}

#[test]
fn login_comes_from_flags_a_file_variables_or_the_url() {
    let broker = Broker::with(&["users = [{name = 'ada', password = 'p@ss:w/rd'}]"]);
    let file = ConfigFile::new("p@ss:w/rd\n");
    let publish = |arguments: &[&str]| {
        let mut command = at(&broker, &["pub", "t", "x"]);
        command.args(arguments);
        command
    };
    let url = |password: &str| format!("mqtt://ada:{password}@{}", broker.address());

    publish(&["-u", "ada", "-P", "p@ss:w/rd"]).run().success();
    publish(&["--user", "ada", "--password-file"]).arg(file.path()).run().success();
    publish(&[]).envs([("MQTT_USERNAME", "ada"), ("MQTT_PASSWORD", "p@ss:w/rd")]).run().success();
    publish(&["--url", &url("p@ss:w%2Frd")]).run().success();
    for (password, status) in [("hunter2", 1), ("hunter2/", 2)] {
        assert!(!publish(&["--url", &url(password)]).run().failure(status).contains("hunter2"));
    }
}

#[test]
fn tls_trouble_names_the_flag_that_mends_it() {
    let site = Site::new("mqtts", &[MUTUAL]);
    site.put_pair("pump", &site.ca.issue("pump"));
    let broker = site.start();
    let run = |files: &[(&str, &str)]| {
        let flags =
            files.iter().map(|(flag, name)| format!("--{flag}={}", site.path(name).display()));
        at(&broker, &["pub", "t", "x"]).args(flags).run()
    };

    assert_mentions(&run(&[]).failure(1), &["name its authority in --ca"]);
    assert_mentions(&run(&[("ca", "ca.pem")]).failure(1), &["give --cert and --key"]);
    run(&[("ca", "ca.pem"), ("cert", "pump.pem"), ("key", "pump.key")]).success();
}

#[test]
fn refusals_are_told_in_the_brokers_words() {
    let rules = "rules = [{readwrite = ['open/#']}]";
    let broker = Broker::with(&[
        rules,
        "limits.max_packet_size = '1KiB'",
        "limits.max_topic_levels = 3",
        "mqtt.max_qos = 1",
    ]);
    let large = "x".repeat(2 * KIB);
    for (arguments, words) in [
        (&["pub", "shut", "x", "-q1"][..], "0x87"),
        (&["pub", "open/a/b/c", "x"], "levels"),
        (&["pub", "open/a/b/c", "x", "--mqtt=3.1.1"], "closed the connection"),
        (&["pub", "open/a", "x", "-q2"], "no QoS above 1"),
        (&["pub", "open/a", &large], "up to 1024 bytes"),
        (&["sub", "open/a", "shut"], "refused the filter \"shut\""),
        (&["sub", "open/a", "-C1", "--timeout=50ms"], "timed out after 0 of 1"),
    ] {
        assert_mentions(&at(&broker, arguments).run().failure(1), &[words]);
    }
}

#[test]
fn subscriber_says_why_it_was_disconnected() {
    let broker = Broker::for_tests();
    let mut subscriber = subscribed(&broker, &["t", "-i", "reader"]);
    broker.client(V5, "reader");
    assert_mentions(&subscriber.finish().failure(1), &["ended the connection", "0x8E"]);
}

#[test]
fn mistakes_are_named_before_anything_is_connected() {
    for (arguments, words) in [
        (&["pub", "a/+", "x"][..], "the topic \"a/+\""),
        (&["sub", "a/#/b"], "the filter"),
        (&["pub", "-t", "a", "-m", "x"], "caddis pub TOPIC MESSAGE"),
        (&["sub", "a", "-h", "broker"], "--url"),
        (&["pub", "a", "-r", "-n"], "an empty message is ''"),
        (&["sub", "a", "--url", "broker:1883"], "must be a URL"),
        (&["sub", "a", "--ca", "ca.pem"], "mqtts://"),
        (&["sub", "a", "--qos", "3"], "0, 1 or 2"),
    ] {
        let outcome = caddis().env("MQTT_URL", "mqtt://127.0.0.1:1").args(arguments).run();
        assert_mentions(&outcome.failure(2), &[words]);
    }
}

#[test]
fn server_that_is_no_broker_is_told_from_one() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("mqtt://{}", server.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in server.incoming().flatten().take(2) {
            stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
            let _ = stream.read_to_end(&mut Vec::new());
        }
    });
    let complaint = caddis().args(["pub", "t", "x", "--url", &url]).run().failure(1);
    assert_mentions(&complaint, &["does not answer in MQTT"]);
}

#[test]
fn empty_input_does_not_delete_a_retained_message_in_silence() {
    let broker = Broker::start();
    assert_mentions(&at(&broker, &["pub", "t", "-r"]).run().stderr, &["deletes"]);
    assert_eq!(at(&broker, &["pub", "t", "", "-r"]).run().stderr, "");
}

#[test]
fn unknown_certificate_is_not_blamed_on_its_form() {
    let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let (site, key) = (Site::new("mqtts", &[]), rcgen::KeyPair::generate().unwrap());
    site.put("server.pem", params.self_signed(&key).unwrap().pem());
    site.put("server.key", key.serialize_pem());
    let broker = site.start();

    assert_mentions(&at(&broker, &["pub", "t", "x"]).run().failure(1), &["--ca"]);
    at(&broker, &["pub", "t", "x", "--ca"]).arg(site.path("server.pem")).run().success();
}

#[test]
fn subscriber_stays_connected_while_its_reader_stalls() {
    let broker = Broker::spawn(caddis().arg("test").env("CADDIS_MQTT__MAX_KEEPALIVE", "2s"));
    broker.client(V5, "hub").publish(message("t", noise(1, MIB)).qos(QOS_1).retained());
    let mut command = at(&broker, &["sub", "t", "-C1", "-q1", "-i", "reader"]);
    let subscriber = command.stdout(Stdio::piped()).spawn().unwrap();

    let pings = json!({"for": "packet", "packet": "PINGREQ", "client_id": "reader", "count": 2});
    broker.api().post("/api/v1/test/wait", pings).expect(200);

    let output = subscriber.wait_with_output().unwrap();
    assert!(output.status.success() && output.stdout == noise(1, MIB));
}
