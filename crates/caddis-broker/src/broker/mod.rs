//! The public handle, and the tasks behind it.

mod builder;
mod error;
mod subscription;
mod tasks;

use std::fmt;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;

use caddis_codec::{Packet, Property, Publish, Version};
use tokio::runtime::Handle;
use tokio_util::codec::Encoder;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::connection::Shared;
use crate::message::{Message, OwnedMessage};
use crate::router::{Patience, Published, Publisher, Route};
use crate::session::Ticket;
pub use builder::Builder;
pub use error::{RequestError, StartError};
pub use subscription::Subscription;

/// A running broker. Dropping it starts a shutdown; [`shutdown`](Self::shutdown) also waits for it.
pub struct Broker {
    shared: Arc<Shared>,
    addresses: Vec<SocketAddr>,
    runtime: Handle,
    stopped: CancellationToken,
}

impl Broker {
    /// Starts a broker on the current Tokio runtime, and returns once every listener is bound.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::builder(config).start().await
    }

    /// For a broker with more than its settings can say.
    pub fn builder(config: Config) -> Builder {
        Builder::new(config)
    }

    /// The bound TCP addresses, in the order of the listeners, with the ports that port 0 picked.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The bound URLs, such as `mqtt://127.0.0.1:1883`, in the order of the listeners.
    pub fn urls(&self) -> Vec<String> {
        self.addresses.iter().map(|address| format!("mqtt://{address}")).collect()
    }

    /// Publishes as a client would, and returns when a client would get its acknowledgement. That
    /// is after any wait for a full queue. Unlike a client, it may publish under `$SYS/`.
    pub async fn publish(&self, message: Message) -> Result<(), RequestError> {
        let Shared { services, clock, roster } = &*self.shared;
        check(&message, services.router.cx.config.limits.max_packet_size)?;
        let message = OwnedMessage::new(message);
        let mut waiting: Option<Ticket> = None;
        let mut waker = None;
        poll_fn(|cx| {
            if roster.is_closing() {
                return Poll::Ready(Err(RequestError::stopped()));
            }
            // A ticket wakes the task that took it, so a future that has moved takes a new one.
            if !waker.replace(cx.waker().clone()).is_some_and(|old| old.will_wake(cx.waker())) {
                waiting.take_if(|ticket| !ticket.is_called());
            }
            let patience = match &waiting {
                None => Patience::CanWait(cx.waker()),
                Some(ticket) if ticket.is_called() => Patience::HasWaited,
                Some(_) => return Poll::Pending,
            };
            let (publisher, now) = (Publisher { client_id: None, patience }, clock.now());
            match services
                .router
                .publish(message.at(now), publisher, &mut Route::default(), now)
                .map_err(RequestError::from_refusal)?
            {
                Published::Accepted => Poll::Ready(Ok(())),
                Published::Wait(ticket) => {
                    waiting = Some(ticket);
                    Poll::Pending
                }
            }
        })
        .await
    }

    /// Subscribes as a 5.0 client would at QoS 2, and returns once the subscription exists.
    pub async fn subscribe(&self, filter: &str) -> Result<Subscription, RequestError> {
        Subscription::open(&self.shared, &self.runtime, filter).await
    }

    /// Stops listening, tells 5.0 clients why, and returns when every connection has closed.
    pub async fn shutdown(self) {
        self.shared.roster.close();
        self.stopped.cancelled().await;
    }
}

/// Holds a program's message to the rules that the decoder applies to a client's.
fn check(message: &Message, max_packet_size: usize) -> Result<(), RequestError> {
    let is_for_one_hop = |property: &Property<'_>| {
        matches!(property, Property::TopicAlias(_) | Property::SubscriptionIdentifier(_))
    };
    if let Some(property) = message.properties.iter().find(is_for_one_hop) {
        return Err(RequestError::invalid(format!(
            "a published message cannot have a {}",
            property.name()
        )));
    }
    let without_payload = Publish {
        topic: message.topic.clone(),
        properties: message.properties.clone(),
        ..Publish::default()
    };
    let mut encoded = bytes::BytesMut::new();
    caddis_codec::Codec::new(Version::V5)
        .encode(Packet::Publish(without_payload), &mut encoded)
        .map_err(RequestError::from_codec)?;
    if encoded.len() + message.payload.len() > max_packet_size {
        return Err(RequestError::too_large(max_packet_size));
    }
    Ok(())
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.shared.roster.close();
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broker").field("urls", &self.urls()).finish_non_exhaustive()
    }
}
