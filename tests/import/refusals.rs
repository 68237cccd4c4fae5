//! Lines that stop the import, since the result would be more open or is not known.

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
        "clientid_prefixes secure-",
        "allow_zero_length_clientid false",
        "use_subject_as_username true",
        "use_identity_as_username true",
        "use_username_as_clientid true",
        "tls_version tlsv1.3",
        "ciphers ECDHE-RSA-AES256-GCM-SHA384",
        "ciphers HIGH:!AES128",
        "ciphers_tls1.3 TLS_AES_256_GCM_SHA384",
        "bind_interface eth1",
        "accept_protocol_versions 4, 5",
        "socket_domain ipv6",
        "proxy_protocol_v2_require_tls true",
        "require_certificate true\ncafile ca",
    ] {
        assert_stops(&format!("{TLS}{line}"), WIDER, &[4]);
    }
}

#[test]
fn the_same_options_pass_where_they_restrict_nothing() {
    let harmless = "allow_zero_length_clientid true\nuse_subject_as_username false\nuse_username_as_clientid false\n\
        tls_version tlsv1.2\nciphers HIGH:!aNULL:!MD5\naccept_protocol_versions 3,4, 5";
    Conf::new(format!("{TLS}{harmless}")).run().success();
}

#[test]
fn bridge_never_trusts_more_than_it_did() {
    for line in [
        "bridge_psk 0123",
        "bridge_require_ocsp true",
        "bridge_capath /srv/authorities",
        "bridge_tls_version tlsv1.3\nbridge_cafile ca",
    ] {
        assert_stops(&format!("{BRIDGE}{line}"), WIDER, &[4]);
    }
}

#[test]
fn listeners_do_not_come_to_share_users_or_rights() {
    for option in ["password_file", "acl_file"] {
        assert_stops(
            &format!("per_listener_settings true\nlistener 1\n{option} a\nlistener 2\n{option} b"),
            WIDER,
            &[3, 5],
        );
    }
    assert_stops(
        "per_listener_settings true\nlistener 1\npassword_file a\nlistener 2",
        "admits nobody",
        &[3],
    );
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
        ("listener 1\nport 2\nprotocol websockets", "write it as a listener", 2),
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
