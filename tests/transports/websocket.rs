//! The upgrade, origins and frames.

use std::io::Write;

use super::site::*;
use super::wire::*;
use crate::support::*;

fn ask(dial: &Dial, request: &str) -> (String, Box<dyn Duplex>) {
    let (_, mut stream) = dial.stream();
    stream.write_all(request.as_bytes()).unwrap();
    (read_head(&mut stream).unwrap(), stream)
}

/// An accepted 3.1.1 client, whose CONNECT came along with its request.
fn connected(dial: &Dial) -> Box<dyn Duplex> {
    let (_, mut stream) = dial.stream();
    let connect = frame(0x82, &encode(V3_1_1, connect(V3_1_1, "")));
    stream.write_all(&[request("/", &[MQTT]).as_bytes(), &connect].concat()).unwrap();
    read_head(&mut stream).unwrap();
    assert_eq!(read_frame(&mut stream).unwrap(), (0x82, hex("20 02 00 00")));
    stream
}

fn status_for(dial: &Dial, origin: &str) -> String {
    ask(dial, &request("/", &[MQTT, &format!("Origin: {origin}")])).0[9..12].to_owned()
}

#[test]
fn any_path_is_served_and_mqtt_is_preferred() {
    let (_broker, dial) = Site::new("ws", &[]).serve();
    for (path, offers, chosen) in [
        ("/", &["mqtt"][..], Some("mqtt")),
        ("/mqtt", &["mqttv3.1, mqtt"], Some("mqtt")),
        ("/a/b?token=1", &["chat", "wamp,mqttv3.1"], Some("mqttv3.1")),
        ("/", &[], None),
    ] {
        let offers: Vec<_> =
            offers.iter().map(|it| format!("sec-websocket-protocol: {it}")).collect();
        let offers: Vec<_> = offers.iter().map(String::as_str).collect();

        let (head, _) = ask(&dial, &request(path, &offers));

        assert_mentions(&head, &["101", "Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo="]);
        assert_eq!(head.lines().find_map(|it| it.strip_prefix("Sec-WebSocket-Protocol: ")), chosen);
    }
}

