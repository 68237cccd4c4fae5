//! Hears the broker's events, remembers some, and hands them to whoever is watching.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::events::Feed;
use super::history::History;
use super::losses::Losses;
use super::notice::Notice;
use super::payloads::LongPayloads;
use super::samples::Sample;
use super::topics::TopicWatch;
use crate::events::{Event, Observer, Tallies};
use crate::protocol::frames;

pub(super) const MAX_RECENT: usize = 1000;

#[derive(Default)]
pub(crate) struct Monitor {
    pub(super) history: Mutex<History>,
    /// Held while a notice is handed out, so that a new feed gets each just once.
    pub(super) recent: Mutex<VecDeque<Arc<Notice>>>,
    pub(super) feeds: RwLock<Vec<Arc<Feed>>>,
    pub(super) topic_watches: RwLock<Vec<Arc<TopicWatch>>>,
    pub(super) payloads: Mutex<LongPayloads>,
    pub(super) losses: Losses,
    pub(super) samples: Mutex<VecDeque<Sample>>,
    tallies: Tallies,
}

impl Monitor {
    fn tell(&self, notice: Notice) {
        let (notice, mut recent) = (Arc::new(notice), self.recent.lock());
        for feed in
            self.feeds.read().iter().filter(|feed| feed.is_about(notice.client_id.as_deref()))
        {
            feed.push(|| notice.clone());
        }
        if recent.len() == MAX_RECENT {
            recent.pop_front();
        }
        recent.push_back(notice);
    }
}

impl Observer for Monitor {
    fn observe(&self, event: &Event<'_>) {
        self.losses.note(event);
        match *event {
            Event::Routed { topic, payload, .. } => {
                let mut id = None;
                for watch in self.topic_watches.read().iter() {
                    let keep = |budget| {
                        let copy = Bytes::copy_from_slice(payload);
                        self.payloads.lock().keep(topic, copy, budget)
                    };
                    watch.note(event, |budget| *id.get_or_insert_with(|| keep(budget)));
                }
            }
            Event::Packets { client_id, version, is_inbound, bytes } => {
                for feed in self.feeds.read().iter().filter(|feed| feed.traces(client_id)) {
                    for frame in frames(bytes, version) {
                        feed.push(|| {
                            Notice::of_packet(client_id, frame, version, is_inbound).into()
                        });
                    }
                }
            }
            Event::Dropped { client_id, ref cause, .. }
                if cause.is_routine()
                    && !self.feeds.read().iter().any(|feed| feed.follows(client_id)) => {}
            _ => match Notice::of(event) {
                Some(notice) => {
                    self.history.lock().note(event, &notice);
                    self.tell(notice);
                }
                None => {
                    self.tallies.count(event, |loss, tally| self.tell(Notice::of_loss(loss, tally)))
                }
            },
        }
    }

    fn wants_packets(&self, client_id: &str) -> bool {
        self.feeds.read().iter().any(|feed| feed.traces(client_id))
    }

    fn flush(&self) {
        self.tallies.flush(|loss, tally| self.tell(Notice::of_loss(loss, tally)));
        self.history.lock().forget_old();
        let is_watched = !self.topic_watches.read().is_empty();
        self.payloads.lock().expire(is_watched);
    }
}
