//! Copies of the store in the engine, which let the log be trimmed.
//!
//! A checkpoint is numbered pieces, and a manifest that is stored last. Each piece has a name of its
//! own, so one that is sent twice does no harm.

use std::time::Duration;

use bytes::{Buf, BufMut};
use tokio::time::sleep;

use super::entry::{check_format, with_hash, without_hash};
use super::{Cache, Engine, FORMAT, Fault, GIVE_UP_AFTER, Volume};
use crate::store::{Dump, Loader, LogPosition, StoreError};

const MANIFEST: &str = "manifest";
/// The manifest of a store that is imported. It is no checkpoint of the log before its entry.
const IMPORTED: &str = "imported";
const KEPT: usize = 2;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub(crate) struct Manifest {
    pub(crate) name: String,
    pub(crate) position: LogPosition,
    pieces: u64,
    pub(crate) bytes: u64,
}

/// Told how many bytes are done, and of how many if that is known.
pub(crate) type Report<'a> = &'a (dyn Fn(u64, Option<u64>) + Sync);

/// Names sort by their position.
fn name_at(position: LogPosition, instance: u64) -> String {
    format!("{:016x}-{:020}-{instance:016x}", position.log_id, position.sequence)
}

fn place_of(name: &str) -> Option<(u64, u64)> {
    let mut parts = name.split('-');
    Some((u64::from_str_radix(parts.next()?, 16).ok()?, parts.next()?.parse().ok()?))
}

/// The names of one log's checkpoints that have this piece, with their sequences, newest first.
async fn list(engine: &impl Engine, log_id: u64, piece: &str) -> Result<Vec<(u64, String)>, Fault> {
    let of_log = |name: String| place_of(&name).filter(|it| it.0 == log_id).map(|it| (it.1, name));
    let mut all: Vec<_> =
        engine.checkpoints_with(piece).await?.into_iter().filter_map(of_log).collect();
    all.sort_unstable_by(|a, b| b.cmp(a));
    Ok(all)
}

pub(super) async fn any_exists(engine: &impl Engine) -> Result<bool, Fault> {
    Ok(!engine.checkpoints_with(MANIFEST).await?.is_empty())
}

pub(super) async fn newest_first(
    engine: &impl Engine,
    log_id: u64,
) -> Result<Vec<(u64, String)>, Fault> {
    list(engine, log_id, MANIFEST).await
}

pub(crate) async fn newest(engine: &impl Engine, log_id: u64) -> Result<Option<Manifest>, Fault> {
    let Some((_, name)) = newest_first(engine, log_id).await?.into_iter().next() else {
        return Ok(None);
    };
    manifest(engine, name, false).await.map(Some)
}

