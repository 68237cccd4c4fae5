//! Flags, variables and the file. Only `caddis check`, which binds nothing, sees other addresses
//! than a free loopback port.

use std::process::Command;

use crate::support::*;

fn check() -> Command {
    let mut command = caddis();
    command.arg("check");
    command
}

fn check_file(file: &ConfigFile) -> Command {
    let mut command = check();
    command.arg("--config").arg(file.path());
    command
}

#[test]
fn defaults_are_the_documented_ones() {
    assert_mentions(
        &check().run().success(),
        &[
            "url = \"mqtt://localhost:1883\"\n",
            "allow_anonymous = false\n",
            "max_packet_size = \"16MiB\"\n",
            "max_connect_size = \"512KiB\"\n",
            "connect_timeout = \"10s\"\n",
            "receive_maximum = 1024\n",
            "max_inflight = 1024\n",
            "max_topic_levels = 128\n",
            "max_topic_aliases = 64\n",
            "max_subscriptions = 100000\n",
            "max_memory = \"64MiB\"\n",
            "when_full = \"wait\"\n",
            "stall_timeout = \"10s\"\n",
            "level = \"info\"\n",
            "format = \"text\"\n",
        ],
    );
}

#[test]
fn wrong_setting_is_reported_with_its_file_line_and_key() {
    for (setting, words) in [
        ("max_memroy = '1MiB'", ["\"max_memroy\"", "nearest valid key is \"max_memory\""]),
        ("max_inflight = 5", ["\"max_inflight\"", "belongs under [limits]"]),
        ("max_memory = 'lots'", ["queue.max_memory", "\"lots\""]),
        ("when_full = 'drop'", ["queue.when_full", "drop-oldest"]),
        ("stall_timeout = 10s", ["stall_timeout", "invalid TOML"]),
        ("[limts]", ["\"limts\"", "[limits]"]),
    ] {
        let file = ConfigFile::new(format!("# Greenhouse\n\n[queue]\n{setting}\n"));

        let serving = caddis().args(["--listen", LOOPBACK, "--config"]).arg(file.path()).run();

        let complaint = serving.failure(2);
        assert_mentions(&complaint, &[&format!("{}:4:", file.path().display())]);
        assert_mentions(&complaint, &words);
        assert_eq!(check_file(&file).run().failure(2), complaint);
    }
}

#[test]
fn missing_file_is_named() {
    let beside = ConfigFile::new("");
    let missing = beside.path().with_file_name("missing.toml");

    let complaint = check().arg("--config").arg(&missing).run().failure(2);

    assert_mentions(&complaint, &[missing.to_str().unwrap(), "cannot be read"]);
}

#[test]
fn wrong_variable_is_named() {
    for name in ["CADDIS_QUEUE__MAX_MEMORY", "CADDIS_LISTEN", "CADDIS_ALLOW_ANONYMOUS"] {
        assert_mentions(&check().env(name, "perhaps").run().failure(2), &[name, "perhaps"]);
    }
}

