//! The logs and their checkpoints as JetStream streams. It makes no consumer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use futures_util::future::select_all;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{LATELY, NO_QUORUM, Nats, Unanswered};
use crate::cluster::log::{Bounds, Engine, Fault, Ping};
use crate::message::{Time, each_partition};

const QUICK: Duration = Duration::from_secs(1);
const ASKS: u32 = 4;
/// For what moves many bytes.
const SLOW: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_millis(500);
const CHUNK_SIZE: usize = 512 * 1024;
/// For an entry's header, and those of NATS.
const OVERHEAD: usize = 2048;
/// Longer than an election. After it, even a server that is in touch with some others is left.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// A replica answers its leader every second, and NATS calls it current for long after it has stopped.
const REPLICA_SILENCE: Duration = Duration::from_secs(3);

/// JetStream's error codes.
pub(super) mod code {
    pub(in crate::cluster) const TEMPORARILY_UNAVAILABLE: u64 = 10008;
    pub(in crate::cluster) const NO_MESSAGE: u64 = 10037;
    pub(in crate::cluster) const NO_STREAM: u64 = 10059;
    pub(in crate::cluster) const NOT_ENABLED: [u64; 2] = [10039, 10076];
    pub(in crate::cluster) const WRONG_SEQUENCE: [u64; 2] = [10071, 10164];
    pub(in crate::cluster) const NO_ROOM: [u64; 4] = [10002, 10023, 10047, 10077];
}

#[derive(Clone)]
pub(crate) struct StreamState {
    pub(crate) bounds: Bounds,
    pub(crate) leader: Option<String>,
    pub(crate) replicas: u64,
    pub(crate) replicas_current: u64,
    /// The servers of the others.
    pub(crate) servers_behind: Vec<String>,
}

pub(super) enum Error {
    Unanswered(Unanswered),
    Refused(u64, String),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    Read,
    /// To this partition's log. Each has a leader of its own.
    Append(u16),
}

impl Nats {
    pub(crate) fn log_stream(&self, partition: u16) -> String {
        format!("{}-log-{partition}", self.settings.name)
    }

    pub(super) fn log_subject(&self, partition: u16) -> String {
        format!("{}.log.{partition}", self.settings.name)
    }

    pub(super) fn checkpoint_stream(&self) -> String {
        format!("{}-checkpoints", self.settings.name)
    }

    /// `operation` is such as `STREAM.INFO`.
    pub(super) async fn api(
        &self,
        (operation, stream): (&str, &str),
        body: Value,
        limit: Duration,
    ) -> Result<Value, Error> {
        let body = if body.is_null() { Bytes::new() } else { body.to_string().into() };
        self.ask(
            format!("$JS.API.{operation}.{stream}"),
            HeaderMap::new(),
            body,
            limit,
            Purpose::Read,
        )
        .await
    }

    async fn ask(
        &self,
        subject: String,
        headers: HeaderMap,
        payload: Bytes,
        limit: Duration,
        purpose: Purpose,
    ) -> Result<Value, Error> {
        let began = Instant::now();
        let answer = self.request(subject.into(), headers, payload, limit).await;
        let answer = answer.map_err(Error::Unanswered).and_then(|answer| {
            let value: Value = serde_json::from_slice(&answer.payload).unwrap_or_default();
            let words = value["error"]["description"]
                .as_str()
                .unwrap_or("an answer that is not JetStream's");
            if value.is_object() && value["error"].is_null() {
                return Ok(value);
            }
            Err(Error::Refused(
                value["error"]["err_code"].as_u64().unwrap_or(0),
                words.escape_debug().collect(),
            ))
        });
        let has_failed = matches!(
            answer,
            Err(Error::Unanswered(_) | Error::Refused(code::TEMPORARILY_UNAVAILABLE, _))
        );
        self.note_answer(purpose, has_failed.then_some(began));
        answer
    }

    /// A leader that is cut off goes on answering reads, so appends are counted apart.
    fn note_answer(&self, purpose: Purpose, failed_from: Option<Instant>) {
        let Some(connection) = self.connection() else { return };
        let since = {
            let mut all = connection.unanswered.lock();
            let since = all.entry(purpose).or_default();
            *since = failed_from.map(|began| since.unwrap_or(began.max(connection.since)));
            *since
        };
        match since.map(|since| since.elapsed()) {
            Some(silence) if silence >= LONGEST_SILENCE => self.leave(&connection),
            Some(silence) if silence >= LATELY => self.doubt_server(),
            _ => {}
        }
    }

