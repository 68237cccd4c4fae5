//! The bounded recording.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use caddis_broker::internal::{CloseCause, Event, Request};
use caddis_codec::Packet;
use caddis_codec::wire::Quoted;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Connection, Disconnection, Happening, PacketRecord, Pattern, Published, Subscription};
use crate::tap::Ending;

struct Entry {
    at: Duration,
    size: usize,
    happening: Happening,
}

struct Log {
    entries: VecDeque<Entry>,
    /// How many entries have ever left the front, so that a wait can keep its place.
    gone: u64,
    bytes: usize,
    overflowed: u64,
    began: Instant,
    advanced: Duration,
    /// Connections whose end is recorded, and whose wills and sessions are still being seen to.
    closing: usize,
    ignores_messages: bool,
    is_stopped: bool,
}

pub(crate) struct Recorder {
    log: Mutex<Log>,
    limit: usize,
    changed: Notify,
}

impl Recorder {
    pub(crate) fn new(limit: usize) -> Self {
        let log = Log {
            entries: VecDeque::new(),
            gone: 0,
            bytes: 0,
            overflowed: 0,
            began: Instant::now(),
            advanced: Duration::ZERO,
            closing: 0,
            ignores_messages: false,
            is_stopped: false,
        };
        Self { log: Mutex::new(log), limit, changed: Notify::new() }
    }

    /// `ending` is the test's own reason for closing a connection, which the broker cannot know.
    pub(crate) fn observe(&self, event: &Event<'_>, ending: Option<Ending>) {
        let happening = match *event {
            Event::Connected { client_id, version, resumed, .. } => {
                Happening::Connected(Connection {
                    client_id: client_id.into(),
                    version,
                    session_present: resumed,
                })
            }
            Event::Subscribed { client_id, filter, qos } => Happening::Subscribed(Subscription {
                client_id: client_id.into(),
                filter: filter.into(),
                qos,
            }),
            Event::Published { .. } if self.log.lock().ignores_messages => return,
            Event::Published { client_id, message } => Happening::Published(Published {
                client_id: client_id.map(String::from),
                message: message.clone(),
            }),
            Event::Closed { client_id: Some(client_id), accepted: true, cause, .. } => {
                self.log.lock().closing += 1;
                Happening::Disconnected(disconnection(client_id, cause, ending))
            }
            Event::Routed { .. }
            | Event::Packets { .. }
            | Event::Bridge { .. }
            | Event::RefusedByClosing { .. } => return,
            Event::Released => return self.change(|log| log.closing -= 1),
            Event::Closed { cause: CloseCause::Silent | CloseCause::HealthProbe(_), .. } => return,
            Event::Closed { client_id, cause, .. } => {
                return self.note(client_id, format!("did not get in: {cause}"));
            }
            Event::Unsubscribed { client_id, filter } => {
                return self.note(Some(client_id), format!("unsubscribed from {}", Quoted(filter)));
            }
            Event::Refused { client_id, request, topic, ref cause, .. } => {
                let what = if request == Request::Publish { "publish" } else { "subscribe" };
                return self.note(
                    Some(client_id),
                    format!("could not {what} to {}: {cause}", Quoted(topic)),
                );
            }
            Event::Advised { client_id, topic, advice } => {
                return self.note(client_id, format!("used {}: {advice}", Quoted(topic)));
            }
            Event::Slow { client_id, .. } => {
                return self.note(Some(client_id), "is slow, so its publishers wait".to_owned());
            }
            Event::Dropped { client_id, topic: "", ref cause, count } => {
                return self
                    .note(Some(client_id), format!("lost {count} of its messages: {cause}"));
            }
            Event::Dropped { client_id, topic, ref cause, .. } => {
                return self.note(
                    Some(client_id),
                    format!("lost a message on {}: {cause}", Quoted(topic)),
                );
            }
        };
        self.push(happening, 0);
    }

    pub(crate) fn note(&self, client_id: Option<&str>, words: String) {
        self.push(Happening::Note { client_id: client_id.map(String::from), words }, 0);
    }

    pub(crate) fn note_advance(&self, span: Duration) {
        self.change(|log| log.advanced = log.advanced.saturating_add(span));
        self.note(None, format!("the clock moved on by {span:?}"));
    }

    pub(crate) fn record_packet(&self, record: PacketRecord, wire_size: usize) {
        self.push(Happening::Packet(record), wire_size);
    }

