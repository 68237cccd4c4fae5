//! The same users and rules under Debian's Mosquitto and under Caddis.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::*;
use crate::real_clients::start_mosquitto;

/// What the fixture lacks: anonymous rules, a deny among the patterns, and `%c`.
const ANONYMOUS: &str = "topic read weather/#\ntopic guests\n";
const PATTERNS: &str =
    "pattern ids/%c/#\npattern deny ids/%c/locked\npattern read notes/%u-%c\ntopic ids/+/locked\n";

const TOPICS: [&str; 17] = [
    "alarm/codes",
    "alarm/codes/old",
    "alarm",
    "weather/north/outside",
    "weather/north/inside",
    "weather//outside",
    "notes/front door",
    "notes/legacy-legacy",
    "devices/legacy/state",
    "devices/legacy/set",
    "devices/hub/set",
    "devices/other/set",
    "guests",
    "ids/guest",
    "ids/guest/locked",
    "ids/legacy/locked",
    "$other/a",
];

/// Who gets in, and then which of each one's messages reach whom, live and retained.
fn observe(address: SocketAddr) -> BTreeSet<String> {
    let mut seen = BTreeSet::new();
    let mut clients = Vec::new();
    for (id, user, password) in [
        ("hub", "hub", "hub-pw"),
        ("legacy", "legacy", "legacy-pw"),
        ("+", "legacy", "legacy-pw"),
        ("guest", "", ""),
        ("wrong", "hub", "legacy-pw"),
        ("unknown", "nobody", "hub-pw"),
    ] {
        let mut client = Client::open(address, V5);
        client.send(if user.is_empty() {
            connect(V5, id)
        } else {
            connect(V5, id).login(user, password)
        });
        if matches!(client.next(), Packet::ConnAck(ack) if !ack.reason.is_failure()) {
            seen.insert(format!("{id} gets in"));
            client.try_subscribe(subscription("#", QOS_0));
            clients.push((id, client));
        }
    }
    for (id, client) in &mut clients {
        for topic in TOPICS {
            let is_denied = client.try_publish(message(topic, *id).qos(QOS_1).retained()) == DENIED;
            seen.extend(is_denied.then(|| format!("{id} may not write {topic}")));
        }
    }
    for (id, client) in &mut clients {
        client.try_subscribe(subscription("#", QOS_0));
        let describe = |got: Publish| {
            format!("{id} reads {} from {}, retained: {}", got.topic, got.text(), got.retain)
        };
        seen.extend(client.receive_all().into_iter().map(describe));
    }
    seen
}

#[test]
#[ignore = "needs mosquitto (Debian: mosquitto)"]
fn users_and_rules_give_the_same_results() {
    for (acl, anonymous) in [(ACL.to_owned(), false), (format!("{ANONYMOUS}{ACL}{PATTERNS}"), true)]
    {
        let settings = format!(
            "auth = {{password_file = 'passwd', acl_file = 'acl', allow_anonymous = {anonymous}}}"
        );
        let site = Site::new(&[&settings], &[("passwd", PASSWD), ("acl", &acl)]);
        let (passwd, acl) = (site.path("passwd"), site.path("acl"));
        let conf = format!(
            "allow_anonymous {anonymous}\npassword_file {}\nacl_file {}",
            passwd.display(),
            acl.display()
        );
        let (_mosquitto, address) = start_mosquitto(&site.files, &conf);

        let (theirs, ours) = (observe(address), observe(site.address()));

        assert!(
            theirs.contains("legacy reads devices/legacy/set from hub, retained: true"),
            "{theirs:#?}"
        );
        assert_eq!(theirs.symmetric_difference(&ours).collect::<Vec<_>>(), [""; 0]);
    }
}
