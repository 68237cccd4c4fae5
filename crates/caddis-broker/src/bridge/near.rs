//! A bridge's dealings with the broker that it belongs to: its session, its reports and its state topic.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use caddis_codec::wire::Quoted;
use caddis_codec::{QoS, RetainHandling};
use foldhash::HashMap;
use humantime::format_duration;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::dial::{Dialect, Negotiated};
use super::fault::Verdict;
use super::lane::Capacity;
use super::local::Local;
use super::pairing::{Meeting, Pairings};
use super::status::Condition;
use super::topics::Topics;
use super::{Fault, Status};
use crate::config::{self, Destination, Direction, Limits};
use crate::connection::Shared;
use crate::events::{CloseCause, Event};
use crate::local::{Consumer, Options};
use crate::message::{BRIDGE_ID_PREFIX, Time, bridge_state_topic};
use crate::router::Router;

const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Near {
    shared: Arc<Shared>,
    pub(super) status: Arc<Status>,
    pub(super) outgoing: Topics,
    pub(super) incoming: Topics,
    pairings: Pairings,
    /// Whether it has filters that no link has served yet.
    has_new_filters: bool,
    /// What was last reported of each address, since the link was last up.
    reported: HashMap<usize, String>,
    local_state_topic: Option<String>,
    /// What the log has been told once, or when it was last told.
    reported_expiry: Option<Duration>,
    reported_refusal_at: Mutex<Option<Instant>>,
    has_seen_echo: AtomicBool,
}

impl Near {
    pub(super) fn new(settings: &config::Bridge, status: Arc<Status>, shared: Arc<Shared>) -> Self {
        let max_qos = shared.services.router.cx.config.mqtt.max_qos;
        Self {
            outgoing: Topics::new(&settings.topics, Direction::Out, max_qos),
            incoming: Topics::new(&settings.topics, Direction::In, max_qos),
            shared,
            status,
            pairings: Pairings::default(),
            has_new_filters: false,
            reported: HashMap::default(),
            local_state_topic: settings.local_state_topic.clone(),
            reported_expiry: None,
            reported_refusal_at: Mutex::default(),
            has_seen_echo: AtomicBool::new(false),
        }
    }

    fn router(&self) -> &Router {
        &self.shared.services.router
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.router().cx.config.limits
    }

    pub(super) fn capacity(&self) -> Capacity {
        let config = &self.router().cx.config;
        Capacity {
            max_qos: config.mqtt.max_qos,
            retains: config.mqtt.retain,
            max_packet_size: config.limits.max_packet_size,
        }
    }

    pub(super) fn now(&self) -> Time {
        self.shared.clock.now()
    }

    fn has_session(&self) -> bool {
        self.router().sessions.get(&self.status.client_id).is_some()
    }

    /// Gives the session the subscriptions of the settings, and leaves it offline.
    pub(super) async fn prepare(&mut self) {
        let session = self.router().sessions.get(&self.status.client_id);
        let saved = session.and_then(|session| session.lock().consumer_state.clone());
        self.pairings = Pairings::parse(&saved.unwrap_or_default());
        if let Err(cause) = self.attach(0, RetainHandling::IfNew).await {
            warn!(
                client = self.status.client_id,
                "the bridge has no session to collect messages in: {cause}"
            );
        }
    }

    /// An administrator may have deleted the session.
    pub(super) async fn restore(&mut self) {
        if !self.has_session() {
            self.prepare().await;
        }
    }

    pub(super) fn meet(&mut self, destination: &Destination, session_present: bool) -> Meeting {
        if !self.has_session() {
            self.pairings = Pairings::default();
        }
        self.pairings.meet(&destination.authority(), session_present)
    }

    /// Takes the session for a link, which is then given at most `window` messages at a time.
    pub(super) async fn open(
        &mut self,
        meeting: Meeting,
        window: u16,
        retained: RetainHandling,
    ) -> Result<Local, Fault> {
        let local = Local::new(self.attach(window, retained).await.map_err(Fault::Near)?);
        // In this order, a crash in between leaves the two to meet anew.
        if meeting.is_new {
            local.publisher.forget_unreleased(&local.consumer);
        }
        self.pairings.filters.extend(self.incoming.interests.keys().cloned());
        local.consumer.save_state(&self.pairings.to_text());
        Ok(local)
    }

    async fn attach(
        &mut self,
        window: u16,
        retained: RetainHandling,
    ) -> Result<Consumer, CloseCause> {
        let (client_id, options) = (&self.status.client_id, Options { persists: true, window });
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let consumer = Consumer::open(&self.shared, client_id, options, waker).await?;

        let (mut old, wanted) =
            (self.router().filters(client_id, |_| true), &self.outgoing.interests);
        let kept = old.extract_if(.., |filter| wanted.contains_key(filter)).count();
        self.has_new_filters |= kept < wanted.len();
        old.iter().for_each(|filter| consumer.unsubscribe(filter));
        for (filter, interest) in wanted {
            // A refusal has been logged, and the other filters still serve.
            let _ = consumer.subscribe(filter, interest.options(retained));
        }
        Ok(consumer)
    }

    /// Those that the far session may still have from earlier settings.
    pub(super) fn outdated_filters(&self) -> impl Iterator<Item = &String> {
        self.pairings.filters.iter().filter(|filter| !self.incoming.interests.contains_key(*filter))
    }

