//! Topic names and filters, with the examples of sections 4.7 and 4.8.2.

use caddis_codec::topic::{matches, split_shared, validate_filter, validate_name};

use crate::support::{FORBIDDEN, MALFORMED, fault};

#[test]
fn a_name_is_any_text_without_wildcards() {
    for name in ["a", "/", "//", "/finance", "a/", "Accounts payable", "$SYS/x", "$share", "温度"]
    {
        assert_eq!(validate_name(name), Ok(()));
        assert_eq!(validate_filter(name), Ok(()));
    }
    for (name, reason, clause) in [
        ("", FORBIDDEN, "MQTT-4.7.3-1"),
        ("#", FORBIDDEN, "MQTT-3.3.2-2"),
        ("a/+/b", FORBIDDEN, "MQTT-3.3.2-2"),
        ("c++", FORBIDDEN, "MQTT-3.3.2-2"),
        ("a\0", MALFORMED, "MQTT-1.5.4-2"),
    ] {
        assert_eq!(fault(&validate_name(name).unwrap_err()), ("Topic Name", reason, clause, 0));
    }
}

#[test]
fn a_wildcard_fills_its_level() {
    for filter in
        ["#", "+", "/#", "+/+", "+/tennis/#", "sport/+/player1", "$share/g/#", "$share/g//"]
    {
        assert_eq!(validate_filter(filter), Ok(()));
    }
    for (filter, clause) in [
        ("", "MQTT-4.7.3-1"),
        ("a\0", "MQTT-1.5.4-2"),
        ("sport/tennis#", "MQTT-4.7.1-1"),
        ("sport/tennis/#/ranking", "MQTT-4.7.1-1"),
        ("#/", "MQTT-4.7.1-1"),
        ("##", "MQTT-4.7.1-1"),
        ("sport+", "MQTT-4.7.1-2"),
        ("a/++", "MQTT-4.7.1-2"),
        ("$share//a", "MQTT-4.8.2-1"),
        ("$share/g", "MQTT-4.8.2-2"),
        ("$share/g/", "MQTT-4.8.2-2"),
        ("$share/+/a", "MQTT-4.8.2-2"),
        ("$share/g#/a", "MQTT-4.8.2-2"),
        ("$share/g/a#", "MQTT-4.7.1-1"),
    ] {
        let error = validate_filter(filter).unwrap_err();
        assert_eq!(fault(&error), ("Topic Filter", MALFORMED, clause, 0), "{filter}");
    }
}

#[test]
fn a_topic_runs_to_65_535_bytes() {
    let longest = "é".repeat(32_767) + "a";
    for validate in [validate_name, validate_filter] {
        assert_eq!(validate(&longest), Ok(()));
        assert_eq!(validate(&format!("{longest}a")).unwrap_err().clause(), "MQTT-4.7.3-3");
    }
}

#[test]
fn a_shared_filter_splits_after_its_group() {
    assert_eq!(split_shared("$share/consumer1/sport/+"), Some(("consumer1", "sport/+")));
    assert_eq!(split_shared("$share/consumer1//finance"), Some(("consumer1", "/finance")));
    for unshared in ["$SHARE/g/a", "$shared/g/a", "/$share/g/a", "$share"] {
        assert_eq!(split_shared(unshared), None);
    }
}

#[track_caller]
fn assert_matches(filter: &str, matched: &[&str], unmatched: &[&str]) {
    for name in matched {
        assert!(matches(filter, name), "{filter} misses {name}");
    }
    for name in unmatched {
        assert!(!matches(filter, name), "{filter} matches {name}");
    }
}

#[test]
fn a_plain_filter_matches_its_own_name_alone() {
    assert_matches("Accounts", &["Accounts"], &["ACCOUNTS", "/Accounts", "Accounts/", "Account"]);
    assert_matches("a//b", &["a//b"], &["a/b", "a/", "a//b/c"]);
}

#[test]
fn hash_matches_the_parent_and_all_below() {
    assert_matches("sport/#", &["sport", "sport/", "sport/tennis/player1"], &["sports", "/sport"]);
    assert_matches("#", &["a", "/", "a/b/c"], &[]);
    assert_matches("a/+/#", &["a/b", "a/", "a/b/c"], &["a"]);
}

#[test]
fn plus_matches_one_level_even_an_empty_one() {
    assert_matches("sport/+", &["sport/", "sport/tennis"], &["sport", "sport/tennis/player1"]);
    assert_matches("+/+", &["/finance", "/"], &["finance"]);
    assert_matches("/+", &["/finance"], &["a/finance"]);
    assert_matches("+", &["finance"], &["/finance"]);
}

#[test]
fn a_leading_wildcard_does_not_match_a_dollar_topic() {
    assert_matches("#", &["a/$SYS", "/$SYS"], &["$SYS", "$SYS/monitor/Clients"]);
    assert_matches("+/monitor/Clients", &[], &["$SYS/monitor/Clients"]);
    assert_matches("$SYS/#", &["$SYS", "$SYS/monitor/Clients"], &[]);
    assert_matches("$SYS/monitor/+", &["$SYS/monitor/Clients", "$SYS/monitor/$x"], &[]);
}
