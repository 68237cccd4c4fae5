//! Certificates as the common `openssl` recipes make them, on clients and on far brokers.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use super::site::*;
use crate::bridges::edge_of;
use crate::support::*;

const LEGACY: &str = "legacy_certs = true";
const WEAK: &str = "legacy_certs = true\nweak_certs = true";
const TOOLS: &str = include_str!("recipes.sh");

/// Runs `script` in the site's directory, with the functions of recipes.sh.
fn make(site: &Site, script: &str) {
    let mut shell = Command::new("bash");
    shell.current_dir(site.path("")).args(["-ec", &format!("{TOOLS}\n{script}")]).run().success();
}

/// Whether OpenSSL's client gets a CONNACK that accepts it, with `name`.pem and `name`.key.
fn gets_in(site: &Site, broker: &Broker, name: &str, tls: &str) -> bool {
    let options = format!(
        "s_client -quiet {tls} -cipher DEFAULT@SECLEVEL=0 -cert {name}.pem -cert_chain {name}.pem \
         -key {name}.key -connect {}",
        broker.address()
    );
    let mut client = Command::new("openssl");
    client.current_dir(site.path("")).args(options.split(' '));
    let pipes = client.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = pipes.spawn().unwrap();
    let conversation = [encode(V3_1_1, connect(V3_1_1, "a")), encode(V3_1_1, disconnect())];
    let _ = child.stdin.take().unwrap().write_all(&conversation.concat());
    child.wait_with_output().unwrap().stdout == hex("20 02 00 00")
}

