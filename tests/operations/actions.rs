//! `caddis kick`, `ban`, `reload` and `backup`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::*;

fn tell(api: &Api, arguments: &[&str]) -> Outcome {
    caddis().args(arguments).env("CADDIS_ADMIN", api.address.to_string()).run()
}

fn start_with(file: &ConfigFile) -> (Broker, Api) {
    let broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    let api = broker.api();
    (broker, api)
}

#[test]
fn kick_disconnects_and_can_end_the_session() {
    let (broker, api) = start(&[]);
    let mut client = broker.accept(connect(V5, HOSTILE).persistent());

    assert!(tell(&api, &["kick", HOSTILE]).success().is_ascii());
    client.expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
    assert_mentions(&tell(&api, &["kick", HOSTILE]).failure(1), &["is not connected"]);
    tell(&api, &["kick", HOSTILE, "--delete-session"]).success();
    assert_eq!(get(&api, "overview")["sessions_offline"], 0);
    assert_mentions(&tell(&api, &["kick", "nobody"]).failure(1), &["no client"]);
}

#[test]
fn ban_is_set_listed_and_lifted() {
    let (broker, api) = start(&[]);
    let mut client = broker.client(V5, "pump");
    let subjects = [&["pump"][..], &["--user", "ada"], &["--address", "2001:db8::7"]];

    for subject in subjects {
        assert_mentions(
            &tell(&api, &[&["ban", "--for", "10m"], subject].concat()).success(),
            &["10m"],
        );
    }
    client.expect_disconnect(ReasonCode::ADMINISTRATIVE_ACTION);
    assert_mentions(&tell(&api, &["ban"]).success(), &["pump", "ada", "2001:db8::"]);
    for subject in subjects {
        tell(&api, &[&["ban", "--lift"], subject].concat()).success();
    }

    broker.client(V5, "pump");
    assert_eq!(tell(&api, &["ban"]).success(), "Nobody is banned.\n");
    assert_mentions(&tell(&api, &["ban", "pump", "--lift"]).failure(1), &["is not banned"]);
}

#[test]
fn reload_gives_its_outcome() {
    let with =
        |more: &str| format!("{ADMIN}\nusers = [{{name = 'ada', password = 'old'}}]\n{more}");
    let file = ConfigFile::new(with(""));
    let (broker, api) = start_with(&file);

    file.beside("caddis.toml", with("[wrong]"));
    assert_mentions(&tell(&api, &["reload"]).failure(2), &["old settings stay in force", "wrong"]);
    broker.accept(connect(V5, "a").login("ada", "old"));

    file.beside("caddis.toml", with("mqtt.max_qos = 1").replace("old", "new"));
    assert_eq!(
        act(&api, "POST", "reload", Value::Null, 200),
        json!({"needs_restart": ["mqtt.max_qos"]})
    );
    broker.accept(connect(V5, "a").login("ada", "new"));
    assert_mentions(&tell(&api, &["reload"]).success(), &["mqtt.max_qos take a restart"]);

    act(&Broker::for_tests().api(), "POST", "reload", Value::Null, 409);
}

#[test]
fn backup_is_a_store_that_a_broker_opens() {
    let settings = format!("{ADMIN}\nstorage.dir = 'data'");
    let (file, other) = (ConfigFile::new(&settings), ConfigFile::new(&settings));
    let store =
        |file: &ConfigFile| file.path().with_file_name("data/caddis.redb").display().to_string();
    let (broker, api) = start_with(&file);
    broker.client(V5, "a").publish(message("kept", "x").qos(QOS_1).retained());

    assert_mentions(&tell(&api, &["backup", &store(&other)]).failure(1), &["cannot write"]);
    assert_mentions(&tell(&api, &["backup", &store(&file)]).failure(1), &["running broker"]);
    fs::create_dir(other.path().with_file_name("data")).unwrap();
    assert_mentions(&tell(&api, &["backup", &store(&other)]).success(), &["Wrote"]);

    assert_eq!(start_with(&other).0.subscriber("b", "#", QOS_1).receive().topic, "kept");
    let (_without, api) = start(&[]);
    assert_mentions(&tell(&api, &["backup", "-"]).failure(1), &["no store"]);
}

#[test]
fn backup_that_breaks_off_leaves_the_old_one() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let (old, address) = (ConfigFile::new("old"), server.local_addr().unwrap().to_string());
    old.beside("caddis.toml.partial", "from a run that was killed");
    std::thread::spawn(move || {
        let (mut stream, _) = server.accept().unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        stream.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 100\r\n\r\nhalf").unwrap();
    });

    let outcome = caddis().args(["backup", "--admin", &address]).arg(old.path()).run();

    assert_mentions(&outcome.failure(1), &["broke off after 4 bytes"]);
    assert_eq!(fs::read_to_string(old.path()).unwrap(), "old");
    assert_eq!(fs::read_dir(old.path().parent().unwrap()).unwrap().count(), 1);
}

#[test]
fn livez_needs_no_token_and_holds_through_a_drain() {
    let file = ConfigFile::new(format!("{ADMIN}\nadmin.token_file = 'token'"));
    file.beside("token", "sesame");
    let (_broker, api) = start_with(&file);
    act(&api, "POST", "reload", Value::Null, 401);
    act(
        &api.header("Authorization", "Bearer sesame"),
        "POST",
        "drain",
        json!({"server": "b"}),
        204,
    );

    api.get("/healthz").expect(503);
    api.get("/livez").expect(200);
}
