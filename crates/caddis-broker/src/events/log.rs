//! Events as log lines. Refusals and drops can come by the million, so they are summed.

use std::hash::BuildHasher;

use caddis_codec::wire::Quoted;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use tracing::field::display;
use tracing::{Level, debug, enabled, info, warn};

use super::{CloseCause, Denial, DropCause, Event, Observer, Peer, Refusal, Request};

/// Clients that get lines of their own in one period. The rest are summed by cause.
const MAX_TALLIES: usize = 100;
const MAX_ID_LENGTH: usize = 200;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Loss {
    Dropped(DropCause),
    Refused(Request, Refusal),
}

/// One client's losses of one kind since the last line about them.
struct Tally {
    client_id: Option<String>,
    peer: Option<Peer>,
    first_topic: String,
    count: u64,
}

#[derive(Default)]
pub(crate) struct Logger {
    /// Keyed by a hash of the client id, so that counting allocates nothing.
    tallies: Mutex<HashMap<(Option<u64>, Loss), Tally>>,
    hasher: RandomState,
}

impl Observer for Logger {
    fn observe(&self, event: &Event<'_>) {
        match *event {
            Event::Connected { client_id, peer, version, resumed } => {
                let session = if resumed { "resuming its session" } else { "with a new session" };
                info!(client = clip(client_id), address = %peer, "connected over MQTT {version}, {session}");
            }
            Event::Closed { client_id, peer, accepted, cause } => {
                log_close(client_id.map(clip), peer, accepted, cause);
            }
            Event::Subscribed { client_id, filter, qos } => {
                debug!(client = clip(client_id), "subscribed to {} at QoS {qos}", Quoted(filter));
            }
            Event::Unsubscribed { client_id, filter } => {
                debug!(client = clip(client_id), "unsubscribed from {}", Quoted(filter));
            }
            Event::Released | Event::Published { .. } => {}
            Event::Refused { client_id, peer, request, topic, ref cause } => {
                self.count(Loss::Refused(request, cause.clone()), client_id, Some(peer), topic);
            }
            Event::Dropped { ref cause, .. } if is_routine(cause) && !enabled!(Level::DEBUG) => {}
            Event::Dropped { client_id, topic, ref cause } => {
                self.count(Loss::Dropped(cause.clone()), client_id, None, topic);
            }
        }
    }
}

impl Logger {
    /// Writes the sums. How often this is called bounds the rate of lines.
    pub(crate) fn flush(&self) {
        self.tallies.lock().retain(|(_, loss), tally| {
            let ongoing = tally.count > 0;
            if ongoing {
                tally.write(loss);
            }
            ongoing
        });
    }

    fn count(&self, loss: Loss, client_id: &str, peer: Option<Peer>, topic: &str) {
        let mut tallies = self.tallies.lock();
        let own_key = (Some(self.hasher.hash_one(client_id)), loss.clone());
        let named = tallies.len() < MAX_TALLIES || tallies.contains_key(&own_key);
        let mut is_new = false;
        let tally = tallies
            .entry(if named { own_key } else { (None, loss.clone()) })
            .or_insert_with(|| {
                is_new = true;
                let client_id = named.then(|| clip(client_id).to_owned());
                Tally {
                    client_id,
                    peer: peer.filter(|_| named),
                    first_topic: String::new(),
                    count: 0,
                }
            });
        if tally.count == 0 {
            tally.first_topic = Quoted(topic).to_string();
        }
        tally.count += 1;
        if is_new {
            tally.write(&loss);
        }
    }
}

impl Tally {
    fn write(&mut self, loss: &Loss) {
        let count = std::mem::take(&mut self.count);
        let (client, address) = (self.client_id.as_deref(), self.peer.map(display));
        let (verb, [one, many], cause) = match loss {
            Loss::Dropped(cause) => ("dropped", ["message on", "messages"], cause.to_string()),
            Loss::Refused(Request::Publish, cause) => {
                ("refused", ["publish to", "publishes"], cause.to_string())
            }
            Loss::Refused(Request::Subscribe, cause) => {
                ("refused", ["subscription to", "subscriptions"], cause.to_string())
            }
        };
        let whose = if client.is_some() { "" } else { " of further clients" };
        let topic = &self.first_topic;
        let line = match count {
            1 => format!("{verb} 1 {one} {topic}{whose}: {cause}"),
            _ => format!("{verb} {count} {many}{whose}, starting with {topic}: {cause}"),
        };
        match loss {
            Loss::Dropped(cause) if is_routine(cause) => {
                debug!(client, address, count, "{line}")
            }
            Loss::Dropped(DropCause::Expired | DropCause::Denied(_)) => {
                info!(client, address, count, "{line}")
            }
            _ => warn!(client, address, count, "{line}"),
        }
    }
}

/// A subscriber to `#` is meant to get only what some rule allows it.
fn is_routine(cause: &DropCause) -> bool {
    matches!(cause, DropCause::Offline | DropCause::Wiped | DropCause::Denied(Denial::NoRule))
}

fn log_close(client: Option<&str>, peer: Peer, accepted: bool, cause: &CloseCause) {
    let address = display(peer);
    let reason = cause.reason_code();
    let code = reason.map(|reason| display(format!("0x{:02X}", reason.as_u8())));
    let what = match (accepted, reason) {
        (true, _) => "disconnected",
        (false, Some(_)) => "connection refused",
        (false, None) => "connection ended",
    };
    match cause {
        // Load balancers and container runtimes probe ports in these ways, all day.
        CloseCause::Silent | CloseCause::HealthProbe => debug!(address, "{what}: {cause}"),
        CloseCause::Network(_) if client.is_none() => debug!(address, "{what}: {cause}"),
        CloseCause::ClientLeft(_)
        | CloseCause::Hangup
        | CloseCause::Network(_)
        | CloseCause::Redirected { .. }
        | CloseCause::Shutdown => info!(client, address, code, "{what}: {cause}"),
        _ => warn!(client, address, code, "{what}: {cause}"),
    }
}

/// `tracing` escapes a string field, but would write all 65,535 bytes of it.
fn clip(text: &str) -> &str {
    text.char_indices().nth(MAX_ID_LENGTH).map_or(text, |(end, _)| &text[..end])
}
