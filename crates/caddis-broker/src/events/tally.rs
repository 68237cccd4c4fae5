//! Refusals and drops can come by the million, so they are summed before anyone is told.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::{DropCause, Event, Peer, Refusal, Request};

/// Clients that get sums of their own in one period. The rest are summed by cause.
const MAX_TALLIES: usize = 100;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Loss {
    Dropped(DropCause),
    Refused(Request, Refusal),
}

/// One client's losses of one kind since they were last told of.
pub(crate) struct Tally {
    pub(crate) client_id: Option<String>,
    pub(crate) peer: Option<Peer>,
    pub(crate) first_topic: String,
    pub(crate) count: u64,
}

#[derive(Default)]
pub(crate) struct Tallies {
    /// Keyed by a hash of the client id, so that counting allocates nothing.
    tallies: Mutex<HashMap<(Option<u64>, Loss), Tally>>,
    hasher: RandomState,
}

impl Tallies {
    /// Counts the event if it is a loss. The first of its kind is told of at once.
    pub(crate) fn count(&self, event: &Event<'_>, tell: impl FnOnce(&Loss, &Tally)) {
        let (loss, client_id, peer, topic, count) = match *event {
            Event::Refused { client_id, peer, request, topic, ref cause } => {
                (Loss::Refused(request, cause.clone()), client_id, Some(peer), topic, 1)
            }
            Event::Dropped { client_id, topic, ref cause, count } => {
                (Loss::Dropped(cause.clone()), client_id, None, topic, count)
            }
            _ => return,
        };
        let mut tallies = self.tallies.lock();
        let own_key = (Some(self.hasher.hash_one(client_id)), loss.clone());
        let named = tallies.len() < MAX_TALLIES || tallies.contains_key(&own_key);
        let mut is_new = false;
        let tally = tallies
            .entry(if named { own_key } else { (None, loss.clone()) })
            .or_insert_with(|| {
                is_new = true;
                let client_id = named.then(|| client_id.to_owned());
                Tally {
                    client_id,
                    peer: peer.filter(|_| named),
                    first_topic: String::new(),
                    count: 0,
                }
            });
        if tally.count == 0 {
            topic.clone_into(&mut tally.first_topic);
        }
        tally.count += count;
        if is_new {
            tell(&loss, tally);
            tally.count = 0;
        }
    }

    /// Tells of the sums. How often this is called bounds the rate of that.
    pub(crate) fn flush(&self, mut tell: impl FnMut(&Loss, &Tally)) {
        self.tallies.lock().retain(|(_, loss), tally| {
            if tally.count > 0 {
                tell(loss, tally);
            }
            std::mem::take(&mut tally.count) > 0
        });
    }
}
