//! What the command is told about the broker.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;

use caddis_testkit::TestBroker;
use tempfile::TempPath;

use crate::failure::Failure;
use crate::health::reachable;

/// The variable for the first URL of each scheme.
const URL_VARIABLES: [(&str, &str); 5] = [
    ("MQTT_TLS_URL", "mqtts:"),
    ("MQTT_WS_URL", "ws:"),
    ("MQTT_WSS_URL", "wss:"),
    ("MQTT_UNIX_URL", "unix:"),
    ("CADDIS_ADMIN_URL", "http:"),
];

pub(super) fn of(broker: &TestBroker, ca_file: Option<&Path>) -> Vec<(&'static str, String)> {
    let first = from_here(broker.address());
    let mut variables = vec![
        ("MQTT_URL", url_from_here(&broker.url())),
        ("MQTT_HOST", first.ip().to_string()),
        ("MQTT_PORT", first.port().to_string()),
    ];
    let urls = broker.urls();
    for (name, scheme) in URL_VARIABLES {
        let url = urls.iter().find(|url| url.starts_with(scheme));
        variables.extend(url.map(|url| (name, url_from_here(url))));
    }
    variables.extend(ca_file.map(|path| ("MQTT_CA_FILE", path.display().to_string())));
    variables
}

/// The file is removed when the result is dropped.
pub(super) fn write_ca(pem: &str) -> Result<TempPath, Failure> {
    let file = tempfile::Builder::new().prefix("caddis-ca-").suffix(".pem").tempfile();
    file.and_then(|mut file| file.write_all(pem.as_bytes()).map(|()| file.into_temp_path()))
        .map_err(|error| Failure::Other(format!("cannot write the file for MQTT_CA_FILE: {error}")))
}

fn from_here(bound: SocketAddr) -> SocketAddr {
    SocketAddr::new(reachable(&bound.ip().to_string()).parse().unwrap_or(bound.ip()), bound.port())
}

fn url_from_here(url: &str) -> String {
    let parts = url.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.parse().ok()?)));
    parts.map_or_else(
        || url.to_owned(),
        |(scheme, bound)| format!("{scheme}://{}", from_here(bound)),
    )
}
