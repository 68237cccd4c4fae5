//! The migration from format 1, with the power cut or the disk full at each of its writes.

use fastrand::Rng;
use redb::{ReadableDatabase, TableDefinition};

use super::disk::Disk;
use crate::message::Budget;
use crate::store::{Read, Wanted};
use crate::store::{ReadLimit, Restored, Store, StoreError};

fn released_store() -> Disk {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/storage/format-1-full.redb");
    Disk::holding(std::fs::read(path).unwrap())
}

/// All that the store holds, once it has been migrated.
fn contents(disk: &Disk) -> Result<Vec<String>, StoreError> {
    let store = Store::open(disk.opener(), &Budget::new(1 << 30), |_, _| {})?;
    let (mut lines, mut reads) = (Vec::new(), Vec::new());
    store.restore(&mut |restored| match restored {
        Restored::Retained(message) => {
            lines.push(format!("{:?} {:?}", message.tail(true), message.envelope()))
        }
        Restored::Session(it) => lines.push(format!(
            "{} {:?} {} {:?} {:?}",
            it.row.client_id,
            it.row.will,
            it.subscriptions.len(),
            it.replays,
            it.consumer_state
        )),
        Restored::Peer(..) | Restored::Deletion(..) => panic!("a single broker has no partitions"),
        Restored::Queue(key, row) => {
            lines.push(format!("{row:?}"));
            reads.push(Read { key, wanted: Wanted::Backlog(0..row.position.end, usize::MAX) });
        }
    })?;
    for read in reads {
        let limit = ReadLimit { bytes: usize::MAX, largest: usize::MAX };
        let entries = store.read(&read, limit)?.ok().unwrap().entries;
        lines.extend(entries.iter().map(|(at, it)| format!("{at} {:?}", it.message.tail(true))));
    }
    Ok(lines)
}

fn format_of(disk: &Disk) -> u64 {
    let copy = Disk::holding(disk.0.lock().cached.clone());
    let database = redb::Builder::new().create_with_backend(copy).unwrap();
    let meta = database.begin_read().unwrap().open_table(TableDefinition::<&str, u64>::new("meta"));
    redb::ReadableTable::get(&meta.unwrap(), "format").unwrap().unwrap().value()
}

#[test]
fn power_cut_or_full_disk_during_the_migration_loses_nothing() {
    let undisturbed = released_store();
    let expected = contents(&undisturbed).unwrap();
    let writes = undisturbed.0.lock().operations;
    let rounds = super::crashes::cuts().div_ceil(10 * writes);
    let mut formats = Vec::new();

    for (round, at) in (0..rounds).flat_map(|round| (0..writes).map(move |at| (round, at))) {
        let (cut, full) = (released_store(), released_store());
        (cut.0.lock().power_left, full.0.lock().hiccup_in) = (Some(at), Some(at));
        drop([contents(&cut), contents(&full)]);

        let mut random = Rng::with_seed((round * writes + at) as u64);
        for disk in [cut.after_power_cut(&mut random), Disk::holding(full.0.lock().cached.clone())]
        {
            formats.push(format_of(&disk));
            assert!(contents(&disk).unwrap() == expected, "write {at} in round {round}");
        }
    }
    assert!(formats.contains(&1) && formats.contains(&2) && expected.len() > 100);
}

#[test]
fn newer_file_format_is_not_taken_for_damage() {
    let disk = Disk::with_empty_store();
    // The version is the first byte of each of redb's two commit slots.
    [64, 192].into_iter().for_each(|at| disk.0.lock().cached[at] += 1);

    assert!(matches!(contents(&disk), Err(StoreError::NewerFile)));
}
