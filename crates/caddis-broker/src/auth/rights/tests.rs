use std::fs;

use super::*;

fn load(acl: &str) -> Result<Arc<Rules>, String> {
    let directory = tempfile::tempdir().unwrap();
    let mut config = Config::default();
    fs::write(config.auth.acl_file.insert(directory.path().join("acl")), acl).unwrap();
    Rules::load(&config, false, |_| false)
        .map(|rules| Arc::new(rules.unwrap()))
        .map_err(|error| error.to_string())
}

fn rights(rules: &Arc<Rules>, user: &str, client_id: &str) -> Rights {
    let identity =
        if user.is_empty() { Identity::Anonymous } else { Identity::Proven(user.into()) };
    rules.rights(&identity, &client_id.into()).unwrap()
}

#[test]
fn names_cannot_widen_a_grant_nor_escape_a_deny() {
    let rules =
        load("pattern own/%c/#\npattern read %u/#\npattern shared/#\npattern deny shared/%c")
            .unwrap();
    assert_eq!(rights(&rules, "u", "a").check_write("own/a/b/c"), Ok(()));
    for (user, id, topic) in [
        ("u", "+", "own/a"),
        ("u", "#", "own/a"),
        ("u", "a/b", "own/a/b"),
        ("u", "a/b", "shared/a/b"),
        ("u", "+", "shared/b"),
        ("+", "a", "x/y"),
        ("x/y", "a", "x/y"),
        ("$SYS", "a", "$SYS/broker"),
        ("", "a", "/x"),
    ] {
        let rights = rights(&rules, user, id);
        assert!(
            rights.check_read(topic).is_err() && rights.check_filter(topic).is_err(),
            "{user} {id}"
        );
    }
}

#[test]
fn denial_names_its_rule() {
    let hub = rights(&load("# c\nuser hub\ntopic #\ntopic deny alarm/+").unwrap(), "hub", "a");
    for denial in [hub.check_write("alarm/codes"), hub.check_filter("$share/g/alarm/+")] {
        assert_eq!(
            denial.unwrap_err().to_string(),
            "the rule \"topic deny alarm/+\" at acl:4 denies it"
        );
    }
    assert_eq!(hub.check_read("$SYS/x"), Err(Denial::NoRule));
}

#[test]
fn wrong_lines_are_refused_with_their_number() {
    for line in [
        "topic",
        "user ",
        "topic raed a",
        "topic read a/#/b",
        "hub:$7$secret",
        &format!("topic {}", "/".repeat(200)),
    ] {
        let error = load(&format!("\n{line}")).err().unwrap();
        assert!(error.contains("acl:2: ") && !error.contains("secret"), "{error}");
    }
}

/// Every topic of up to four levels. No rule spells out `z`.
fn all_topics() -> Vec<String> {
    let mut topics: Vec<String> = ["a", "b", "z", "$s"].map(str::to_owned).into();
    for index in 0..4 + 12 + 36 {
        topics.extend(["a", "b", "z"].map(|level| format!("{}/{level}", topics[index])));
    }
    topics
}

#[test]
fn engine_agrees_with_a_plain_reading_of_the_rules() {
    let topics = all_topics();
    for seed in 0..400 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut filter = |words: &[&str]| {
            let mut levels: Vec<&str> =
                (0..random.usize(1..4)).map(|_| words[random.usize(..words.len())]).collect();
            match random.u8(..8) {
                0..=2 => *levels.last_mut().unwrap() = "#",
                3 => levels[0] = "$s",
                _ => {}
            }
            (levels.join("/"), random.usize(..6))
        };
        // The last number is the rule's kind: own or a pattern, and deny, read or write.
        let lines: Vec<(String, usize)> =
            (0..1 + seed % 8).map(|_| filter(&["a", "b", "+", "%u", "%c"])).collect();
        let text = |(filter, kind): &(String, usize)| {
            format!(
                "{} {} {filter}\n",
                ["topic", "pattern"][kind / 3],
                ["deny", "read", "write"][kind % 3]
            )
        };
        let acl = format!("user a\n{}", lines.iter().map(text).collect::<String>());
        let rights = rights(&load(&acl).unwrap(), "a", "b");

        let allows = |topic: &str, wanted: usize| {
            let matching = lines.iter().filter(|(filter, kind)| {
                let filled = if *kind < 3 {
                    filter.clone()
                } else {
                    filter.replace("%u", "a").replace("%c", "b")
                };
                (kind % 3 == 0 || kind % 3 == wanted) && topic::matches(&filled, topic)
            });
            matching.map(|(_, kind)| kind).min().is_some_and(|kind| kind % 3 != 0)
        };
        for topic in &topics {
            let found = (rights.check_read(topic).is_ok(), rights.check_write(topic).is_ok());
            assert_eq!(found, (allows(topic, 1), allows(topic, 2)), "{topic} under\n{acl}");
        }
        if lines.iter().any(|(filter, kind)| *kind < 3 && filter.contains('%')) {
            continue;
        }
        for _ in 0..30 {
            let (wanted, _) = filter(&["a", "b", "z", "+"]);
            let can_deliver =
                topics.iter().any(|topic| topic::matches(&wanted, topic) && allows(topic, 1));
            assert_eq!(rights.check_filter(&wanted).is_ok(), can_deliver, "{wanted} under\n{acl}");
        }
    }
}
