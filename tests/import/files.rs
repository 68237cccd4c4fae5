//! Included files, paths, encodings, and text that must stay text.

use super::*;

#[test]
fn included_files_are_read_in_mosquittos_order() {
    let listener = |port| format!("listener {port}");
    let conf = Conf::new("listener 1\ninclude_dir conf.d\nprotocol websockets\nlistener 7")
        .with("conf.d/b.conf", listener(6))
        .with("conf.d/B.conf", listener(5))
        .with("conf.d/a.conf", listener(4))
        .with("conf.d/9.conf", listener(3))
        .with("conf.d/10.conf", listener(2))
        .with("conf.d/a.conf.bak", "plugin a.so");

    let settings = conf.settings();

    let urls: Vec<_> = settings.lines().filter_map(|line| line.strip_prefix("url = ")).collect();
    let plain = (2..=7).map(|port| format!("\"mqtt://*:{port}\""));
    assert_eq!(urls, ["\"ws://*:1\"".to_owned()].into_iter().chain(plain).collect::<Vec<_>>());
}

#[test]
fn included_line_is_named_by_its_own_file() {
    let conf = Conf::new("include_dir conf.d").with("conf.d/auth.conf", "\nplugin a.so");
    assert_mentions(&conf.run().failure(2), &["conf.d/auth.conf:2 plugin: "]);
}

#[test]
fn file_that_includes_itself_is_read_just_once_more() {
    assert_mentions(&Conf::new("include_dir .").run().stderr, &["only in the main file"]);
}

#[test]
fn endless_settings_are_refused() {
    let many_files = Conf::new("include_dir .\n".repeat(2000));
    for conf in [many_files, Conf::new("pid_file p\n".repeat(100_001))] {
        assert_mentions(&conf.run().failure(2), &["more than 1000 files, 100000 options"]);
    }
    assert_mentions(&import(Path::new("/dev/zero")).failure(2), &["larger than 16 MiB"]);
}

#[test]
fn relative_paths_begin_at_the_file_or_the_working_directory() {
    let conf = Conf::new("password_file my users").with("my users", "");
    let outcome = import(&conf.path("mosquitto.conf"));
    assert_mentions(&outcome.stderr, &["--working-dir"]);
    assert_mentions(
        &check(&outcome.success()).success(),
        &[conf.path("my users").to_str().unwrap()],
    );

    let elsewhere = caddis()
        .args(["import", "mosquitto", "--working-dir", "/absent"])
        .arg(conf.path("mosquitto.conf"))
        .run();
    assert_mentions(
        &elsewhere.stderr,
        &["mosquitto.conf:1 password_file: the file is not on this machine"],
    );
    assert_mentions(&elsewhere.success(), &["\"/absent/my users\""]);
}

#[test]
fn file_reads_the_same_however_it_was_saved() {
    let text = "listener 1884\nallow_anonymous true\nacl_file acl\n";
    let utf16: Vec<u8> =
        format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let windows = format!("\u{FEFF}{}", text.replace('\n', " \r\n"));
    let tabs = format!("  # indented\n\t{}", text.replace(' ', "\t"));
    for saved in [utf16, windows.into(), tabs.into()] {
        assert_eq!(Conf::new(saved).settings(), Conf::new(text).settings());
    }
}

#[test]
fn text_of_a_file_or_its_name_cannot_become_a_setting() {
    let conf = Conf::new("include_dir d").with(
        "d/\n[redirect]\nserver = 'x'\n#\u{1b}[2J\u{9b}.conf",
        "pid_file p\npersistence true\npersistence_location /a\"\\ '''\u{202e}",
    );

    let outcome = conf.run();

    assert!(
        !format!("{}{}", outcome.stdout, outcome.stderr).contains(['\u{1b}', '\u{9b}', '\u{202e}'])
    );
    assert!(!outcome.stdout.contains("\n[redirect]"));
    assert_mentions(&outcome.success(), &[r#"dir = "/a\"\\ '''\u202E""#]);
}
