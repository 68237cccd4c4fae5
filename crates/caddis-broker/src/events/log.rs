//! Events as log lines.

use caddis_codec::wire::Quoted;
use tracing::field::display;
use tracing::{Level, debug, enabled, info, warn};

use super::advice::Given;
use super::{CloseCause, DropCause, Event, Loss, Observer, Peer, Request, Tallies, Tally};

const MAX_ID_LENGTH: usize = 200;

#[derive(Default)]
pub(crate) struct Logger(Tallies, Given);

impl Observer for Logger {
    fn observe(&self, event: &Event<'_>) {
        match *event {
            Event::Connected { client_id, peer, version, resumed, .. } => {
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
            Event::Bridge { client_id, url, is_up: true, words } => {
                info!(client = client_id, "the bridge to {url} is up, {words}");
            }
            Event::Bridge { client_id, url, is_up: false, words } => {
                warn!(client = client_id, "the bridge to {url} is down: {words}");
            }
            Event::Advised { client_id, topic, advice } => {
                if self.1.is_new(client_id, advice) {
                    warn!(client = client_id.map(clip), "{}: {advice}", Quoted(topic));
                }
            }
            Event::Slow { client_id, messages } => warn!(
                client = clip(client_id),
                "the client is slow: its queue is full with {messages} messages, so its publishers wait (queue.when_full)"
            ),
            Event::Dropped { ref cause, .. } if cause.is_routine() && !enabled!(Level::DEBUG) => {}
            _ => self.0.count(event, log_loss),
        }
    }

    fn flush(&self) {
        self.0.flush(log_loss);
    }
}

fn log_loss(loss: &Loss, tally: &Tally) {
    let (client, address, count) =
        (tally.client_id.as_deref().map(clip), tally.peer.map(display), tally.count);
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
    let topic = Quoted(&tally.first_topic);
    let line = match count {
        _ if tally.first_topic.is_empty() => {
            format!("{verb} {count} message{}{whose}: {cause}", if count == 1 { "" } else { "s" })
        }
        1 => format!("{verb} 1 {one} {topic}{whose}: {cause}"),
        _ => format!("{verb} {count} {many}{whose}, starting with {topic}: {cause}"),
    };
    match loss {
        Loss::Dropped(cause) if cause.is_routine() => {
            debug!(client, address, count, "{line}")
        }
        Loss::Dropped(DropCause::Expired | DropCause::Denied(_) | DropCause::Superseded) => {
            info!(client, address, count, "{line}")
        }
        _ => warn!(client, address, count, "{line}"),
    }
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
        CloseCause::Silent | CloseCause::HealthProbe(_) => debug!(address, "{what}: {cause}"),
        CloseCause::Network(_) if client.is_none() => debug!(address, "{what}: {cause}"),
        CloseCause::ClientLeft(_)
        | CloseCause::Hangup
        | CloseCause::Network(_)
        | CloseCause::Redirected { .. }
        | CloseCause::OwnerChanged
        | CloseCause::Shutdown => info!(client, address, code, "{what}: {cause}"),
        _ => warn!(client, address, code, "{what}: {cause}"),
    }
}

/// `tracing` escapes a string field, but would write all 65,535 bytes of it.
fn clip(text: &str) -> &str {
    text.char_indices().nth(MAX_ID_LENGTH).map_or(text, |(end, _)| &text[..end])
}
