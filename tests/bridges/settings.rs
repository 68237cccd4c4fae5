//! `[[bridges]]` in a file.

use super::*;

const FAR: &str = "mqtt://127.0.0.1:1";

fn check(text: &str) -> Outcome {
    let file = ConfigFile::new(text);
    caddis().args(["check", "-c"]).arg(file.path()).run()
}

#[test]
fn check_prints_a_bridge_without_its_secrets_in_a_form_that_reads_back() {
    let login =
        "username = 'site'\npassword = 'secret'\nfallback_urls = ['ws://127.0.0.1:1/?secret']";
    let printed = check(&bridge(FAR, &[login, BOTH])).success();
    assert!(!printed.contains("\"secret") && !printed.contains("?secret"), "{printed}");
    assert_mentions(&check(&printed).success(), &["name = \"up\"", "direction = \"both\""]);
}

#[test]
fn wrong_settings_are_explained_with_their_line() {
    let topic = |lines: &str| bridge(FAR, &[&format!("[[bridges.topics]]\n{lines}")]);
    for (text, words) in [
        (bridge(FAR, &[]), ":1: the bridge \"up\" has no [[bridges.topics]]"),
        (
            topic("filter = 'a'\ndirecton = 'in'"),
            ":9: unknown key \"directon\" in [[bridges.topics]]; the nearest valid key is \"direction\"",
        ),
        (topic("filter = 'a'\nqos = 3"), ":9: bridges.topics.qos must be 0, 1 or 2"),
        (topic("qos = 1"), ":7: this [[bridges.topics]] table has no filter"),
        (
            topic("filter = '#'\nremote_prefix = 'site'"),
            "remote_prefix and filter together are not valid",
        ),
        (topic("filter = 'a'\nlocal_prefix = '+/'"), "cannot hold a wildcard"),
        (bridge("mqtt://site:secret@host", &[OUT]), ":2: bridges.url cannot hold a login"),
        (bridge(FAR, &["fallback_urls = 'ws://h/?secret'", OUT]), "must be a list of URLs"),
        (
            format!("mqtt.wildcard_subscriptions = false\n{}", bridge(FAR, &[OUT])),
            "cannot subscribe",
        ),
        (bridge("host:1883", &[OUT]), "must be a URL"),
        (bridge(FAR, &["password = 'secret'", OUT]), "no username"),
        (bridge(FAR, &["ca = 'ca.pem'", OUT]), "is not encrypted"),
        (bridge("mqtts://127.0.0.1:1", &["ca = 'ca.pem'", OUT]), "ca.pem: cannot be read"),
        (
            [bridge(FAR, &[OUT]), bridge(FAR, &[OUT])].join("\n"),
            ":8: two [[bridges]] tables have the name \"up\"",
        ),
    ] {
        let complaint = check(&text).failure(2);
        assert_mentions(&complaint, &[words]);
        assert!(!complaint.contains("secret"), "{complaint}");
    }
}
