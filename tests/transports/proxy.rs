//! The PROXY protocol. The addresses in the headers are only ever written to the log.

use std::io::{Read, Write};
use std::net::Shutdown;

use super::site::*;
use crate::support::*;

const V1: &str = "PROXY TCP4 192.0.2.7 192.0.2.1 4000 1883\r\n";

fn v2(command_and_family: &str, body: &[u8]) -> Vec<u8> {
    let length = u16::try_from(body.len()).unwrap().to_be_bytes();
    [b"\r\n\r\n\0\r\nQUIT\n", &hex(command_and_family)[..], &length, body].concat()
}

fn v2_ipv4() -> Vec<u8> {
    hex("C0 00 02 08  C0 00 02 01  0F A0 07 5B")
}

#[test]
fn client_is_known_by_the_address_in_the_header_however_that_arrives() {
    let (broker, dial) = Site::new("mqtt", &["proxies = ['127.0.0.0/8']"]).serve();
    let ipv6 = [&hex("20 01 0D B8")[..], &[0; 11], &[9], &[0; 16], &hex("0F A0 07 5B")].concat();
    let padded = [v2_ipv4(), hex("04 03 E8"), vec![b'\n'; 1000]].concat();
    let cases = [
        (V1.into(), "192.0.2.7:4000"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 4000 1883\r\n".into(), "[2001:db8::7]:4000"),
        (b"PROXY TCP6 ::ffff:192.0.2.9 ::1 4000 1883\r\n".into(), "=192.0.2.9:4000"),
        (b"PROXY UNKNOWN\r\n".into(), "127.0.0.1:"),
        (v2("21 11", &v2_ipv4()), "192.0.2.8:4000"),
        (v2("21 11", &padded), "192.0.2.8:4000"),
        (v2("21 21", &ipv6), "[2001:db8::9]:4000"),
        (v2("20 11", &v2_ipv4()), "127.0.0.1:"),
    ];
    for (number, (header, address)) in cases.into_iter().enumerate() {
        for step in [1, usize::MAX] {
            let (id, mut client) = (format!("c{number}-{step}"), dial.open(V5));
            let bytes: Vec<u8> = [header.clone(), encode(V5, connect(V5, &id))].concat();

            bytes.chunks(step).for_each(|piece| client.send_bytes(piece));

            client.expect_accepted();
            broker.wait_for_log(&[&format!("\"{id}\""), "connected", address]);
        }
    }
}

#[test]
fn only_the_listed_proxies_are_believed() {
    let (broker, dial) = Site::new("mqtt", &["proxies = ['192.0.2.0/24']"]).serve();

    dial.after(V1).expect_turned_away();
    dial.expect_turned_away();

    broker.wait_for_log(&["WARN", "127.0.0.1:", "only through its proxies"]);
    caddis().args(["health", "--listen", &dial.url]).run().success();
}

#[test]
fn missing_or_malformed_header_is_refused() {
    let site = Site::new("mqtt", &[PROXIED]);
    for (header, words) in [
        (Vec::new(), "expects a PROXY header, but the proxy speaks plain MQTT"),
        (V1.replace("4000", "70000").into(), "malformed"),
        (V1.replace('\r', "").into(), "malformed"),
        (format!("PROXY UNKNOWN {}", "a".repeat(200)).into(), "malformed"),
        (v2("21 11", &[0; 11]), "malformed"),
        (v2("31 11", &v2_ipv4()), "malformed"),
        (b"\r\n\r\nnot it".into(), "malformed"),
    ] {
        let (broker, dial) = site.serve();
        dial.after(header).expect_turned_away();
        broker.wait_for_log(&["WARN", words]);
    }
}

#[test]
fn header_for_a_listener_without_proxies_is_explained() {
    for scheme in ["mqtt", "mqtts", "ws"] {
        for header in [V1.into(), v2("21 11", &v2_ipv4())] {
            let (broker, dial) = Site::new(scheme, &[]).serve();
            dial.after(header).expect_turned_away();
            broker.wait_for_log(&["WARN", "PROXY header", "proxies"]);
        }
    }
}

#[test]
fn health_check_of_the_proxy_is_logged_at_debug_only() {
    for scheme in ["mqtt", "mqtts"] {
        let (broker, dial) = Site::new(scheme, &[PROXIED, "[log]", "level = 'debug'"]).serve();
        let (mut socket, _) = dial.stream();

        socket.write_all(&v2("20 00", &[])).unwrap();
        socket.shutdown(Shutdown::Write).unwrap();

        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
        broker.wait_for_log(&["DEBUG", "without sending anything"]);
    }
}