    fn push(&self, happening: Happening, wire_size: usize) {
        let size = happening.size(wire_size);
        self.change(|log| {
            log.bytes += size;
            log.entries.push_back(Entry { at: log.began.elapsed(), size, happening });
            while log.bytes > self.limit
                && let Some(oldest) = log.entries.pop_front()
            {
                log.bytes -= oldest.size;
                log.gone += 1;
                log.overflowed += 1;
            }
        });
    }

    fn change(&self, change: impl FnOnce(&mut Log)) {
        change(&mut self.log.lock());
        self.changed.notify_waiters();
    }

    /// The packets that came before the broker assigned an id belong to that id too.
    pub(crate) fn rename_connection(&self, connection: u64, client_id: &str) {
        for entry in self.log.lock().entries.iter_mut().rev() {
            if let Happening::Packet(record) = &mut entry.happening
                && record.connection == connection
            {
                client_id.clone_into(&mut record.client_id);
                if matches!(record.packet, Packet::Connect(_)) {
                    return;
                }
            }
        }
    }

    pub(crate) fn ignore_messages(&self, ignores: bool) {
        self.log.lock().ignores_messages = ignores;
    }

    pub(crate) fn clear(&self) {
        let mut log = self.log.lock();
        log.gone += std::mem::take(&mut log.entries).len() as u64;
        (log.bytes, log.overflowed) = (0, 0);
    }

    pub(crate) fn restart(&self) {
        self.clear();
        self.change(|log| (log.began, log.advanced) = (Instant::now(), Duration::ZERO));
    }

    pub(crate) fn stop(&self) {
        self.change(|log| log.is_stopped = true);
    }

    pub(crate) fn overflowed(&self) -> u64 {
        self.log.lock().overflowed
    }

    #[cfg(feature = "http")]
    pub(crate) fn advanced(&self) -> Duration {
        self.log.lock().advanced
    }

    pub(crate) fn find<T: Clone>(
        &self,
        pattern: &Pattern,
        pick: fn(&Happening) -> Option<&T>,
    ) -> Vec<T> {
        let log = self.log.lock();
        let happenings = log.entries.iter().map(|entry| &entry.happening);
        happenings
            .filter(|happening| pattern.matches(happening))
            .filter_map(pick)
            .cloned()
            .collect()
    }

    /// The match that makes `seen` reach `count`, or nothing if the broker stops first.
    pub(crate) async fn watch<T>(
        &self,
        pattern: &Pattern,
        count: u64,
        seen: &mut u64,
        pick: impl Fn(&Happening) -> Option<T>,
    ) -> Option<T> {
        let (mut next, mut found) = (0_u64, None);
        loop {
            let changed = self.changed.notified();
            {
                let log = self.log.lock();
                let unseen = log.entries.range(next.saturating_sub(log.gone) as usize..);
                for entry in unseen
                    .filter(|entry| pattern.matches(&entry.happening))
                    .take((count - *seen) as usize)
                {
                    *seen += 1;
                    found = (*seen == count).then(|| pick(&entry.happening)).flatten();
                }
                next = log.gone + log.entries.len() as u64;
                if log.is_stopped || (found.is_some() && log.closing == 0) {
                    return found;
                }
            }
            changed.await;
        }
    }

    /// The last `most` entries as lines. A packet that a fault touched is always worth one.
    pub(crate) fn tell(&self, most: usize, with_packets: bool) -> Vec<String> {
        let log = self.log.lock();
        let is_told = |entry: &&Entry| {
            with_packets || entry.happening.packet().is_none_or(|record| record.fault.is_some())
        };
        let earlier = log.entries.iter().filter(is_told).count().saturating_sub(most);
        let mut lines = Vec::new();
        if log.overflowed > 0 {
            lines.push(format!(
                "(the recording overflowed, and forgot its oldest {} entries)",
                log.overflowed
            ));
        }
        if earlier > 0 {
            lines.push(format!("({earlier} earlier entries are not shown)"));
        }
        let told = log.entries.iter().filter(is_told).skip(earlier);
        lines.extend(
            told.map(|entry| format!("{:7.3}s  {}", entry.at.as_secs_f64(), entry.happening)),
        );
        lines
    }
}

fn disconnection(client_id: &str, cause: &CloseCause, ending: Option<Ending>) -> Disconnection {
    let (graceful, reason, cause) = match (cause, ending) {
        (CloseCause::ClientLeft(reason), _) => (true, Some(*reason), cause.to_string()),
        (CloseCause::Network(_), Some(ending)) => (false, ending.reason, ending.words),
        _ => (false, cause.reason_code(), cause.to_string()),
    };
    Disconnection { client_id: client_id.to_owned(), graceful, reason, cause }
}