#[test]
fn bad_request_is_answered_and_explained() {
    let (broker, dial) = Site::new("ws", &[]).serve();
    let cookie = format!("Cookie: {}", "a".repeat(40 * KIB));
    for (request, status, words) in [
        ("GET / HTTP/1.1\r\nHost: a\r\n\r\n".to_owned(), "426", "Connection: upgrade"),
        (request("/", &[]).replace("GET", "POST"), "426", "method"),
        (request("/", &[]).replace(": 13", ": 8"), "426", "Version"),
        (request("/", &["Sec-WebSocket-Protocol: chat\t1"]), "400", r#""chat\t1""#),
        (request("/", &[&cookie]), "431", "larger than"),
    ] {
        assert_eq!(&ask(&dial, &request).0[9..12], status);
        broker.wait_for_log(&["WARN", words]);
    }
}

#[test]
fn anonymous_loopback_listener_refuses_pages_from_other_hosts() {
    let (broker, dial) = Site::new("ws", &[]).serve();
    for origin in
        ["http://localhost:3000", "https://127.0.0.1", "http://[::1]:8", "http://a.localhost"]
    {
        assert_eq!(status_for(&dial, origin), "101", "{origin}");
    }
    for origin in
        ["https://a.example", "http://localhost.example", "http://127.0.0.1.example", "null", ""]
    {
        assert_eq!(status_for(&dial, origin), "403", "{origin}");
    }
    broker.wait_for_log(&["a page from \"https://a.example\"", "origins"]);
}

#[test]
fn any_page_may_try_a_listener_that_asks_for_a_login_or_lists_a_star() {
    for lines in [&["[[users]]", "name = 'a'", "password = 'b'"][..], &["origins = ['*']"]] {
        let (_broker, dial) = Site::new("ws", lines).serve();
        assert_eq!(status_for(&dial, "https://a.example"), "101");
    }
}

#[test]
fn listed_origins_are_the_only_pages_let_in() {
    let (_broker, dial) = Site::new("wss", &["origins = ['https://App.example:443/']"]).serve();

    assert_eq!(status_for(&dial, "https://app.example"), "101");
    for origin in ["http://app.example", "https://app.example:8443", "http://localhost"] {
        assert_eq!(status_for(&dial, origin), "403", "{origin}");
    }
    dial.client("not a page");
    assert_mentions(&Site::new("ws", &["origins = ['app.example']"]).complaint(), &["origin"]);
}

#[test]
fn packets_may_span_and_share_frames() {
    let (_broker, dial) = Site::new("ws", &[]).serve();
    let (mut watcher, mut stream) = (dial.client("watcher"), connected(&dial));
    watcher.subscribe("a", QOS_0);
    let packets: Vec<u8> = (0..3).flat_map(|it| encode(V3_1_1, numbered("a", it, 50))).collect();
    let (start, end) = packets.split_at(70);
    let fragments =
        [frame(0x02, start), frame(0x8A, b"pong"), frame(0x00, b""), frame(0x80, end)].concat();

    for frames in [
        frame(0x82, &packets),
        packets.iter().flat_map(|&byte| frame(0x82, &[byte])).collect(),
        fragments,
    ] {
        for step in [1, frames.len()] {
            frames.chunks(step).for_each(|piece| stream.write_all(piece).unwrap());
            watcher.expect_numbers(0..3);
        }
    }
}

#[test]
fn replies_to_one_read_share_one_frame() {
    let (_broker, dial) = Site::new("wss", &[]).serve();
    let mut stream = connected(&dial);
    stream.write_all(&frame(0x82, &hex("C0 00").repeat(100))).unwrap();
    assert_eq!(read_frame(&mut stream).unwrap(), (0x82, hex("D0 00").repeat(100)));
}

#[test]
fn ping_and_close_are_answered() {
    let (_broker, dial) = Site::new("ws", &[]).serve();
    let mut stream = connected(&dial);
    for (first, payload, answer) in [(0x89, &b"there?"[..], 0x8A), (0x88, b"\x03\xE8", 0x88)] {
        stream.write_all(&frame(first, payload)).unwrap();
        assert_eq!(read_frame(&mut stream).unwrap(), (answer, payload.to_vec()));
    }
}

#[test]
fn bad_frame_closes_the_connection_after_the_packets_before_it() {
    let (broker, dial) = Site::new("ws", &[]).serve();
    for (bytes, code, words) in [
        (frame(0x81, b"hello"), 1003_u16, "text frame"),
        (hex("82 02 C0 00"), 1002, "not masked"),
        (frame(0xC2, b""), 1002, "reserved bit"),
        (frame(0x83, b""), 1002, "reserved opcode"),
        (frame(0x80, b""), 1002, "out of order"),
        (frame(0x89, &[0; 126]), 1002, "125 bytes"),
        (hex("82 FF 80 00 00 00 00 00 00 00 01 02 03 04"), 1002, "top bit"),
    ] {
        let mut stream = connected(&dial);

        stream.write_all(&[frame(0x82, &hex("C0 00")), bytes].concat()).unwrap();

        assert_eq!(read_frame(&mut stream).unwrap(), (0x82, hex("D0 00")));
        assert_eq!(read_frame(&mut stream).unwrap(), (0x88, code.to_be_bytes().to_vec()));
        broker.wait_for_log(&["WARN", words]);
    }
}

#[test]
fn frame_that_announces_exabytes_is_handled_as_it_arrives() {
    let (_broker, dial) = Site::new("ws", &[]).serve();
    let mut stream = connected(&dial);
    stream.write_all(&hex("82 FF 7F FF FF FF FF FF FF FF 00 00 00 00  C0 00")).unwrap();
    assert_eq!(read_frame(&mut stream).unwrap(), (0x82, hex("D0 00")));
}