/// A long transfer must not start again because the engine has elected a leader.
async fn retrying<T, F: Future<Output = Result<T, Fault>>>(
    engine: &impl Engine,
    work: impl Fn() -> F,
) -> Result<T, Fault> {
    let began = engine.now();
    loop {
        match work().await {
            Err(Fault::Unavailable(_)) if engine.now().since(began) < GIVE_UP_AFTER => {
                sleep(RETRY_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

async fn put(engine: &impl Engine, name: &str, piece: &str, bytes: Vec<u8>) -> Result<(), Fault> {
    let (bytes, _) = with_hash(format!("{name}.{piece}").as_bytes(), bytes);
    retrying(engine, || engine.put_piece(name, piece, bytes.clone())).await
}

async fn get(engine: &impl Engine, name: &str, piece: &str) -> Result<bytes::Bytes, Fault> {
    let found = retrying(engine, || engine.get_piece(name, piece)).await?;
    let found = found.and_then(|bytes| without_hash(format!("{name}.{piece}").as_bytes(), bytes));
    Ok(found.ok_or_else(|| damaged(name))?.0)
}

fn damaged(name: &str) -> Fault {
    Fault::Broken(format!("the cluster's checkpoint {name} is damaged or missing"))
}

pub(super) async fn manifest(
    engine: &impl Engine,
    name: String,
    is_import: bool,
) -> Result<Manifest, Fault> {
    let mut bytes = get(engine, &name, if is_import { IMPORTED } else { MANIFEST }).await?;
    check_format(bytes.try_get_u8().map_err(|_| damaged(&name))?)?;
    let mut fields = || {
        let (log_id, sequence) = place_of(&name)?;
        let position = LogPosition { log_id, sequence, hash: bytes.try_get_u128().ok()? };
        Some((position, bytes.try_get_u64().ok()?, bytes.try_get_u64().ok()?))
    };
    let (position, pieces, bytes) = fields().ok_or_else(|| damaged(&name))?;
    Ok(Manifest { name, position, pieces, bytes })
}

/// Stores `dump` as the store at `position`, or else as one to import after that.
pub(crate) async fn upload<V: Volume>(
    engine: &impl Engine,
    mut dump: Dump,
    (position, is_import): (LogPosition, bool),
    report: Report<'_>,
) -> Result<Manifest, Fault> {
    let (name, size) = (name_at(position, engine.instance()), engine.chunk_size());
    let (mut pieces, mut bytes) = (0, 0);
    loop {
        let chunk;
        (chunk, dump) = V::run(move || Ok((dump.read(size)?, dump))).await?;
        if chunk.is_empty() {
            break;
        }
        bytes += chunk.len() as u64;
        if let Err(fault) = put(engine, &name, &pieces.to_string(), chunk).await {
            return engine.delete_checkpoint(&name).await.and(Err(fault));
        }
        pieces += 1;
        report(bytes, None);
    }
    let mut out = vec![FORMAT];
    out.put_u128(position.hash);
    [pieces, bytes].into_iter().for_each(|field| out.put_u64(field));
    put(engine, &name, if is_import { IMPORTED } else { MANIFEST }, out).await?;
    Ok(Manifest { name, position, pieces, bytes })
}

/// Makes a checkpoint the cache, as of `at`.
pub(super) async fn download<V: Volume>(
    engine: &impl Engine,
    manifest: &Manifest,
    (cache, at): (&mut Cache<V>, LogPosition),
    report: Report<'_>,
) -> Result<(), Fault> {
    let blamed = |error| match error {
        StoreError::Damaged(_) => damaged(&manifest.name),
        other => other.into(),
    };
    let volume = cache.volume.clone();
    let start = move || volume.new_file().and_then(|file| Ok((Loader::new(file.clone())?, file)));
    let ((mut loader, file), mut done) = (V::run(start).await?, 0);
    for piece in 0..manifest.pieces {
        let chunk = get(engine, &manifest.name, &piece.to_string()).await?;
        done += chunk.len() as u64;
        loader = V::run(move || loader.write(&chunk).map(|()| loader)).await.map_err(blamed)?;
        report(done, Some(manifest.bytes));
    }
    V::run(move || loader.finish()).await.map_err(blamed)?;
    cache.replace(file, at).await.map_err(blamed)
}

/// Stores one, and then deletes all but two and the entries before those. Gives its size.
pub(crate) async fn save<V: Volume>(
    engine: &impl Engine,
    dump: Dump,
    at: LogPosition,
) -> Result<u64, Fault> {
    let newest = newest_first(engine, at.log_id).await?.into_iter().next();
    // A failed upload deletes its name, which must not be that of a whole one.
    if newest.is_some_and(|(_, name)| name == name_at(at, engine.instance())) || at.sequence == 0 {
        return Ok(0);
    }
    let manifest = upload::<V>(engine, dump, (at, false), &|_, _| {}).await?;
    keep_newest(engine, at.log_id, KEPT).await.map(|()| manifest.bytes)
}

/// For an engine that is full.
pub(super) async fn make_room(engine: &impl Engine, log_id: u64) -> Result<(), Fault> {
    keep_newest(engine, log_id, 1).await
}

/// Any node may do this at any time, since it only removes what a whole checkpoint has replaced.
async fn keep_newest(engine: &impl Engine, log_id: u64, count: usize) -> Result<(), Fault> {
    let whole = newest_first(engine, log_id).await?;
    let Some(&(oldest, _)) = whole.get(count - 1) else { return Ok(()) };
    // The entry at a checkpoint stays, so that a node can check that the two belong together.
    engine.trim(oldest).await?;
    for (sequence, name) in list(engine, log_id, "0").await? {
        if sequence < oldest {
            engine.delete_checkpoint(&name).await?;
        }
    }
    Ok(())
}
