//! Files that change under a running broker.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;

use super::client_certificates::WITH_CRL;
use super::pki::*;
use super::site::*;
use super::wire::*;

const NEW_CERTIFICATE: &str = "picked up a new certificate";
const NEW_TRUST: &str = "picked up a new client_ca or crl";

#[test]
fn old_pair_serves_until_the_new_one_is_whole_and_nobody_is_dropped() {
    let (site, next) = (Site::new("mqtts", &[]), Authority::new("next"));
    let (broker, dial) = site.serve();
    let (mut early, renewed) = (dial.client("early"), next.issue("localhost"));

    site.put("server.pem", &renewed.cert);
    broker.wait_for_log(&["WARN", "keeps the files", "does not match"]);
    Dial::new(&dial.url, &site.ca.pem()).client("meanwhile");
    site.put("server.key", &renewed.key);
    broker.wait_for_log(&[NEW_CERTIFICATE]);

    Dial::new(&dial.url, &next.pem()).client("late");
    early.ping();
}

#[test]
fn swapped_symlink_is_followed() {
    let (site, next) = (Site::new("wss", &[]), Authority::new("next"));
    for (directory, authority) in [("old", &site.ca), ("new", &next)] {
        fs::create_dir(site.path(directory)).unwrap();
        site.put_pair(&format!("{directory}/server"), &authority.issue("localhost"));
    }
    let link = |target: &str, name: &str| {
        symlink(target, site.path("link")).unwrap();
        fs::rename(site.path("link"), site.path(name)).unwrap();
    };
    link("old", "live");
    link("live/server.pem", "server.pem");
    link("live/server.key", "server.key");
    let (broker, dial) = site.serve();

    link("new", "live");

    broker.wait_for_log(&[NEW_CERTIFICATE]);
    Dial::new(&dial.url, &next.pem()).client("client");
}

#[test]
fn client_cannot_resume_its_way_past_a_revocation_or_a_new_authority() {
    for (version, name) in EVERY_TLS.into_iter().flat_map(|it| [(it, "crl.pem"), (it, "ca.pem")]) {
        let site = Site::new("mqtts", &WITH_CRL);
        site.put("crl.pem", site.ca.revoke(1, &[]));
        let (own, (broker, dial)) = (site.ca.issue("device"), site.serve());
        let dial = dial.with_tls(version, Some(&own));
        dial.client("device").disconnect();

        // A broken key must not hold it up.
        site.put("server.key", "");
        let stranger = Authority::new("other").pem();
        site.put(name, if name == "crl.pem" { site.ca.revoke(2, &[&own]) } else { stranger });
        broker.wait_for_log(&[NEW_TRUST]);

        dial.expect_turned_away();
    }
}

#[test]
fn revocation_catches_a_client_between_its_handshakes() {
    let site = Site::new("wss", &[MUTUAL, "crl = 'crl.pem'", "[limits]", "connect_timeout = '1m'"]);
    site.put("crl.pem", site.ca.revoke(1, &[]));
    let (own, (broker, dial)) = (site.ca.issue("device"), site.serve());
    let (_, mut stream) = dial.showing(&own).stream();
    let request = request("/", &[MQTT]);
    stream.write_all(&request.as_bytes()[..5]).unwrap();

    site.put("crl.pem", site.ca.revoke(2, &[&own]));
    broker.wait_for_log(&[NEW_TRUST]);
    stream.write_all(&request.as_bytes()[5..]).unwrap();

    broker.wait_for_log(&["has been revoked"]);
}
