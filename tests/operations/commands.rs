//! `caddis clients`, `retained` and `explain`.

use super::*;

#[test]
fn commands_print_tables_and_json_that_cannot_drive_a_terminal() {
    let (broker, api) = start(&[]);
    let mut client = broker.subscriber(HOSTILE, HOSTILE, QOS_1);
    client.publish(message(HOSTILE, HOSTILE).retained());
    let ask = |arguments: &[&str]| {
        caddis().args(arguments).args(["--admin", &api.address.to_string()]).run().success()
    };

    for (arguments, heading, pointer) in [
        (&["clients"][..], "CLIENT", "/clients/0/client_id"),
        (&["clients", HOSTILE], "FILTER", "/subscriptions/0/filter"),
        (&["retained"], "PAYLOAD", "/messages/0/payload"),
        (&["explain", HOSTILE], "GETS IT", "/receivers/0/client_id"),
    ] {
        let (table, json) = (ask(arguments), ask(&[arguments, &["--json"]].concat()));
        assert_mentions(&table, &[heading, "<b>\"a/b\" \\ \\u{1b}[2J\\u{9b}\\u{202e}\\n"]);
        assert_eq!(
            serde_json::from_str::<Value>(&json).unwrap().pointer(pointer).unwrap(),
            HOSTILE
        );
        assert!((table + &json).is_ascii() && !json.contains('\u{1b}'));
    }
}

#[test]
fn long_list_is_fetched_whole_unless_limited() {
    let (broker, api) = start(&[]);
    broker
        .client(V5, "a")
        .publish_all((0..2500).map(|number| message(&format!("t/{number}"), "x").retained()));
    let ask = |more: &[&str]| {
        caddis()
            .args(["retained", "t/+"])
            .args(more)
            .env("CADDIS_ADMIN", api.address.to_string())
            .run()
            .success()
    };
    assert_eq!(ask(&[]).lines().count(), 2501);
    assert_eq!(ask(&["--limit", "2"]).lines().skip(3).collect::<Vec<_>>(), ["There are more."]);
}

#[test]
fn commands_find_the_token_and_say_what_is_wrong() {
    let file = ConfigFile::new(format!("{ADMIN}\nadmin.token_file = 'token'"));
    file.beside("token", "sesame\n");
    let broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
    let address = broker.api().address.to_string();
    let ask = |arguments: &[&str]| {
        let mut command = caddis();
        command.args(arguments).args(["--admin", &address]);
        command
    };

    assert_mentions(&ask(&["clients"]).run().failure(1), &["--token-file"]);
    assert_eq!(
        ask(&["clients"]).arg("-c").arg(file.path()).run().success(),
        "There are no such clients.\n"
    );
    assert_mentions(
        &ask(&["explain", "a/#"]).env("CADDIS_ADMIN_TOKEN", "sesame").run().failure(2),
        &["topic"],
    );
    broker.stop();
    assert_mentions(&ask(&["clients"]).run().failure(1), &["cannot ask the broker at", "--admin"]);
}
