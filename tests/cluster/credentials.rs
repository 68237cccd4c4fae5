//! Logging in to NATS.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use nkeys::KeyPair;

use super::*;
use crate::transports::pki::Authority;

/// All that docs/cluster.md says that the nodes need.
const PERMISSIONS: &str =
    "permissions: {publish: ['caddis.>', '$JS.API.>'], subscribe: 'caddis.>'}";

fn with_users(users: &str, settings: &[&str]) -> Cluster {
    Cluster::on(
        vec![Server::started(&format!("{JETSTREAM}\nauthorization {{ {users} }}"))],
        settings,
    )
}

/// Gives the log of the node that relays.
#[track_caller]
fn assert_works(cluster: &Cluster, urls: &str) -> String {
    let [_owner, relay] =
        ["a", "b"].map(|name| Broker::spawn(&mut cluster.command_through(urls, name)));
    visitor(&relay).publish(message("state", "kept").qos(QOS_1).retained());
    assert_eq!(retained(&relay, "state").text(), "kept");
    let log = status(&relay).to_string() + &relay.stop();
    assert!(!log.contains("NATS says"), "{log}");
    log
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn password_comes_from_the_url_or_a_file_and_reaches_no_log() {
    let users = format!("users: [{{user: ada, password: 'p@ss,word', {PERMISSIONS}}}]");
    let cluster = with_users(&users, &[]);
    let url = |password: &str| format!("nats://ada:{password}@{}", cluster.servers[0].address());

    assert!(!assert_works(&cluster, &url("p%40ss%2Cword")).contains("word"));
    let complaint = cluster.command_through(&url("guessed"), "a").run().failure(1);
    assert!(
        complaint.contains("refuses the login") && !complaint.contains("guessed"),
        "{complaint}"
    );

    let cluster = with_users(&users, &["cluster.user = 'ada'", "cluster.password_file = 'secret'"]);
    cluster.file.beside("secret", "p@ss,word\r\n");
    assert_works(&cluster, &cluster.urls());
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn token_or_nkey_seed_comes_from_a_file() {
    let key = KeyPair::new_user();
    let nkey = (
        format!("users: [{{nkey: {}}}]", key.public_key()),
        "credentials_file",
        key.seed().unwrap(),
    );
    for (users, setting, secret) in
        [("token: opensesame".to_owned(), "token_file", "opensesame".to_owned()), nkey]
    {
        let cluster = with_users(&users, &[&format!("cluster.{setting} = 'secret'")]);
        cluster.file.beside("secret", secret + "\n");
        assert_works(&cluster, &cluster.urls());
    }
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = json!(2);
    let claims =
        json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats});
    let [header, claims] = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims]
        .map(|it| BASE64.encode(it.to_string()));
    let signature = issuer.sign(format!("{header}.{claims}").as_bytes()).unwrap();
    format!("{header}.{claims}.{}", BASE64.encode(signature))
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn creds_file_logs_in_to_an_operators_account() {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let [system, account] = [(); 2].map(|()| KeyPair::new_account());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1, "streams": -1});
    let server = Server::started(&format!(
        "{JETSTREAM}\noperator: {}\nsystem_account: {system_key}\nresolver: MEMORY\nresolver_preload {{ {system_key}: {}, {}: {} }}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        jwt(&operator, &system, json!({"type": "account"})),
        account.public_key(),
        jwt(&operator, &account, json!({"type": "account", "limits": limits})),
        system_key = system.public_key(),
    ));
    let cluster = Cluster::on(vec![server], &["cluster.credentials_file = 'node.creds'"]);
    let token =
        jwt(&account, &user, json!({"type": "user", "subs": -1, "data": -1, "payload": -1}));
    let block = |name: &str, text: &str| {
        format!("-----BEGIN {name}-----\r\n{text}\r\n------END {name}------\r\n\r\n")
    };
    let text = block("NATS USER JWT", &token) + &block("USER NKEY SEED", &user.seed().unwrap());
    cluster.file.beside("node.creds", text);

    assert_works(&cluster, &cluster.urls());
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn tls_checks_the_server_and_shows_a_client_certificate() {
    let ca = Authority::new("engine");
    let tls = "tls { cert_file: server.pem, key_file: server.key, ca_file: ca.pem, verify: true }";
    let (mut server, own, node) =
        (Server::new(&format!("{JETSTREAM}\n{tls}")), ca.issue("nats"), ca.issue("node"));
    server.put("server.pem", own.cert);
    server.put("server.key", own.key);
    server.put("ca.pem", ca.pem());
    server.start();
    let cluster = Cluster::on(
        vec![server],
        &["[cluster]", "ca = 'ca.pem'", "cert = 'node.pem'", "key = 'node.key'"],
    );
    cluster.file.beside("node.pem", node.cert);
    cluster.file.beside("node.key", node.key);

    cluster.file.beside("ca.pem", Authority::new("stranger").pem());
    assert_mentions(&cluster.command("a").run().failure(1), &["TLS with", "check cluster.ca"]);

    let ca_file = cluster.file.beside("ca.pem", ca.pem());
    assert_works(&cluster, &cluster.urls());

    let mut bare = caddis();
    bare.args(["--listen", LOOPBACK, "--cluster", &cluster.urls()])
        .env("CADDIS_CLUSTER__CA", ca_file);
    assert_mentions(&bare.run().failure(1), &["TLS with", "cluster.cert"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn node_that_is_given_an_authority_sends_nothing_to_a_server_without_tls() {
    let cluster = Cluster::on_one_server(&["cluster.ca = 'ca.pem'"]);
    cluster.file.beside("ca.pem", Authority::new("engine").pem());

    assert_mentions(&cluster.command("a").run().failure(1), &["TLS with"]);

    assert_eq!(cluster.servers[0].ask("INFO", "")["streams"], 0);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn missing_permission_is_not_taken_for_an_election() {
    let cluster =
        with_users("users: [{user: ada, password: pw, permissions: {publish: 'caddis.>'}}]", &[]);
    let url = format!("nats://ada:pw@{}", cluster.servers[0].address());

    let node = Process::spawn(&mut cluster.command_through(&url, "a"));

    node.stderr.wait_for(&[
        "cannot serve clients",
        "Permissions Violation",
        "must be allowed to publish",
    ]);
}
