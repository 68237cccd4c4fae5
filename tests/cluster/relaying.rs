//! What a node must pass on, so that its clients cannot tell it from the owner.
//! `.ci/relayed` runs the other conversations through such a node.

use super::*;
use crate::transports::site::{MUTUAL, PROXIED, Site};
use crate::transports::wire::Dial;

/// The owner, a node that relays, and the way to that one. Each has the site's listener.
fn pair(site: &Site, server: &Server) -> (Broker, Broker, Dial) {
    let settings = std::fs::read_to_string(site.file.path()).unwrap();
    let [owner, relay] = ["a", "b"].map(|name| {
        site.put("caddis.toml", settings.replace("mqtt.sock", &format!("{name}.sock")));
        let arguments = ["--cluster", &server.url(), "--node", name, "--admin", "127.0.0.1:0"];
        Broker::spawn(&mut site.command(&arguments))
    });
    let dial = Dial::new(&relay.urls[0], &site.ca.pem());
    (owner, relay, dial)
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn every_transport_is_relayed() {
    for scheme in ["mqtts", "ws", "wss", "unix"] {
        let (site, server) = (Site::new(scheme, &[]), Server::started(JETSTREAM));
        let (_owner, _relay, dial) = pair(&site, &server);
        for (version, qos) in EVERY_VERSION.into_iter().zip(EVERY_QOS) {
            let mut subscriber = dial.accept(connect(version, "subscriber"));
            subscriber.subscribe("data", qos);
            let mut publisher =
                dial.accept(connect(version, "publisher").will(message("data", "gone")));
            let payloads = [0, 200, 70 * KIB, MIB].map(|size| noise(1, size));

            publisher.publish_all(payloads.iter().map(|bytes| message("data", bytes).qos(qos)));
            publisher.hang_up();

            payloads.iter().for_each(|payload| assert!(subscriber.receive().payload == payload));
            assert_eq!(subscriber.receive().text(), "gone");
        }
    }
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn certificate_names_the_user_on_the_owner_and_its_revocation_ends_the_connection() {
    let lines = [MUTUAL, "crl = 'crl.pem'", "cert_as_user = true", "[[rules]]", "write = ['%u']"];
    let (site, server) = (Site::new("mqtts", &lines), Server::started(JETSTREAM));
    site.put("crl.pem", site.ca.revoke(1, &[]));
    let (owner, _relay, dial) = pair(&site, &server);
    let own = site.ca.issue("pump");
    let mut pump = dial.showing(&own).accept(connect(V5, "device").login("root", "x"));

    pump.publish(message("pump", "").qos(QOS_1));
    assert_eq!(pump.try_publish(message("root", "").qos(QOS_1)), ReasonCode::NOT_AUTHORIZED);

    site.put("crl.pem", site.ca.revoke(2, &[&own]));
    pump.expect_disconnect(ReasonCode::NOT_AUTHORIZED);
    owner.wait_for_log(&["\"device\"", "revoked"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn limit_and_ban_by_address_count_the_clients_of_all_nodes() {
    let lines = [PROXIED, "[limits]", "max_connections_per_address = 2"];
    let (site, server) = (Site::new("mqtt", &lines), Server::started(JETSTREAM));
    let (owner, relay, far) = pair(&site, &server);
    let from = |host: u8| format!("PROXY TCP4 192.0.2.{host} 192.0.2.1 4000 1883\r\n");
    let refused = |host, reason| {
        let mut client = far.after(from(host)).open(V5);
        client.send(connect(V5, "refused"));
        client.expect_refused(reason);
    };
    let near = Dial::new(&owner.urls[0], &site.ca.pem());
    let _two = [near.after(from(7)).client("near"), far.after(from(7)).client("far")];

    refused(7, ReasonCode::QUOTA_EXCEEDED);

    assert_eq!(relay.api().get("/api/v1/clients/far").expect(200)["address"], "192.0.2.7:4000");
    let mut other = far.after(from(8)).client("other");
    relay.api().post("/api/v1/bans", json!({"address": "192.0.2.8", "seconds": 60})).expect(201);
    assert!(matches!(other.next(), Packet::Disconnect(_)));
    refused(8, ReasonCode::BANNED);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn client_that_does_not_read_holds_up_no_other_on_its_node() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, relay] = cluster.nodes();
    let (_stuck, mut reader) =
        (relay.subscriber("stuck", "video", QOS_0), relay.subscriber("reader", "video", QOS_0));
    let mut publisher = visitor(&owner);

    for frame in 0..200 {
        publisher.publish(numbered("video", frame, 256 * KIB));
        assert_eq!(reader.receive().number(), frame);
    }

    #[cfg(target_os = "linux")]
    assert!(relay.memory("RssAnon") < 24 * MIB, "{}", relay.memory("RssAnon"));
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn node_that_is_stopped_tells_its_clients_and_the_owner_goes_on() {
    let cluster = Cluster::on_one_server(&[]);
    let [owner, relay] = cluster.nodes();
    let (mut near, mut far) = (visitor(&owner), relay.client(V5, "far"));

    relay.stop();

    far.expect_disconnect(ReasonCode::SERVER_SHUTTING_DOWN);
    near.publish(message("still", "").qos(QOS_1));
    owner.wait_for_log(&["the node \"b\" is shutting down"]);
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn nodes_whose_logins_differ_are_warned_of_and_the_owners_apply() {
    let cluster = Cluster::on_one_server(&["[[users]]", "name = 'ada'", "password = 'right'"]);
    let owner = cluster.node("a");
    cluster.file.beside("caddis.toml", "[[users]]\nname = 'ada'\npassword = 'other'");

    let relay = cluster.node("b");

    owner.wait_for_log(&["WARN", "the logins or rules of the node \"b\" differ"]);
    relay.wait_for_log(&["WARN", "the logins or rules of the node \"a\" differ"]);
    assert_mentions(&cluster.run(&["status"]).success(), &["differ from the owner's"]);
    let mut old = relay.accept(connect(V5, "old").login("ada", "right"));

    relay.api().post("/api/v1/reload", json!({})).expect(200);
    old.expect_disconnect(ReasonCode::NOT_AUTHORIZED);
    relay.accept(connect(V5, "new").login("ada", "other"));
}

#[test]
#[ignore = "needs nats-server 2.10 or later"]
fn node_that_asks_for_logins_is_unhealthy_and_lets_nobody_in_while_the_owner_asks_for_none() {
    let cluster = Cluster::on_one_server(&[]);
    let _owner = cluster.node("a");
    cluster.file.beside("caddis.toml", "[[users]]\nname = 'ada'\npassword = 'right'");

    let relay = cluster.node("b");

    relay.wait_for_log(&["WARN", "cannot serve clients", "owner has no listener"]);
    assert_eq!(health(&relay, "/healthz"), 503);
    let mut stranger = relay.open(V5);
    stranger.send(connect(V5, "stranger"));
    stranger.expect_refused(ReasonCode::SERVER_UNAVAILABLE);

    relay.api().post("/api/v1/reload", json!({})).expect(200);
    relay.wait_for_log(&["this node serves clients"]);
    relay.accept(connect(V5, "ada").login("ada", "right"));
}
