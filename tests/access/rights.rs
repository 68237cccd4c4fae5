use super::*;

pub(super) const RULES: &str = "user root\ntopic #\n\
    user ada\ntopic open/#\ntopic read news/+\ntopic deny open/secret\n\
    user bob\ntopic read open/secret\n";

pub(super) fn site(more: &str) -> Site {
    Site::new(&[USERS, "auth.acl_file = 'acl'", more], &[("acl", RULES)])
}

pub(super) fn publish_each(site: &Site, topics: &[&str]) {
    site.user("root").publish_all(topics.iter().map(|topic| message(topic, "x").qos(QOS_1)));
}

#[test]
fn denied_publish_reaches_nobody_and_is_not_retained() {
    let site = site("");
    let mut root = site.user("root");
    root.subscribe("#", QOS_2);
    for version in EVERY_VERSION {
        let mut ada = site.accept(connect(version, "ada").login("ada", "ada-pw"));
        ada.publish(message("open/secret", "x").retained());
        for qos in [QOS_1, QOS_2] {
            let reason = ada.try_publish(message("news/a", "x").qos(qos).retained());
            assert_eq!(reason, if version == V5 { DENIED } else { ReasonCode::SUCCESS });
        }
        ada.publish(message("open/a", "x"));
    }
    root.subscribe("#", QOS_2);
    assert_eq!(topics(&mut root), ["open/a"; 3]);
    site.wait_for_log(&[
        "WARN",
        "open/secret",
        "the rule \"topic deny open/secret\" at acl:6",
        "client=\"ada\"",
    ]);
    site.wait_for_log(&["news/a", "no rule allows it"]);
}

#[test]
fn alias_gives_no_way_round() {
    let site = site("");
    let mut ada = site.user("ada");
    for (topic, is_denied) in [("open/a", false), ("", false), ("open/secret", true), ("", true)] {
        let reason = ada.try_publish(message(topic, "x").qos(QOS_1).with(Property::TopicAlias(1)));
        assert_eq!(reason == DENIED, is_denied);
    }
}

#[test]
fn wide_subscription_gets_what_may_be_read_live_queued_and_retained() {
    let (site, all) = (site(""), ["news/a", "news/a/b", "open", "open/secret", "other"]);
    site.user("root").publish_all(all.map(|topic| message(topic, "x").retained()));
    let mut ada = site.accept(as_user("ada", "ada").persistent());
    ada.subscribe("#", QOS_1);
    assert_eq!(topics(&mut ada), ["news/a", "open"]);
    publish_each(&site, &all);
    assert_eq!(topics(&mut ada), ["news/a", "open"]);
    ada.disconnect();
    publish_each(&site, &all);
    let mut ada = site.accept(as_user("ada", "ada").persistent());
    assert_eq!([(); 2].map(|()| ada.receive().topic), ["news/a", "open"]);
    ada.expect_nothing();
    site.wait_for_log(&["open/secret", "may not read it", "acl:6"]);
}

#[test]
fn filter_that_could_never_deliver_is_refused() {
    let site = site("");
    let mut ada = site.user("ada");
    for filter in ["open/secret", "other/#", "news/a/+", "$SYS/#", "$share/g/other"] {
        assert_eq!(ada.try_subscribe(subscription(filter, QOS_0)), DENIED, "{filter}");
    }
    for filter in ["+/secret", "news/#", "+", "$share/g/open/+"] {
        ada.subscribe(filter, QOS_0);
    }
    let mut old = site.accept(connect(V3_1_1, "old").login("ada", "ada-pw"));
    assert!(old.try_subscribe(subscription("other", QOS_0)).is_failure());
    site.wait_for_log(&["subscription to \"open/secret\"", "acl:6"]);
}

#[test]
fn will_needs_the_right_to_publish() {
    let site = site("");
    let mut root = site.user("root");
    root.subscribe("#", QOS_0);
    site.expect_refusal(as_user("ada", "a").will(message("news/a", "x")), DENIED);
    for topic in ["news/a", "open/a"] {
        site.accept(connect(V3_1_1, "a").login("ada", "ada-pw").will(message(topic, "x")))
            .hang_up();
    }
    assert_eq!(topics(&mut root), ["open/a"]);
    site.wait_for_log(&["news/a", "will, and was refused"]);
}

