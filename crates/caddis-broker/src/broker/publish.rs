//! Publishing from inside the broker's program.

use std::future::poll_fn;
use std::task::Poll;

use caddis_codec::{Packet, Publish, Version};
use tokio_util::codec::Encoder;

use super::{Control, RequestError};
use crate::connection::Shared;
use crate::message::{Message, OwnedMessage, is_for_one_hop};
use crate::router::{Patience, Published, Publisher, Route};
use crate::session::{Journal, Ticket};

impl Control {
    #[doc(hidden)]
    pub async fn publish(&self, message: Message) -> Result<(), RequestError> {
        let Shared { services, clock, roster } = &*self.0.shared;
        check(&message, services.router.cx.config.limits.max_packet_size)?;
        let message = OwnedMessage::new(message);
        let mut waiting: Option<Ticket> = None;
        let mut waker = None;
        let journal = services.router.cx.journal.as_deref();
        let batch = poll_fn(|cx| {
            let _scope = services.router.cx.enter();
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
            let (publisher, now) = (
                Publisher { client_id: None, rights: None, patience, is_saved: false },
                clock.now(),
            );
            match services
                .router
                .publish(message.at(now), publisher, &mut Route::default(), now)
                .map_err(RequestError::from_refusal)?
            {
                Published::Accepted => Poll::Ready(Ok(journal.map_or(0, Journal::dependency))),
                Published::Wait(ticket) => {
                    waiting = Some(ticket);
                    Poll::Pending
                }
            }
        })
        .await?;
        self.until_saved(batch).await.ok_or_else(RequestError::stopped)
    }
}

/// Holds a program's message to the rules that the decoder applies to a client's.
fn check(message: &Message, max_packet_size: usize) -> Result<(), RequestError> {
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
