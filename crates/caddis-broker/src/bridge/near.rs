//! A bridge's dealings with the broker that it belongs to: its session, its reports and its state topic.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use caddis_codec::wire::Quoted;
use caddis_codec::{
    Connect, Disconnect, MAX_PACKET_SIZE, Packet, Properties, Property, QoS, RetainHandling,
    Subscribe, SubscriptionOptions, Unsubscribe, Version,
};
use foldhash::HashMap;
use tracing::warn;

use super::dial::Dialect;
use super::lane::Capacity;
use super::pairing::{Meeting, Pairings};
use super::status::Condition;
use super::topics::Topics;
use super::wire::Wire;
use super::{Fault, Status};
use crate::config::{self, Destination, Direction, Limits};
use crate::connection::{self, Shared};
use crate::events::{DropCause, Event, Peer};
use crate::message::{BRIDGE_ID_PREFIX, bridge_state_topic};
use crate::protocol::Arrival;
use crate::router::Router;

/// The packet id of the SUBSCRIBE for the outgoing topics.
pub(super) const TOPICS_ID: u16 = 3;
const PIPE_SIZE: usize = 64 * 1024;
/// With a full disk the session cannot be saved, and the broker must start all the same.
const PREPARING_TIME: Duration = Duration::from_secs(2);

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

    fn has_session(&self) -> bool {
        self.router().session_facts(&self.status.client_id, self.shared.clock.now()).is_some()
    }

    /// Gives the session the subscriptions of the settings, and leaves it offline.
    pub(super) async fn prepare(&mut self) {
        self.pairings = Pairings::from_marks(&self.filters());
        let mut wire = self.open(1, RetainHandling::IfNew);
        wire.send(&Packet::Disconnect(Disconnect::default()));
        let _ = tokio::time::timeout(PREPARING_TIME, wire.finish()).await;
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
        let meeting = self.pairings.meet(&destination.authority(), session_present);
        if meeting.is_new {
            let _scope = self.router().cx.enter();
            self.router().forget_unreleased(&self.status.client_id);
        }
        meeting
    }

    /// Connects to the session, which then sends at most `window` messages at a time.
    pub(super) fn open(&mut self, window: u16, retained: RetainHandling) -> Wire {
        let (pipe, brokers_end) = tokio::io::duplex(PIPE_SIZE);
        let (arrival, now) = (Arrival::new(Peer::InProcess, None), self.shared.clock.read());
        tokio::spawn(connection::serve(brokers_end, arrival, now, &self.shared));
        let mut wire = Wire::new(Box::new(pipe), Version::V5, MAX_PACKET_SIZE);

        let mut connect = Connect::new(Version::V5, &self.status.client_id);
        let wishes = [Property::SessionExpiryInterval(u32::MAX), Property::ReceiveMaximum(window)];
        connect.clean_start = false;
        connect.properties = Properties::encode(wishes).unwrap_or_default();
        wire.send(&Packet::Connect(Box::new(connect)));

        let (mut old, wanted) = (self.filters(), &self.outgoing.interests);
        let kept = old.extract_if(.., |filter| wanted.contains_key(filter)).count();
        self.has_new_filters |= kept < wanted.len();
        self.send_marks(old, &mut wire);
        let filters = wanted.iter().map(|(filter, each)| (filter.clone(), each.options(retained)));
        subscribe(TOPICS_ID, filters.collect(), &mut wire);
        wire
    }

    fn filters(&self) -> Vec<String> {
        self.router().filters(&self.status.client_id, |_| true)
    }

    /// Puts the marks of the pairings in place of the filters `old`.
    fn send_marks(&self, mut old: Vec<String>, wire: &mut Wire) {
        let marks = self.pairings.marks();
        let new = marks.iter().filter(|mark| !old.contains(mark));
        subscribe(1, new.map(|mark| (mark.clone(), QoS::AtMostOnce.into())).collect(), wire);
        old.retain(|filter| !marks.contains(filter));
        if !old.is_empty() {
            wire.send(&Packet::Unsubscribe(Unsubscribe {
                packet_id: 2,
                filters: old,
                ..Default::default()
            }));
        }
    }

    /// True if the link is the first to serve some filter.
    pub(super) fn note_up(&mut self, wire: &mut Wire) -> bool {
        let old = self.pairings.marks();
        self.pairings.note_up();
        self.send_marks(old, wire);
        std::mem::take(&mut self.has_new_filters)
    }

    /// Sends what is retained at QoS 0, which the session did not queue while it was offline.
    /// On a two-way topic that has been served before, it could overwrite something newer.
    pub(super) fn catch_up(&self, with_two_way: bool) {
        let wanted =
            self.outgoing.interests.iter().filter(|(_, each)| with_two_way || !each.is_two_way);
        let filters: Vec<_> = wanted.map(|(filter, each)| (filter.as_str(), each.qos)).collect();
        let _scope = self.router().cx.enter();
        self.router().replay_unqueued(&self.status.client_id, &filters);
    }

    /// Whether a message is retained here that did not come over this bridge, and that it sends out.
    pub(super) fn has_own_retained(&self, topic: &str) -> bool {
        self.outgoing.matches(topic)
            && self.router().retained.has_other_than(topic, &self.status.client_id)
    }

    pub(super) fn sends_exactly_once(&self) -> bool {
        self.outgoing.interests.values().any(|each| each.qos == QoS::ExactlyOnce)
    }

    pub(super) fn report_drop(&self, topic: &str, cause: DropCause) {
        self.router().lose(&self.status.client_id, topic, cause);
    }

    pub(super) fn report_up(&mut self, destination: &Destination, dialect: Dialect) {
        self.reported.clear();
        self.report(true, destination, format!("over {dialect}"));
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
        *condition = Condition { is_up, url: url.clone(), words: words.clone(), since };
        drop(condition);
        if has_changed {
            self.announce(is_up);
        }
        let client_id = &self.status.client_id;
        self.router().cx.report(&Event::Bridge { client_id, url: &url, is_up, words: &words });
    }

    pub(super) fn announce(&self, is_up: bool) {
        let (topic, state) = (bridge_state_topic(&self.status.name), u8::from(is_up).to_string());
        self.router().announce(topic, state, QoS::AtLeastOnce, self.shared.clock.now());
    }
}

fn subscribe(packet_id: u16, filters: Vec<(String, SubscriptionOptions)>, wire: &mut Wire) {
    if !filters.is_empty() {
        wire.send(&Packet::Subscribe(Subscribe { packet_id, filters, ..Default::default() }));
    }
}

/// The session of a bridge that the settings no longer have may hold acknowledged messages, so it stays.
pub(super) fn report_orphans(shared: &Shared) {
    let router = &shared.services.router;
    let mut names = Vec::new();
    router.visit_sessions(|id, _, _| {
        names.extend(id.strip_prefix(BRIDGE_ID_PREFIX).map(str::to_owned))
    });
    names.retain(|name| router.cx.config.bridges.iter().all(|bridge| bridge.name != *name));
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
