//! Device tokens and JWTs.

use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::*;

pub(super) const DEVICES: &str = "greenhouse/probe_01:Y2FkZGlzLWV4YW1wbGUta2V5LW5vdC1hLXNlY3JldCE=\n\
    greenhouse/probe_02:Y2FkZGlzLWV4YW1wbGUta2V5LW5vdC1hLXNlY3JldCE=\n";
const DEVICE_FILE: &str = "auth.device_key_file = 'devices'";

const SECRET: &str = "a made-up secret for the tests alone";
/// Their private halves signed `TOKENS`, by PyJWT, and were thrown away.
const KEYS: [&str; 2] =
    [include_str!("../fixtures/jwt/keys.pem"), include_str!("../fixtures/jwt/keys.json")];
const TOKENS: &str = include_str!("../fixtures/jwt/tokens");
const JWT: &str =
    "jwt = {secret_file = 'secret', key_file = 'keys', issuer = 'plant', audience = 'broker'}";

/// Three that are good, and one that has expired.
pub(super) fn examples() -> [String; 4] {
    [
        "4102444800&method=md5&sign=8XzVUTHWz4COc8jt%2FE%2Ff1w%3D%3D",
        "4102444800&method=sha1&sign=JygSy%2BarnLtvgFqF8WEG4CA%2FVjE%3D",
        "4102444800&method=sha256&sign=KqS4JXxIdaDGsCSN6nLlrkcaFmA37M2ujzaICtJE6qk%3D",
        "1600000000&method=sha1&sign=hXbp3dhJX%2BzTNxMD3pBuUBnwgvA%3D",
    ]
    .map(|rest| {
        format!("version=2018-10-31&res=products%2Fgreenhouse%2Fdevices%2Fprobe_01&et={rest}")
    })
}

