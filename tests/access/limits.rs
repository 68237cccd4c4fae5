use super::*;

const QUOTA: ReasonCode = ReasonCode::QUOTA_EXCEEDED;

#[test]
fn connections_are_limited_but_a_client_may_replace_its_own() {
    for key in ["max_connections", "max_connections_per_address"] {
        let site = Site::new(&[&format!("limits.{key} = 2")], &[]);
        let (first, mut second) = (site.client(V5, "a"), site.client(V5, "b"));
        site.expect_refusal(connect(V5, "c"), QUOTA);
        site.expect_refusal(connect(V3_1_1, "c"), ReasonCode::SERVER_UNAVAILABLE);
        site.wait_for_log(&[&format!("(limits.{key})")]);

        let _again = site.client(V5, "b");
        second.expect_disconnect(ReasonCode::SESSION_TAKEN_OVER);
        site.expect_refusal(connect(V5, "c"), QUOTA);
        first.disconnect();
        site.client(V5, "c").ping();
    }
}

#[test]
fn unfinished_handshakes_are_limited() {
    for key in ["max_handshakes", "max_handshakes_per_address"] {
        let site = Site::new(&[&format!("limits.{key} = 2"), "runtime.workers = 1"], &[]);
        let _accepted = [site.client(V5, "a"), site.client(V5, "b")];
        let mut slow = [site.open(V5), site.open(V5)];
        site.expect_refusal(connect(V5, "c"), ReasonCode::SERVER_BUSY);
        site.wait_for_log(&[&format!("(limits.{key})")]);

        // Only so many wait to be told.
        let mut flood: Vec<Client> = (0..200).map(|_| site.open(V5)).collect();
        flood.last_mut().unwrap().expect_end();
        slow[0].send(connect(V5, "slow"));
        slow[0].expect_accepted();
    }
}

#[test]
fn address_that_keeps_guessing_gets_no_more_answers() {
    let site =
        Site::new(&[USERS, "limits.max_failed_logins = 3", "auth.allow_anonymous = true"], &[]);
    let mut resident = site.user("bob");
    (0..3).for_each(|_| drop(site.expect_refusal(connect(V5, "x").login("ada", "guess"), WRONG)));
    site.expect_refusal(as_user("ada", "x"), ReasonCode::CONNECTION_RATE_EXCEEDED);
    site.wait_for_log(&["limits.max_failed_logins"]);
    resident.ping();
    site.client(V5, "guest").ping();
}

#[test]
fn guesses_made_side_by_side_are_limited_too() {
    let site = Site::new(
        &["auth.password_file = 'passwd'", "limits.max_failed_logins = 2", "runtime.workers = 1"],
        &[("passwd", PASSWD)],
    );
    let mut guessers: Vec<Client> = (0..20).map(|_| site.open(V5)).collect();
    guessers.iter_mut().for_each(|client| client.send(connect(V5, "").login("sensor", "guess")));
    let told = guessers
        .iter_mut()
        .map(Client::next)
        .filter(|answer| matches!(answer, Packet::ConnAck(ack) if ack.reason == WRONG));
    assert_eq!(told.count(), 2);
}

#[test]
fn sessions_are_limited_across_a_restart() {
    let site = Site::new(&["limits.max_sessions = 2", "storage.dir = 'data'"], &[]);
    site.offline_subscriber("a", "t", QOS_1);
    site.offline_subscriber("b", "t", QOS_1);
    let site = site.restart();
    site.expect_refusal(connect(V5, "c"), QUOTA);
    site.wait_for_log(&["limits.max_sessions"]);
    site.client(V5, "a").disconnect();
    site.client(V5, "c").ping();
}

#[test]
fn retained_messages_are_limited_in_number_and_size() {
    let broker =
        Broker::with(&["limits.max_retained_messages = 2", "limits.max_retained_size = 4"]);
    let mut client = broker.client(V5, "a");
    for (topic, payload, is_refused) in [
        ("a", "1234", false),
        ("b", "12345", true),
        ("b", "1", false),
        ("c", "1", true),
        ("a", "2", false),
        ("b", "", false),
        ("c", "1", false),
    ] {
        let reason = client.try_publish(message(topic, payload).qos(QOS_1).retained());
        assert_eq!(reason == QUOTA, is_refused, "{topic} {payload}");
    }
    client.publish(message("d", "not retained").qos(QOS_1));
}

#[test]
fn failures_at_a_shared_address_do_not_lock_out_a_user_who_got_in_from_there() {
    let site = Site::new(&["limits.max_failed_logins = 3", USERS], &[]);
    site.user("ada").disconnect();
    for _ in 0..3 {
        site.expect_refusal(connect(V5, "bob").login("bob", "old"), WRONG);
    }
    site.expect_refusal(as_user("bob", "bob"), ReasonCode::CONNECTION_RATE_EXCEEDED);
    site.user("ada").ping();

    for reason in [WRONG, WRONG, WRONG, ReasonCode::CONNECTION_RATE_EXCEEDED] {
        site.expect_refusal(connect(V5, "guesser").login("ada", "guess"), reason);
    }
}
