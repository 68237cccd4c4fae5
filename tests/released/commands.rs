//! Commands with their flags and arguments, as their help gives them.

use super::*;

#[test]
fn commands_and_flags_remain() {
    let mut facts = Facts::new();
    describe("caddis", &mut facts);
    assert_still_offered("commands.txt", &facts);
}

#[test]
fn command_under_test_is_given_the_same_variables() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = caddis();
    command.env_clear().env("PATH", env::var_os("PATH").unwrap()).arg("test");
    for scheme in ["mqtt", "mqtts", "ws", "wss"] {
        command.arg(format!("--listen={scheme}://127.0.0.1:0"));
    }
    command.arg(format!("--listen=unix://{}/mqtt", directory.path().display()));
    let printed = command.args(["--", "env"]).run().success();

    let names = printed.lines().filter_map(|line| Some(line.split_once('=')?.0));
    let ours = names.filter(|name| name.starts_with("MQTT_") || name.starts_with("CADDIS_"));
    assert_still_offered("test-variables.txt", &ours.map(str::to_owned).collect());
}

fn describe(command: &str, facts: &mut Facts) {
    let help = caddis().args(command.split(' ').skip(1)).arg("-h").run().success();
    facts.insert(command.to_owned());
    for entry in section(&help, "Commands:") {
        let name = entry.split(' ').next().unwrap();
        if name != "help" {
            describe(&format!("{command} {name}"), facts);
        }
    }
    for (index, entry) in section(&help, "Arguments:").iter().enumerate() {
        let subject = format!("{command} argument {}", index + 1);
        describe_entry(&subject, entry, entry.starts_with('['), facts);
    }
    let usage = help.lines().find(|line| line.starts_with("Usage:")).unwrap();
    for entry in section(&help, "Options:") {
        let form = form_of(&entry);
        let value = if form.contains('<') { " VALUE" } else { "" };
        for flag in form.split([',', ' ']).filter(|word| word.starts_with('-')) {
            let is_optional = !usage.split(' ').any(|word| word == flag);
            describe_entry(&format!("{command} {flag}{value}"), &entry, is_optional, facts);
        }
    }
}

fn describe_entry(subject: &str, entry: &str, is_optional: bool, facts: &mut Facts) {
    facts.insert(subject.to_owned());
    if is_optional {
        facts.insert(format!("{subject}: optional"));
    }
    if form_of(entry).ends_with("...") {
        facts.insert(format!("{subject}: repeats"));
    }
    if let Some((_, rest)) = entry.split_once("[possible values: ") {
        let values = rest.split(']').next().unwrap().split(", ");
        facts.extend(values.map(|value| format!("{subject}: may be {value}")));
    }
}

/// Such as `-c, --config <FILE>`.
fn form_of(entry: &str) -> &str {
    entry.split("  ").next().unwrap()
}

/// The entries under a heading, each on one line even where the help gives it two.
fn section(help: &str, heading: &str) -> Vec<String> {
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    let mut entries = Vec::<String>::new();
    for line in lines.take_while(|line| !line.is_empty()) {
        match line.strip_prefix("        ") {
            Some(rest) => entries.last_mut().unwrap().push_str(rest),
            None => entries.push(line.trim().to_owned()),
        }
    }
    entries
}
