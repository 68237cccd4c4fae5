//! The owner's appends. One is in flight at a time, and each names the entry that it follows.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::entry::Entry;
use super::{Body, Engine, Fault, checkpoint};
use crate::message::Time;
use crate::store::{LogPosition, Record};

pub(crate) const GIVE_UP_AFTER: Duration = Duration::from_secs(20);
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const CLAIM_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// How a node's appends have gone since it started.
#[derive(Default)]
pub(crate) struct Appends {
    pub(crate) count: AtomicU64,
    pub(crate) bytes: AtomicU64,
    pub(crate) micros: AtomicU64,
    pub(crate) retries: AtomicU64,
    /// The engine has been full since this was last cleared.
    pub(crate) met_full: AtomicBool,
    /// While one is tried again: when it began, why, and whether the engine is full.
    pub(crate) stall: Mutex<Option<(Time, String, bool)>>,
}

pub(crate) struct Writer<'a, E> {
    engine: &'a E,
    appends: &'a Appends,
    tip: LogPosition,
    epoch: u64,
}

impl<'a, E: Engine> Writer<'a, E> {
    /// Tries once. A claim that lands after all is found by reading on, and one that is sent again
    /// could depose an owner that has only been waiting for the engine too.
    pub(super) async fn claim(
        engine: &'a E,
        appends: &'a Appends,
        tip: LogPosition,
        epoch: u64,
    ) -> Result<Self, Fault> {
        let entry = Entry { previous: tip, epoch, writer: engine.instance(), body: Body::Claim };
        let (bytes, position) = entry.encode();
        match engine.append(tip.sequence, bytes, CLAIM_TIMEOUT).await {
            Ok(true) => Ok(Self { engine, appends, tip: position, epoch }),
            Ok(false) => Err(Fault::Fenced),
            Err(full @ Fault::Full(_)) => {
                checkpoint::make_room(engine, tip.log_id).await.and(Err(full))
            }
            Err(fault) => Err(fault),
        }
    }

    pub(crate) fn tip(&self) -> LogPosition {
        self.tip
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Gives the position of its last chunk. After an error the writer must be dropped.
    pub(crate) async fn commit(&mut self, record: &Record) -> Result<LogPosition, Fault> {
        let mut rest = record.bytes().clone();
        while !rest.is_empty() {
            let bytes = rest.split_to(rest.len().min(self.engine.chunk_size()));
            self.append(Body::Chunk { bytes, is_last: rest.is_empty() }).await?;
        }
        Ok(self.tip)
    }

    pub(crate) async fn append(&mut self, body: Body) -> Result<(), Fault> {
        let Self { engine, appends, tip, epoch } = *self;
        let (bytes, position) =
            Entry { previous: tip, epoch, writer: engine.instance(), body }.encode();
        let (began, mut has_made_room) = (engine.now(), false);
        let outcome = loop {
            // It grows, or an engine that is merely slow would never be heard.
            let timeout = FIRST_TIMEOUT + engine.now().since(began) / 8;
            let fault = match self.try_append(&bytes, timeout).await {
                Err(fault @ (Fault::Unavailable(_) | Fault::Full(_))) => fault,
                outcome => break outcome,
            };
            let is_full = matches!(fault, Fault::Full(_));
            appends.retries.fetch_add(1, Relaxed);
            *appends.stall.lock() = Some((began, fault.to_string(), is_full));
            if engine.now().since(began) >= GIVE_UP_AFTER {
                break Err(fault);
            } else if is_full && !has_made_room {
                has_made_room = checkpoint::make_room(engine, tip.log_id).await.is_ok();
                appends.met_full.store(true, Relaxed);
            }
            sleep(RETRY_PAUSE).await;
        };
        *appends.stall.lock() = None;
        outcome?;
        self.tip = position;
        appends.count.fetch_add(1, Relaxed);
        appends.bytes.fetch_add(bytes.len() as u64, Relaxed);
        appends.micros.fetch_add(engine.now().since(began).as_micros() as u64, Relaxed);
        Ok(())
    }

    async fn try_append(&self, bytes: &Bytes, timeout: Duration) -> Result<(), Fault> {
        let (engine, next) = (self.engine, self.tip.sequence + 1);
        if engine.append(self.tip.sequence, bytes.clone(), timeout).await? {
            return Ok(());
        }
        match engine.read(next).await? {
            Some(found) if found == *bytes => Ok(()),
            Some(_) => Err(Fault::Fenced),
            None if engine.bounds().await?.first > next => Err(Fault::Fenced),
            None => Err(Fault::Unavailable(format!(
                "NATS refuses entry {next} of the log, and has no other in its place"
            ))),
        }
    }
}
