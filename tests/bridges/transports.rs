//! Bridges over TLS and WebSocket.

use super::*;
use crate::transports::pki::Authority;
use crate::transports::site::{MUTUAL, Site};

#[track_caller]
pub(crate) fn edge_of(site: &Site, url: &str, lines: &[&str]) -> Broker {
    let path = site.file.beside("edge.toml", bridge(url, &[lines, &[BOTH]].concat()));
    Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(path))
}

#[test]
fn large_and_small_messages_cross_every_transport() {
    let plain = format!("[[listeners]]\nurl = '{LOOPBACK}'\nallow_anonymous = true");
    let trusted = "ca = 'ca.pem'\ncert = 'edge.pem'\nkey = 'edge.key'";
    for (scheme, path, theirs, ours) in [
        ("mqtts", "", MUTUAL, trusted),
        ("ws", "/mqtt?key=secret", "", ""),
        ("wss", "", MUTUAL, trusted),
    ] {
        let site = Site::new(scheme, &[theirs, &plain]);
        site.put_pair("edge", &site.ca.issue("edge"));
        let central = site.start();
        let edge = edge_of(&site, &format!("{}{path}", central.urls[0]), &[ours]);
        wait_for_state(&edge, "1");

        expect_two_ways_without_echo(edge.address(), central.addresses[1]);
        for (from, to) in
            [(edge.address(), central.addresses[1]), (central.addresses[1], edge.address())]
        {
            let (mut receiver, large) = (client_of(to, connect(V5, "")), noise(1, MIB));
            receiver.subscribe("large", QOS_1);
            client_of(from, connect(V5, "")).publish(message("large", &large).qos(QOS_1));
            assert!(receiver.receive().payload == large);
        }
        assert!(!edge.stop().contains("secret"));
    }
}

#[test]
fn each_way_that_a_handshake_fails_is_explained() {
    let site = Site::new("mqtts", &[MUTUAL, &format!("[[listeners]]\nurl = '{LOOPBACK}'")]);
    site.put_pair("stranger", &Authority::new("other").issue("edge"));
    let central = site.start();
    let [tls, plain] = [0, 1].map(|index| central.addresses[index]);
    for (url, lines, words) in [
        (format!("mqtts://{tls}"), "", "not from a trusted authority"),
        (format!("mqtts://{tls}"), "ca = 'ca.pem'", "asks for a client certificate"),
        (
            format!("mqtts://{tls}"),
            "ca = 'ca.pem'\ncert = 'stranger.pem'\nkey = 'stranger.key'",
            "check cert and key",
        ),
        (format!("mqtts://{plain}"), "", "check the URL's scheme"),
        (format!("mqtt://{tls}"), "", "check the URL's scheme"),
        (format!("ws://{plain}"), "", "does not speak WebSocket"),
    ] {
        edge_of(&site, &url, &[lines]).wait_for_log(&["is down", words]);
    }
}

#[test]
fn certificate_for_another_host_is_refused() {
    let site = Site::new("mqtts", &[]);
    site.put_pair(
        "server",
        &site.ca.issue_with("other", |params| params.subject_alt_names.truncate(1)),
    );
    let central = site.start();
    edge_of(&site, &central.urls[0], &["ca = 'ca.pem'"])
        .wait_for_log(&["Subject Alternative Names"]);
}
