//! `mosquitto_pub` and `mosquitto_sub`.

use std::process::Command;

use crate::support::*;

/// `program` aimed at the broker, with `arguments` split at spaces.
fn mosquitto(program: &str, broker: &Broker, version: Version, arguments: &str) -> Command {
    let name = match version {
        V3_1 => "mqttv31",
        V3_1_1 => "mqttv311",
        _ => "mqttv5",
    };
    let mut command = Command::new(program);
    // They would add the options in the user's own configuration directory.
    command.env("XDG_CONFIG_HOME", env!("CARGO_TARGET_TMPDIR"));
    command.args(["-h", "127.0.0.1", "-p", &broker.address().port().to_string(), "-V", name]);
    command.args(arguments.split(' '));
    command
}

pub(super) fn publisher(broker: &Broker, version: Version, arguments: &str) -> Command {
    mosquitto("mosquitto_pub", broker, version, arguments)
}

pub(super) fn subscriber(broker: &Broker, version: Version, arguments: &str) -> Command {
    mosquitto("mosquitto_sub", broker, version, arguments)
}

/// Starts `mosquitto_sub`, and knows that it has subscribed when it prints a retained message.
fn start_subscriber(broker: &Broker, version: Version, arguments: &str) -> Process {
    broker.client(V5, "").publish(message("ready", "ready").retained());
    start_subscriber_with(subscriber(broker, version, arguments))
}

/// The same, once that message is there.
pub(super) fn start_subscriber_with(mut command: Command) -> Process {
    let process = Process::spawn(command.args(["-t", "ready"]));
    process.stdout.wait_for(&["ready"]);
    process
}

#[test]
#[ignore = "needs mosquitto_pub and mosquitto_sub (Debian: mosquitto-clients)"]
fn every_version_reaches_every_other_at_every_qos() {
    for to in EVERY_VERSION {
        for granted in EVERY_QOS {
            let broker = Broker::start();
            let options = format!("-t plant/+ -q {granted} -C 10 -F %t,%q,%p");
            let mut listener = start_subscriber(&broker, to, &options);

            let mut expected = "ready,0,ready\n".to_owned();
            for from in EVERY_VERSION {
                for qos in EVERY_QOS {
                    let options = format!("-t plant/air -q {qos} -m {from}@{qos}");
                    publisher(&broker, from, &options).run().success();
                    let line = format!("plant/air,{},{from}@{qos}", qos.min(granted));
                    listener.stdout.wait_for(&[&line]);
                    expected += &format!("{line}\n");
                }
            }

            assert_eq!(listener.finish().success(), expected);
        }
    }
}

#[test]
#[ignore = "needs mosquitto_pub and mosquitto_sub (Debian: mosquitto-clients)"]
fn persistent_session_collects_what_it_missed() {
    for version in EVERY_VERSION {
        for qos in [QOS_1, QOS_2] {
            let broker = Broker::start();
            let session = format!("-c -i device -t orders -q {qos}");
            subscriber(&broker, version, &format!("{session} -E")).run().success();
            let orders: String = (0..100).map(|number| format!("order {number}\n")).collect();
            let mut lines = publisher(&broker, version, &format!("-t orders -q {qos} -l"));
            lines.run_with_input(orders.as_bytes()).success();

            let missed = subscriber(&broker, version, &format!("{session} -C 100")).run();

            assert_eq!(missed.success(), orders);
        }
    }
}

#[test]
#[ignore = "needs mosquitto_pub and mosquitto_sub (Debian: mosquitto-clients)"]
fn large_retained_message_arrives_whole() {
    let broker = Broker::start();
    for version in EVERY_VERSION {
        let file = format!("firmware for {version}\n").repeat(200_000);
        let mut upload = publisher(&broker, version, "-t firmware -q 1 -r -s");
        upload.run_with_input(file.as_bytes()).success();

        let download = subscriber(&broker, version, "-t firmware -q 1 -C 1 -N").run();

        assert!(download.success() == file);
    }
}

#[test]
#[ignore = "needs mosquitto_sub (Debian: mosquitto-clients)"]
fn will_goes_out_when_the_client_is_killed() {
    let broker = Broker::start();
    let mut watcher = broker.subscriber("watcher", "status", QOS_1);
    for version in EVERY_VERSION {
        let will = format!("--will-topic status --will-qos 1 --will-payload {version}");

        start_subscriber(&broker, version, &will).kill();

        assert_eq!(watcher.receive().text(), version.to_string());
    }
}

#[test]
#[ignore = "needs mosquitto_pub and mosquitto_sub (Debian: mosquitto-clients)"]
fn properties_of_5_0_arrive() {
    let broker = Broker::start();
    let options = "-t ask -C 2 -D subscribe subscription-identifier 7 -F %p,%C,%R,%P,%S";
    let mut listener = start_subscriber(&broker, V5, options);

    let options = "-t ask -m time -q 1 -D publish content-type text/plain \
        -D publish response-topic answer -D publish user-property room 12";
    publisher(&broker, V5, options).run().success();

    assert_mentions(&listener.finish().success(), &["time,text/plain,answer,room:12,7\n"]);
}
