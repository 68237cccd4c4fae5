//! `[cluster]` and its flags, with no server.

use super::*;

fn check(lines: &[&str]) -> Outcome {
    let file = ConfigFile::new(format!("[cluster]\n{}", lines.join("\n")));
    caddis().args(["check", "--config"]).arg(file.path()).run()
}

#[test]
fn servers_come_from_the_file_the_variable_or_the_flag_and_show_no_login() {
    let shown = r#"nats = ["nats://...@a:4222", "tls://b"]"#;
    let urls = "nats://ada:secret@a:4222, tls://b";

    assert_mentions(
        &check(&["nats = ['nats://ada:secret@a:4222', 'tls://b']"]).success(),
        &[shown],
    );
    assert_mentions(&caddis().args(["check", "--cluster", urls]).run().success(), &[shown]);
    assert_mentions(&caddis().arg("check").env("CADDIS_CLUSTER", urls).run().success(), &[shown]);
    assert_mentions(
        &caddis().arg("check").env("CADDIS_CLUSTER__NATS", urls).run().success(),
        &[shown],
    );
}

#[test]
fn mistakes_are_named() {
    let nats = "nats = ['nats://a']";
    for (lines, words) in [
        (&["nats = ['http://ada:secret@a']"][..], "NATS addresses such as"),
        (&[nats, "name = 'a.b'"], "1 to 64 letters"),
        (&[nats, "replicas = 9"], "cluster.replicas"),
        (&[nats, "partitions = 65"], "64"),
        (&[nats, "password = 'secret'"], "name that in password_file"),
        (&[nats, "user = 'ada'"], "go together"),
        (&[nats, "cert = 'node.pem'"], "go together"),
        (&[nats, "token_file = 'a'", "credentials_file = 'b'"], "just one of"),
        (&[nats, "token_file = 'absent'"], "absent"),
        (&[nats, "credentials_file = 'caddis.toml'"], "is no NATS credentials file"),
    ] {
        let complaint = check(lines).failure(2);
        assert!(complaint.contains(words) && !complaint.contains("secret"), "{complaint}");
    }
    assert_mentions(
        &caddis().args(["--cluster", ","]).run().failure(2),
        &["--cluster", "holds no URL"],
    );
}

#[test]
fn node_that_waits_for_nats_stops_at_once() {
    let nowhere = Cable::new();
    let mut node = Process::spawn(caddis().args([
        "--listen",
        LOOPBACK,
        "--cluster",
        &nowhere.address.to_string(),
    ]));
    node.stderr.wait_for(&["NATS is out of reach"]);

    node.signal(Signal::TERM);

    assert_eq!(node.finish().success(), "");
}
