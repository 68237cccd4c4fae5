//! Making a store from what another broker has saved.

#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod mosquitto_db;
mod selection;
mod writer;

use std::io::{self, Read};
use std::path::Path;

use caddis_codec::wire::Quoted;

use crate::config::Bridge;
use crate::message::{Budget, unix_micros};
use crate::store::{Directory, Moment, StoreError};
use mosquitto_db::Database;

/// Only the sizes of the store's cache and of its steps follow from it.
const BUDGET: usize = 256 << 20;

/// What an import has done.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct Imported {
    pub retained: u64,
    pub sessions: u64,
    pub subscriptions: u64,
    pub queued: u64,
    /// What was left out, or needs attention.
    pub notes: Vec<String>,
}

/// Makes the store of `data_dir`, which must have none. On an error it still has none.
/// `local_ids` has the name and the `local_clientid` of each bridge that had one.
#[doc(hidden)]
pub fn import_mosquitto_db(
    file: &Path,
    data_dir: &Path,
    bridges: &[Bridge],
    local_ids: &[(String, String)],
) -> Result<Imported, String> {
    let renamings = local_ids.iter().map(|(name, id)| {
        let bridge = bridges.iter().find(|bridge| bridge.name == *name);
        let bridge =
            bridge.ok_or_else(|| format!("the settings have no bridge {}", Quoted(name)))?;
        Ok((id, selection::usual_id(bridge)))
    });
    let renamings: Vec<_> = renamings.collect::<Result<_, String>>()?;
    let bytes =
        read(file).map_err(|error| format!("{} cannot be read: {error}", file.display()))?;
    let mut database =
        Database::parse(&bytes).map_err(|problem| format!("{} {problem}", file.display()))?;
    for (id, usual) in &renamings {
        let index = database.sessions.iter().position(|session| session.client_id == *id);
        let index =
            index.ok_or_else(|| format!("{} has no session {}", file.display(), Quoted(id)))?;
        database.sessions[index].client_id = usual;
        // Of two sessions for one bridge, the first is kept.
        database.sessions.swap(0, index);
    }
    let now = Moment { unix_micros: unix_micros(), ..Moment::default() };
    let imported = selection::select(&mut database, bridges, now.unix_micros / 1_000_000);

    let store_file = Directory::store_file(data_dir);
    let check_vacant = || match store_file.symlink_metadata() {
        Ok(_) => Err(format!(
            "{} is there already; stop Caddis and move that away, or choose another directory",
            store_file.display()
        )),
        Err(_) => Ok(()),
    };
    let failed =
        |error: StoreError| format!("cannot make a store in {}: {error}", data_dir.display());
    check_vacant()?;
    let (directory, budget) = (Directory::lock(data_dir).map_err(failed)?, Budget::new(BUDGET));
    check_vacant()?;
    let fill = |store: &_| writer::write(&database, bridges, now, store, &budget);
    directory.create_store(&budget, fill).map_err(failed)?;
    Ok(imported)
}

/// A device or a pipe might never end.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let metadata = std::fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(metadata.len().try_into().unwrap_or(usize::MAX))?;
    std::fs::File::open(path)?.take(metadata.len()).read_to_end(&mut bytes)?;
    Ok(bytes)
}
