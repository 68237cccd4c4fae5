//! The one user that variables make.

use std::process::Command;

use caddis_codec::Connect;

use crate::support::*;

const PASSWORD: &str = " open sésame ";

fn with_login(arguments: &[&str]) -> Command {
    let mut command = caddis();
    command.args(arguments).args(["--listen", LOOPBACK]);
    command.envs([("CADDIS_USERNAME", "ada"), ("CADDIS_PASSWORD", PASSWORD)]);
    command
}

#[track_caller]
fn expect_refused(broker: &Broker, connect: Connect, reason: ReasonCode) {
    let mut client = broker.open(connect.version);
    client.send(connect);
    client.expect_refused(reason);
}

#[test]
fn only_the_user_gets_in_and_no_password_is_logged() {
    for arguments in [&[][..], &["test"]] {
        let broker = Broker::spawn(with_login(arguments).env("CADDIS_LOG__LEVEL", "trace"));
        for version in EVERY_VERSION {
            let pump = || connect(version, "pump");
            broker.accept(pump().login("ada", PASSWORD)).ping();
            for (name, password) in [("ada", PASSWORD.trim()), ("ada", ""), ("Ada", PASSWORD)] {
                let reason = ReasonCode::BAD_USER_NAME_OR_PASSWORD;
                expect_refused(&broker, pump().login(name, password), reason);
            }
            expect_refused(&broker, pump(), ReasonCode::NOT_AUTHORIZED);
        }
        assert!(!broker.stop().contains("sésame"));
    }
}

#[test]
fn allowing_anonymous_clients_does_not_excuse_a_wrong_password() {
    let broker = Broker::spawn(&mut with_login(&["--allow-anonymous"]));
    broker.client(V5, "pump").ping();
    let wrong = connect(V5, "pump").login("ada", "guess");
    expect_refused(&broker, wrong, ReasonCode::BAD_USER_NAME_OR_PASSWORD);
}

#[test]
fn refused_login_does_not_take_over_a_session() {
    let broker = Broker::spawn(&mut with_login(&[]));
    let mut owner = broker.accept(connect(V5, "pump").login("ada", PASSWORD));
    expect_refused(&broker, connect(V5, "pump"), ReasonCode::NOT_AUTHORIZED);
    owner.expect_nothing();
}

#[test]
fn password_is_read_however_its_file_was_saved() {
    let windows = format!("\u{FEFF}{PASSWORD}\r\n");
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let directory = ConfigFile::new("");
    for contents in [PASSWORD.into(), format!("\n{PASSWORD}\n \n").into(), windows.into(), utf16] {
        let mut command = with_login(&[]);
        command.env("CADDIS_PASSWORD", "");
        command.env("CADDIS_PASSWORD_FILE", directory.beside("password", contents));
        Broker::spawn(&mut command).accept(connect(V5, "pump").login("ada", PASSWORD)).ping();
    }
}

#[test]
fn half_a_login_or_a_bad_password_file_is_an_error() {
    let directory = ConfigFile::new("");
    let file = |name: &str, text: &str| directory.beside(name, text).display().to_string();
    let (good, empty) = (file("good", "sesame"), file("empty", "\n"));
    let (double, missing) = (file("double", "sesame\nsesame\n"), format!("{good}.missing"));
    for (name, password, path, words) in [
        ("ada", "", "", "CADDIS_PASSWORD or CADDIS_PASSWORD_FILE must be too"),
        ("", "sesame", "", "CADDIS_USERNAME must be too"),
        ("", "", &good, "CADDIS_USERNAME must be too"),
        ("ada", "sesame", &good, "not both"),
        ("ada", "", &empty, "is empty"),
        ("ada", "", &double, "just one line"),
        ("ada", "", &missing, "cannot be read"),
    ] {
        let mut command = with_login(&[]);
        command.env("CADDIS_USERNAME", name).env("CADDIS_PASSWORD", password);
        let complaint = command.env("CADDIS_PASSWORD_FILE", path).run().failure(2);
        assert_mentions(&complaint, &["CADDIS_", words]);
        assert!(!complaint.contains("sesame"), "{complaint}");
    }
}

#[test]
fn check_accepts_a_login_off_loopback_and_prints_no_secret() {
    let file = ConfigFile::new("admin.listen = '0.0.0.0:0'\nadmin.token_file = 'admin.token'");
    let token = file.beside("admin.token", "token of sésame");
    let mut command = with_login(&["check", "--listen", "mqtt://0.0.0.0:0"]);

    let printed = command.arg("--config").arg(file.path()).run().success();

    assert_mentions(&printed, &["name = \"ada\"", token.to_str().unwrap()]);
    assert!(!printed.contains("sésame"), "{printed}");
}
