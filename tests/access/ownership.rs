use super::*;

#[test]
fn another_user_cannot_take_over_resume_or_wipe_a_session_even_after_a_restart() {
    let mut site = Site::new(&[USERS, "auth.allow_anonymous = true", "storage.dir = 'data'"], &[]);
    let expect_protected = |site: &Site| {
        for hello in
            [as_user("bob", "pump"), as_user("bob", "pump").persistent(), connect(V5, "pump")]
        {
            assert!(!site.expect_refusal(hello, DENIED).unwrap().contains("ada"));
        }
    };
    let mut owner = site.accept(as_user("ada", "pump").persistent());
    owner.subscribe("t", QOS_1);
    expect_protected(&site);
    owner.expect_nothing();
    owner.disconnect();
    site.user("root").publish(message("t", "kept").qos(QOS_1));
    site = site.restart();
    expect_protected(&site);
    site.wait_for_log(&["user \"ada\"", "to release it"]);
    assert_eq!(site.accept(as_user("ada", "pump").persistent()).receive().text(), "kept");

    site.accept(as_user("ada", "pump")).disconnect();
    site.accept(as_user("bob", "pump")).ping();
}

#[test]
fn anonymous_session_belongs_to_the_first_user_who_resumes_it() {
    let site = Site::new(&[USERS, "auth.allow_anonymous = true"], &[]);
    site.offline_subscriber("pump", "t", QOS_1);
    assert!(site.accept(as_user("ada", "pump").persistent()).connack.session_present);
    site.expect_refusal(connect(V5, "pump").persistent(), DENIED);
}

#[test]
fn unprotected_session_goes_on_with_the_rights_of_its_new_user() {
    let site = rights::site("auth.protect_sessions = false");
    let mut ada = site.accept(as_user("ada", "pump").persistent());
    ada.subscribe("#", QOS_1);
    rights::publish_each(&site, &["open/sent"]);
    ada.receive_unacknowledged();
    ada.disconnect();
    rights::publish_each(&site, &["open/queued"]);

    let mut bob = site.accept(as_user("bob", "pump").persistent());
    rights::publish_each(&site, &["open/a", "open/secret"]);

    assert_eq!(topics(&mut bob), ["open/secret"]);
}
