use std::time::Duration;

use super::*;

const SAMPLE: &str = "# Réglages\n[[listeners]]\nurl = \"mqtt://[::1]:0\"\n\n[queue]\nmax_memory = \"1.5 MiB\"\n\
    stall_timeout = \"1m 30s\"\nwhen_full = \"refuse\"\n[mqtt]\nresponse_prefix = \"réponse\"\n";

fn error(toml: &str) -> String {
    Config::from_toml(toml).unwrap_err().to_string()
}

fn read(bytes: &[u8]) -> Result<Config, ConfigError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::from_file(&file)
}

#[test]
fn values_are_read_with_their_units_and_print_back_the_same() {
    let config = Config::from_toml(SAMPLE).unwrap();
    assert_eq!(config.listeners[0].to_string(), "mqtt://[::1]:0");
    assert_eq!(config.queue.max_memory, 1536 * 1024);
    assert_eq!(config.queue.stall_timeout, Duration::from_secs(90));
    assert_eq!(config.queue.when_full, WhenFull::Refuse);
    assert_eq!(Config::from_toml(&config.to_toml()), Ok(config));
}

#[test]
fn file_saved_on_windows_reads_the_same() {
    let windows = SAMPLE.replace('\n', "\r\n");
    for text in [windows.clone(), format!("\u{FEFF}{windows}")] {
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(read(&bytes), Config::from_toml(SAMPLE));
        }
    }
}

#[test]
fn file_in_a_code_page_is_refused_with_its_line() {
    let message = read(b"[log]\r\n\r\n# R\xE9glages\r\n").unwrap_err().to_string();
    assert!(
        message.ends_with(":3: this line is neither UTF-8 nor UTF-16; save the file as UTF-8"),
        "{message}"
    );
}

#[test]
fn unknown_names_get_their_line_and_the_nearest_valid_one() {
    let cases = [
        (
            "[limits]\n\nmax_pakcet_size = 1",
            "line 3: unknown key \"max_pakcet_size\" in [limits]; the nearest valid key is \"max_packet_size\"",
        ),
        (
            "[queue]\nmax_inflight = 1",
            "line 2: unknown key \"max_inflight\" in [queue]; it belongs under [limits] or [[bridges]]",
        ),
        (
            "allow_anonymous = true",
            "line 1: unknown key \"allow_anonymous\" outside any table; it belongs under [auth] or [[listeners]]",
        ),
        ("\n[limit]", "line 2: unknown table \"limit\"; the nearest valid one is [limits]"),
        (
            "[[listener]]\nurl = \"x\"",
            "line 1: unknown table \"listener\"; the nearest valid one is [[listeners]]",
        ),
        (
            "[[listeners]]\nuri = \"x\"",
            "line 2: unknown key \"uri\" in [[listeners]]; the nearest valid key is \"url\"",
        ),
    ];
    for (toml, expected) in cases {
        assert_eq!(error(toml), expected);
    }
}

#[test]
fn wrong_values_get_their_line_and_key() {
    let cases = [
        ("limits", "receive_maximum = 0", "from 1 to 65535, not 0"),
        ("limits", "max_inflight = 99999999999999999999", "too large"),
        ("limits", "max_packet_size = \"big\"", "a size such as"),
        ("limits", "max_packet_size = \"1GiB\"", "at most"),
        ("limits", "connect_timeout = \"0s\"", "from 1ms"),
        ("queue", "max_memory = -1", "a size such as"),
        ("queue", "when_full = \"drop\"", "\"wait\", \"refuse\", \"drop-oldest\""),
        ("auth", "allow_anonymous = \"false\"", "true or false"),
        ("mqtt", "max_qos = 3", "0, 1 or 2"),
        ("mqtt", "refused_filters = [\"a#\"]", "MQTT-4.7.1-1"),
        ("redirect", "server = \"a\\u001b[2J\"", "not \"a\\u{1b}[2J\""),
    ];
    for (table, line, words) in cases {
        let (message, key) =
            (error(&format!("[{table}]\n{line}")), line.split(' ').next().unwrap());
        assert!(
            message.starts_with(&format!("line 2: {table}.{key} ")) && message.contains(words),
            "{message}"
        );
    }
    assert!(
        error("[queue]\nwhen_full = wait").starts_with("line 2: invalid TOML at \"when_full\"")
    );
    assert!(error("[queue]\nwhen_full =\u{A0}\"wait\"").contains("U+00A0"));
    assert!(error("[listeners]\nurl = \"mqtt://a\"").contains("[[listeners]]"));
    assert!(error(&format!("a = {}", "[".repeat(100_000))).starts_with("line 1: invalid TOML"));
}

