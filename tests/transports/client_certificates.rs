//! Mutual TLS.

use rcgen::{BasicConstraints, DistinguishedName, ExtendedKeyUsagePurpose, IsCa, date_time_ymd};

use super::keys::{P256, VERSION_1};
use super::pki::*;
use super::site::*;
use super::wire::*;
use crate::support::*;

pub(super) const WITH_CRL: [&str; 2] = [MUTUAL, "crl = 'crl.pem'"];

#[test]
fn each_bad_certificate_is_refused_and_explained() {
    for (scheme, version) in ["mqtts", "wss"].into_iter().zip(EVERY_TLS) {
        let site = Site::new(scheme, &WITH_CRL);
        let ca = &site.ca;
        let (good, revoked, unlisted) = (ca.issue("good"), ca.issue("bad"), Authority::new("b"));
        site.put("ca.pem", ca.pem() + &unlisted.pem());
        site.put("crl.pem", ca.revoke(1, &[&revoked]));
        let for_servers = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let cases = [
            (None, "sent no certificate"),
            (Some(Authority::new("other").issue("a")), "not issued by an authority in client_ca"),
            (Some(Authority::new("site").issue("forged")), "signature that is wrong"),
            (Some(Credentials::of(&good.cert, P256)), "signature that is wrong"),
            (Some(ca.issue_with("a", expired)), "expired at 2020-02-03"),
            (
                Some(ca.issue_with("a", |it| it.not_before = date_time_ymd(3000, 1, 1))),
                "until 3000",
            ),
            (Some(revoked), "has been revoked"),
            (Some(unlisted.issue("a")), "has no revocation list"),
            (Some(Credentials::of(VERSION_1, P256)), "X.509 version 1"),
            (Some(ca.issue_with("a", |it| it.extended_key_usages = for_servers)), "clientAuth"),
            (Some(ca.issue_with("a", |it| it.is_ca = is_ca)), "CA:TRUE"),
        ];
        for (own, words) in cases {
            let (broker, dial) = site.serve();

            let error = dial.with_tls(version, own.as_ref()).expect_turned_away();

            assert!(error.contains("alert"), "{words}: {error}");
            broker.wait_for_log(&["WARN", words]);
            dial.with_tls(version, Some(&good)).client("good").ping();
        }
    }
}

#[test]
fn optional_certificate_may_be_missing_but_not_wrong() {
    let site =
        Site::new("mqtts", &[MUTUAL, "require_client_cert = false", "allow_anonymous = true"]);
    let (_broker, dial) = site.serve();

    dial.client("without");
    dial.showing(&site.ca.issue("with")).client("with");
    dial.showing(&Authority::new("other").issue("wrong")).expect_turned_away();
}

#[test]
fn intermediate_authority_needs_no_list_above_it_but_can_be_revoked() {
    let site = Site::new("mqtts", &WITH_CRL);
    let (issuer, issuers_own) = site.ca.intermediate("issuer");
    let own = issuer.issue("device").followed_by(&issuer);
    site.put("crl.pem", issuer.revoke(1, &[]));
    let (_broker, dial) = site.serve();
    dial.showing(&own).client("device");

    site.put("crl.pem", issuer.revoke(1, &[]) + &site.ca.revoke(1, &[&issuers_own]));
    let (broker, dial) = site.serve();

    dial.showing(&own).expect_turned_away();
    broker.wait_for_log(&["has been revoked"]);
}

#[test]
fn newest_list_counts_wherever_it_stands_in_the_file() {
    let site = Site::new("mqtts", &WITH_CRL);
    let own = site.ca.issue("device");
    let lists = [site.ca.revoke(1, &[]), site.ca.revoke(3, &[&own]), site.ca.revoke(2, &[])];
    site.put("crl.pem", lists.concat());

    let (broker, dial) = site.serve();

    dial.showing(&own).expect_turned_away();
    broker.wait_for_log(&["has been revoked"]);
}

#[test]
fn certificate_needs_a_name_to_be_a_user() {
    let site = Site::new("mqtts", &[MUTUAL, "cert_as_user = true"]);
    let (broker, dial) = site.serve();
    let without_common_name = |has_dns_name: bool| {
        site.ca.issue_with("", |params| {
            params.distinguished_name = DistinguishedName::new();
            params.subject_alt_names.truncate(usize::from(has_dns_name));
            params.is_ca = IsCa::ExplicitNoCa;
        })
    };

    dial.showing(&without_common_name(true)).client("by its DNS name");
    for own in [without_common_name(false), site.ca.issue(""), site.ca.issue("admin\0.evil")] {
        dial.showing(&own).expect_turned_away();
    }
    broker.wait_for_log(&["no common name or DNS name"]);
}

#[test]
fn certificate_names_the_user_whatever_the_client_claims() {
    let site = Site::new("mqtts", &[MUTUAL, "cert_as_user = true", "[[rules]]", "write = ['%u']"]);
    let (_broker, dial) = site.serve();
    let mut pump = dial.showing(&site.ca.issue("pump")).accept(connect(V5, "a").login("root", "x"));

    pump.publish(message("pump", "").qos(QOS_1));
    assert_eq!(pump.try_publish(message("root", "").qos(QOS_1)), ReasonCode::NOT_AUTHORIZED);
}

#[test]
fn certificate_that_names_no_user_is_not_enough_once_there_are_logins() {
    let site = Site::new("mqtts", &[MUTUAL, "[[users]]", "name = 'ada'", "password = 'right'"]);
    let (_broker, dial) = site.serve();
    let dial = dial.showing(&site.ca.issue("ada"));
    let mut nameless = dial.open(V5);

    nameless.send(connect(V5, "a"));

    nameless.expect_refused(ReasonCode::NOT_AUTHORIZED);
    dial.accept(connect(V5, "a").login("ada", "right"));
}

#[test]
fn revocation_ends_a_connection_by_itself_or_at_a_reload() {
    for file in ["crl.pem", "other.pem"] {
        let site = Site::new("mqtts", &WITH_CRL);
        site.put("crl.pem", site.ca.revoke(1, &[]));
        let (broker, dial) = site.serve();
        let (good, bad) = (site.ca.issue("good"), site.ca.issue("bad"));
        let mut clients = [dial.showing(&good).client("good"), dial.showing(&bad).client("bad")];

        site.put(file, site.ca.revoke(2, &[&bad]));
        if file != "crl.pem" {
            let settings = std::fs::read_to_string(site.file.path()).unwrap();
            site.put("caddis.toml", settings.replace("crl.pem", file));
            broker.process.signal(rustix::process::Signal::HUP);
        }

        clients[1].expect_disconnect(ReasonCode::NOT_AUTHORIZED);
        broker.wait_for_log(&["bad", "revoked"]);
        clients[0].ping();
    }
}
