//! Mosquitto's clients over TLS, Chromium over WebSocket, and HAProxy in front.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::process::{Command, Stdio};
use std::thread;

use super::mosquitto::{publisher, start_subscriber_with, subscriber};
use crate::support::*;
use crate::transports::pki::{Authority, expired};
use crate::transports::site::{MUTUAL, PROXIED, Site};

const PLAIN_TOO: &str = "[[listeners]]\nurl = 'mqtt://127.0.0.1:0'\nallow_anonymous = true";

fn run_in(site: &Site, mut command: Command) -> Command {
    command.current_dir(site.path("."));
    command
}

#[test]
#[ignore = "needs mosquitto_pub and mosquitto_sub (Debian: mosquitto-clients)"]
fn mosquitto_clients_talk_over_tls_and_mutual_tls() {
    for (setting, own) in [("", ""), (MUTUAL, " --cert device.pem --key device.key")] {
        for (version, tls) in [(V3_1_1, "tlsv1.2"), (V5, "tlsv1.3")] {
            let site = Site::new("mqtts", &[setting]);
            site.put_pair("device", &site.ca.issue("device"));
            let broker = site.start();
            let options = format!("--cafile ca.pem --tls-version {tls}{own} -q 1");
            let publish = |rest: &str| {
                run_in(&site, publisher(&broker, version, &format!("{options} {rest}")))
                    .run()
                    .success()
            };
            publish("-t ready -m ready -r");
            let listen = subscriber(&broker, version, &format!("{options} -t news -C 2"));
            let mut listener = start_subscriber_with(run_in(&site, listen));

            publish("-t news -m sealed");

            assert_eq!(listener.finish().success(), "ready\nsealed\n");
        }
    }
}

#[test]
#[ignore = "needs mosquitto_pub (Debian: mosquitto-clients)"]
fn mosquitto_client_with_a_bad_certificate_is_refused() {
    let site = Site::new("mqtts", &[MUTUAL, "crl = 'crl.pem'"]);
    let revoked = site.ca.issue("revoked");
    site.put("crl.pem", site.ca.revoke(1, &[&revoked]));
    let broker = site.start();
    for (own, words) in [
        (None, "sent no certificate"),
        (Some(revoked), "revoked"),
        (Some(site.ca.issue_with("old", expired)), "expired at"),
        (Some(Authority::new("other").issue("stranger")), "not issued by"),
    ] {
        let pair = own.map(|own| site.put_pair("own", &own));
        let pair = pair.map_or("", |()| " --cert own.pem --key own.key");
        let options = format!("--cafile ca.pem -t a -m b -q 1{pair}");

        assert_ne!(run_in(&site, publisher(&broker, V5, &options)).run().status, Some(0));

        broker.wait_for_log(&["WARN", words]);
    }
}

#[test]
#[ignore = "needs mosquitto_pub (Debian: mosquitto-clients)"]
fn generated_authority_satisfies_openssl() {
    let script =
        r#"mosquitto_pub -h 127.0.0.1 -p "$MQTT_PORT" --cafile "$MQTT_CA_FILE" -t a -n -q 1"#;
    let mut command = caddis();
    command.args(["test", "--listen", "mqtts://127.0.0.1:0", "--", "sh", "-c", script]);
    command.env("XDG_CONFIG_HOME", env!("CARGO_TARGET_TMPDIR")).run().success();
}

/// Answers every request with the page, for as long as the tests run.
fn serve_page() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let answer = |mut stream: TcpStream| {
        BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
        let page = include_str!("page.html");
        let length = page.len();
        write!(
            stream,
            "HTTP/1.0 200 OK\r\nContent-Type: text/html\r\nContent-Length: {length}\r\n\r\n{page}"
        )
    };
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            thread::spawn(move || answer(stream));
        }
    });
    port
}

/// Opens the page as if it came from `host`. No other name resolves, so it stays on this machine.
fn browse(site: &Site, host: &str, broker: &Broker) -> Process {
    let mut command = Command::new("chromium");
    // The sandbox cannot start under root, and the only page is this test's own.
    command.args([
        "--headless",
        "--no-sandbox",
        "--no-zygote",
        "--disable-gpu",
        "--no-proxy-server",
    ]);
    command.args(["--disable-background-networking", "--disable-dev-shm-usage"]);
    command.arg(format!(
        "--host-resolver-rules=MAP {host} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    ));
    command.arg(format!("--user-data-dir={}", site.path("profile").display()));
    // Without this a headless browser exits once the page has loaded.
    command.arg("--remote-debugging-port=0");
    command.env("HOME", site.path(".")).env("TMPDIR", site.path("."));
    Process::spawn(command.arg(format!("http://{host}:{}/#{}", serve_page(), broker.urls[0])))
}

#[test]
#[ignore = "needs chromium"]
fn page_in_chromium_publishes_and_receives() {
    let site = Site::new("ws", &[PLAIN_TOO]);
    let broker = site.start();
    let mut peer = Client::open(broker.addresses[1], V5);
    peer.send(connect(V5, "peer"));
    peer.expect_accepted();
    peer.subscribe("from-page", QOS_0);

    let _browser = browse(&site, "localhost", &broker);

    assert_eq!(peer.receive().text(), "subscribed over mqtt");
    for text in ["hello".to_owned(), "long ".repeat(100_000)] {
        peer.publish(message("to-page", &text));
        assert!(peer.receive().text() == text.to_uppercase());
    }
}

#[test]
#[ignore = "needs chromium"]
fn page_from_another_host_is_refused() {
    let site = Site::new("ws", &[]);
    let broker = site.start();
    let _browser = browse(&site, "stranger.test", &broker);
    broker.wait_for_log(&["a page from \"http://stranger.test:"]);
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_passes_on_the_clients_address_and_its_checks_are_quiet() {
    for option in ["send-proxy", "send-proxy-v2", "send-proxy-v2 proxy-v2-options crc32c"] {
        let site = Site::new("mqtt", &[PROXIED]);
        let broker = site.start();
        // HAProxy cannot say which port it picked, so it gets a listening socket as its input.
        let front = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = front.local_addr().unwrap();
        let settings = format!(
            "global\n maxconn 20\ndefaults\n mode tcp\n timeout connect 30s\n timeout client 30s\n \
             timeout server 30s\n option log-health-checks\nlisten mqtt\n bind fd@3\n \
             server caddis {} check inter 50ms fall 100 {option}\n",
            broker.address()
        );
        site.put("haproxy.cfg", settings);
        let mut command = run_in(&site, Command::new("sh"));
        command
            .args(["-c", "PATH=$PATH:/usr/sbin exec haproxy -db -f haproxy.cfg 3<&0 </dev/null"]);
        let haproxy = Process::spawn_reading(&mut command, Stdio::from(OwnedFd::from(front)));
        haproxy.stderr.wait_for(&["Health check", "succeeded"]);

        let mut client = Client::open(address, V5);
        client.send(connect(V5, "behind"));
        client.expect_accepted();
        client.subscribe("echo", QOS_1);
        client.publish(message("echo", "through").qos(QOS_1));

        assert_eq!(client.receive().text(), "through");
        broker.wait_for_log(&["\"behind\"", &format!("address={}", client.address)]);
        client.disconnect();
        let log = broker.stop();
        assert!(!log.contains("WARN") && !log.contains("connection ended"), "{log}");
    }
}
