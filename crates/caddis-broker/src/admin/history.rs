//! What is remembered of each client: its connection, and for a while how the last one ended.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use caddis_codec::{QoS, Version};
use serde::Serialize;
use utoipa::ToSchema;

use super::long_names::clip;
use super::notice::Notice;
use crate::events::{Event, Peer};
use crate::message::Message;

const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);
/// Of clients that left, and again of clients that were refused, so that strangers cannot crowd out the rest.
const MAX_KEPT: [usize; 2] = [50_000, 5_000];
const MAX_WILL_PAYLOAD: usize = 256;

/// How a connection ended.
#[derive(Clone, Serialize, ToSchema)]
pub(super) struct Ending {
    /// In RFC 3339.
    at: String,
    /// The cause as a word, as in the metrics.
    kind: &'static str,
    /// The cause in words.
    cause: String,
    /// The MQTT 5.0 reason code, if it was the broker that ended it.
    code: Option<u8>,
}

/// The will of a connection, without its properties. Each client has one in memory, so it is small.
#[derive(Clone)]
pub(super) struct WillStart {
    pub(super) topic: Box<str>,
    pub(super) payload: Box<[u8]>,
    pub(super) size: usize,
    pub(super) qos: QoS,
    pub(super) retain: bool,
    pub(super) delay: u32,
}

impl WillStart {
    fn new((will, delay): (&Message, u32)) -> Box<Self> {
        let size = will.payload.len();
        let (topic, payload) =
            (clip(&will.topic).into(), will.payload[..size.min(MAX_WILL_PAYLOAD)].into());
        Box::new(Self { topic, payload, size, qos: will.qos, retain: will.retain, delay })
    }
}

#[derive(Clone, Default)]
pub(super) struct Record {
    /// These five are of its latest connection.
    pub(super) peer: Option<Peer>,
    pub(super) version: Option<Version>,
    pub(super) user: Option<Box<str>>,
    pub(super) connected_at: Option<String>,
    pub(super) keep_alive: Option<u16>,
    /// While it is connected.
    pub(super) will: Option<Box<WillStart>>,
    pub(super) last_disconnect: Option<Ending>,
    pub(super) last_refusal: Option<Ending>,
    is_connected: bool,
    /// Its place among those to be forgotten.
    place: Option<(usize, u64)>,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) records: HashMap<Arc<str>, Record>,
    /// The clients that are not connected, oldest first, as `MAX_KEPT` divides them.
    departed: [BTreeMap<u64, (Instant, Arc<str>)>; 2],
    last_place: u64,
}

impl History {
    pub(super) fn get(&self, client_id: &str) -> Option<Record> {
        self.records.get(&*clip(client_id)).cloned()
    }

    pub(super) fn note(&mut self, event: &Event<'_>, notice: &Notice) {
        let (Event::Connected { client_id, peer, .. }
        | Event::Closed { client_id: Some(client_id), peer, .. }) = *event
        else {
            return;
        };
        let id: Arc<str> = clip(client_id).into();
        let record = self.records.entry(id.clone()).or_default();
        let ending = || {
            Some(Ending {
                at: notice.at.clone(),
                kind: notice.kind?,
                cause: notice.cause.clone(),
                code: notice.code,
            })
        };
        match *event {
            Event::Connected { version, user, keep_alive, will, .. } => {
                (record.keep_alive, record.will) = (Some(keep_alive), will.map(WillStart::new));
                (record.peer, record.version, record.user) =
                    (Some(peer), Some(version), user.map(|name| clip(name).into()));
                (record.connected_at, record.is_connected) = (Some(notice.at.clone()), true);
            }
            Event::Closed { accepted: true, .. } => {
                (record.last_disconnect, record.is_connected, record.will) = (ending(), false, None)
            }
            _ => {
                record.last_refusal = ending();
                record.peer = record.peer.filter(|_| record.version.is_some()).or(Some(peer));
            }
        }
        if let Some((list, place)) = record.place.take() {
            self.departed[list].remove(&place);
        }
        if !record.is_connected {
            let list = usize::from(record.version.is_none());
            self.last_place += 1;
            record.place = Some((list, self.last_place));
            self.departed[list].insert(self.last_place, (Instant::now(), id));
            self.forget_old();
        }
    }

    pub(super) fn forget_old(&mut self) {
        for (departed, most) in self.departed.iter_mut().zip(MAX_KEPT) {
            while departed.len() > most
                || departed.first_key_value().is_some_and(|(_, (at, _))| at.elapsed() > KEPT_FOR)
            {
                departed.pop_first().and_then(|(_, (_, id))| self.records.remove(&id));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::events::CloseCause;

    #[test]
    fn refused_strangers_take_bounded_memory_and_crowd_nobody_out() {
        let (mut history, peer) = (History::default(), Peer::InProcess);
        let mut note = |event: Event<'_>| history.note(&event, &Notice::of(&event).unwrap());
        note(Event::Connected {
            client_id: "known",
            peer,
            version: Version::V5,
            resumed: false,
            user: None,
            keep_alive: 0,
            will: None,
        });
        note(Event::Closed {
            client_id: Some("known"),
            peer,
            accepted: true,
            cause: &CloseCause::Hangup,
        });
        for number in 0..2 * MAX_KEPT[1] {
            note(Event::Closed {
                client_id: Some(&number.to_string()),
                peer,
                accepted: false,
                cause: &CloseCause::Anonymous,
            });
        }
        assert_eq!(history.records.len(), MAX_KEPT[1] + 1);
        assert_eq!(history.get("known").unwrap().last_disconnect.unwrap().kind, "hangup");
    }
}