    /// True if the link is the first to serve some filter.
    pub(super) fn note_up(&mut self, consumer: &Consumer) -> bool {
        self.pairings.note_up();
        self.pairings.filters.retain(|filter| self.incoming.interests.contains_key(filter));
        consumer.save_state(&self.pairings.to_text());
        std::mem::take(&mut self.has_new_filters)
    }

    /// Sends what is retained at QoS 0, which the session did not queue while it was offline.
    /// On a two-way topic that has been served before, it could overwrite something newer.
    pub(super) fn catch_up(&self, consumer: &Consumer, with_two_way: bool) {
        let wanted =
            self.outgoing.interests.iter().filter(|(_, each)| with_two_way || !each.is_two_way);
        let filters: Vec<_> = wanted.map(|(filter, each)| (filter.as_str(), each.qos)).collect();
        consumer.replay_unqueued(&filters);
    }

    /// Whether a message is retained here that did not come over this bridge, and that it sends out.
    pub(super) fn has_own_retained(&self, topic: &str) -> bool {
        self.outgoing.matches(topic)
            && self
                .router()
                .retained
                .get(topic)
                .is_some_and(|it| !it.is_from(&self.status.client_id))
    }

    pub(super) fn sends_exactly_once(&self) -> bool {
        self.outgoing.interests.values().any(|each| each.qos == QoS::ExactlyOnce)
    }

    pub(super) fn report_up(&mut self, destination: &Destination, negotiated: &Negotiated) {
        self.reported.clear();
        self.report(true, destination, format!("over {}", negotiated.dialect));
        let is_news = std::mem::replace(&mut self.reported_expiry, negotiated.cut_expiry)
            != negotiated.cut_expiry;
        if let Some(expiry) = negotiated.cut_expiry.filter(|_| is_news) {
            warn!(
                client = self.status.client_id,
                "the far broker has cut the Session Expiry Interval to {}, so after a longer outage \
                 it drops what it kept for the bridge (session_expiry)",
                format_duration(expiry)
            );
        }
    }

    pub(super) fn report_refusal(&self, topic: &str, verdict: &Verdict) {
        let words = format!("the far broker refuses a message on {} with {verdict}", Quoted(topic));
        let mut reported_at = self.reported_refusal_at.lock();
        if reported_at.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL) {
            *reported_at = Some(Instant::now());
            warn!(
                client = self.status.client_id,
                "{words}; nothing is lost, since the bridge sends it again and the rest wait (max_rate)"
            );
        }
        self.status.condition.lock().refusal = Some(words);
    }

    pub(super) fn note_accepted(&self) {
        self.status.condition.lock().refusal = None;
    }

    pub(super) fn has_seen_echo(&self) -> bool {
        self.has_seen_echo.load(Relaxed)
    }

    pub(super) fn report_echo(&self, topic: &str, dialect: Dialect) {
        if !self.has_seen_echo.swap(true, Relaxed) {
            let other_way = if dialect == Dialect::Private {
                "mqtt = \"5.0\", or "
            } else {
                "mqtt = \"3.1.1\" and "
            };
            warn!(
                client = self.status.client_id,
                "the far broker seems to echo the bridge's own message on {}, so subscribers here get \
                 two copies; set {other_way}try_private = false",
                Quoted(topic)
            );
        }
    }

    /// A try that fails as the last one did is only counted.
    pub(super) fn report_down(&mut self, index: usize, destination: &Destination, fault: &Fault) {
        self.status.failures.fetch_add(1, Relaxed);
        let words = fault.to_string();
        if self.reported.insert(index, words.clone()).as_ref() != Some(&words) {
            self.report(false, destination, words);
        }
    }

    fn report(&self, is_up: bool, destination: &Destination, words: String) {
        let (url, mut condition) = (destination.to_string(), self.status.condition.lock());
        let has_changed = condition.is_up != is_up;
        let since = if has_changed { SystemTime::now() } else { condition.since };
        *condition =
            Condition { is_up, url: url.clone(), words: words.clone(), refusal: None, since };
        drop(condition);
        if has_changed {
            self.announce(is_up);
        }
        let client_id = &self.status.client_id;
        self.router().cx.report(&Event::Bridge { client_id, url: &url, is_up, words: &words });
    }

    pub(super) fn announce(&self, is_up: bool) {
        let (state, now) = (u8::from(is_up).to_string(), self.shared.clock.now());
        for topic in [bridge_state_topic(&self.status.name)]
            .into_iter()
            .chain(self.local_state_topic.clone())
        {
            self.router().announce(topic, state.clone(), QoS::AtLeastOnce, now);
        }
    }
}

/// The session of a bridge that the settings no longer have may hold acknowledged messages, so it stays.
pub(super) fn report_orphans(shared: &Shared, statuses: &[Arc<Status>]) {
    let router = &shared.services.router;
    let mut names = Vec::new();
    router.visit_sessions(|id, _, _| {
        names.extend(id.strip_prefix(BRIDGE_ID_PREFIX).map(str::to_owned))
    });
    names.retain(|name| statuses.iter().all(|bridge| bridge.name != *name));
    for name in names {
        router.announce(
            bridge_state_topic(&name),
            String::new(),
            QoS::AtMostOnce,
            shared.clock.now(),
        );
        warn!(
            "the bridge {} is not in the settings, but its session still collects messages; \
             put it back, or delete the client {} through the admin API",
            Quoted(&name),
            Quoted(&format!("{BRIDGE_ID_PREFIX}{name}")),
        );
    }
}
