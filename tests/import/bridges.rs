//! What the options of a bridge become.

use super::*;

const BRIDGE: &str = "connection central\naddress localhost\nremote_clientid site7\n";

#[test]
fn mosquittos_defaults_are_written_out() {
    assert_translates(
        &format!("{BRIDGE}topic a/#"),
        &[
            "[[bridges]]\nname = \"central\"\nurl = \"mqtt://localhost:1883\"\nclient_id = \"site7\"\nmqtt = \"3.1.1\"\n\
        local_state_topic = \"$SYS/broker/connection/site7/state\"\n\
        remote_state_topic = \"$SYS/broker/connection/site7/state\"\n\
        [[bridges.topics]]\nfilter = \"a/#\"\ndirection = \"out\"\nqos = 0\n",
        ],
    );
}

#[test]
fn topics_keep_their_directions_and_prefixes() {
    for (line, wanted) in [
        ("# BOTH 2 # all of it", "filter = \"#\"\ndirection = \"both\"\nqos = 2\n"),
        ("a in 1 here/", "filter = \"a\"\ndirection = \"in\"\nqos = 1\nlocal_prefix = \"here/\"\n"),
        (
            "a out 1 \"\" there/",
            "filter = \"a\"\ndirection = \"out\"\nqos = 1\nremote_prefix = \"there/\"\n",
        ),
        (
            "\"\" in 0 a b",
            "filter = \"\"\ndirection = \"in\"\nqos = 0\nlocal_prefix = \"a\"\nremote_prefix = \"b\"\n",
        ),
        ("\"front door/#\" in", "filter = \"front door/#\"\ndirection = \"in\"\nqos = 0\n"),
    ] {
        let settings = Conf::new(format!("{BRIDGE}topic {line}")).settings();
        assert_eq!(settings.split_once("[[bridges.topics]]\n").unwrap().1, wanted);
    }
}

#[test]
fn link_login_and_session_are_translated() {
    for (lines, wanted) in [
        (
            "addresses 127.0.0.1:1 ::1:2 localhost",
            "url = \"mqtt://127.0.0.1:1\"\nfallback_urls = [\"mqtt://[::1]:2\", \"mqtt://localhost:1883\"]",
        ),
        (
            "bridge_cafile ca\nbridge_certfile c\nbridge_keyfile k",
            "mqtts://localhost:1883\"\nca = \"$DIR/ca\"\nlegacy_certs = true\ncert = \"$DIR/c\"\nkey = \"$DIR/k\"",
        ),
        ("bridge_capath /etc/ssl/certs/", "mqtts://localhost:1883\"\nclient_id"),
        (
            "username u\npassword two \"words\"",
            "username = \"u\"\npassword = \"two \\\"words\\\"\"",
        ),
        (
            "bridge_protocol_version mqttv50\ntry_private false\ncleansession true",
            "mqtt = \"5.0\"\ntry_private = false\nclean_start = true",
        ),
        (
            "keepalive_interval 1\nbridge_max_packet_size 900",
            "keepalive = \"5s\"\nmax_packet_size = 900",
        ),
        ("restart_timeout 45", "reconnect_min = \"45s\"\nreconnect_max = \"45s\""),
        ("restart_timeout 2 90", "reconnect_min = \"2s\"\nreconnect_max = \"90s\""),
        ("notification_topic sites/7", "remote_state_topic = \"sites/7\""),
        ("notifications false", "mqtt = \"3.1.1\"\n[[bridges.topics]]"),
        (
            "notifications_local_only true",
            "local_state_topic = \"$SYS/broker/connection/site7/state\"\n[[bridges.topics]]",
        ),
    ] {
        assert_translates(&format!("{BRIDGE}topic #\n{lines}"), &[wanted]);
    }
}

#[test]
fn what_a_bridge_cannot_do_is_reported() {
    let outcome = Conf::new(format!("{BRIDGE}topic #\nround_robin true\nstart_type lazy")).run();
    assert_mentions(&outcome.stderr, &[":5 round_robin: ", ":6 start_type: ", "2 not supported"]);
    outcome.success();
}
