//! Lines that keep clients out: each is translated, or stops the import.

use super::*;

const WIDER: &str = "would let more clients in or grant more rights";
const TLS: &str = "listener 8883\ncertfile c\nkeyfile k\n";
const BRIDGE: &str = "connection b\naddress localhost\ntopic #\n";

#[track_caller]
fn assert_stops(conf: &str, why: &str, lines: &[usize]) {
    let complaint = Conf::new(conf).run().failure(2);
    let named = complaint
        .lines()
        .filter_map(|line| line.strip_prefix("  mosquitto.conf:")?.split([' ', ':']).next());
    assert_eq!(
        named.map(|number| number.parse().unwrap()).collect::<Vec<usize>>(),
        lines,
        "{conf}\n{complaint}"
    );
    assert_mentions(&complaint, &[why]);
}

#[test]
fn lines_that_keep_clients_out_are_never_left_out() {
    for line in [
        "plugin a.so",
        "auth_plugin a.so",
        "global_plugin a.so",
        "plugin_load a a.so",
        "psk_file keys",
        "psk_hint site",
        "mount_point site/",
        "proxy_protocol_v2_require_tls true",
    ] {
        assert_stops(&format!("{TLS}{line}"), WIDER, &[4]);
    }
}

#[test]
fn lines_that_caddis_has_a_key_for_are_translated() {
    let mutual = "require_certificate true\ncafile ca\nallow_anonymous true\n";
    for (line, wanted) in [
        ("", "chain = \"$DIR/ca\""),
        ("", "legacy_certs = true"),
        ("", "control_characters = \"refuse\""),
        ("clientid_prefixes secure-", "client_id_prefix = \"secure-\""),
        ("allow_zero_length_clientid false", "allow_empty_client_id = false"),
        ("use_subject_as_username true", "cert_as_user = true\nsubject_as_user = true"),
        ("use_username_as_clientid true", "user_as_client_id = true"),
        ("tls_version tlsv1.3", "min_tls_version = \"1.3\""),
        ("ciphers DEFAULT@SECLEVEL=0", "weak_certs = true"),
        ("disable_client_cert_date_checks true", "verify_dates = false"),
        ("bind_interface eth1", "interface = \"eth1\""),
        ("accept_protocol_versions 4, 5", "mqtt_versions = [\"3.1.1\", \"5.0\"]"),
        ("socket_domain ipv6", "ipv6_only = true"),
        ("max_topic_alias_broker 0", "send_topic_aliases = false"),
        ("message_size_limit 10MB", "max_packet_size = 1034"),
    ] {
        assert_translates(&format!("{TLS}{mutual}{line}"), &[wanted]);
    }
    for (line, wanted) in [
        ("bridge_capath /srv/authorities", "ca = \"/srv/authorities\"\nlegacy_certs = true"),
        ("bridge_cafile ca\nbridge_tls_version tlsv1.3", "min_tls_version = \"1.3\""),
        ("bridge_cafile ca\nbridge_insecure true", "verify_name = false"),
        ("bridge_cafile ca\nbridge_alpn mqtt", "alpn = [\"mqtt\"]"),
        ("bridge_outgoing_retain false", "send_retain = false"),
        ("notification_topic link", "local_state_topic = \"link\""),
    ] {
        assert_translates(&format!("{BRIDGE}{line}"), &[wanted]);
    }
}

#[test]
fn listener_that_admits_nobody_stays_so() {
    for lines in [
        "require_certificate true\ncafile ca",
        "use_identity_as_username true\nallow_anonymous true",
    ] {
        let conf = Conf::new(format!("{TLS}{lines}"));
        assert_mentions(
            &conf.settings(),
            &["allow_anonymous = false\npassword_file = \"/dev/null\""],
        );
        assert_mentions(&conf.run().stderr, &["Nobody gets in"]);
    }
}

#[test]
fn pattern_that_versions_of_mosquitto_read_differently_is_reported() {
    let said = |rules: &str| Conf::new("acl_file acl").with("acl", rules).run().stderr;
    assert_mentions(
        &said("# Devices\npattern readwrite dev-%c/#"),
        &["its line 2", "Mosquitto 2.1"],
    );
    assert!(!said("pattern readwrite dev/%c/#\ntopic 100%u").contains("2.1"));
}

#[test]
fn bridge_never_trusts_more_than_it_did() {
    for line in ["bridge_psk 0123", "bridge_require_ocsp true"] {
        assert_stops(&format!("{BRIDGE}{line}"), WIDER, &[4]);
    }
}

#[test]
fn listeners_do_not_come_to_share_users_or_rights() {
    for option in ["password_file", "acl_file"] {
        let conf = format!(
            "per_listener_settings true\nlistener 1\n{option} a\nlistener 2\n{option} b\nlistener 3"
        );
        let settings = Conf::new(conf).settings();
        let files = settings
            .split("\n[")
            .map(|table| table.lines().find_map(|line| line.strip_prefix(option)));
        assert_eq!(
            files.collect::<Vec<_>>()[..4],
            [Some(" = \"$DIR/a\""), Some(" = \"$DIR/b\""), None, None]
        );
    }
}

#[test]
fn all_such_lines_are_listed_at_once() {
    assert_stops(
        "plugin a.so\nplugin_opt_host db\npid_file p\nlistener 1\nmount_point a/\nmax_qos x",
        WIDER,
        &[1, 2, 5, 6],
    );
}

#[test]
fn lines_that_cannot_be_read_stop_the_import() {
    for (conf, why, line) in [
        ("pasword_file passwd", "the nearest is password_file", 1),
        ("acl_file", "no value", 1),
        ("acl_file = acl", "no = between", 1),
        ("allow_anonymous no", "true or false", 1),
        ("listener 70000", "a port", 1),
        ("listener 0", "path of a socket", 1),
        ("listener 1 a/b", "Caddis would not take it", 1),
        ("listener 1\nlistener 1", "same address", 2),
        ("listener 1\ncertfile c", "need each other", 2),
        ("listener 1\nprotocol http_api", "no listener is left", 2),
        ("listener 1\nport 2\nrequire_certificate true", "write it as a listener", 2),
        ("max_packet_size 10MB", "no unit", 1),
        ("max_keepalive 99999999999", "Caddis would not take it", 1),
        ("topic #", "must follow a connection", 1),
        ("connection b\ntopic #", "no address", 1),
        ("acl_file a\nper_listener_settings true", "must come before", 2),
        ("include_dir absent", "cannot be read", 1),
    ] {
        assert_stops(conf, why, &[line]);
    }
}

#[test]
fn secrets_stay_out_of_messages_and_comments() {
    let long = "hunter2".repeat(10_000);
    for lines in [
        "remote_username u\nremote_password hunter2-old\nremote_password hunter2\nlocal_password hunter2",
        "remote_password hunter2",
        &format!("remote_username u\nremote_password {long}"),
        "bridge_psk hunter2\nplugin_opt_hunter2 hunter2\nauth_opt_pass hunter2",
        "hunter2",
        "address u:hunter2@localhost:1883",
    ] {
        let Outcome { stdout, stderr, .. } = Conf::new(format!("{BRIDGE}{lines}")).run();
        let rest = stdout.replace("password = \"hunter2\"", "") + &stderr;
        assert!(!rest.contains("hunter2"), "{rest:.2000}");
    }
}
