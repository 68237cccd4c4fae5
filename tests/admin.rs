//! The HTTP API that every broker has, and who may use it.

use std::collections::BTreeSet;

use crate::support::*;

const PUBLISH: &str = "/api/v1/publish";
const OPENAPI: &str = "/api/v1/openapi.json";
const ADMIN: &str = "admin.listen = '127.0.0.1:0'";

const ROUTES: [&str; 25] = [
    "GET /livez",
    "GET /healthz",
    "GET /metrics",
    "GET /api/v1/openapi.json",
    "POST /api/v1/publish",
    "GET /api/v1/overview",
    "GET /api/v1/clients",
    "GET /api/v1/clients/{client_id}",
    "DELETE /api/v1/clients/{client_id}",
    "POST /api/v1/clients/{client_id}/disconnect",
    "GET /api/v1/subscriptions",
    "GET /api/v1/bans",
    "POST /api/v1/bans",
    "DELETE /api/v1/bans/{id}",
    "POST /api/v1/drain",
    "DELETE /api/v1/drain",
    "GET /api/v1/retained",
    "DELETE /api/v1/retained",
    "GET /api/v1/explain",
    "GET /api/v1/events",
    "GET /api/v1/topics",
    "GET /api/v1/topics/payload",
    "GET /api/v1/retained/payload",
    "GET /api/v1/overview/history",
    "POST /api/v1/reload",
];
const TEST_ROUTES: [&str; 16] = [
    "GET /api/v1/test/history",
    "POST /api/v1/test/certificates",
    "GET /api/v1/test/messages",
    "DELETE /api/v1/test/messages",
    "GET /api/v1/test/packets",
    "POST /api/v1/test/wait",
    "GET /api/v1/test/faults",
    "POST /api/v1/test/faults",
    "DELETE /api/v1/test/faults",
    "DELETE /api/v1/test/faults/{id}",
    "POST /api/v1/test/faults/down",
    "POST /api/v1/test/faults/up",
    "GET /api/v1/test/ca",
    "GET /api/v1/test/clock",
    "POST /api/v1/test/clock",
    "POST /api/v1/test/reset",
];