pub(super) fn as_device(token: &str) -> Connect {
    connect(V5, "probe_01").login("greenhouse", token)
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn jwt(algorithm: &str, secret: &str, changes: Value) -> String {
    let mut claims = json!({"sub": "ada", "iss": "plant", "aud": "broker", "exp": now() + 3600});
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    let signed = [json!({"alg": algorithm}), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(hmac_sha256(secret.as_bytes(), &signed)))
}

#[test]
fn device_token_gets_in_with_each_method_in_any_order() {
    let site = Site::new(&[DEVICE_FILE], &[("devices", DEVICES)]);
    for token in &examples()[..3] {
        let reversed = token.rsplit('&').collect::<Vec<_>>().join("&");
        for spelling in [token, &reversed, &token.replace("%2B", "+").replace("%3D", "=")] {
            site.accept(as_device(spelling)).ping();
        }
    }
}

#[test]
fn device_token_that_is_expired_tampered_or_for_another_is_refused() {
    let site = Site::new(&[DEVICE_FILE], &[("devices", DEVICES)]);
    let [_, good, _, expired] = examples();
    let other = good.replace("probe_01", "probe_02");
    for hello in [
        as_device(&expired),
        as_device(&expired.replace("1600000000", "4102444800")),
        as_device(&good.replace("Jyg", "Kyg")),
        as_device(&good.replace("sha1", "none")),
        as_device(&good.replace("2018", "2019")),
        as_device(&format!("{expired}&et=4102444800")),
        as_device(&good[..good.find("Jyg").unwrap()]),
        as_device(""),
        connect(V5, "probe_02").login("greenhouse", &good),
        connect(V5, "probe_02").login("greenhouse", &other),
        connect(V5, "probe_01").login("orchard", &good),
        connect(V5, "probe_09").login("greenhouse", &good.replace("probe_01", "probe_09")),
    ] {
        site.expect_refusal(hello, WRONG);
    }
    site.expect_refusal(connect(V5, "probe_01"), DENIED);
    let log = site.broker.stop();
    assert_mentions(
        &log,
        &["token has expired", "wrong signature", "not for this user name", "does not list"],
    );
    assert!(!log.contains("Jyg") && !log.contains("Y2Fk"));
}

#[test]
fn token_command_makes_the_examples_from_any_source_of_the_key() {
    let files = write_files(&[DEVICE_FILE], &[("devices", DEVICES)]);
    let key = DEVICES.lines().next().unwrap().split_once(':').unwrap().1;
    let sources = [
        ("--config", files.path()),
        ("--key-file", files.path().with_file_name("devices")),
        ("--key", key.into()),
    ];
    for (((flag, value), method), example) in
        sources.into_iter().zip(["md5", "sha1", "sha256"]).zip(examples())
    {
        let arguments = [
            "token",
            "greenhouse/probe_01",
            "--expires-at",
            "4102444800",
            "--method",
            method,
            flag,
        ];
        assert_eq!(caddis().args(arguments).arg(value).run().success().trim_end(), example);
    }
    let unknown = caddis().args(["token", "greenhouse/x", "--config"]).arg(files.path()).run();
    assert_mentions(&unknown.failure(2), &["no key for"]);
}

#[test]
fn connection_ends_when_its_token_expires() {
    let files = write_files(
        &[DEVICE_FILE, JWT],
        &[("devices", DEVICES), ("secret", SECRET), ("keys", KEYS[0])],
    );
    let token = caddis()
        .args(["token", "greenhouse/probe_01", "--valid-for", "1h", "-c"])
        .arg(files.path())
        .run();
    let broker = Broker::spawn(caddis().args(["test", "--config"]).arg(files.path()));
    let mut clients = [
        as_device(token.success().trim_end()),
        connect(V5, "a").login("", &jwt("HS256", SECRET, json!({}))),
    ]
    .map(|hello| broker.accept(hello));

    broker.api().post("/api/v1/test/clock", json!({"advance_ms": 3_500_000})).expect(200);
    clients.iter_mut().for_each(Client::ping);
    broker.api().post("/api/v1/test/clock", json!({"advance_ms": 100_000})).expect(200);

    clients
        .iter_mut()
        .for_each(|client| client.expect_disconnect(ReasonCode::MAXIMUM_CONNECT_TIME));
}

#[test]
fn jwt_of_each_algorithm_gets_in_as_its_subject() {
    for keys in KEYS {
        let site =
            Site::new(&[JWT, "rules = [{write = ['%u']}]"], &[("secret", SECRET), ("keys", keys)]);
        for token in TOKENS.lines().chain([jwt("HS256", SECRET, json!({})).as_str()]) {
            let mut client = site.accept(connect(V5, "a").login("root", token));
            client.publish(message("ada", "").qos(QOS_1));
            assert_eq!(client.try_publish(message("root", "").qos(QOS_1)), DENIED);
        }
    }
}

#[test]
fn jwt_with_any_fault_is_refused_and_the_log_says_which() {
    let site = Site::new(&[JWT], &[("secret", SECRET), ("keys", KEYS[0])]);
    let with = |changes: Value| jwt("HS256", SECRET, changes);
    let forged_claims = with(json!({"sub": "root"}));
    let tampered = TOKENS.lines().map(|token| {
        let parts: Vec<&str> = token.split('.').collect();
        (
            [parts[0], forged_claims.split('.').nth(1).unwrap(), parts[2]].join("."),
            "wrong signature",
        )
    });
    let cases = [
        (with(json!({"exp": now() - 1})), "has expired"),
        (with(json!({"exp": 1})), "has expired"),
        (with(json!({"exp": null})), "no expiry"),
        (with(json!({"nbf": now() + 600})), "not valid yet"),
        (with(json!({"iss": "other"})), "jwt.issuer"),
        (with(json!({"iss": null})), "no issuer"),
        (with(json!({"aud": "other"})), "jwt.audience"),
        (with(json!({"aud": null})), "no audience"),
        (with(json!({"sub": null})), "names no user"),
        (jwt("HS256", "another secret", json!({})), "wrong signature"),
        (jwt("HS256", KEYS[0], json!({})), "wrong signature"),
        (jwt("HS512", SECRET, json!({})), "wrong signature"),
        (jwt("HS1", SECRET, json!({})), "algorithm"),
        (jwt("none", "", json!({})).rsplit_once('.').unwrap().0.to_owned() + ".", "not signed"),
        (String::new(), "not a token"),
    ];
    for (index, (token, words)) in cases.into_iter().chain(tampered).enumerate() {
        site.expect_refusal(connect(V5, &format!("c{index}")).login("ada", &token), WRONG);
        site.wait_for_log(&[words, &format!("\"c{index}\"")]);
    }
    assert!(!site.broker.stop().contains("eyJ"));
}

#[test]
fn changed_key_ends_the_connections_that_it_let_in() {
    let site = Site::new(
        &[DEVICE_FILE, JWT],
        &[("devices", DEVICES), ("secret", SECRET), ("keys", KEYS[1])],
    );
    let mut device = site.accept(as_device(&examples()[0]));
    let mut by_secret =
        site.accept(connect(V5, "a").login("", &jwt("HS256", SECRET, json!({"exp": 1e15}))));
    let mut by_key = site.accept(connect(V5, "b").login("", TOKENS.lines().next().unwrap()));

    site.reload_with("secret", "another secret that is long enough");
    by_secret.expect_disconnect(DENIED);
    device.ping();
    site.reload_with("devices", DEVICES.lines().last().unwrap());
    device.expect_disconnect(DENIED);
    by_key.ping();
}

#[test]
fn unusable_keys_are_refused_at_start() {
    for (settings, text, words) in [
        ("jwt.secret_file = 'f'", "short", "fewer than 16 bytes"),
        ("jwt.key_file = 'f'", "text", "from 1 to 16"),
        ("jwt.key_file = 'f'", &KEYS[0].replace("PUBLIC", "PRIVATE"), "other than public keys"),
        (
            "jwt.key_file = 'f'",
            r#"{"kty": "RSA", "n": "AQAB", "e": "AQAB"}"#,
            "fewer than 2048 bits",
        ),
        ("jwt.key_file = 'f'", "{", "not valid JSON"),
        ("jwt.issuer = 'plant'", "", "needs secret_file or key_file"),
        ("auth.device_key_file = 'f'", "probe:a2V5", "f:1: a line must be"),
        ("auth.device_key_file = 'f'", "a/b:", "f:1: a line must be"),
    ] {
        assert_mentions(&complaint(&[settings], &[("f", text)]), &[words]);
    }
}

#[test]
fn jwt_of_every_algorithm_that_providers_use_gets_in_unless_it_was_altered() {
    let keys = include_str!("../fixtures/jwt/more-keys.pem");
    let site = Site::new(&[JWT], &[("secret", SECRET), ("keys", keys)]);
    let other_claims = TOKENS.split('.').nth(1).unwrap();
    for token in include_str!("../fixtures/jwt/more-tokens").lines() {
        site.accept(connect(V5, "a").login("", token)).ping();
        let altered = token.replace(token.split('.').nth(1).unwrap(), other_claims);
        site.expect_refusal(connect(V5, "a").login("", &altered), WRONG);
    }
}
