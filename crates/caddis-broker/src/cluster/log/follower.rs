//! Reading the log into a node's cache, and checking every link of it on the way.

use std::pin::pin;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::checkpoint::{self, Report};
use super::entry::Entry;
use super::{Appends, Body, Bounds, Cache, Engine, Fault, Volume, Writer};
use crate::store::{LogPosition, Record};

const READS_AT_ONCE: usize = 16;
/// The cache is written after this many bytes or entries.
const BATCH_BYTES: usize = 1024 * 1024;
const BATCH_ENTRIES: usize = 1024;

/// What the last entry says of the owner.
#[derive(Clone, Copy)]
pub(crate) struct Lease {
    pub(crate) epoch: u64,
    pub(crate) owner: u64,
    pub(crate) is_released: bool,
}

impl Lease {
    fn of(entry: &Entry) -> Self {
        Self { epoch: entry.epoch, owner: entry.writer, is_released: entry.body == Body::Release }
    }
}

/// After a fault of the cache it must be made anew.
pub(crate) struct Follower<'a, 'c, E, V> {
    pub(super) engine: &'a E,
    cache: &'c mut Cache<V>,
    /// The last entry read. The cache lacks those of an unfinished record.
    tip: LogPosition,
    /// Nothing until the entry at the tip has been seen in the log.
    lease: Option<Lease>,
    unfinished: Vec<u8>,
    /// Where the log ended when it was last asked.
    end: u64,
}

impl<'a, 'c, E: Engine, V: Volume> Follower<'a, 'c, E, V> {
    pub(crate) async fn new(engine: &'a E, cache: &'c mut Cache<V>) -> Result<Self, Fault> {
        let tip = cache.position().await?;
        Ok(Self { engine, cache, tip, lease: None, unfinished: Vec::new(), end: 0 })
    }

    pub(crate) fn tip(&self) -> LogPosition {
        self.tip
    }

    pub(crate) fn lease(&self) -> Option<Lease> {
        self.lease
    }

    pub(crate) fn cache(&self) -> &Cache<V> {
        self.cache
    }

    /// Reads up to where the log ended when this was called. `loading` hears of checkpoints, and
    /// `reading` of entries.
    pub(crate) async fn catch_up(
        &mut self,
        loading: Report<'_>,
        reading: Report<'_>,
    ) -> Result<(), Fault> {
        loop {
            let bounds = self.engine.bounds().await?;
            self.end = bounds.last;
            match self.read_to_end(bounds, loading, reading).await {
                // What it was reading may just have been trimmed.
                Err(Fault::Broken(_))
                    if self.engine.bounds().await?.first > bounds.first.max(1) => {}
                outcome => return outcome,
            }
        }
    }

    async fn read_to_end(
        &mut self,
        Bounds { first, last, .. }: Bounds,
        loading: Report<'_>,
        reading: Report<'_>,
    ) -> Result<(), Fault> {
        if self.tip.sequence > last {
            return Err(Fault::Broken(format!(
                "the cluster's log ends at entry {last}, but this node has read {} entries, so the log has been lost or replaced",
                self.tip.sequence
            )));
        } else if self.tip.sequence.max(1) < first {
            self.load_checkpoint(first, loading).await?;
        }
        if self.lease.is_none() && self.tip.sequence > 0 {
            let (entry, position) = read(self.engine, self.tip.sequence).await?;
            self.lease = Some(Lease::of(&entry)).filter(|_| position == self.tip);
            self.lease.ok_or_else(|| foreign(position.sequence))?;
        }
        while self.tip.sequence < last {
            self.read_batch(loading).await?;
            reading(self.tip.sequence, Some(last));
        }
        Ok(())
    }

    /// The log has been trimmed past the tip.
    async fn load_checkpoint(&mut self, first: u64, report: Report<'_>) -> Result<(), Fault> {
        let log_id = read(self.engine, first).await?.1.log_id;
        if self.tip.sequence > 0 && self.tip.log_id != log_id {
            return Err(foreign(first));
        }
        let mut fault = Fault::Broken(format!(
            "the cluster's log starts at entry {first}, and no checkpoint has what came before"
        ));
        let all = checkpoint::newest_first(self.engine, log_id).await?;
        for (_, name) in all.into_iter().filter(|(sequence, _)| *sequence >= first) {
            let load = async {
                let manifest = checkpoint::manifest(self.engine, name, false).await?;
                let at = manifest.position;
                checkpoint::download(self.engine, &manifest, (self.cache, at), report)
                    .await
                    .map(|()| at)
            };
            match load.await {
                Ok(at) => {
                    (self.tip, self.lease, self.unfinished) = (at, None, Vec::new());
                    return Ok(());
                }
                Err(broken @ Fault::Broken(_)) => fault = broken,
                Err(other) => return Err(other),
            }
        }
        Err(fault)
    }