#[test]
fn shared_message_goes_to_a_member_that_may_read_it() {
    for storage in ["", "storage.dir = 'data'"] {
        let site = site(storage);
        let member = |name: &str| site.accept(as_user(name, name).persistent());
        let [mut ada, mut bob] = ["ada", "bob"].map(member);
        ada.subscribe("$share/g/#", QOS_1);
        bob.subscribe("$share/g/#", QOS_1);
        let round = ["open/secret", "open/secret", "other", "open/a", "open/a"];
        let expect = |client: &mut Client, topic: &str| {
            assert_eq!([client.receive().topic, client.receive().topic], [topic; 2]);
            client.expect_nothing();
        };

        publish_each(&site, &round);
        expect(&mut ada, "open/a");
        expect(&mut bob, "open/secret");

        // What is for an absent member holds nobody up, whether it comes before or after the other is back.
        bob.disconnect();
        publish_each(&site, &round);
        expect(&mut ada, "open/a");
        expect(&mut member("bob"), "open/secret");
        member("bob").disconnect();
        ada.disconnect();
        publish_each(&site, &round);
        expect(&mut member("ada"), "open/a");
        expect(&mut member("bob"), "open/secret");
    }
}

#[test]
fn rules_in_the_settings_are_for_a_user_for_anonymous_clients_or_for_all() {
    let rules = "rules = [{user = 'ada', readwrite = ['a/%c']}, {anonymous = true, write = ['guest']}, \
        {write = ['all/#'], deny = ['all/%u']}]";
    let site = Site::new(&[USERS, rules, "auth.allow_anonymous = true"], &[]);
    let mut clients = [site.user("ada"), site.user("bob"), site.client(V5, "guest")];
    for (topic, allowed) in [
        ("a/ada", [true, false, false]),
        ("guest", [false, false, true]),
        ("all/bob", [true, false, true]),
    ] {
        let outcomes = clients
            .each_mut()
            .map(|client| client.try_publish(message(topic, "").qos(QOS_1)) != DENIED);
        assert_eq!(outcomes, allowed, "{topic}");
    }
    site.wait_for_log(&["deny \"all/%u\" of [[rules]] number 3"]);
}

#[test]
fn name_that_nothing_checks_counts_only_while_nothing_could() {
    let settings = "auth.acl_file = 'acl'\nauth.allow_anonymous = true";
    let site = Site::new(&[settings], &[("acl", RULES), ("passwd", "")]);
    site.wait_for_log(&["WARN", "no login is configured"]);
    let mut claimant = site.user("root");
    claimant.publish(message("a", "").qos(QOS_1));

    site.reload_with("caddis.toml", &format!("{settings}\nauth.password_file = 'passwd'"));

    assert_eq!(claimant.try_publish(message("a", "").qos(QOS_1)), DENIED);
}

#[test]
fn client_text_cannot_forge_a_log_line() {
    let site = site("");
    let forged = "x\n2026-01-01T00:00:00Z INFO forged \u{1b}[2J";
    site.expect_refusal(connect(V3_1_1, "a").login(forged, "x"), WRONG);
    site.accept(as_user("ada", forged)).try_publish(message(forged, "").qos(QOS_1));
    let log = site.broker.stop();
    assert!(
        log.contains("forged") && !log.contains("\n2026-01-01") && !log.contains('\u{1b}'),
        "{log}"
    );
}

#[test]
fn member_with_few_rights_cannot_cost_a_group_its_backlog() {
    for storage in ["", "storage.dir = 'data'"] {
        let site = site(storage);
        let worker = |id: &str| site.accept(as_user("ada", id).persistent());
        for (id, qos) in [("a", QOS_1), ("b", QOS_0), ("c", QOS_0), ("d", QOS_0)] {
            let mut member = worker(id);
            member.subscribe("$share/g/#", qos);
            member.disconnect();
        }
        publish_each(&site, &["open/before"]);
        let mut narrow = site.user("bob");
        narrow.subscribe("$share/g/#", QOS_1);
        publish_each(&site, &["open/after"]);

        let mut heir = worker("b");
        site.accept(as_user("ada", "a")).ping();

        assert_eq!([heir.receive().topic, heir.receive().topic], ["open/before", "open/after"]);
    }
}

#[test]
fn stalled_member_does_not_hold_up_one_with_other_rights() {
    let site = site("storage.dir = 'data'");
    let member = |name: &str| {
        site.accept(as_user(name, name).persistent().with(Property::ReceiveMaximum(1)))
    };
    let [mut ada, mut bob] = ["ada", "bob"].map(member);
    ada.subscribe("$share/g/#", QOS_1);
    bob.subscribe("$share/g/#", QOS_1);

    publish_each(&site, &["open/1", "open/2", "open/3", "open/secret"]);

    assert_eq!(bob.receive().topic, "open/secret");
    ada.hang_up();
    let site = site.restart();
    let mut ada = site.accept(as_user("ada", "ada").persistent());
    assert_eq!([(); 3].map(|()| ada.receive().topic), ["open/1", "open/2", "open/3"]);
}
