//! The keys by which one listener differs from another.

use std::io::Write;
use std::net::TcpStream;

use rcgen::DnType;

use super::client_certificates::WITH_CRL;
use super::pki::*;
use super::site::*;
use super::wire::*;
use crate::support::*;

#[track_caller]
fn expect_refusal(dial: &Dial, connect: caddis_codec::Connect, reason: ReasonCode) {
    let mut client = dial.open(connect.version);
    client.send(connect);
    client.expect_refused(reason);
}

#[test]
fn issuers_in_chain_are_sent_with_the_certificate() {
    let site = Site::new("mqtts", &["chain = 'chain.pem'"]);
    let upper = site.ca.intermediate("upper").0;
    let lower = upper.intermediate("lower").0;
    site.put_pair("server", &lower.issue("localhost"));
    site.put("chain.pem", upper.pem() + &Authority::new("lower").pem() + &lower.pem());
    site.serve().1.client("trusts-only-the-root").ping();
}

#[test]
fn authorities_with_one_name_each_have_their_own_revocation_list() {
    let site = Site::new("mqtts", &WITH_CRL);
    let (old, new) = (Authority::new("fleet"), Authority::new("fleet"));
    let revoked = [old.issue("a"), new.issue("b")];
    site.put("ca.pem", old.pem() + &new.pem());
    site.put("crl.pem", old.revoke(1, &[&revoked[0]]) + &new.revoke(2, &[&revoked[1]]));
    let (_broker, dial) = site.serve();

    for (authority, revoked) in [old, new].iter().zip(&revoked) {
        dial.showing(&authority.issue("good")).client("good").ping();
        dial.showing(revoked).expect_turned_away();
    }
}

#[test]
fn without_verify_dates_an_expired_certificate_gets_in_and_no_other_bad_one() {
    let site = Site::new("mqtts", &[&WITH_CRL.join("\n"), "verify_dates = false"]);
    let revoked = site.ca.issue_with("a", expired);
    site.put("crl.pem", site.ca.revoke(1, &[&revoked]));
    let (_broker, dial) = site.serve();

    dial.showing(&site.ca.issue_with("a", expired)).client("a").ping();
    let strangers = ["site", "other"].map(|name| Authority::new(name).issue_with("a", expired));
    for own in strangers.iter().chain([&revoked]) {
        dial.showing(own).expect_turned_away();
    }
}

#[test]
fn whole_subject_can_be_the_user() {
    let rules = "[[rules]]\nuser = 'O=Acme\\, Inc.,CN=pump'\nwrite = ['a']";
    let site = Site::new("mqtts", &[MUTUAL, "cert_as_user = true\nsubject_as_user = true", rules]);
    let (_broker, dial) = site.serve();
    let failures = ["Acme, Inc.", "Other"].map(|owner| {
        let own = site
            .ca
            .issue_with("pump", |it| it.distinguished_name.push(DnType::OrganizationName, owner));
        dial.showing(&own).client("").try_publish(message("a", "").qos(QOS_1)).is_failure()
    });
    assert_eq!(failures, [false, true]);
}

#[test]
fn listener_can_insist_on_tls_1_3() {
    let (_broker, dial) = Site::new("mqtts", &["min_tls_version = '1.3'"]).serve();
    dial.with_tls(EVERY_TLS[0], None).expect_turned_away();
    dial.with_tls(EVERY_TLS[1], None).client("a").ping();
}

#[test]
fn listener_can_restrict_versions_and_client_ids() {
    let keys = "mqtt_versions = ['5.0']\nallow_empty_client_id = false\nclient_id_prefix = 'own-'";
    let (broker, dial) = Site::new("mqtt", &[keys]).serve();
    expect_refusal(&dial, connect(V3_1_1, "own-1"), ReasonCode::UNSUPPORTED_PROTOCOL_VERSION);
    expect_refusal(&dial, connect(V5, ""), ReasonCode::CLIENT_IDENTIFIER_NOT_VALID);
    expect_refusal(&dial, connect(V5, "other"), ReasonCode::NOT_AUTHORIZED);
    dial.client("own-1").ping();
    broker.wait_for_log(&["mqtt_versions"]);
    broker.wait_for_log(&["client_id_prefix"]);
}

#[test]
fn user_name_can_be_the_client_id() {
    let (_broker, dial) = Site::new("mqtt", &["user_as_client_id = true"]).serve();
    let mut first = dial.accept(connect(V5, "one").login("ada", ""));
    dial.accept(connect(V5, "two").login("ada", ""));
    first.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
    expect_refusal(&dial, connect(V5, "ada"), ReasonCode::NOT_AUTHORIZED);
}

