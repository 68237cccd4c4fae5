//! Asking a broker what it is doing, and telling it what to do.

mod actions;
mod alerts;
mod clients;
mod commands;
mod explain;
mod monitoring;
mod payloads;
mod retained;
mod streams;

use crate::support::*;

const ADMIN: &str = "admin.listen = '127.0.0.1:0'";
const HOSTILE: &str = "<b>\"a/b\" \\ \u{1b}[2J\u{9b}\u{202e}\n";

fn start(settings: &[&str]) -> (Broker, Api) {
    let broker = Broker::with(&[&[ADMIN], settings].concat());
    let api = broker.api();
    (broker, api)
}

fn encoded(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

#[track_caller]
fn get(api: &Api, route: &str) -> Value {
    api.get(&format!("/api/v1/{route}")).expect(200)
}

#[track_caller]
fn act(api: &Api, method: &str, route: &str, body: Value, status: u16) -> Value {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    api.request(method, &format!("/api/v1/{route}"), &body).expect(status)
}

/// One field of each item on every page.
#[track_caller]
fn column(api: &Api, route: &str, list: &str, field: &str) -> Vec<String> {
    let (mut found, mut page) = (Vec::new(), get(api, route));
    loop {
        found.extend(
            page[list]
                .as_array()
                .unwrap()
                .iter()
                .map(|item| item[field].as_str().unwrap().to_owned()),
        );
        let Some(next) = page["next"].as_str() else { return found };
        page = get(api, &format!("{route}&after={}", encoded(next)));
    }
}

#[track_caller]
fn assert_fields(value: &Value, wanted: Value) {
    for (name, field) in wanted.as_object().unwrap() {
        assert_eq!(&value[name], field, "{name} of {value}");
    }
}
