//! `caddis import mosquitto-db`.

use std::process::Command;

use super::*;

/// Mosquitto 2.0.11 and 2.1.2 wrote them after the conversation of `fill`.
const FILES: [&[u8]; 2] = [
    include_bytes!("../fixtures/mosquitto/2.0.db"),
    include_bytes!("../fixtures/mosquitto/2.1.db"),
];

/// The 5.0 session of those files ended an hour after they were written. This moves its end on.
fn unexpired(file: &[u8]) -> Vec<u8> {
    const HEADER: usize = 23;
    const SESSION: u8 = 6;
    let (mut file, mut at) = (file.to_vec(), HEADER);
    while let Some(&[_, _, _, kind, a, b, c, d]) = file.get(at..at + 8) {
        at += 8;
        if kind == SESSION && file[at..at + 8] != [0; 8] {
            let tomorrow = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 86_400;
            file[at..at + 8].copy_from_slice(&tomorrow.to_le_bytes());
        }
        at += u32::from_be_bytes([a, b, c, d]) as usize;
    }
    file
}

fn command(number: usize) -> Publish {
    numbered("valve/open", number, 10).qos([QOS_1, QOS_2][number % 2])
}

fn fill(address: std::net::SocketAddr) {
    let enter = |connect: caddis_codec::Connect| {
        let mut client = Client::open(address, connect.version);
        client.send(connect);
        client.expect_accepted();
        client
    };
    for (version, id) in [(V3_1_1, "old-valve"), (V5, "new-valve")] {
        let mut device = enter(connect(version, id).persistent());
        device.subscribe("valve/+", QOS_2);
        device.disconnect();
    }
    let mut hub = enter(connect(V5, "hub"));
    (0..4).for_each(|number| hub.publish(command(number)));
    let with_type = message("site/name", "north").with(Property::ContentType("text/plain"));
    hub.publish(with_type.qos(QOS_1).retained());
}

fn run(conf: &Conf) -> Outcome {
    let arguments = ["import", "mosquitto-db", "mosquitto.db", "--data-dir", "data"];
    caddis().current_dir(conf.path("")).args(arguments).run()
}

#[track_caller]
fn expect_all_to_move(conf: &Conf) {
    assert_mentions(
        &run(conf).success(),
        &["1 retained message, 2 sessions, 2 subscriptions, 8 queued"],
    );
    let broker =
        Broker::spawn(caddis().args(["--listen", LOOPBACK, "--data-dir"]).arg(conf.path("data")));
    broker.client(V5, "").publish(command(4));
    for (version, id) in [(V3_1_1, "old-valve"), (V5, "new-valve")] {
        let mut device = broker.accept(connect(version, id).persistent());
        assert!(device.connack.session_present);
        for number in 0..5 {
            assert_eq!(device.receive().id(0), command(number));
        }
    }
    let retained = broker.subscriber("", "site/#", QOS_1).receive();
    assert_eq!((retained.text(), retained.retain), ("north", true));
    assert_has(&retained.properties, Property::ContentType("text/plain"));
}

#[test]
fn sleeping_device_wakes_to_its_session_and_its_commands() {
    for file in FILES {
        expect_all_to_move(&Conf::new("").with("mosquitto.db", unexpired(file)));
    }
}

#[test]
fn expired_session_is_left_out_and_counted() {
    let outcome = run(&Conf::new("").with("mosquitto.db", FILES[0]));
    assert_mentions(&outcome.stderr, &["sessions that have expired, which were left out: 1"]);
    assert_mentions(&outcome.success(), &["1 session,"]);
}

/// With CADDIS_TEST_SAVE_DB, it also leaves the file there.
#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn file_of_the_installed_mosquitto_moves_whole() {
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let port = address.port();
    let conf = Conf::new(format!(
        "listener {port} 127.0.0.1\nallow_anonymous true\npersistence true\nuser root\n"
    ));
    let mut mosquitto = Process::spawn(
        Command::new("mosquitto").args(["-c", "mosquitto.conf"]).current_dir(conf.path("")),
    );
    mosquitto.stderr.wait_for(&["running"]);
    fill(address);
    mosquitto.signal(rustix::process::Signal::TERM);
    mosquitto.finish();
    if let Some(path) = std::env::var_os("CADDIS_TEST_SAVE_DB") {
        fs::copy(conf.path("mosquitto.db"), path).unwrap();
    }
    expect_all_to_move(&conf);
}

#[test]
fn damaged_or_unknown_file_is_refused_and_leaves_no_store() {
    let whole = FILES[0];
    let newer = [&whole[..22], &[99], &whole[23..]].concat();
    for (bytes, words) in [
        (&b""[..], "is empty"),
        (b"SQLite format 3\0 and so on", "SQLite"),
        (&newer, "99"),
        (&whole[..whole.len() - 3], "cut short"),
    ] {
        let conf = Conf::new("").with("mosquitto.db", bytes);
        assert_mentions(&run(&conf).failure(1), &["mosquitto.db", words, "nothing was imported"]);
        assert!(!conf.path("data").exists());
    }
}

#[test]
fn store_that_is_there_is_left_as_it_was() {
    let conf = Conf::new("").with("mosquitto.db", FILES[0]);
    run(&conf).success();
    let before = fs::read(conf.path("data/caddis.redb")).unwrap();
    assert_mentions(&run(&conf).failure(1), &["is there already"]);
    assert!(fs::read(conf.path("data/caddis.redb")).unwrap() == before);
}

#[test]
fn bridge_takes_over_the_queue_of_the_session_that_is_named() {
    let central = Broker::start();
    let mut there = central.subscriber("", "valve/+", QOS_2);
    let bridge = format!(
        "[[bridges]]\nname = 'up'\nurl = '{}'\ntopics = [{{filter = 'valve/+', qos = 2}}]",
        central.urls[0]
    );
    let conf = Conf::new("").with("mosquitto.db", FILES[1]).with("edge.toml", bridge);
    let in_place = |words: &str| {
        let mut command = caddis();
        command.current_dir(conf.path("")).args(words.split(' ')).args(["-c", "edge.toml"]);
        command
    };

    assert_mentions(&in_place("check --data-dir .").run().stderr, &["import mosquitto-db"]);
    let unnamed = in_place("import mosquitto-db mosquitto.db --data-dir other").run();
    assert_mentions(&unnamed.stderr, &["--bridge-session"]);
    in_place("import mosquitto-db mosquitto.db --data-dir data --bridge-session up=old-valve")
        .run()
        .success();

    let _edge = Broker::spawn(&mut in_place(&format!("--listen {LOOPBACK} --data-dir data")));
    there.expect_numbers(0..4);
}