#[test]
fn file_saved_on_windows_reads_the_same() {
    let clean = "# Gewächshaus\n[mqtt]\nresponse_prefix = 'rückruf'\n";
    let expected = check_file(&ConfigFile::new(clean)).run().success();
    assert_mentions(&expected, &["rückruf"]);
    let windows = format!("\u{FEFF}{}", clean.replace('\n', "\r\n"));

    for bytes in [
        windows.bytes().collect::<Vec<u8>>(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        assert_eq!(check_file(&ConfigFile::new(bytes)).run().success(), expected);
    }
}

#[test]
fn flag_wins_over_variable_and_that_over_the_file() {
    let file = ConfigFile::new("[[listeners]]\nurl = 'mqtt://127.0.0.1:1001'");
    let urls = |command: &mut Command| {
        let printed = command.run().success();
        printed.lines().filter_map(|line| line.strip_prefix("url = ")).collect::<String>()
    };
    let mut command = check_file(&file);

    assert_eq!(urls(&mut command), "\"mqtt://127.0.0.1:1001\"");
    command.env("CADDIS_LISTEN", "mqtt://127.0.0.1:1002");
    assert_eq!(urls(&mut command), "\"mqtt://127.0.0.1:1002\"");
    command.args(["--listen", "mqtt://127.0.0.1:1003"]);
    assert_eq!(urls(&mut command), "\"mqtt://127.0.0.1:1003\"");
}

#[test]
fn allow_anonymous_follows_the_same_precedence() {
    let file = ConfigFile::new("auth.allow_anonymous = true");
    let mut command = check_file(&file);

    assert_mentions(&command.run().success(), &["allow_anonymous = true"]);
    command.env("CADDIS_ALLOW_ANONYMOUS", "false");
    assert_mentions(&command.run().success(), &["allow_anonymous = false"]);
    command.arg("--allow-anonymous");
    assert_mentions(&command.run().success(), &["allow_anonymous = true"]);
}

#[test]
fn config_flag_wins_over_its_variable() {
    let [named, flagged] = [1, 2].map(|n| ConfigFile::new(format!("limits.max_inflight = {n}")));

    let from_variable = check().env("CADDIS_CONFIG", named.path()).run().success();
    let from_flag = check_file(&flagged).env("CADDIS_CONFIG", named.path()).run().success();

    assert_mentions(&from_variable, &["max_inflight = 1\n"]);
    assert_mentions(&from_flag, &["max_inflight = 2\n"]);
}

#[test]
fn running_broker_takes_a_key_from_its_variable_and_the_rest_from_the_file() {
    let file = ConfigFile::new("[limits]\nreceive_maximum = 5\nmax_topic_aliases = 6");
    let broker = Broker::spawn(
        caddis()
            .args(["--listen", LOOPBACK])
            .env("CADDIS_CONFIG", file.path())
            .env("CADDIS_LIMITS__RECEIVE_MAXIMUM", "7"),
    );

    let client = broker.client(V5, "client");

    assert_has(&client.connack.properties, Property::ReceiveMaximum(7));
    assert_has(&client.connack.properties, Property::TopicAliasMaximum(6));
}

#[test]
fn variables_that_kubernetes_injects_are_ignored() {
    let injected = [
        ("CADDIS_PORT", "tcp://127.0.0.1:1"),
        ("CADDIS_PORT_1883_TCP_PROTO", "tcp"),
        ("CADDIS_SERVICE_HOST", "127.0.0.1"),
        ("CADDIS_NO_SUCH__KEY", "1"),
    ];
    assert_eq!(check().envs(injected).run().success(), check().run().success());
}

#[test]
fn listener_off_loopback_needs_a_decision_about_who_gets_in() {
    for url in ["mqtt://0.0.0.0:0", "mqtt://[::]:0"] {
        let exposed = || {
            let mut command = check();
            command.args(["--listen", LOOPBACK, "--listen", url]);
            command
        };

        let complaint = exposed().run().failure(2);

        assert_mentions(&complaint, &[url, "--allow-anonymous", "CADDIS_USERNAME"]);
        exposed().arg("--allow-anonymous").run().success();
        exposed().env("CADDIS_ALLOW_ANONYMOUS", "true").run().success();
    }
}

#[test]
fn output_of_check_reads_back_the_same() {
    let unusual = r#"
        listeners = [{ url = "mqtt://127.0.0.1:0" }, { url = "mqtt://[::1]:8" }]
        limits = { max_packet_size = 1000001, connect_timeout = "1m 500ms", memory_budget = "3GB" }
        queue.when_full = "drop-oldest"
        redirect.server = "a \"quoted\" \\ name"
        runtime.workers = 3
        [mqtt]
        max_qos = 1
        max_keepalive = "90s"
        refused_filters = ['#', "it's/+"]
    "#;
    let printed = ["", unusual].map(|text| check_file(&ConfigFile::new(text)).run().success());

    assert_mentions(&printed[1], &["[::1]:8", "1000001", "drop-oldest", "workers = 3", "it's/+"]);
    for text in printed {
        assert_eq!(check_file(&ConfigFile::new(&text)).run().success(), text);
    }
}
