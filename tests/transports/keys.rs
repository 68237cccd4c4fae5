//! The broker's own certificate and key.

use super::pki::*;
use super::site::*;
use super::wire::*;
use crate::support::*;

pub(super) const P256: &str = include_str!("keys/p256.pkcs8");
pub(super) const VERSION_1: &str = include_str!("keys/v1.crt");

#[test]
fn every_key_form_serves_both_versions_of_tls() {
    let (rsa, p384) = (include_str!("keys/rsa.pkcs8"), include_str!("keys/p384.pkcs8"));
    let ed25519 = include_str!("keys/ed25519.pkcs8");
    for (pkcs8, saved) in [
        (rsa, rsa),
        (rsa, include_str!("keys/rsa.pkcs1")),
        (P256, P256),
        (P256, include_str!("keys/p256.sec1")),
        (p384, p384),
        (p384, include_str!("keys/p384.sec1")),
        (ed25519, ed25519),
    ] {
        let site = Site::new("mqtts", &[]);
        site.put_pair("server", &Credentials::of(&site.ca.certify(pkcs8).cert, saved));
        let (_broker, dial) = site.serve();
        for version in EVERY_TLS {
            let dial = dial.with_tls(version, None);
            dial.client("first").ping();
            dial.client("resumed").ping();
        }
    }
}

#[test]
fn chain_and_key_may_share_one_file() {
    let site = Site::new("mqtts", &[]);
    let (issuer, _) = site.ca.intermediate("issuer");
    let own = issuer.issue("localhost").followed_by(&issuer);
    let both = own.key + &own.cert;
    site.put_pair("server", &Credentials::of(&both, &both));

    let (_broker, dial) = site.serve();

    dial.client("client").ping();
}

#[test]
fn files_saved_on_windows_or_with_text_around_read_the_same() {
    let forms: [fn(String) -> Vec<u8>; 3] = [
        |text| format!("\u{FEFF}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("Bag Attributes\n    friendlyName: é\n{text}\nthe end").into(),
    ];
    for form in forms {
        let site = Site::new("mqtts", &[MUTUAL, "crl = 'crl.pem'"]);
        let (good, revoked) = (site.ca.issue("good"), site.ca.issue("revoked"));
        site.put("crl.pem", site.ca.revoke(1, &[&revoked]));
        for name in ["server.pem", "server.key", "ca.pem", "crl.pem"] {
            site.put(name, form(std::fs::read_to_string(site.path(name)).unwrap()));
        }

        let (_broker, dial) = site.serve();

        dial.showing(&good).client("good");
        dial.showing(&revoked).expect_turned_away();
    }
}

#[test]
fn unusable_file_is_named_and_explained_without_being_quoted() {
    let cut = &P256[..100];
    for (name, contents, words) in [
        ("server.key", P256, "does not match the first certificate"),
        ("server.key", include_str!("keys/encrypted.pkcs8"), "passphrase"),
        ("server.key", include_str!("keys/rsa1024.pkcs8"), "2048"),
        ("server.key", cut, "cut short"),
        ("server.key", &P256.repeat(2), "more than one"),
        ("server.key", VERSION_1, "no -----BEGIN PRIVATE KEY"),
        ("server.pem", P256, "no -----BEGIN CERTIFICATE"),
        ("server.pem", &P256.replace("PRIVATE KEY", "CERTIFICATE"), "malformed"),
        ("ca.pem", "", "no -----BEGIN CERTIFICATE"),
        ("crl.pem", VERSION_1, "no -----BEGIN X509 CRL"),
        ("crl.pem", &VERSION_1.replace("CERTIFICATE", "X509 CRL"), "version 2"),
    ] {
        let site = Site::new("mqtts", &[MUTUAL, "crl = 'crl.pem'"]);
        site.put("crl.pem", site.ca.revoke(1, &[]));
        site.put(name, contents);

        for complaint in [site.complaint(), site.command(&[]).run().failure(2)] {
            assert_mentions(&complaint, &[name, words]);
            assert!(!complaint.contains(&cut[40..60]));
        }
    }
}

#[test]
fn tls_listener_needs_its_files() {
    let bare = caddis().args(["--listen", "mqtts://127.0.0.1:0"]).run().failure(2);
    assert_mentions(&bare, &["needs cert and key"]);

    let site = Site::new("wss", &["client_ca = 'missing.pem'"]);
    assert_mentions(&site.complaint(), &["missing.pem", "cannot be read"]);
}

#[test]
fn version_1_certificate_may_be_the_brokers_own() {
    let site = Site::new("mqtts", &[]);
    site.put_pair("server", &Credentials::of(VERSION_1, P256));
    site.command(&["check"]).run().success();
}

#[test]
fn expired_certificate_starts_and_is_explained() {
    let site = Site::new("mqtts", &[]);
    site.put_pair("server", &site.ca.issue_with("localhost", expired));

    let (broker, dial) = site.serve();

    broker.wait_for_log(&["WARN", "server.pem expired at 2020-02-03"]);
    dial.expect_turned_away();
    broker.wait_for_log(&["refused the broker's certificate, as expired"]);
}

#[test]
fn client_that_distrusts_the_broker_is_explained() {
    let (broker, dial) = Site::new("mqtts", &[]).serve();
    Dial::new(&dial.url, &Authority::new("other").pem()).expect_turned_away();
    broker.wait_for_log(&["does not trust the authority"]);
}