    pub(super) fn fault(&self, error: Error) -> Fault {
        match error {
            Error::Unanswered(Unanswered::Unsent) => Fault::Unavailable(self.out_of_reach()),
            Error::Unanswered(_) | Error::Refused(code::TEMPORARILY_UNAVAILABLE, _) => {
                let denial = self.connection().and_then(|it| it.signals.denial.get().cloned());
                let name = &self.settings.name;
                Fault::Unavailable(match denial {
                    Some(words) => format!(
                        "NATS says: {words}; its user must be allowed to publish to {name}.> and $JS.API.>, and to subscribe to {name}.>"
                    ),
                    None if self.missing_logs.load(Relaxed) != 0 => self.vanished().to_string(),
                    None => NO_QUORUM.to_owned(),
                })
            }
            Error::Refused(code::NO_STREAM, _) => self.vanished(),
            Error::Refused(code, words) if code::NO_ROOM.contains(&code) => Fault::Full(words),
            Error::Refused(_, words) => Fault::Unavailable(format!("JetStream says: {words}")),
        }
    }

    pub(super) fn note_missing(&self, partition: u16, is_missing: bool) {
        self.missing_logs.fetch_and(!(1 << partition), Relaxed);
        self.missing_logs.fetch_or(u64::from(is_missing) << partition, Relaxed);
    }

    pub(crate) fn vanished(&self) -> Fault {
        let missing = each_partition(self.missing_logs.load(Relaxed)).next();
        let (log, checkpoints) = (self.log_stream(missing.unwrap_or(0)), self.checkpoint_stream());
        Fault::Broken(format!(
            "the cluster's log is missing: NATS has lost the stream {log} or {checkpoints}"
        ))
    }

    async fn get(&self, stream: &str, which: Value) -> Result<Option<Bytes>, Fault> {
        match self.api(("STREAM.MSG.GET", stream), which, SLOW).await {
            Ok(answer) => {
                let data = answer["message"]["data"].as_str().unwrap_or_default();
                Ok(Some(BASE64_STANDARD.decode(data).unwrap_or_default().into()))
            }
            Err(Error::Refused(code::NO_MESSAGE, _)) => Ok(None),
            Err(error) => Err(self.fault(error)),
        }
    }

    async fn purge(&self, stream: &str, which: Value) -> Result<(), Fault> {
        self.api(("STREAM.PURGE", stream), which, SLOW).await.map(drop).map_err(|it| self.fault(it))
    }

    pub(crate) async fn ping(&self, instance: u64) -> Ping {
        let subject = self.subject_of(instance, "ping");
        match self.request(subject, HeaderMap::new(), Bytes::new(), PING_TIMEOUT).await {
            Ok(_) => Ping::Answered,
            Err(Unanswered::NobodyListens) => Ping::Gone,
            Err(Unanswered::TimedOut) => Ping::Silent,
            Err(Unanswered::Unsent) => Ping::Unsent,
        }
    }
}

/// One partition's.
pub(crate) struct Log {
    pub(crate) nats: Arc<Nats>,
    partition: u16,
    /// Its stream as it was last seen.
    pub(crate) state: Mutex<Option<StreamState>>,
}

impl Log {
    pub(crate) fn new(nats: &Arc<Nats>, partition: u16) -> Self {
        Self { nats: nats.clone(), partition, state: Mutex::default() }
    }

    fn piece_subject(&self, checkpoint: &str, piece: &str) -> String {
        format!("{}.checkpoint.{}.{checkpoint}.{piece}", self.nats.settings.name, self.partition)
    }

    async fn read_log_state(&self, limit: Duration) -> Result<StreamState, Error> {
        let info = self
            .nats
            .api(("STREAM.INFO", &self.nats.log_stream(self.partition)), Value::Null, limit)
            .await?;
        let (cluster, number) =
            (&info["cluster"], |name: &str| info["state"][name].as_u64().unwrap_or(0));
        let (leader, replicas) =
            (cluster["leader"].as_str(), info["config"]["num_replicas"].as_u64().unwrap_or(1));
        // A replica may answer in place of a leader, with whatever it has.
        if replicas > 1 && leader.is_none_or(str::is_empty) {
            return Err(Error::Unanswered(Unanswered::TimedOut));
        }
        let is_current = |replica: &&Value| {
            let silence = Duration::from_nanos(replica["active"].as_u64().unwrap_or(0));
            replica["current"] == true && replica["offline"] != true && silence < REPLICA_SILENCE
        };
        leader.inspect(|leader| self.nats.note_heard_from(leader));
        let (current, behind): (Vec<_>, Vec<_>) =
            cluster["replicas"].as_array().into_iter().flatten().partition(is_current);
        Ok(StreamState {
            bounds: Bounds {
                first: number("first_seq"),
                last: number("last_seq"),
                bytes: number("bytes"),
            },
            leader: leader.map(str::to_owned),
            replicas,
            replicas_current: 1 + current.len() as u64,
            servers_behind: behind
                .iter()
                .filter_map(|it| Some(it["name"].as_str()?.to_owned()))
                .collect(),
        })
    }
}

