//! The lasting state that the first store of format 1 lacks, as release 0.1.0 left it when killed.
//!
//! Each `leave_` function makes some state, and its `expect_` twin finds it by behaviour alone.
//! The file never changes, so neither may what they do. It was made with:
//!
//! ```sh
//! CADDIS_TEST_BINARY=/usr/bin/caddis CADDIS_TEST_KEEP_STORE=$PWD/tests/storage/format-1-full.redb \
//!     cargo test --test black_box golden_full
//! ```

mod bridges;
mod queues;
mod sessions;

use std::env;
use std::io::Write;

use super::golden::{AGES, back, lasting, leave_subscribed};
use super::*;
use bridges::FarBrokers;

const RELEASED: &[u8] = include_bytes!("../format-1-full.redb");

const ACCESS: &str = "auth.allow_anonymous = true\n\
    users = [{name = 'ada', password = 'ada-pw'}, {name = 'bob', password = 'bob-pw'}]";

#[test]
fn released_store_opens_whole() {
    expect_everything(&DataDir::holding(RELEASED));
}

/// Whatever a later version does to the store as it opens it must itself be saved whole.
#[test]
fn released_store_is_whole_after_this_version_has_had_it() {
    let data = DataDir::holding(RELEASED);
    let far = FarBrokers::new();
    let broker = start(&data, &far);
    save(&broker);
    broker.kill();
    start(&data, &far).stop();
    expect_everything(&data);
}

#[test]
fn backup_of_the_released_store_opens_whole() {
    let (data, far) = (DataDir::holding(RELEASED), FarBrokers::new());
    let backup = start(&data, &far).api().download("/api/v1/backup");
    expect_everything(&DataDir::holding(&backup));
}

#[test]
fn released_bridges_outlast_a_start_without_their_settings() {
    let data = DataDir::holding(RELEASED);
    let broker = data.start_with(&[ACCESS]);
    broker.api().get("/api/v1/clients/$bridge%2Fpaired").expect(200);
    save(&broker);
    broker.kill();
    expect_everything(&data);
}

#[test]
fn store_made_by_this_version_opens_whole() {
    let store = converse().bytes();
    expect_everything(&DataDir::holding(&store));
    if let Some(path) = env::var_os("CADDIS_TEST_KEEP_STORE") {
        fs::File::create_new(path).unwrap().write_all(&store).unwrap();
    }
}

fn converse() -> DataDir {
    let data = DataDir::new();
    // A name is only claimed while there are no users to check it against.
    let broker = data.start();
    sessions::leave_claimed_user(&broker);
    broker.kill();

    let far = FarBrokers::new();
    let broker = start(&data, &far);
    let mut connected = bridges::leave_bridges(&broker, &far);
    sessions::leave_proven_user(&broker);
    sessions::leave_retained(&broker);
    connected.push(sessions::leave_replay(&broker));
    connected.push(queues::leave_backlog(&broker));
    connected.push(queues::leave_shared_body(&broker));
    connected.extend(queues::leave_group(&broker));
    queues::leave_terms(&broker);
    sessions::leave_deadlines(&broker);
    save(&broker);
    broker.kill();
    data
}

fn expect_everything(data: &DataDir) {
    let far = FarBrokers::new();
    let broker = start(data, &far);
    // These two come first: a link does not wait for ever, and a number that is given twice
    // shows only while its first owner is still there.
    bridges::expect_bridges(&broker, &far);
    queues::add_newcomers(&broker);

    sessions::expect_users(&broker);
    sessions::expect_retained(&broker);
    sessions::expect_replay(&broker);
    queues::expect_backlog(&broker);
    queues::expect_shared_body(&broker);
    queues::expect_group(&broker);
    queues::expect_terms(&broker);
    sessions::expect_deadlines(&broker);
    queues::expect_newcomers(&broker);
}

#[track_caller]
fn start(data: &DataDir, far: &FarBrokers) -> Broker {
    data.start_with(&[ACCESS, &far.settings()])
}

#[track_caller]
fn publish(broker: &Broker, message: Publish) {
    broker.client(V5, "source").publish(message);
}

/// Returns once all that the broker has handled so far is on disk.
#[track_caller]
fn save(broker: &Broker) {
    publish(broker, message("notes/saved", "yes").qos(QOS_1).retained());
}

/// Keeps numbers that the broker chose, such as packet ids, in the store itself.
#[track_caller]
fn note(broker: &Broker, name: &str, numbers: impl IntoIterator<Item = impl Into<usize>>) {
    let text = Value::from_iter(numbers.into_iter().map(Into::<usize>::into)).to_string();
    publish(broker, message(&format!("notes/{name}"), text).qos(QOS_1).retained());
}

#[track_caller]
fn noted(broker: &Broker, name: &str) -> Vec<u16> {
    let note = broker.subscriber("", &format!("notes/{name}"), QOS_0).receive();
    serde_json::from_slice(&note.payload).unwrap()
}

/// A persistent client that takes `window` messages at a time.
#[track_caller]
fn narrow(broker: &Broker, client_id: &str, window: u16) -> Client {
    broker.accept(lasting(V5, client_id).with(Property::ReceiveMaximum(window)))
}
