use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use super::*;

const FILE: &str = "auth.password_file = 'passwd'";
/// By argon2-cffi, with the 64-byte salt and hash that Mosquitto uses.
const MODERN: &str = "modern:$argon2id$v=19$m=19456,t=2,p=1$BSnAOEUvzmB6rtBBcvSC0dFxbI+M58CTxnYF1GMp/nN1qhYrLcLwaL4C9njxAvUoe8JGnCDTb0aVri9ae1QHPA$TGocJlA+XP21WdKCquGQQFK1PSFxU8CemcqSsgwYAvrVE4DkBmybO5UBgrJaW8X0/6+xC8Y67RqQDaCQi6pmbQ";

fn passwd(file: &Path, arguments: &[&str], input: &str) -> Outcome {
    caddis().arg("passwd").arg(file).args(arguments).run_with_input(input.as_bytes())
}

#[test]
fn every_hash_form_takes_its_password_and_no_other() {
    let site =
        Site::new(&[FILE, "log.level = 'trace'"], &[("passwd", &format!("{PASSWD}{MODERN}"))]);
    let mut answers = Vec::new();
    for name in ["legacy", "hub", "sensor", "modern"] {
        // The second time round the right password has been seen.
        for version in EVERY_VERSION {
            site.accept(connect(version, name).login(name, &format!("{name}-pw"))).ping();
            site.expect_refusal(connect(version, "x").login(name, "guess-pw"), WRONG);
        }
        let mut without_password = as_user(name, "x");
        without_password.password = None;
        answers.push(site.expect_refusal(without_password, WRONG));
        for unknown in 0..8 {
            let hello = connect(V5, "x").login(&format!("nobody{unknown}"), &format!("{name}-pw"));
            answers.push(site.expect_refusal(hello, WRONG));
        }
    }
    site.expect_refusal(connect(V5, "x"), DENIED);

    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    let log = site.broker.stop();
    assert_mentions(
        &log,
        &["\"hub\" failed: the password is wrong", "\"nobody0\" failed: there is no such user"],
    );
    assert!(!log.contains("-pw"));
}

#[test]
fn users_in_the_settings_get_in_and_are_printed_without_secrets() {
    let hash = MODERN.split_once(':').unwrap().1;
    let users = format!(
        "users = [{{name = 'ada', password = 'ada-pw'}}, {{name = 'modern', password_hash = '{hash}'}}]"
    );
    let site = Site::new(&[&users], &[]);
    site.user("ada").ping();
    site.user("modern").ping();
    let printed = caddis().args(["check", "--config"]).arg(site.files.path()).run().success();
    assert!(
        printed.contains("\"modern\"") && !printed.contains("-pw") && !printed.contains("argon2")
    );
}

#[test]
fn empty_password_file_lets_nobody_in() {
    let site = Site::new(&[FILE], &[("passwd", "")]);
    site.expect_refusal(connect(V5, "x"), DENIED);
    site.expect_refusal(as_user("ada", "x"), WRONG);
}

#[test]
fn packets_behind_the_connect_wait_for_the_verdict() {
    let site = Site::new(&[FILE], &[("passwd", &format!("{PASSWD}{MODERN}"))]);
    let mut watcher = site.user("hub");
    watcher.subscribe("#", QOS_0);
    for password in ["guess", "modern-pw"] {
        let mut hasty = site.open(V5);
        let hello = connect(V5, "hasty").login("modern", password).into_packet();
        hasty.send_together([
            hello,
            message(password, "").into_packet(),
            disconnect().into_packet(),
        ]);
        while hasty.next_or_end().is_some() {}
    }
    assert_eq!(topics(&mut watcher), ["modern-pw"]);
}

#[test]
#[cfg(target_os = "linux")]
fn storm_of_logins_leaves_traffic_flowing_and_memory_bounded() {
    let site = Site::new(&[FILE, "limits.connect_timeout = '2s'"], &[("passwd", MODERN)]);
    let mut resident = site.user("modern");
    let mut storm: Vec<Client> = (0..400).map(|_| site.open(V5)).collect();
    storm.iter_mut().for_each(|client| client.send(connect(V5, "").login("modern", "guess")));

    resident.ping();
    site.accept(as_user("modern", "returning")).ping();
    let answers = storm.iter_mut().map(|client| match client.next() {
        Packet::ConnAck(connack) => connack.reason,
        other => unexpected("CONNACK", &other),
    });
    assert!(answers.into_iter().all(ReasonCode::is_failure));
    // Eight threads at most take 19 MiB each.
    assert!(site.memory("VmHWM") < 220 * MIB);
}

