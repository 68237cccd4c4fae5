//! Who gets a topic.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use caddis_codec::QoS;

use super::group::Group;
use super::retained::is_report;
use super::subscriptions::Subscriptions;
use crate::events::Denial;
use crate::message::{DeliveryOptions, Identifiers, MessageRef};
use crate::session::Session;

/// One session, with all its filters that match taken together.
pub(super) struct Target {
    pub(super) session: Arc<Session>,
    qos: QoS,
    retain_as_published: bool,
    identifiers: Identifiers,
}

impl Target {
    #[inline]
    pub(super) fn options(&self, message: &MessageRef<'_>) -> DeliveryOptions {
        DeliveryOptions {
            qos: self.qos.min(message.qos),
            retain: message.retain && self.retain_as_published,
            identifiers: self.identifiers.clone(),
            group: None,
        }
    }
}

/// The subscribers of one topic, for one publisher. A run of messages on that topic reuses it
/// without touching the subscription table.
#[derive(Default)]
pub(crate) struct Route {
    /// Empty when there is no route, as no topic name is.
    topic: String,
    table_version: u64,
    pub(super) sessions: Vec<Target>,
    pub(super) groups: Vec<Arc<Group>>,
    /// Those whose filters match, but who may not read the topic.
    pub(super) denied: Vec<(Arc<Session>, Denial)>,
    /// The other partitions that have a filter for it.
    pub(super) partitions: u64,
    /// To count them for each message would cost a single broker too.
    partition_count: usize,
    /// There if its messages come from another partition, which has seen to the groups and to all
    /// other partitions. For a group's message, it has those where no member may read it.
    pub(super) from_peer: Option<u64>,
}

impl Route {
    pub(crate) fn for_peer() -> Self {
        Self { from_peer: Some(0), ..Self::default() }
    }

    /// The key of its only subscriber.
    pub(crate) fn only_key(&self) -> Option<u64> {
        match (&self.sessions[..], &self.groups[..]) {
            ([only], []) => Some(only.session.key),
            ([], [only]) => Some(only.id.0.get()),
            _ => None,
        }
    }

    /// Must be called before another publisher uses the route. It keeps no session alive afterwards.
    pub(crate) fn clear(&mut self) {
        self.topic.clear();
        self.sessions.clear();
        self.groups.clear();
        self.denied.clear();
        (self.partitions, self.partition_count) = (0, 0);
    }

    #[inline]
    pub(super) fn is_for(&self, topic: &str) -> bool {
        self.topic == topic
    }

    /// Whether it has several connected subscribers, or one that no publisher waits for.
    pub(super) fn has_others(&self) -> bool {
        let sessions = self.sessions.iter().filter_map(|target| {
            let queue = &mut target.session.lock().queue;
            queue.is_connected().then(|| queue.is_awaited())
        });
        let mut awaited = sessions.chain(self.groups.iter().filter_map(|group| group.is_awaited()));
        awaited.next().is_some_and(|is_awaited| !is_awaited || awaited.next().is_some())
    }

    pub(crate) fn len(&self) -> usize {
        self.sessions.len() + self.groups.len() + self.partition_count
    }

    /// One copy for each session, at the highest QoS and with every identifier [MQTT-3.3.4-2, -4].
    fn merge_overlaps(&mut self) {
        self.sessions.sort_by_key(|target| target.session.key);
        self.sessions.dedup_by(|other, kept| {
            let same = other.session.key == kept.session.key;
            if same {
                kept.qos = kept.qos.max(other.qos);
                kept.retain_as_published |= other.retain_as_published;
                other.identifiers.as_slice().iter().for_each(|&id| kept.identifiers.push(id));
            }
            same
        });
    }
}

impl Subscriptions {
    /// Gives the number of trie nodes and subscriptions that it looked at.
    #[inline]
    pub(super) fn update_route(
        &self,
        route: &mut Route,
        topic: &str,
        publisher: Option<&str>,
    ) -> usize {
        let is_current = route.table_version == self.version.load(Ordering::SeqCst);
        if is_current && route.is_for(topic) { 0 } else { self.find_route(route, topic, publisher) }
    }

    fn find_route(&self, route: &mut Route, topic: &str, publisher: Option<&str>) -> usize {
        route.clear();
        route.topic.push_str(topic);
        let (mut filters, mut work) = (0, 0);
        let table = self.table.read();
        route.table_version = self.version.load(Ordering::SeqCst);
        let nodes = table.trie.visit(topic, &mut |found| {
            work += found.sessions.len();
            filters += usize::from(!found.sessions.is_empty());
            route.groups.extend(found.groups.values().cloned());
            for subscriber in found.sessions.values() {
                if subscriber.session.has_ended.load(Ordering::SeqCst) {
                    continue;
                }
                if subscriber.options.no_local && publisher == Some(&subscriber.session.client_id) {
                    continue; // MQTT-3.8.3-3
                }
                route.sessions.push(Target {
                    session: subscriber.session.clone(),
                    qos: subscriber.options.qos,
                    retain_as_published: subscriber.options.retain_as_published,
                    identifiers: subscriber.identifier.into(),
                });
            }
        });
        if route.from_peer.is_some() {
            route.groups.clear();
        } else if let partitions @ 1.. = table.remote.matching(topic) {
            // Each partition makes the broker's reports itself.
            route.partitions = if is_report(topic) { 0 } else { partitions };
            route.partition_count = route.partitions.count_ones() as usize;
        }
        let has_rules = table.rules.is_some();
        drop(table);

        if filters > 1 {
            route.merge_overlaps();
        }
        if has_rules {
            route.sessions.retain(|Target { session, .. }| {
                let verdict = session.lock().check_read(topic);
                verdict.map_err(|denial| route.denied.push((session.clone(), denial))).is_ok()
            });
        }
        work + nodes
    }
}
