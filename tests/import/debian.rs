//! The files that Debian's package installs.

use super::*;

const EXAMPLE: &str = "/usr/share/doc/mosquitto/examples/mosquitto.conf";

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn default_settings_import_and_pass_the_check() {
    let outcome = import(Path::new("/etc/mosquitto/mosquitto.conf"));
    assert_mentions(&outcome.stderr, &["pid_file: ", "log_dest: "]);
    let toml = outcome.success();
    assert_mentions(&toml, &["mqtt://localhost:1883", "dir = \"/var/lib/mosquitto\""]);

    // That directory is Mosquitto's, and need not be open to whoever runs the tests.
    let (file, data) = (ConfigFile::new(toml), tempfile::tempdir().unwrap());
    caddis()
        .args(["check", "--config"])
        .arg(file.path())
        .arg("--data-dir")
        .arg(data.path())
        .run()
        .success();
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn example_imports_and_passes_the_check() {
    check(&import(Path::new(EXAMPLE)).success()).success();
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn every_option_of_the_example_is_known() {
    let example = fs::read_to_string(EXAMPLE).unwrap();
    let is_option = |line: &&str| line.starts_with(|c: char| c.is_ascii_lowercase());
    let options: Vec<&str> =
        example.lines().filter_map(|line| line.strip_prefix('#')).filter(is_option).collect();
    assert!(options.len() > 80);

    let complaint = Conf::new(options.join("\n")).run().failure(2);

    assert!(
        !complaint.contains("no such option") && !complaint.contains("could not be translated"),
        "{complaint}"
    );
}
