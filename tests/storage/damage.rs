//! A store that is not sound is never changed, and never replaced without a word.

use super::*;

const SET_ASIDE: &str = "storage.on_damage = 'set-aside'";
const MARK: &[u8] = b"a payload that can be found in the file";

/// The store that `end` leaves, whose last change is a retained `MARK`.
fn sound_store(end: impl FnOnce(Broker)) -> Vec<u8> {
    let data = DataDir::new();
    let broker = data.start();
    queue_orders(&broker, 200);
    broker.client(V5, "marker").publish(message("mark", MARK).qos(QOS_1).retained());
    end(broker);
    data.bytes()
}

fn closed_store() -> Vec<u8> {
    sound_store(|broker| drop(broker.stop()))
}

/// Flips a bit in every copy of `text`.
fn spoil(store: &[u8], text: &[u8]) -> Vec<u8> {
    let mut spoilt = store.to_vec();
    for (at, _) in store.windows(text.len()).enumerate().filter(|(_, found)| *found == text) {
        spoilt[at] ^= 1;
    }
    assert!(spoilt != store, "the text is not in the store");
    spoilt
}

#[track_caller]
fn expect_refusal(damaged: &[u8]) {
    let data = DataDir::holding(damaged);
    let mut process = Process::spawn(&mut data.command());
    process.stderr.wait_for(&["caddis.redb"]);
    let error = process.finish().failure(1);
    assert_mentions(&error, &[data.store().to_str().unwrap(), "damaged", "backup", "set-aside"]);
    assert!(!error.contains("panicked"), "{error}");
    assert!(data.bytes() == damaged, "the file has been changed");
}

#[test]
fn truncated_store_is_refused_and_left_alone() {
    for store in [closed_store(), sound_store(Broker::kill)] {
        let last_used = store.iter().rposition(|byte| *byte != 0).unwrap();
        for length in [0, 1, 100, 4 * KIB, last_used / 2, last_used] {
            expect_refusal(&store[..length]);
        }
    }
}

#[test]
fn zeroed_store_is_refused_and_left_alone() {
    for store in [closed_store(), sound_store(Broker::kill)] {
        for zeroed in [0..store.len(), 0..512, 4 * KIB..store.len()] {
            let mut store = store.clone();
            store[zeroed].fill(0);
            expect_refusal(&store);
        }
    }
}

#[test]
fn file_of_another_kind_is_refused_and_left_alone() {
    expect_refusal(b"persistence true\n");
    expect_refusal(&noise(1, 64 * KIB));
}

#[test]
fn one_wrong_bit_in_a_message_is_refused_and_left_alone() {
    let store = closed_store();
    expect_refusal(&spoil(&store, MARK));
    expect_refusal(&spoil(&store, &order(123).payload));
}

/// It cannot be told from a commit that the kill interrupted.
#[test]
fn damage_to_just_the_last_commit_before_a_kill_gives_the_commit_before() {
    let data = DataDir::holding(&spoil(&sound_store(Broker::kill), MARK));
    let broker = data.start();
    expect_orders(&broker, 200);
    broker.subscriber("reader", "mark", QOS_0).expect_nothing();
}

#[test]
fn set_aside_keeps_each_damaged_store_and_starts_empty() {
    let damaged = [spoil(&closed_store(), MARK), Vec::new(), noise(1, KIB)];
    let data = DataDir::new();
    let aside = |index: usize| data.path().join(format!("caddis.redb.damaged-{}", index + 1));
    for (index, store) in damaged.iter().enumerate() {
        fs::write(data.store(), store).unwrap();
        let broker = data.start_with(&[SET_ASIDE]);
        broker.wait_for_log(&["ERROR", "damaged", aside(index).to_str().unwrap()]);
        assert!(!broker.accept(connect(V5, "archive").persistent()).connack.session_present);
        queue_orders(&broker, 3);
    }

    expect_orders(&data.start_with(&[SET_ASIDE]), 3);
    for (index, store) in damaged.iter().enumerate() {
        assert!(fs::read(aside(index)).unwrap() == *store);
    }
    assert!(!aside(damaged.len()).exists());
}

#[test]
fn store_with_a_newer_file_format_is_never_set_aside() {
    let mut newer = closed_store();
    // The version is the first byte of each of redb's two commit slots.
    [64, 192].into_iter().for_each(|at| newer[at] += 1);
    let data = DataDir::holding(&newer);

    let error = data.command().env("CADDIS_STORAGE__ON_DAMAGE", "set-aside").run().failure(1);

    assert_mentions(&error, &["newer format", "Run the newer version"]);
    assert!(data.bytes() == newer);
}
