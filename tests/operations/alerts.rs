//! The alert rules and the Grafana dashboard, and the metrics that they stand on.

use std::process::Command;

use super::*;
use crate::transports::site::{MUTUAL, Site};

const ALERTS: &str = include_str!("../../config/alerts.yml");
const GRAFANA: &str = include_str!("../../config/grafana.json");

/// Those that a node adds, which it has before it finds NATS.
fn cluster_metrics() -> String {
    let nowhere = Cable::new();
    let arguments = ["--listen", LOOPBACK, "--admin", "127.0.0.1:0", "--cluster"];
    let node = Process::spawn(caddis().args(arguments).arg(nowhere.address.to_string()));
    let line = node.stderr.wait_for(&["joining the cluster"]);
    let text = String::from_utf8(Api::named_in(&line).download("/metrics")).unwrap();
    text.split_inclusive('\n').filter(|line| line.contains("caddis_cluster_")).collect()
}

/// Of a broker with storage, TLS, and a bridge that is down, and of a node.
fn every_metric() -> String {
    let bridge = "[[bridges]]\nname = 'up'\nurl = 'mqtts://127.0.0.1:1'\ncert = 'server.pem'\nkey = 'server.key'\n\
        topics = [{filter = 'a', direction = 'out'}]";
    let site = Site::new(
        "mqtts",
        &[MUTUAL, bridge, "[admin]\nlisten = '127.0.0.1:0'", "[storage]\ndir = 'data'"],
    );
    String::from_utf8(site.start().api().download("/metrics")).unwrap() + &cluster_metrics()
}

fn queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(GRAFANA).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["targets"].as_array().unwrap());
    targets.map(|target| target["expr"].as_str().unwrap().to_owned()).collect()
}

#[test]
#[cfg(target_os = "linux")]
fn rules_and_dashboard_use_only_metrics_and_causes_that_exist() {
    let metrics = every_metric();
    let has = |start: &str| metrics.lines().any(|line| line.starts_with(start));
    let mut count = 0;
    for line in ALERTS.lines().chain(GRAFANA.lines()) {
        let words = line.split(|c: char| !c.is_alphanumeric() && c != '_');
        for name in words.filter(|word| word.starts_with("caddis_") || word.starts_with("process_"))
        {
            assert!(has(&format!("{name} ")) || has(&format!("{name}{{")), "there is no {name}");
            let causes = line
                .split_once(&format!("{name}{{cause"))
                .and_then(|(_, rest)| rest.split('"').nth(1));
            for cause in causes.into_iter().flat_map(|causes| causes.split('|')) {
                assert!(has(&format!("{name}{{cause=\"{cause}\"}}")), "{name} has no {cause}");
            }
            count += 1;
        }
    }
    assert!(count > 40);
}

#[test]
#[cfg(target_os = "linux")]
fn process_and_certificates_have_metrics() {
    let metrics = every_metric();
    let value = |start: &str| -> f64 {
        let line = metrics.lines().find(|line| line.starts_with(start));
        line.expect(start).rsplit(' ').next().unwrap().parse().unwrap()
    };
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();

    assert!((now - 600.0..=now).contains(&value("process_start_time_seconds")));
    assert!((1e6..1e9).contains(&value("process_resident_memory_bytes")));
    assert!((5.0..value("process_max_fds")).contains(&value("process_open_fds")));
    assert!(value("process_cpu_seconds_total") > 0.0);
    for key in ["listeners.cert", "listeners.client_ca", "bridges.cert"] {
        assert!(
            value(&format!("caddis_certificate_expiry_timestamp_seconds{{key=\"{key}\"")) > now
        );
    }
}

#[test]
#[ignore = "needs promtool (Debian: prometheus)"]
fn each_alert_fires_when_it_should() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/operations/alerts.test.yml");
    Command::new("promtool").args(["test", "rules", path]).run().success();

    let cases = std::fs::read_to_string(path).unwrap();
    for (_, name) in ALERTS.lines().filter_map(|line| line.split_once("- alert: ")) {
        assert!(cases.contains(&format!("- alertname: {name}\n")), "{name} has no test");
    }
}

#[test]
#[ignore = "needs promtool (Debian: prometheus)"]
fn queries_of_the_dashboard_and_all_metrics_are_well_formed() {
    let rule =
        |query: String| json!({"alert": "A", "expr": query.replace("$__rate_interval", "1m")});
    let rules: Vec<_> = queries().into_iter().map(rule).collect();
    let file = ConfigFile::new(json!({"groups": [{"name": "all", "rules": rules}]}).to_string());

    Command::new("promtool")
        .args(["check", "rules", "--lint=none"])
        .arg(file.path())
        .run()
        .success();
    Command::new("promtool")
        .args(["check", "metrics"])
        .run_with_input(every_metric().as_bytes())
        .success();
}