    async fn read_batch(&mut self, report: Report<'_>) -> Result<(), Fault> {
        let (engine, mut records, mut settled, mut size) = (self.engine, Vec::new(), None, 0);
        let wanted = stream::iter(self.tip.sequence + 1..=self.end).take(BATCH_ENTRIES);
        let mut entries =
            pin!(wanted.map(|sequence| read(engine, sequence)).buffered(READS_AT_ONCE));
        while let Some(next) = entries.next().await {
            let step = async {
                let (entry, position) = self.linked(next?)?;
                match &entry.body {
                    Body::Chunk { bytes, is_last } => {
                        size += bytes.len();
                        records.extend(self.add_chunk(bytes, *is_last)?);
                    }
                    Body::Import(name) => {
                        let manifest = checkpoint::manifest(engine, name.clone(), true).await?;
                        checkpoint::download(engine, &manifest, (self.cache, position), report)
                            .await?;
                        records.clear();
                    }
                    Body::Claim => self.unfinished = Vec::new(),
                    Body::Heartbeat | Body::Release => {}
                }
                (self.tip, self.lease) = (position, Some(Lease::of(&entry)));
                settled = self.unfinished.is_empty().then_some(position).or(settled);
                Ok::<_, Fault>(())
            };
            let outcome = step.await;
            if outcome.is_err() || size >= BATCH_BYTES {
                self.save(std::mem::take(&mut records), settled.take()).await?;
                size = 0;
            }
            outcome?;
        }
        self.save(records, settled).await
    }

    fn linked(&self, (entry, at): (Entry, LogPosition)) -> Result<(Entry, LogPosition), Fault> {
        if entry.previous == self.tip || at.sequence == 1 {
            return Ok((entry, at));
        }
        let sequence = at.sequence;
        Err(Fault::Broken(format!(
            "entry {sequence} of the cluster's log does not follow the one before it"
        )))
    }

    fn add_chunk(&mut self, bytes: &Bytes, is_last: bool) -> Result<Option<Record>, Fault> {
        let unreadable =
            |error| Fault::Broken(format!("a record in the cluster's log cannot be read: {error}"));
        if !is_last {
            self.unfinished.extend_from_slice(bytes);
            return Ok(None);
        }
        let whole = if self.unfinished.is_empty() {
            bytes.clone()
        } else {
            [&self.unfinished, &**bytes].concat().into()
        };
        let record = Record::decode(whole).map_err(unreadable)?;
        self.unfinished = Vec::new();
        Ok(Some(record))
    }

    async fn save(&self, records: Vec<Record>, at: Option<LogPosition>) -> Result<(), Fault> {
        let Some(at) = at else { return Ok(()) };
        Ok(self.cache.apply(records, at).await?)
    }

    /// It succeeds only if nothing has been appended since the tip.
    pub(crate) async fn claim(&self, appends: &'a Appends) -> Result<Writer<'a, E>, Fault> {
        let mut tip = self.tip;
        if tip.sequence == 0 {
            if checkpoint::any_exists(self.engine).await? {
                let words = "the cluster's log is empty although it has checkpoints, so the log has been lost";
                return Err(Fault::Broken(words.to_owned()));
            }
            tip.log_id = self.engine.instance();
        }
        Writer::claim(self.engine, appends, tip, self.lease.map_or(1, |lease| lease.epoch + 1))
            .await
    }
}

async fn read(engine: &impl Engine, sequence: u64) -> Result<(Entry, LogPosition), Fault> {
    let nearby = engine.read_nearby(sequence).await;
    if let Some(Ok(entry)) = nearby.map(|bytes| Entry::decode(bytes, sequence)) {
        return Ok(entry);
    }
    let missing = || Fault::Broken(format!("entry {sequence} of the cluster's log is missing"));
    Entry::decode(engine.read(sequence).await?.ok_or_else(missing)?, sequence)
}

fn foreign(sequence: u64) -> Fault {
    Fault::Broken(format!(
        "entry {sequence} of the cluster's log does not match this node's cache, so the log has been replaced or the cache is another cluster's"
    ))
}