#[test]
fn listener_urls_parse_or_say_what_is_wrong() {
    let parse = |url: &str| {
        url.parse::<Listener>().map(|url| url.to_string()).map_err(|error| error.to_string())
    };
    assert_eq!(parse("MQTT://Broker.example/"), Ok("mqtt://broker.example:1883".into()));
    assert_eq!(parse("mqtt://[::]:0"), Ok("mqtt://[::]:0".into()));
    let cases = [
        ("1883", "not a URL"),
        ("http://a", "scheme"),
        ("mqtt://:1883", "host"),
        ("mqtt://::1:1883", "[ ]"),
        ("mqtt://a:65536", "port"),
        ("mqtt://[a]:1", "IPv6"),
    ];
    for (url, words) in cases {
        assert!(parse(url).unwrap_err().contains(words), "{url}");
    }
}

#[test]
fn variables_override_keys_and_other_names_are_ignored() {
    let mut config = Config::from_toml(SAMPLE).unwrap();
    let variables = [
        ("CADDIS_QUEUE__MAX_MEMORY", "2KiB"),
        ("CADDIS_QUEUE__WHEN_FULL", ""),
        ("CADDIS_LIMITS__MAX_INFLIGHT", "7"),
        ("CADDIS_MQTT__RETAIN", "false"),
        ("CADDIS_MQTT__RESPONSE_PREFIX", "123"),
        ("CADDIS_MQTT__REFUSED_FILTERS", "[\"a\", \"b/#\"]"),
        ("CADDIS_PORT", "tcp://10.0.0.1:1883"),
    ];
    config.apply_env(variables).unwrap();
    assert_eq!((config.queue.max_memory, config.queue.when_full), (2048, WhenFull::Refuse));
    assert_eq!((config.limits.max_inflight, config.mqtt.retain), (7, false));
    assert_eq!(
        (config.mqtt.response_prefix.as_str(), config.mqtt.refused_filters.len()),
        ("123", 2)
    );

    let message = config.apply_env([("CADDIS_LOG__LEVEL", "loud")]).unwrap_err().to_string();
    assert!(message.starts_with("CADDIS_LOG__LEVEL: log.level must be one of"), "{message}");
}

#[test]
fn storage_table_turns_storage_on_with_a_directory_beside_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (toml, directory) in
        [("[storage]\nsync = \"1s\"", "data"), ("[storage]\ndir = \"a/b\"", "a/b")]
    {
        std::fs::write(&file, toml).unwrap();
        let config = Config::from_file(&file).unwrap();
        assert_eq!(config.storage.dir, Some(file.path().with_file_name(directory)));
        assert_eq!(Config::from_toml(&config.to_toml()), Ok(config));
    }
    assert!(error("[storage]\nsync = \"never\"").contains("\"always\", or an interval"));
}

#[test]
fn values_from_a_program_are_held_to_the_same_ranges() {
    let mut config = Config::default();
    assert_eq!(config.validate(), Ok(()));
    config.limits.max_inflight = 0;
    assert!(config.validate().unwrap_err().to_string().starts_with("limits.max_inflight must be"));
}

fn project_file(path: &str) -> String {
    std::fs::read_to_string(format!("{}/../../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn sample_file_shows_every_key_with_its_default_or_an_example() {
    let sample = project_file("config/caddis.toml");
    let mut wanted = Config::default();
    wanted.mqtt.control_characters = ControlCharacters::Refuse;
    assert_eq!(Config::from_toml(&sample), Ok(wanted));

    let is_example = |line: &&str| {
        line.starts_with('[') || line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '))
    };
    let lines =
        sample.lines().map(|line| line.strip_prefix("# ").filter(is_example).unwrap_or(line));
    let uncommented = lines.collect::<Vec<_>>().join("\n");
    Config::from_toml(&uncommented).unwrap();
    let shown: toml::Table = uncommented.parse().unwrap();
    for (table, key) in Config::default().keys() {
        assert!(shown[table].get(key).is_some(), "{table}.{key} is missing");
    }
}

#[test]
fn shipped_files_leave_the_memory_budget_to_the_machine() {
    for path in [
        "config/caddis.toml",
        "config/caddis.service",
        "docker/caddis.toml",
        "docker/test.toml",
        "docker/Dockerfile",
        "docker/compose.yaml",
    ] {
        let text = project_file(path).to_lowercase();
        let sets_it = |line: &&str| !line.starts_with('#') && line.contains("memory_budget");
        assert_eq!(text.lines().find(sets_it), None, "{path}");
    }
}

#[test]
fn manual_lists_every_key_with_its_default() {
    let manual = project_file("docs/configuration.md");
    for (name, table) in Config::default().tables() {
        for key in table.keys() {
            let default = match (name, *key) {
                // Its value depends on the machine.
                ("limits", "memory_budget") => {
                    "`\"1GiB\"`, or less under a memory limit".to_owned()
                }
                _ => table.get(key).map_or("unset".to_owned(), |value| format!("`{value}`")),
            };
            let row = format!("| `{name}.{key}` | {default} |");
            assert!(manual.contains(&row), "{row} is missing");
        }
    }
}

#[test]
fn bridge_password_set_by_a_program_stays_out_of_the_debug_form() {
    let mut bridge = Bridge::default();
    bridge.set_password("hunter2");
    assert_ne!(bridge, Bridge::default());
    assert!(!format!("{bridge:?}").contains("hunter2"));
}
