//! A replicated log in memory, whose appends may be lost, late or doubled and whose reads may be stale.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::cluster::log::{Bounds, Engine, Fault, Ping};
use crate::message::Time;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Condition {
    #[default]
    Running,
    Paused,
    /// It reaches nobody.
    Cut,
    /// What it sends arrives, and it hears no answer.
    Deaf,
}

#[derive(Default)]
pub(super) struct Process {
    pub(super) condition: Condition,
    /// How far its clock has jumped.
    pub(super) skew: Duration,
}

pub(super) struct Servers {
    random: Rng,
    started_at: Instant,
    pub(super) entries: BTreeMap<u64, Bytes>,
    pub(super) pieces: BTreeMap<(String, String), Bytes>,
    /// Appends that are still on their way.
    late: Vec<(Instant, u64, Bytes)>,
    pub(super) processes: BTreeMap<u64, Process>,
    /// One request in so many goes wrong.
    pub(super) faults_one_in: u32,
    pub(super) has_quorum: bool,
    /// Without it, an append that is out of turn is acknowledged, and followers pass it over.
    pub(super) has_fence: bool,
}

impl Servers {
    pub(super) fn new(seed: u64) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            random: Rng::with_seed(seed),
            started_at: Instant::now(),
            entries: BTreeMap::new(),
            pieces: BTreeMap::new(),
            late: Vec::new(),
            processes: BTreeMap::new(),
            faults_one_in: u32::MAX,
            has_quorum: true,
            has_fence: true,
        }))
    }

    fn last(&self) -> u64 {
        self.entries.last_key_value().map_or(0, |(sequence, _)| *sequence)
    }

    fn append(&mut self, after: u64, entry: Bytes) -> bool {
        let is_in_turn = after == self.last();
        if is_in_turn {
            self.entries.insert(after + 1, entry);
        }
        is_in_turn || !self.has_fence
    }

    fn goes_wrong(&mut self) -> bool {
        self.random.u32(..self.faults_one_in) == 0
    }

    fn condition(&self, instance: u64) -> Option<Condition> {
        self.processes.get(&instance).map(|process| process.condition)
    }
}

/// One process's connection.
pub(super) struct Connection {
    pub(super) servers: Arc<Mutex<Servers>>,
    pub(super) instance: u64,
}

impl Connection {
    async fn travel(&self) {
        let millis = self.servers.lock().random.u64(..20);
        sleep(Duration::from_millis(millis)).await;
    }

    /// Either the request or its answer may be lost.
    async fn ask<T>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&mut Servers) -> T,
    ) -> Result<T, Fault> {
        self.travel().await;
        let answer = {
            let servers = &mut *self.servers.lock();
            let due: Vec<_> =
                servers.late.extract_if(.., |(at, ..)| *at <= Instant::now()).collect();
            due.into_iter().for_each(|(_, after, entry)| _ = servers.append(after, entry));
            let condition = servers.condition(self.instance);
            let arrives =
                servers.has_quorum && condition != Some(Condition::Cut) && !servers.goes_wrong();
            let answer = arrives.then(|| work(servers));
            answer.filter(|_| condition != Some(Condition::Deaf) && !servers.goes_wrong())
        };
        match answer {
            Some(_) => self.travel().await,
            None => sleep(timeout).await,
        }
        answer.ok_or_else(|| Fault::Unavailable("no answer".to_owned()))
    }

    async fn ask_briefly<T>(&self, work: impl FnOnce(&mut Servers) -> T) -> Result<T, Fault> {
        self.ask(Duration::from_millis(300), work).await
    }
}

impl Engine for Connection {
    fn instance(&self) -> u64 {
        self.instance
    }

    fn now(&self) -> Time {
        let servers = self.servers.lock();
        let skew = servers.processes.get(&self.instance).map_or(Duration::ZERO, |it| it.skew);
        Time::START + servers.started_at.elapsed() + skew
    }

    /// So small that many records have several chunks.
    fn chunk_size(&self) -> usize {
        4096
    }

    async fn append(&self, after: u64, entry: Bytes, timeout: Duration) -> Result<bool, Fault> {
        let stored = self.ask(timeout, |servers| {
            let (is_late, is_doubled) = (servers.goes_wrong(), servers.goes_wrong());
            if is_late || is_doubled {
                let at = Instant::now() + Duration::from_millis(1 << servers.random.u8(4..15));
                servers.late.push((at, after, entry.clone()));
            }
            (!is_late).then(|| servers.append(after, entry))
        });
        stored.await?.ok_or_else(|| Fault::Unavailable("no answer yet".to_owned()))
    }

    async fn bounds(&self) -> Result<Bounds, Fault> {
        self.ask_briefly(|servers| {
            let first = servers.entries.first_key_value().map_or(0, |(sequence, _)| *sequence);
            let behind = if servers.goes_wrong() { servers.random.u64(..8) } else { 0 };
            Bounds { first, last: servers.last().saturating_sub(behind).max(first), bytes: 0 }
        })
        .await
    }

    async fn read(&self, sequence: u64) -> Result<Option<Bytes>, Fault> {
        self.ask_briefly(|it| it.entries.get(&sequence).cloned().filter(|_| !it.goes_wrong())).await
    }

    async fn read_nearby(&self, sequence: u64) -> Option<Bytes> {
        self.read(sequence).await.ok()?
    }

    async fn trim(&self, before: u64) -> Result<(), Fault> {
        self.ask_briefly(|servers| servers.entries.retain(|sequence, _| *sequence >= before)).await
    }

    async fn put_piece(&self, checkpoint: &str, piece: &str, bytes: Bytes) -> Result<(), Fault> {
        self.ask_briefly(|it| _ = it.pieces.insert((checkpoint.into(), piece.into()), bytes)).await
    }

    async fn get_piece(&self, checkpoint: &str, piece: &str) -> Result<Option<Bytes>, Fault> {
        self.ask_briefly(|it| it.pieces.get(&(checkpoint.into(), piece.into())).cloned()).await
    }

    async fn checkpoints_with(&self, piece: &str) -> Result<Vec<String>, Fault> {
        let has_it = |(name, own): &(String, String)| (own == piece).then(|| name.clone());
        self.ask_briefly(|servers| servers.pieces.keys().filter_map(has_it).collect()).await
    }

    async fn delete_checkpoint(&self, checkpoint: &str) -> Result<(), Fault> {
        self.ask_briefly(|servers| servers.pieces.retain(|(name, _), _| name != checkpoint)).await
    }

    async fn ping(&self, instance: u64) -> Ping {
        match self.ask_briefly(|servers| servers.condition(instance)).await {
            Ok(Some(Condition::Running)) => Ping::Answered,
            Ok(None) => Ping::Gone,
            Ok(Some(_)) | Err(_) => Ping::Silent,
        }
    }
}
