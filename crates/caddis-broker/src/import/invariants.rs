//! What must hold for any file that is given as a mosquitto.db. libFuzzer and a seeded test both drive it.

use std::sync::Arc;

use redb::StorageBackend;
use redb::backends::InMemoryBackend;

use super::mosquitto_db::Database;
use super::{BUDGET, selection, writer};
use crate::message::Budget;
use crate::store::{Moment, Restored, Store};

const NOW: u64 = 1_700_000_000;

/// Panics unless the file is refused in plain text, or gives a store that holds what the import counted.
#[cfg_attr(not(fuzzing), expect(unreachable_pub))]
pub fn check_mosquitto_db(file: &[u8]) {
    let mut database = match Database::parse(file) {
        Ok(database) => database,
        Err(problem) => return assert!(!problem.contains(char::is_control), "{problem:?}"),
    };
    let imported = selection::select(&mut database, &[], NOW);
    let (backend, budget): (Arc<dyn StorageBackend>, _) =
        (Arc::new(InMemoryBackend::new()), Budget::new(BUDGET));
    let mut found = [0; 3];
    let outcome = Store::create(backend.clone()).and_then(|()| {
        let store = Store::open(Box::new(move || backend.clone()), &budget, |_, _| {})?;
        let now = Moment { unix_micros: NOW * 1_000_000, ..Moment::default() };
        writer::write(&database, &[], now, &store, &budget)?;
        store.restore(&mut |restored| match restored {
            Restored::Retained(_) => found[0] += 1,
            Restored::Session(_) => found[1] += 1,
            Restored::Peer(..) | Restored::Deletion(..) => {
                unreachable!("an import has no partitions")
            }
            Restored::Queue(_, row) => {
                found[2] += row.position.len
                    + row.flights.iter().filter(|it| it.qos.is_some()).count() as u64;
            }
        })
    });
    assert_eq!(outcome.map_err(|error| error.to_string()), Ok(()));
    assert_eq!(found, [imported.retained, imported.sessions, imported.queued]);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One of each chunk, as a 32-bit x86 machine pads them.
    const SAMPLE: &[u8] = b"\0\xB5\0mosquitto db\0\0\0\0\0\0\0\x06\
        \0\0\0\x01\0\0\0\x0c\x01\0\0\0\0\0\0\0\x01\x08\0\0\
        \0\0\0\x02\0\0\0\x26\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01\0\x01\0\x01\0\0\0\x01\0\0\x02\x01ptx\x02\x01\x01\
        \0\0\0\x06\0\0\0\x16\0\0\0\0\0\0\0\0\xff\xff\xff\xff\0\0\0\x01\0\0\0\x01su\
        \0\0\0\x03\0\0\0\x11\x01\0\0\0\0\0\0\0\0\x01\0\x01\x02\x07\0\0s\
        \0\0\0\x03\0\0\0\x14\x01\0\0\0\0\0\0\0\0\x02\0\x01\x02\x05\0\x01s\x02\x0b\x07\
        \0\0\0\x05\0\0\0\x0e\0\0\0\x07\0\x01\0\x01\x01\0\0\0s#\
        \0\0\0\x04\0\0\0\x08\x01\0\0\0\0\0\0\0";

    #[test]
    fn damaged_file_is_refused_or_gives_a_whole_store() {
        let imported = selection::select(&mut Database::parse(SAMPLE).unwrap(), &[], NOW);
        assert_eq!(
            [imported.retained, imported.sessions, imported.subscriptions, imported.queued],
            [1, 1, 1, 2]
        );
        for seed in 0..1000 {
            let (mut random, mut file) = (fastrand::Rng::with_seed(seed), SAMPLE.to_vec());
            for _ in 0..random.usize(1..3) {
                let at = random.usize(..file.len());
                match random.u8(..8) {
                    0 => file.truncate(at + 1),
                    1..4 => file[at] = random.u8(..),
                    _ => file[at] = random.u8(..12),
                }
            }
            let outcome = std::panic::catch_unwind(|| check_mosquitto_db(&file));
            assert!(outcome.is_ok(), "with seed {seed}");
        }
    }
}