#[test]
fn broken_files_are_refused_by_line_without_showing_a_secret() {
    let cut = &PASSWD[..100];
    let twice = format!("{MODERN}\n{MODERN}");
    for (text, words) in [
        ("# users\nada:s3cret", "passwd:2: the hash of \"ada\" is none of"),
        ("s3cret", "passwd:1: a line must be"),
        (cut, "cut short"),
        (&twice, "passwd:2: the user \"modern\" is listed twice"),
        (&MODERN.replace("m=19456", "m=99999999"), "more than 256 MiB"),
        (&PASSWD.replace("$101$", "$4000000000$"), "iterations"),
    ] {
        let said = complaint(&[FILE], &[("passwd", text)]);
        assert!(said.contains(words) && !said.contains("s3cret"), "{said}");
    }
    for user in ["password = ['s3cret']", "password_hash = 's3cret'", "password = s3cret", ""] {
        let said = complaint(&["[[users]]", "name = 'ada'", user], &[]);
        assert!(said.contains("password") && !said.contains("s3cret"), "{said}");
    }
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let settings = [FILE, "auth.acl_file = 'acl'", "auth.device_key_file = 'devices'"];
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for save in [String::into_bytes, utf16] {
        let files = write_files(&settings, &[]);
        for (name, text) in [("passwd", PASSWD), ("acl", ACL), ("devices", tokens::DEVICES)] {
            files.beside(name, save(format!("\u{FEFF}{}", text.replace('\n', " \r\n"))));
        }
        let site = Site::start(files);
        let mut legacy = site.user("legacy");
        legacy.publish(message("notes/front door", "").qos(QOS_1));
        assert_eq!(site.user("hub").try_publish(message("alarm/codes", "").qos(QOS_1)), DENIED);
        site.accept(tokens::as_device(&tokens::examples()[0])).ping();
    }
}

#[test]
fn passwd_adds_changes_and_removes_users_and_keeps_the_rest() {
    let site = Site::new(&[FILE], &[("passwd", &format!("# the hub\n{PASSWD}"))]);
    let (link, real) = (site.path("passwd"), site.path("real"));
    fs::rename(&link, &real).unwrap();
    symlink(&real, &link).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();

    passwd(&link, &["ada"], " open sésame \r\nignored").success();
    passwd(&link, &["hub", "--scram"], "new").success();
    passwd(&link, &["legacy", "--delete"], "").success();
    site.reload();

    let text = fs::read_to_string(&real).unwrap();
    assert!(
        text.starts_with("# the hub\nhub:SCRAM-SHA-256$") && text.contains("\nada:$argon2id$v=19$")
    );
    assert!(link.is_symlink() && real.metadata().unwrap().permissions().mode() & 0o777 == 0o640);
    site.accept(connect(V5, "a").login("ada", " open sésame ")).ping();
    site.accept(connect(V5, "b").login("hub", "new")).ping();
    site.user("sensor").ping();
    site.expect_refusal(as_user("hub", "c"), WRONG);
    site.expect_refusal(as_user("legacy", "c"), WRONG);
}

#[test]
fn passwd_refuses_what_it_could_not_read_back_and_other_files() {
    let files = ConfigFile::new("[auth]\n");
    let new = files.path().with_file_name("new");
    for (user, password) in
        [("a:b", "x"), ("#a", "x"), (" a", "x"), ("a\nb", "x"), ("", "x"), ("a", "\n")]
    {
        passwd(&new, &[user], password).failure(2);
    }
    passwd(&new, &["ada", "--delete"], "").failure(1);
    assert!(!new.exists());
    assert_mentions(&passwd(&files.path(), &["ada"], "x").failure(2), &["left alone"]);

    passwd(&new, &["ada"], "x").success();
    assert_eq!(new.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
#[ignore = "needs root, to mount a file"]
fn passwd_changes_a_file_that_is_mounted_by_itself() {
    let files = write_files(&[], &[("outside", PASSWD), ("inside", "")]);
    let script = "mount --bind outside inside && exec \"$0\" passwd inside ada";
    let mut unshare = std::process::Command::new("unshare");
    unshare
        .current_dir(files.path().with_file_name(""))
        .args(["-m", "sh", "-c", script])
        .arg(binary());
    unshare.run_with_input(b"ada-pw\n").success();
    let changed = std::fs::read_to_string(files.path().with_file_name("outside")).unwrap();
    assert_mentions(&changed, &[PASSWD, "ada:$argon2id$"]);
}
