//! The keys of the file, and the variables.

use std::process::Command;

use super::*;
use crate::transports::pki::Authority;

const SECRET: &str = "a-made-up-secret-for-the-tests-alone";

/// These settings, beside every file that `every-key.toml` names.
fn site(settings: &str) -> ConfigFile {
    let (file, authority) = (ConfigFile::new(settings), Authority::new("ca"));
    let own = authority.issue("broker");
    file.beside("ca.pem", authority.pem());
    file.beside("crl.pem", authority.revoke(1, &[]));
    file.beside("cert.pem", own.cert);
    file.beside("key.pem", own.key);
    file.beside("secret", SECRET);
    file.beside("devices", "plant/probe:Y2FkZGlzLWV4YW1wbGUta2V5LW5vdC1hLXNlY3JldCE=\n");
    file.beside("passwd", include_str!("../fixtures/mosquitto/passwd"));
    file.beside("acl", include_str!("../fixtures/mosquitto/acl"));
    file.beside("jwt.pem", include_str!("../fixtures/jwt/keys.pem"));
    file
}

/// In the site's directory, so that paths are printed as they were written.
fn check(site: &ConfigFile) -> Command {
    let mut command = caddis();
    command.current_dir(site.path().parent().unwrap()).args(["check", "--config", "caddis.toml"]);
    command
}

/// What `caddis check` prints, as lines of `table.key = value` or `[[list]].key = value`.
#[track_caller]
fn effective(check: &mut Command) -> Facts {
    let (printed, mut table, mut facts) = (check.run().success(), "", Facts::new());
    for line in printed.lines() {
        if line.starts_with('[') {
            table = if line.starts_with("[[") { line } else { line.trim_matches(['[', ']']) };
        } else if let Some(topics) = line.strip_prefix("topics = ") {
            // Key by key, since these tables may gain others.
            let topics: toml::Value = topics.parse().unwrap();
            let keys = topics.as_array().unwrap().iter().flat_map(|each| each.as_table().unwrap());
            facts.extend(keys.map(|(key, value)| format!("[[bridges.topics]].{key} = {value}")));
        } else if line.ends_with(" is set") || (!line.starts_with('#') && line.contains(" = ")) {
            facts.insert(format!("{table}.{}", line.trim_start_matches("# ")));
        }
    }
    facts
}

#[test]
fn every_key_is_still_read() {
    let site = site(include_str!("every-key.toml"));
    assert_still_offered("settings.txt", &effective(&mut check(&site)));
}

#[test]
fn every_plain_key_still_has_its_variable() {
    let site = site("");
    let mut command = check(&site);
    let mut plain = listed("settings.txt");
    plain.retain(|setting| !setting.starts_with("[["));
    for setting in &plain {
        let (key, value) = setting.split_once(" = ").unwrap();
        let name = format!("CADDIS_{}", key.replace('.', "__").to_uppercase());
        command.env(name, value.trim_matches('"'));
    }
    assert_eq!(Vec::from_iter(plain.difference(&effective(&mut command))), [""; 0]);
}

#[test]
fn every_word_is_still_a_value() {
    for (key, words) in [
        ("queue.when_full", &["wait", "refuse", "drop-oldest"][..]),
        ("storage.sync", &["always"]),
        ("storage.on_damage", &["stop", "set-aside"]),
        ("log.level", &["off", "error", "warn", "info", "debug", "trace"]),
        ("log.format", &["text", "json"]),
    ] {
        for setting in words.iter().map(|word| format!("{key} = \"{word}\"")) {
            let facts = effective(&mut check(&ConfigFile::new(&setting)));
            assert!(facts.contains(&setting), "{setting} is not in {facts:?}");
        }
    }
}

#[test]
fn variables_still_stand_for_flags() {
    let file = ConfigFile::new("limits.max_inflight = 7");
    let facts = effective(caddis().arg("check").env("CADDIS_CONFIG", file.path()).envs([
        ("CADDIS_LISTEN", "mqtt://127.0.0.1:0, ws://127.0.0.1:0"),
        ("CADDIS_DATA_DIR", "elsewhere"),
        ("CADDIS_ADMIN", "127.0.0.1:0"),
        ("CADDIS_ALLOW_ANONYMOUS", "true"),
    ]));
    assert_mentions(
        &Vec::from_iter(facts).join("\n"),
        &[
            "limits.max_inflight = 7",
            "[[listeners]].url = \"mqtt://127.0.0.1:0",
            "[[listeners]].url = \"ws://127.0.0.1:0",
            "storage.dir = \"elsewhere\"",
            "admin.listen = \"127.0.0.1:0\"",
            "auth.allow_anonymous = true",
        ],
    );
}

#[test]
fn variables_still_hold_secrets() {
    let file = ConfigFile::new("admin = {listen = '127.0.0.1:0', token_file = 'secret'}");
    let path = file.beside("secret", SECRET);
    let start = |variable, value: &str| {
        let mut command = caddis();
        command.args(["--listen", LOOPBACK, "-c"]).arg(file.path());
        Broker::spawn(command.env("CADDIS_USERNAME", "ada").env(variable, value))
    };
    let old = start("CADDIS_PASSWORD", "ada-pw");
    let new = start("CADDIS_PASSWORD_FILE", path.to_str().unwrap());
    let mut writer = old.accept(connect(V5, "writer").login("ada", "ada-pw"));
    writer.publish(message("carried/over", "x").retained());

    let mut import = caddis();
    import.args(["import", "retained", "--from", &old.urls[0], "--to", &new.urls[0]]);
    import.args(["--from-user", "ada", "--to-user", "ada"]);
    import
        .envs([("CADDIS_FROM_PASSWORD", "ada-pw"), ("CADDIS_TO_PASSWORD", SECRET)])
        .run()
        .success();

    let mut ask = caddis();
    ask.args(["retained", "--admin", &new.api().address.to_string()]);
    assert_mentions(&ask.env("CADDIS_ADMIN_TOKEN", SECRET).run().success(), &["carried/over"]);
}