/// Each as its method and path.
pub(crate) fn described_routes(api: &Api) -> BTreeSet<String> {
    let mut routes = BTreeSet::new();
    for (path, item) in api.get(OPENAPI).expect(200)["paths"].as_object().unwrap() {
        let methods = item.as_object().unwrap().keys();
        routes.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    routes
}

/// With a parameter that ends a stream before it begins.
fn concrete(path: &str) -> String {
    path.replace("{id}", "7").replace("{client_id}", "a") + "?unknown=1"
}

fn served_routes(api: &Api) -> BTreeSet<String> {
    let mut routes = BTreeSet::new();
    for (_, path) in ROUTES.iter().chain(&TEST_ROUTES).flat_map(|route| route.split_once(' ')) {
        for method in ["GET", "POST", "PUT", "PATCH", "DELETE"] {
            let (head, body) = api.exchange(method, &concrete(path), "");
            if !head.starts_with("http/1.1 405")
                && !String::from_utf8_lossy(&body).contains("there is no route")
            {
                routes.insert(format!("{method} {path}"));
            }
        }
    }
    routes
}

fn with_token(token: impl AsRef<[u8]>) -> Broker {
    let file = ConfigFile::new(format!("{ADMIN}\nadmin.token_file = 'admin.token'"));
    file.beside("admin.token", token);
    let mut command = caddis();
    Broker::spawn(command.current_dir("/").args(["--listen", LOOPBACK, "-c"]).arg(file.path()))
}

#[test]
fn openapi_document_lists_exactly_the_routes_on_offer() {
    let with_tests = [&ROUTES[..], &TEST_ROUTES].concat();
    for (broker, routes) in
        [(Broker::with(&[ADMIN]), &ROUTES[..]), (Broker::for_tests(), &with_tests)]
    {
        let routes = routes.iter().map(|&route| route.to_owned()).collect();
        assert_eq!(described_routes(&broker.api()), routes);
        assert_eq!(served_routes(&broker.api()), routes);
    }
}

#[test]
fn openapi_schema_that_another_extends_allows_further_fields() {
    let broker = Broker::for_tests();
    let document = broker.api().get(OPENAPI).expect(200);
    let schemas = document["components"]["schemas"].as_object().unwrap().values();
    let parts = schemas.filter_map(|schema| schema["allOf"].as_array()).flatten();
    let bases: Vec<_> = parts.filter_map(|part| part["$ref"].as_str()).collect();

    assert!(!bases.is_empty());
    for base in bases {
        assert_eq!(document.pointer(&base[1..]).unwrap()["additionalProperties"], Value::Null);
    }
}

#[test]
fn test_routes_do_not_exist_outside_caddis_test() {
    let broker = Broker::with(&[ADMIN]);
    for (method, path) in TEST_ROUTES.iter().flat_map(|route| route.split_once(' ')) {
        let body = broker.api().request(method, &path.replace("{id}", "1"), "").expect(404);
        assert_mentions(body["error"].as_str().unwrap(), &["there is no route"]);
    }
}

#[test]
fn wrong_method_gets_a_json_error_and_the_right_one() {
    let response = Broker::with(&[ADMIN]).api().get(PUBLISH);
    assert_mentions(&response.head, &["allow: post"]);
    assert_eq!(response.expect(405)["error"], "this route does not take GET");
}

#[test]
fn published_message_arrives_with_every_property() {
    let broker = Broker::with(&[ADMIN]);
    let body = json!({
        "topic": "orders", "payload": "größer", "qos": 2, "retain": true, "payload_is_utf8": true,
        "expiry_seconds": 600, "content_type": "text/plain", "response_topic": "replies",
        "correlation_data_base64": "AAE=", "user_properties": [["by", "ada"]],
    });

    broker.api().post(PUBLISH, body).expect(204);

    let message = broker.subscriber("pump", "orders", QOS_2).receive();
    assert_eq!((message.text(), message.qos, message.retain), ("größer", QOS_2, true));
    assert!(property!(message.properties, MessageExpiryInterval).is_some());
    for property in [
        Property::PayloadFormatIndicator(1),
        Property::ContentType("text/plain"),
        Property::ResponseTopic("replies"),
        Property::CorrelationData(&[0, 1]),
        Property::UserProperty(("by", "ada")),
    ] {
        assert_has(&message.properties, property);
    }
}

#[test]
fn bad_publish_names_the_field() {
    let broker = Broker::with(&[
        ADMIN,
        "mqtt.max_qos = 1",
        "mqtt.retain = false",
        "limits.max_topic_levels = 2",
    ]);
    for (field, body) in [
        ("topic", json!({})),
        ("topic", json!({"topic": ""})),
        ("topic", json!({"topic": "a/#"})),
        ("topic", json!({"topic": "a/b/c"})),
        ("topic", json!({"topic": "a".repeat(65_536)})),
        ("colour", json!({"topic": "a", "colour": "red"})),
        ("payload", json!({"topic": "a", "payload": 21.5})),
        ("payload_base64", json!({"topic": "a", "payload_base64": "!"})),
        ("payload_base64", json!({"topic": "a", "payload": "b", "payload_base64": "YQ=="})),
        (
            "payload_is_utf8",
            json!({"topic": "a", "payload_base64": "/w==", "payload_is_utf8": true}),
        ),
        ("qos", json!({"topic": "a", "qos": 3})),
        ("qos", json!({"topic": "a", "qos": 2})),
        ("retain", json!({"topic": "a", "retain": true})),
        ("response_topic", json!({"topic": "a", "response_topic": "+"})),
        ("content_type", json!({"topic": "a", "content_type": "\0"})),
        ("user_properties[0]", json!({"topic": "a", "user_properties": [["lonely"]]})),
    ] {
        broker.api().post(PUBLISH, body).expect_error(400, field);
    }
    for body in ["topic=a", "[]", r#"{"topic": "a""#, r#"{"topic": "a"} {}"#] {
        broker.api().request("POST", PUBLISH, body).expect_error(400, "body");
    }
}

#[test]
fn body_over_the_limit_is_refused_whether_announced_or_chunked() {
    let broker = Broker::for_tests();
    let (api, path) = (broker.api(), "/api/v1/test/clock");
    let padded = |size: usize| format!(r#"{{"advance_ms": 1{}}}"#, " ".repeat(size - 17));

    api.request("POST", path, &padded(MIB)).expect(200);
    let announced = api.header("Content-Length", &(MIB + 1).to_string());
    announced.send("POST", path, "").expect_error(413, "body");
    let chunked = api.header("Transfer-Encoding", "chunked");
    let chunks = format!("{:x}\r\n{}\r\n0\r\n\r\n", MIB + 1, padded(MIB + 1));
    chunked.send("POST", path, &chunks).expect_error(413, "body");
    chunked.send("POST", path, "not a chunk\r\n").expect_error(400, "body");
}

#[test]
fn publish_may_be_as_large_as_a_packet_and_no_larger() {
    let broker = Broker::with(&[ADMIN, "limits.max_packet_size = '3MiB'"]);
    let mut client = broker.subscriber("pump", "a", QOS_0);
    let of_size = |bytes: usize| json!({"topic": "a", "payload_base64": "AAAA".repeat(bytes / 3)});

    broker.api().post(PUBLISH, of_size(3 * MIB - 30)).expect(204);
    assert_eq!(client.receive().payload.len(), 3 * MIB - 30);
    broker.api().post(PUBLISH, of_size(3 * MIB)).expect_error(413, "payload");
    let announced = broker.api().header("Content-Length", &(6 * MIB).to_string());
    announced.send("POST", PUBLISH, "").expect_error(413, "body");
}

#[test]
fn page_from_another_origin_cannot_use_the_api() {
    for broker in [Broker::for_tests(), with_token("sesame")] {
        let api = broker.api().header("Authorization", "Bearer sesame");
        let mut client = broker.subscriber("pump", "#", QOS_0);
        for foreign in [
            api.header("Origin", "https://pages.example"),
            api.header("Origin", "http://127.0.0.1:1"),
            api.header("Origin", "null"),
            api.header("Sec-Fetch-Site", "cross-site"),
        ] {
            foreign.post(PUBLISH, json!({"topic": "a"})).expect_error(403, "Origin");
            assert!(!foreign.request("OPTIONS", PUBLISH, "").head.contains("access-control"));
        }
        client.expect_nothing();

        let own = api.header("Origin", &format!("http://{}", api.address));
        own.header("Sec-Fetch-Site", "same-origin")
            .post(PUBLISH, json!({"topic": "a"}))
            .expect(204);
    }
}

#[test]
fn public_host_name_must_be_listed_and_a_private_one_need_not() {
    let broker = Broker::with(&[ADMIN, "admin.allowed_hosts = ['Broker.Example.com']"]);
    let named = |host: &str| broker.api().header("Host", host);
    for host in ["localhost", "mqtt:8080", "[::1]:80", "mqtt.ci.svc", "broker.example.COM:8080"] {
        named(host).get(OPENAPI).expect(200);
    }
    for host in
        ["pages.example:8080", "localhost.example", "127.0.0.1.example", "a.broker.example.com"]
    {
        let rebound = named(host).header("Origin", &format!("http://{host}"));
        rebound.get(OPENAPI).expect_error(403, "Host");
        rebound.get("/healthz").expect(200);
    }
}

#[test]
fn token_from_beside_the_config_file_guards_all_but_the_health_check() {
    let broker = with_token("sesame\n");
    let bearing = |value: &str| broker.api().header("Authorization", value);

    assert_eq!(broker.api().get("/healthz").expect(200), json!({"status": "ok"}));
    for api in [broker.api(), bearing("Bearer sesam"), bearing("Bearer "), bearing("Basic sesame")]
    {
        for path in [OPENAPI, "/nowhere"] {
            let response = api.get(path);
            assert_mentions(&response.head, &["www-authenticate: bearer"]);
            response.expect_error(401, "Authorization");
        }
    }
    let document = bearing("bearer sesame").header("Host", "any.example").get(OPENAPI).expect(200);
    assert_eq!(document["security"], json!([{"token": []}]));
    assert!(!broker.stop().contains("sesam"));
}

#[test]
fn token_and_origin_rules_hold_on_every_route() {
    let broker = with_token("sesame");
    let foreign = broker
        .api()
        .header("Authorization", "Bearer sesame")
        .header("Origin", "https://other.example");
    for (method, path) in ROUTES[2..].iter().flat_map(|route| route.split_once(' ')) {
        broker.api().request(method, &concrete(path), "").expect_error(401, "Authorization");
        foreign.request(method, &concrete(path), "").expect_error(403, "Origin");
    }
    foreign.get("/").expect_error(403, "Origin");
    let link =
        broker.api().header("Sec-Fetch-Site", "cross-site").header("Sec-Fetch-Dest", "document");
    link.get(OPENAPI).expect_error(403, "Origin");
    let (head, _) = link.exchange("GET", "/", "");
    assert_mentions(
        &head,
        &["200 ok", "text/html", "content-security-policy: default-src 'none'; script-src 'self';"],
    );
}

#[test]
fn token_is_read_however_its_file_was_saved() {
    let utf16: Vec<u8> = "\u{FEFF}sésame\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for contents in ["sésame".as_bytes(), "\u{FEFF} sésame \r\n \r\n".as_bytes(), &utf16] {
        with_token(contents)
            .api()
            .header("Authorization", "Bearer sésame")
            .get(OPENAPI)
            .expect(200);
    }
}

#[test]
fn token_file_with_no_single_token_is_an_error() {
    let file = ConfigFile::new(format!("{ADMIN}\nadmin.token_file = 'admin.token'"));
    let complaint = || caddis().args(["check", "--config"]).arg(file.path()).run().failure(2);
    assert_mentions(&complaint(), &["admin.token", "cannot be read"]);
    for (contents, words) in [("\n", "is empty"), (" \t\n", "is empty"), ("a\nb\n", "one line")] {
        file.beside("admin.token", contents);
        assert_mentions(&complaint(), &["admin.token", words]);
    }
}

#[test]
fn admin_address_off_loopback_needs_a_token() {
    let complaint = caddis().args(["check", "--admin", "0.0.0.0:0"]).run().failure(2);
    assert_mentions(&complaint, &["needs a token", "token_file"]);
}
