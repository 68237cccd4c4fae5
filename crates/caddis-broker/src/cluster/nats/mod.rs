//! A node's one connection to NATS, which moves to another server when its own fails.
//!
//! Each connection gets a new client. So nothing that was queued for a dead server piles up, and the
//! node can also leave a server that answers pings but is cut off from the others.

mod dial;
mod jetstream;
mod setup;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use async_nats::{Client, HeaderMap, Message, ServerInfo, StatusCode, Subject};
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info, warn};

use crate::config::{Cluster, NatsUrl};
use crate::connection::Clock;
pub(crate) use dial::options as check_files;
pub(crate) use jetstream::Log;
pub(crate) use setup::open_streams;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
const SEND_TIMEOUT: Duration = Duration::from_secs(1);
/// A server that has carried a message from another one this lately is not cut off.
const LATELY: Duration = Duration::from_secs(2);
const NO_QUORUM: &str = "JetStream does not answer: it is electing a leader, or most of the NATS servers are down or cut off";

pub(crate) struct Connection {
    client: Client,
    pub(crate) url: NatsUrl,
    pub(crate) info: ServerInfo,
    signals: Arc<dial::Signals>,
    /// This node has ended it, to try another server.
    is_left: AtomicBool,
    since: Instant,
    heard_elsewhere: Mutex<Option<Instant>>,
    /// Since when JetStream has not answered reads, and appends.
    unanswered: Mutex<HashMap<jetstream::Purpose, Option<Instant>>>,
}

pub(crate) enum Unanswered {
    Unsent,
    NobodyListens,
    TimedOut,
}

pub(crate) struct Nats {
    pub(crate) settings: Cluster,
    pub(crate) instance: u64,
    clock: Clock,
    connection: Mutex<Option<Arc<Connection>>>,
    /// Why there is no connection.
    problem: Mutex<String>,
    /// The servers of the settings, and any others that those have named.
    servers: Mutex<Vec<NatsUrl>>,
    requests: Mutex<HashMap<u64, oneshot::Sender<Message>>>,
    last_request: AtomicU64,
    pub(crate) connections: AtomicU64,
    /// The partitions whose logs were missing when last asked for.
    missing_logs: AtomicU64,
}

/// Takes a request off the list when its caller stops waiting.
struct Listed<'a>(&'a Nats, u64);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.requests.lock().remove(&self.1);
    }
}

impl Nats {
    pub(crate) fn new(settings: Cluster) -> Self {
        use std::hash::BuildHasher;
        let fallback = || std::hash::RandomState::new().hash_one(crate::message::unix_micros());
        Self {
            instance: getrandom::u64().unwrap_or_else(|_| fallback()).max(1),
            clock: Clock::start(),
            connection: Mutex::default(),
            problem: Mutex::new("NATS is out of reach: no server has answered yet".to_owned()),
            servers: Mutex::new(settings.urls().collect()),
            requests: Mutex::default(),
            last_request: AtomicU64::new(0),
            connections: AtomicU64::new(0),
            missing_logs: AtomicU64::new(0),
            settings,
        }
    }

    pub(crate) fn connection(&self) -> Option<Arc<Connection>> {
        self.connection.lock().clone()
    }

    pub(crate) fn out_of_reach(&self) -> String {
        self.problem.lock().clone()
    }

    /// Where one process takes messages of one kind.
    pub(crate) fn subject_of(&self, instance: u64, kind: &str) -> Subject {
        format!("{}.node.{instance:016x}.{kind}", self.settings.name).into()
    }

    /// What every node hears.
    pub(crate) fn broadcast_subject(&self) -> Subject {
        format!("{}.nodes", self.settings.name).into()
    }