/// Each makes `ca` and `device`. With it are the keys that it needs, and its options for `issue`.
const RECIPES: [(&str, &str, &str); 10] = [
    ("authority ca $P256; key device $P256", LEGACY, "-extfile critical.ext"),
    ("authority ca $RSA; key device $RSA", LEGACY, ""),
    ("authority ca $P256; key device $P256", LEGACY, ""),
    ("authority ca $P256; key device $P256", LEGACY, "-extfile is-authority.ext"),
    ("authority_v1 ca $RSA; key device $P256", LEGACY, ""),
    ("authority ca $P521; key device $P521", "", "-extfile client.ext"),
    ("authority ca $P256; key device ed25519", "", "-extfile client.ext -sha512"),
    ("authority ca $RSA; key device $RSA", WEAK, "-sha1"),
    ("authority ca $P256; key device $P256", "weak_certs = true", "-extfile client.ext -sha1"),
    ("authority ca $RSA1024; key device $RSA1024", WEAK, ""),
];

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn each_recipe_lets_its_client_in_and_no_forged_expired_revoked_or_foreign_one() {
    for (keys, setting, options) in RECIPES {
        let site = Site::new("mqtts", &[MUTUAL, "crl = 'crl.pem'\ncert_as_user = true", setting]);
        let issue_all = format!(
            "{keys}
            authority twin $P256 ca; authority other $P256
            issue good ca {options}; issue revoked ca {options}; issue expired ca {options} -days -1
            issue forged twin {options}; issue foreign other {options}
            issue altered ca {options}; alter altered
            revoke ca revoked"
        );
        make(&site, &issue_all);
        let broker = site.start();

        for tls in ["-tls1_2", "-tls1_3"] {
            let names = ["good", "forged", "altered", "expired", "revoked", "foreign"];
            let admitted = names.into_iter().filter(|name| gets_in(&site, &broker, name, tls));
            assert_eq!(admitted.collect::<Vec<_>>(), ["good"], "{keys} {options} {tls}");
        }
        for words in ["signature that is wrong", "expired at", "revoked", "not issued by"] {
            broker.wait_for_log(&["WARN", words]);
        }
    }
}

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn recipe_that_needs_a_key_is_refused_without_it_and_the_log_names_the_key() {
    for (options, setting, key) in [
        ("", "", LEGACY),
        ("-extfile is-authority.ext", "", LEGACY),
        ("-sha1", LEGACY, "weak_certs = true"),
    ] {
        let site = Site::new("mqtts", &[MUTUAL, setting]);
        make(&site, &format!("authority ca $P256; key device $P256; issue good ca {options}"));
        let broker = site.start();
        assert!(!gets_in(&site, &broker, "good", "-tls1_3"));
        broker.wait_for_log(&["WARN", key]);
    }
}

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn only_an_authority_can_stand_between_the_root_and_a_version_1_certificate() {
    let site = Site::new("mqtts", &[MUTUAL, LEGACY]);
    make(
        &site,
        "authority ca $P256
        for kind in is-authority client none; do
          key device $P256; issue by-$kind ca $([ $kind = none ] || echo -extfile $kind.ext)
          key device $P256; issue $kind by-$kind; cat by-$kind.pem >>$kind.pem
        done",
    );
    let broker = site.start();
    let outcomes =
        ["is-authority", "client", "none"].map(|it| gets_in(&site, &broker, it, "-tls1_3"));
    assert_eq!(outcomes, [true, false, false]);
}

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn legacy_certs_lets_in_nobody_whom_openssl_refuses() {
    let site = Site::new("mqtts", &[MUTUAL, LEGACY]);
    make(
        &site,
        "root() { openssl req -new -key $1.key -subj /CN=$1 | openssl x509 -req -signkey $1.key \"${@:2}\"; }
        for name in renewed lapsed short device; do key $name $P256; done
        echo basicConstraints=CA:TRUE,pathlen:0 >short.ext; echo keyUsage=keyCertSign >signer.ext
        for name in renewed lapsed; do root $name -extfile is-authority.ext -days -1 >$name.pem; done
        root short -extfile short.ext >short.pem
        { cat renewed.pem lapsed.pem short.pem; root renewed -extfile is-authority.ext; } >ca.pem
        issue good renewed -extfile client.ext; issue late lapsed -extfile client.ext
        issue a-server short -extfile server.ext; issue a-signer short -extfile signer.ext
        issue middle short -extfile is-authority.ext
        key device $P256; issue deep middle -extfile client.ext; cat middle.pem >>deep.pem",
    );
    let broker = site.start();
    let names = ["good", "late", "a-server", "a-signer", "deep"];
    let admitted = names.into_iter().filter(|name| gets_in(&site, &broker, name, "-tls1_3"));
    assert_eq!(admitted.collect::<Vec<_>>(), ["good"]);
}

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn certificate_that_signed_itself_gets_in_only_if_it_is_listed() {
    let site = Site::new("mqtts", &[MUTUAL]);
    make(&site, "authority ca $P256; authority twin $P256 ca; authority server $P521");
    let broker = site.start();
    assert_eq!(["ca", "twin"].map(|name| gets_in(&site, &broker, name, "-tls1_3")), [true, false]);
}

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn far_broker_is_trusted_as_the_keys_of_the_bridge_say() {
    const ANY_NAME: &str = "legacy_certs = true\nverify_name = false";
    let itself =
        |name| format!("authority ca $P256 {name}; cp ca.pem server.pem; cp ca.key server.key");
    let issued =
        |how| format!("authority ca $P256; authority twin $P256 ca; key device $P256; {how}");
    for (script, keys, words) in [
        (itself("127.0.0.1"), "", "is up"),
        (itself("SN-4711"), "", "verify_name"),
        (itself("SN-4711"), "verify_name = false", "is up"),
        (itself("127.0.0.1") + "; authority ca $P256 127.0.0.1", ANY_NAME, "signature"),
        (issued("NAME=127.0.0.1 issue server ca"), "", LEGACY),
        (issued("NAME=127.0.0.1 issue server ca"), LEGACY, "is up"),
        (issued("NAME=127.0.0.1 issue server ca -sha1"), LEGACY, "weak_certs"),
        (issued("NAME=127.0.0.1 issue server ca -sha1"), WEAK, "is up"),
        (issued("issue server ca"), LEGACY, "verify_name"),
        (issued("issue server ca"), ANY_NAME, "is up"),
        (issued("issue server ca -days -1"), ANY_NAME, "expired"),
        (issued("issue server twin"), ANY_NAME, "signature"),
        (issued("authority other $P256; issue server other"), ANY_NAME, "trusted authority"),
        (issued("issue server ca -extfile client.ext"), ANY_NAME, "serverAuth"),
    ] {
        let site = Site::new("mqtts", &[]);
        make(&site, &script);
        let central = site.start();
        let edge = edge_of(&site, &central.urls[0], &["ca = 'ca.pem'", keys]);
        assert_mentions(&edge.wait_for_log(&["the bridge to"]), &[words]);
    }
}

#[test]
#[ignore = "needs openssl (Debian: openssl)"]
fn file_in_another_format_is_named_with_the_way_to_convert_it() {
    for (command, words) in [
        ("pkcs12 -export -passout pass: -inkey server.key", "openssl pkcs12"),
        ("x509 -outform der", "-inform der"),
    ] {
        let site = Site::new("mqtts", &[]);
        make(&site, &format!("openssl {command} -in server.pem -out other"));
        fs::rename(site.path("other"), site.path("server.pem")).unwrap();
        assert_mentions(&site.complaint(), &["server.pem", words]);
    }
}
