//! What the options of listeners, access, limits, storage and the log become.

use super::*;
use crate::transports::pki::Authority;

#[test]
fn empty_file_serves_anyone_on_this_machine_only() {
    assert_eq!(
        Conf::new("").settings(),
        "[[listeners]]\nurl = \"mqtt://localhost:1883\"\nallow_anonymous = true\n\
        [limits]\nmax_inflight = 20\nconnect_timeout = \"30s\"\n[mqtt]\ncontrol_characters = \"refuse\"\n"
    );
    assert_translates("allow_anonymous false", &["localhost:1883\"\nallow_anonymous = false"]);
}

#[test]
fn named_listener_is_closed_to_anonymous_clients_and_that_is_said() {
    let outcome = Conf::new("listener 1883").run();
    assert_mentions(&outcome.stderr, &["Nobody gets in on the listener at mosquitto.conf:1"]);
    assert_mentions(
        &check(&outcome.success()).success(),
        &["mqtt://*:1883\"\nallow_anonymous = false"],
    );
}

#[test]
fn listeners_keep_their_addresses_and_protocols() {
    for (conf, url) in [
        ("port 1884", "mqtt://*:1884"),
        ("bind_address 10.0.0.1", "mqtt://10.0.0.1:1883"),
        ("port 1\nport 2\nbind_address localhost\nprotocol websockets", "ws://localhost:2"),
        ("listener 1883 ::1", "mqtt://[::1]:1883"),
        ("listener 1883 # the usual one", "mqtt://*:1883"),
        ("listener 1883\nsocket_domain ipv4", "mqtt://0.0.0.0:1883"),
        ("listener 1883 localhost\nsocket_domain ipv6", "mqtt://[::1]:1883"),
        ("listener 1883 0.0.0.0\nlistener 1883\nsocket_domain ipv6", "mqtt://[::]:1883"),
        ("listener 0 run/mqtt.sock", "unix://$DIR/run/mqtt.sock"),
        ("listener 443\nprotocol websockets\ncertfile c\nkeyfile k", "wss://*:443"),
    ] {
        assert_translates(conf, &[&format!("url = \"{url}\"")]);
    }
}

#[test]
fn options_before_the_first_listener_open_another_only_if_they_change_it() {
    assert!(
        !Conf::new("protocol mqtt\nmax_connections -1\nlistener 1884").settings().contains("1883")
    );
    assert_translates("protocol websockets\nlistener 1884", &["ws://*:1883", "mqtt://*:1884"]);
}

#[test]
fn settings_from_before_mosquitto_2_keep_their_tls() {
    let conf = Conf::new("certfile c\nkeyfile k");
    assert_mentions(&conf.settings(), &["mqtts://localhost:1883"]);
    assert_mentions(&conf.run().stderr, &["Mosquitto 2 ignores it", "mqtt://*:1883"]);
}

#[test]
fn client_certificates_are_asked_for_only_where_mosquitto_asks() {
    let (authority, tls) =
        (Authority::new("site"), "listener 8883\ncafile ca\ncertfile cert\nkeyfile key\n");
    let server = authority.issue("localhost");
    assert!(!Conf::new(tls).settings().contains("client_ca"));

    let conf = Conf::new(format!(
        "{tls}require_certificate true\nuse_identity_as_username true\ncrlfile crl"
    ))
    .with("ca", authority.pem())
    .with("crl", authority.revoke(1, &[]))
    .with("cert", server.cert)
    .with("key", server.key);

    assert_mentions(
        &conf.settings(),
        &["client_ca = \"$DIR/ca\"\nlegacy_certs = true\ncrl = \"$DIR/crl\"\ncert_as_user = true"],
    );
    check(&conf.run().success()).success();
}

#[test]
fn each_listener_keeps_its_own_anonymous_access() {
    let wanted = [":1\"\nallow_anonymous = true", ":2\"\nallow_anonymous = false"];
    assert_translates(
        "allow_anonymous true\nlistener 1\nlistener 2\nlistener_allow_anonymous false",
        &wanted,
    );

    let conf = Conf::new(
        "per_listener_settings true\nlistener 1\nallow_anonymous true\n\
        listener 2\npassword_file passwd\nacl_file acl\nlistener 3\npassword_file ./passwd\nacl_file acl",
    );
    assert_mentions(&conf.settings(), &wanted);
    assert_eq!(conf.settings().matches("acl_file").count(), 2);
}

#[test]
fn limits_storage_and_log_are_translated() {
    for (conf, wanted) in [
        ("max_packet_size 4096\nmessage_size_limit 9000", "max_packet_size = 4096"),
        ("message_size_limit 1000", "max_packet_size = 2024"),
        ("max_packet_size 100000000", "max_retained_size = 100000000"),
        ("max_inflight_messages 0", "max_inflight = 65535"),
        ("listener 1\nmax_connections 5\nlistener 2\nmax_connections 7", "max_connections = 12"),
        ("global_max_clients 9\nglobal_max_connections 8", "max_connections = 8\nmax_sessions = 9"),
        ("memory_limit 50000000", "memory_budget = 50000000"),
        ("max_queued_bytes 8000", "max_memory = 8000\nmax_disk = 8000"),
        ("listener 1\nmaximum_qos 1", "max_qos = 1"),
        ("listener 1\nmax_topic_alias 0", "max_topic_aliases = 0"),
        (
            "retain_available 0\nmax_keepalive 90\nsys_interval 0",
            "retain = false\nmax_keepalive = \"90s\"\nsys_interval = \"0s\"",
        ),
        ("persistence true", "dir = \"$DIR\""),
        ("persistence true\npersistence_file /srv/mqtt/m.db", "dir = \"/srv/mqtt\""),
        ("log_type warning\nlog_type error", "level = \"warn\""),
        ("log_type all\nlog_dest none", "level = \"off\""),
        (
            "listener 1\nprotocol websockets\nwebsockets_origin https://a.example",
            "origins = [\"https://a.example\"]",
        ),
        ("listener 1\nenable_proxy_protocol 2", "proxies = [\"0.0.0.0/0\", \"::/0\"]"),
    ] {
        assert_translates(conf, &[wanted]);
    }
    assert!(!Conf::new("persistence_location /srv").settings().contains("storage"));
}

#[test]
fn every_line_is_accounted_for_in_the_output_and_the_summary() {
    let outcome = Conf::new(
        "sys_interval 5\n\n# a comment\npid_file /run/m.pid\nqueue_qos0_messages true\nsys_interval 6\nmax_keepalive 9",
    )
    .run();

    let lists = [
        "Not supported:\n  mosquitto.conf:5 queue_qos0_messages: QoS 0",
        "Translated, with a difference:\n  mosquitto.conf:7 max_keepalive: ",
        "Not needed:\n  mosquitto.conf:1 sys_interval: mosquitto.conf:6 replaces it\n  mosquitto.conf:4 pid_file: ",
    ];
    assert_mentions(&outcome.stderr, &lists);
    assert_mentions(
        &outcome.stderr,
        &["1 translated, 1 not supported, 1 translated with a difference, 2 not needed"],
    );
    let toml = outcome.success();
    assert_mentions(&toml.replace("\n# ", "\n"), &lists);
    assert_mentions(&toml, &["# mosquitto.conf:6 sys_interval"]);
}