    /// Stays connected, and gives `receive` each message with the last word of its subject. It ends,
    /// with the reason, only if every server refuses the very first connection.
    pub(crate) async fn run(&self, name: &str, receive: impl Fn(&str, &Message)) -> String {
        let (mut next, mut failures) = (self.instance as u32 as usize, Vec::new());
        let mut was_left = false;
        loop {
            let servers = self.servers.lock().clone();
            let url = &servers[next % servers.len()];
            next += 1;
            match dial::connect(&self.settings, url, name).await {
                Ok((client, signals)) => {
                    failures.clear();
                    if !was_left {
                        info!(
                            "connected to NATS {} at {url}",
                            client.server_info().version.escape_debug()
                        );
                    }
                    was_left = self.serve(client, url.clone(), signals, &receive).await;
                    continue;
                }
                Err(failure) => failures.push(failure),
            }
            let words: Vec<&str> = failures.iter().map(|failure| &*failure.words).collect();
            debug!("cannot connect to NATS: {}", words[words.len() - 1]);
            if failures.len() >= servers.len() {
                *self.problem.lock() = format!("NATS is out of reach: {}", words.join("; "));
                if self.connections.load(Relaxed) == 0 && failures.iter().all(|it| it.is_refusal) {
                    return failures.swap_remove(0).words;
                }
                failures.clear();
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// True if it was this node that left, which it keeps doing while JetStream has no quorum.
    async fn serve(
        &self,
        client: Client,
        url: NatsUrl,
        signals: Arc<dial::Signals>,
        receive: &impl Fn(&str, &Message),
    ) -> bool {
        let own = client.subscribe(self.subject_of(self.instance, ">")).await;
        let (Ok(own), Ok(all)) = (own, client.subscribe(self.broadcast_subject()).await) else {
            sleep(RETRY_PAUSE).await;
            return false;
        };
        let (info, since) = (client.server_info(), Instant::now());
        self.learn_servers(&url, &info);
        self.connections.fetch_add(1, Relaxed);
        let (is_left, heard_elsewhere, unanswered) = Default::default();
        let connection = Arc::new(Connection {
            client,
            url,
            info,
            signals,
            is_left,
            since,
            heard_elsewhere,
            unanswered,
        });
        *self.connection.lock() = Some(connection.clone());

        let mut messages = stream::select(own, all);
        while let Some(Some(message)) =
            connection.signals.lost.run_until_cancelled(messages.next()).await
        {
            let kind = message.subject.rsplit('.').next().unwrap_or_default();
            match (kind.parse(), &message.reply) {
                (Ok(number), _) => {
                    let waiting = self.requests.lock().remove(&number);
                    if let Some(waiting) = waiting {
                        let _ = waiting.send(message);
                    }
                }
                (_, Some(reply)) if kind == "ping" => self.send(reply.clone(), Bytes::new()).await,
                _ => receive(kind, &message),
            }
        }
        let (url, is_left) = (&connection.url, connection.is_left.load(Relaxed));
        *self.problem.lock() = if is_left {
            NO_QUORUM.to_owned()
        } else {
            warn!("the connection to NATS at {url} has ended, and is made again");
            format!("NATS is out of reach: the connection to {url} was lost")
        };
        *self.connection.lock() = None;
        self.requests.lock().clear();
        // A server that drops each connection at once must not be tried in a tight loop.
        sleep(RETRY_PAUSE.saturating_sub(since.elapsed())).await;
        is_left
    }

    /// Only where the settings name fewer servers than there are.
    fn learn_servers(&self, own: &NatsUrl, info: &ServerInfo) {
        let named = info.connect_urls.iter().take(16).filter_map(|address| NatsUrl::parse(address));
        let mut servers: Vec<NatsUrl> = self.settings.urls().collect();
        if info.connect_urls.len() > servers.len() {
            servers.extend(named.map(|url| NatsUrl { has_tls: own.has_tls, ..url }));
            *self.servers.lock() = servers;
        }
    }

    /// A message has come from the server of this name, or from a node on it.
    pub(crate) fn note_heard_from(&self, server: &str) {
        if let Some(connection) = self.connection().filter(|it| it.info.server_name != server) {
            *connection.heard_elsewhere.lock() = Some(Instant::now());
        }
    }

    /// Something has gone unanswered for a while. Moves on, unless this server seems to be in touch.
    pub(crate) fn doubt_server(&self) {
        let is_in_touch =
            |it: &Connection| it.heard_elsewhere.lock().is_some_and(|at| at.elapsed() < LATELY);
        if let Some(connection) = self.connection().filter(|it| !is_in_touch(it)) {
            self.leave(&connection);
        }
    }

    pub(crate) fn leave(&self, connection: &Connection) {
        if connection.since.elapsed() >= LATELY && self.servers.lock().len() > 1 {
            debug!("{} may be cut off from the other servers", connection.url);
            connection.is_left.store(true, Relaxed);
            connection.signals.lost.cancel();
        }
    }

    /// It may be lost.
    pub(crate) async fn send(&self, subject: Subject, payload: Bytes) {
        if let Some(connection) = self.connection() {
            let _ = timeout(SEND_TIMEOUT, connection.client.publish(subject, payload)).await;
        }
    }

    /// Waits a little for what has been sent to leave.
    pub(crate) async fn flush(&self) {
        if let Some(connection) = self.connection() {
            let _ = timeout(RETRY_PAUSE, connection.client.flush()).await;
        }
    }

    pub(crate) async fn request(
        &self,
        subject: Subject,
        headers: HeaderMap,
        payload: Bytes,
        limit: Duration,
    ) -> Result<Message, Unanswered> {
        let connection = self.connection().ok_or(Unanswered::Unsent)?;
        let (listed, (sender, answer)) =
            (Listed(self, self.last_request.fetch_add(1, Relaxed)), oneshot::channel());
        self.requests.lock().insert(listed.1, sender);
        let reply = self.subject_of(self.instance, &format!("reply.{}", listed.1));
        let exchange = async {
            let sent =
                connection.client.publish_with_reply_and_headers(subject, reply, headers, payload);
            sent.await.map_err(|_| Unanswered::Unsent)?;
            drop(connection);
            answer.await.map_err(|_| Unanswered::Unsent)
        };
        match timeout(limit, exchange).await.unwrap_or(Err(Unanswered::TimedOut))? {
            answer if answer.status == Some(StatusCode::NO_RESPONDERS) => {
                Err(Unanswered::NobodyListens)
            }
            answer => Ok(answer),
        }
    }
}