#[test]
fn listener_with_its_own_files_shares_neither_users_nor_rights() {
    let others = format!(
        "[[listeners]]\nurl = '{LOOPBACK}'\n[[users]]\nname = 'ada'\npassword = 'pw'\n[[rules]]\nwrite = ['common']"
    );
    let site = Site::new("mqtt", &["password_file = 'passwd'\nacl_file = 'acl'", &others]);
    site.put("passwd", include_str!("../fixtures/mosquitto/passwd"));
    site.put("acl", "pattern write own");
    let (broker, own) = site.serve();
    let common = Dial::new(&broker.urls[1], "");
    let logins = [("hub", "hub-pw"), ("ada", "pw")].map(|it| connect(V5, it.0).login(it.0, it.1));

    for (side, dial) in [own, common].iter().enumerate() {
        expect_refusal(dial, logins[1 - side].clone(), ReasonCode::BAD_USER_NAME_OR_PASSWORD);
        let mut client = dial.accept(logins[side].clone());
        let may_write = ["own", "common"]
            .map(|it| !client.try_publish(message(it, "").qos(QOS_1)).is_failure());
        assert_eq!(may_write, [side == 0, side == 1]);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn listener_can_keep_to_an_interface() {
    let broker = Site::new("mqtt", &["interface = 'lo'"]).start();
    assert!(TcpStream::connect(broker.address()).is_ok());
    let complaint = Site::new("mqtt", &["interface = 'absent0'"]).command(&[]).run().failure(1);
    assert_mentions(&complaint, &["absent0"]);
}

/// For the usual key, and for the one of 18 bytes.
const PROOFS: [&str; 2] = ["s3pPLMBiTxaQ9kYGzzhZRbK+xOo=", "MVYLKgsGouzN45sLePGFOH+eiZw="];

fn upgraded(dial: &Dial, request: &str) -> Box<dyn Duplex> {
    let (_, mut stream) = dial.stream();
    stream.write_all(request.as_bytes()).unwrap();
    let key = request.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: ")).unwrap();
    let head = read_head(&mut stream).unwrap();
    let proofs = head.lines().filter_map(|line| line.strip_prefix("Sec-WebSocket-Accept: "));
    assert_eq!(
        proofs.collect::<Vec<_>>(),
        [PROOFS[usize::from(key.starts_with("bXF0"))]],
        "{head}"
    );
    stream
}

#[test]
fn forwarded_address_counts_only_from_a_listed_proxy_and_cannot_be_forged_through_it() {
    for (proxies, address) in
        [("'127.0.0.1', '10.0.0.0/8'", "192.0.2.7"), ("'10.0.0.0/8'", "127.0.0.1")]
    {
        let (broker, dial) = Site::new("ws", &[&format!("forwarded_for = [{proxies}]")]).serve();
        let header = "X-Forwarded-For: 198.51.100.1, 192.0.2.7, 10.1.1.1";
        let mut stream = upgraded(&dial, &request("/", &[MQTT, header]));
        stream.write_all(&frame(0x82, &encode(V5, connect(V5, "behind")))).unwrap();
        assert_mentions(&broker.wait_for_log(&["behind"]), &[address]);
    }
}

#[test]
fn each_packet_can_have_a_frame_of_its_own() {
    let (_broker, dial) = Site::new("ws", &["packet_per_write = true"]).serve();
    let retained = ["a", "b", "c"].map(|topic| message(topic, "x").retained());
    dial.client("").publish_all(retained.clone().map(|it| it.qos(QOS_1)));

    let mut stream = upgraded(&dial, &request("/", &[MQTT]));
    let asked = [encode(V3_1_1, connect(V3_1_1, "a")), encode(V3_1_1, subscription("#", QOS_0))];
    stream.write_all(&frame(0x82, &asked.concat())).unwrap();

    let lengths = [(); 5].map(|()| read_frame(&mut stream).unwrap().1.len());
    assert_eq!(lengths, [4, 5, 6, 6, 6]);
}

#[test]
fn upgrade_requests_that_deployed_clients_get_slightly_wrong_are_served() {
    let (_broker, dial) = Site::new("ws", &[]).serve();
    for (right, wrong) in [
        ("dGhlIHNhbXBsZSBub25jZQ==", "bXF0dC0xNzAwMDAwMDAwMDAw"),
        ("Sec-WebSocket-Version: 13\r\n", ""),
        (": mqtt", ": mqtt mqttv3.1 mqttv3.11"),
    ] {
        let mut stream = upgraded(&dial, &request("/", &[MQTT]).replace(right, wrong));
        stream.write_all(&frame(0x82, &encode(V3_1_1, connect(V3_1_1, "a")))).unwrap();
        assert_eq!(read_frame(&mut stream).unwrap().1, hex("20 02 00 00"));
    }
}
