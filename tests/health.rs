//! `caddis health`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::Command;
use std::thread;

use crate::support::*;

fn ask_listener(address: SocketAddr) -> Command {
    let mut command = caddis();
    command.args(["health", "--listen", &format!("mqtt://{address}")]);
    command
}

fn ask_admin(address: SocketAddr) -> Command {
    let mut command = caddis();
    command.args(["health", "--admin", &address.to_string()]);
    command
}

#[test]
fn broker_is_healthy_while_up_and_not_while_down() {
    let broker = Broker::for_tests();
    let api = broker.api();
    let mut probes = [ask_listener(broker.address()), ask_admin(api.address)];
    for probe in &mut probes {
        assert_eq!(probe.run().success(), "");
    }

    api.post("/api/v1/test/faults/down", json!({})).expect(204);

    assert_mentions(&probes[0].run().failure(1), &["mqtt://127.0.0.1:", "refused"]);
    assert_mentions(&probes[1].run().failure(1), &["/healthz", "not taking connections"]);
}

#[test]
fn broker_that_refuses_new_sessions_is_not_healthy() {
    let broker = Broker::spawn(
        caddis()
            .args(["--listen", LOOPBACK, "--listen", "ws://127.0.0.1:0", "--admin", "127.0.0.1:0"])
            .env("CADDIS_LIMITS__MAX_SESSIONS", "1"),
    );
    let mut websocket = caddis();
    websocket.args(["health", "--listen", &broker.urls[1]]);
    let mut probes = [ask_listener(broker.address()), ask_admin(broker.api().address), websocket];

    let only = broker.client(V5, "only");
    for probe in &mut probes {
        assert_mentions(&probe.run().failure(1), &["limits.max_sessions"]);
    }

    only.disconnect();
    probes.iter_mut().for_each(|probe| assert_eq!(probe.run().success(), ""));
}

#[test]
fn probe_needs_no_login_or_token_and_reads_no_secret() {
    let file = ConfigFile::new("admin.listen = '127.0.0.1:0'\nadmin.token_file = 'token'");
    file.beside("token", "sesame");
    let mut command = caddis();
    command.envs([("CADDIS_USERNAME", "ada"), ("CADDIS_PASSWORD", "sesame")]);
    let broker = Broker::spawn(command.args(["--listen", LOOPBACK, "--config"]).arg(file.path()));

    let missing = file.path().with_file_name("missing");
    for mut probe in [ask_listener(broker.address()), ask_admin(broker.api().address)] {
        probe.env("CADDIS_PASSWORD_FILE", &missing).env("CADDIS_ADMIN__TOKEN_FILE", &missing);
        probe.run().success();
    }
    let log = broker.stop();
    assert!(!log.contains("WARN") && !log.contains("health"), "{log}");
}

#[test]
fn probe_is_not_recorded_and_spends_no_fault() {
    let broker = Broker::for_tests();
    let api = broker.api();
    api.post("/api/v1/test/faults", json!({"action": "silence"})).expect(201);

    ask_listener(broker.address()).run().success();

    let body = api.post("/api/v1/test/wait", json!({"for": "packet", "timeout_ms": 0})).expect(408);
    assert_eq!(body["happened"], json!([]));
    assert_eq!(api.get("/api/v1/test/faults").expect(200)["faults"][0]["fired"], 0);
}

#[test]
fn server_that_says_nothing_is_given_up_on() {
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let complaint = ask_listener(mute.local_addr().unwrap()).run().failure(1);
    assert_mentions(&complaint, &["did not answer within 3s"]);
}

#[test]
fn server_of_another_kind_is_not_healthy() {
    for ask in [ask_listener, ask_admin] {
        let stranger = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut probe = ask(stranger.local_addr().unwrap());
        thread::spawn(move || {
            let (mut stream, _) = stranger.accept()?;
            let _ = stream.read(&mut [0; KIB])?;
            stream.write_all(b"220 mail\r\n")
        });
        assert_mentions(&probe.run().failure(1), &["is not healthy"]);
    }
}