impl Engine for Log {
    fn instance(&self) -> u64 {
        self.nats.instance
    }

    fn now(&self) -> Time {
        self.nats.clock.now()
    }

    fn chunk_size(&self) -> usize {
        let largest = self.nats.connection().map_or(0, |it| it.info.max_payload);
        largest.saturating_sub(OVERHEAD).clamp(16 * 1024, CHUNK_SIZE)
    }

    async fn append(&self, after: u64, entry: Bytes, limit: Duration) -> Result<bool, Fault> {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_LAST_SEQUENCE, after.to_string());
        match self
            .nats
            .ask(
                self.nats.log_subject(self.partition),
                headers,
                entry,
                limit,
                Purpose::Append(self.partition),
            )
            .await
        {
            Ok(answer) => Ok(answer["seq"].as_u64() == Some(after + 1)),
            Err(Error::Refused(code, _)) if code::WRONG_SEQUENCE.contains(&code) => Ok(false),
            Err(error) => Err(self.nats.fault(error)),
        }
    }

    async fn bounds(&self) -> Result<Bounds, Fault> {
        // What is asked during an election is never answered, so it asks again without giving up on that.
        let ask = |turn: u32| async move {
            if turn > 0 {
                sleep(QUICK / ASKS * turn).await;
            }
            self.read_log_state(QUICK - QUICK / ASKS * turn).await
        };
        let (outcome, ..) = select_all((0..ASKS).map(|turn| Box::pin(ask(turn)))).await;
        let is_missing = matches!(outcome, Err(Error::Refused(code::NO_STREAM, _)));
        self.nats.note_missing(self.partition, is_missing);
        let mut known = self.state.lock();
        match outcome {
            Ok(state) => Ok(known.insert(state).bounds),
            Err(error) => {
                if let Some(state) = &mut *known {
                    (state.leader, state.replicas_current) = (None, 0);
                    state.bounds = if is_missing { Bounds::default() } else { state.bounds };
                }
                Err(self.nats.fault(error))
            }
        }
    }

    async fn read(&self, sequence: u64) -> Result<Option<Bytes>, Fault> {
        self.nats.get(&self.nats.log_stream(self.partition), json!({"seq": sequence})).await
    }

    async fn read_nearby(&self, sequence: u64) -> Option<Bytes> {
        let subject = format!("$JS.API.DIRECT.GET.{}", self.nats.log_stream(self.partition));
        let which = format!("{{\"seq\":{sequence}}}").into();
        let answer =
            self.nats.request(subject.into(), HeaderMap::new(), which, QUICK).await.ok()?;
        answer.status.is_none().then_some(answer.payload)
    }

    async fn trim(&self, before: u64) -> Result<(), Fault> {
        // To JetStream, 0 would mean everything.
        self.nats.purge(&self.nats.log_stream(self.partition), json!({"seq": before.max(1)})).await
    }

    async fn put_piece(&self, checkpoint: &str, piece: &str, bytes: Bytes) -> Result<(), Fault> {
        let stored = self.nats.ask(
            self.piece_subject(checkpoint, piece),
            HeaderMap::new(),
            bytes,
            SLOW,
            Purpose::Read,
        );
        stored.await.map(drop).map_err(|error| self.nats.fault(error))
    }

    async fn get_piece(&self, checkpoint: &str, piece: &str) -> Result<Option<Bytes>, Fault> {
        let which = json!({"last_by_subj": self.piece_subject(checkpoint, piece)});
        self.nats.get(&self.nats.checkpoint_stream(), which).await
    }

    async fn checkpoints_with(&self, piece: &str) -> Result<Vec<String>, Fault> {
        let which = json!({"subjects_filter": self.piece_subject("*", piece)});
        let info =
            self.nats.api(("STREAM.INFO", &self.nats.checkpoint_stream()), which, SLOW).await;
        let info = info.map_err(|error| self.nats.fault(error))?;
        let subjects = info["state"]["subjects"].as_object().into_iter().flat_map(|it| it.keys());
        Ok(subjects.filter_map(|subject| Some(subject.rsplit('.').nth(1)?.to_owned())).collect())
    }

    async fn delete_checkpoint(&self, checkpoint: &str) -> Result<(), Fault> {
        let which = json!({"filter": self.piece_subject(checkpoint, "*")});
        self.nats.purge(&self.nats.checkpoint_stream(), which).await
    }

    async fn ping(&self, instance: u64) -> Ping {
        self.nats.ping(instance).await
    }
}
