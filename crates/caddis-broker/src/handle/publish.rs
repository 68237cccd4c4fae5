//! Publishing from inside the broker's program.

use std::future::poll_fn;
use std::task::Poll;

use caddis_codec::{Packet, Publish, Version};
use tokio_util::codec::Encoder;

use super::{Control, RequestError};
use crate::connection::Shared;
use crate::message::{Message, OwnedMessage, is_for_one_hop};
use crate::router::{Backpressure, Origin, Published, Route};
use crate::transaction::Ticket;

impl Control {
    #[doc(hidden)]
    pub async fn publish(&self, message: Message) -> Result<(), RequestError> {
        self.publish_if(message, |_| true).await.map(drop)
    }

    /// `is_wanted` is asked about the topic before each try, and so after any wait. False if it said no.
    pub(crate) async fn publish_if(
        &self,
        message: Message,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<bool, RequestError> {
        let Shared { services, clock, tasks, .. } = &*self.0.shared;
        check(&message, services.router.cx.config.limits.max_packet_size)?;
        let message = OwnedMessage::new(message);
        let mut waiting: Option<Ticket> = None;
        let mut waker = None;
        let token = poll_fn(|cx| {
            if tasks.is_closing() {
                return Poll::Ready(Err(RequestError::stopped()));
            }
            // A ticket wakes the task that took it, so a future that has moved takes a new one.
            if !waker.replace(cx.waker().clone()).is_some_and(|old| old.will_wake(cx.waker())) {
                waiting.take_if(|ticket| !ticket.is_called());
            }
            let backpressure = match &waiting {
                None => Backpressure::Wait(cx.waker()),
                Some(ticket) if ticket.is_called() => Backpressure::Waited(cx.waker()),
                Some(_) => return Poll::Pending,
            };
            if !is_wanted(&message.as_given().topic) {
                return Poll::Ready(Ok(None));
            }
            let origin = Origin { publisher: None, rights: None, backpressure, is_saved: false };
            let mut tx = services.router.cx.begin(clock.now());
            let published =
                services.router.publish(message.at(tx.now), origin, &mut Route::default(), &mut tx);
            match published.map_err(RequestError::from_refusal)? {
                Published::Accepted => {
                    tx.confirm_ownership();
                    Poll::Ready(Ok(Some(tx.commit())))
                }
                Published::Wait(ticket) => {
                    waiting = Some(ticket);
                    Poll::Pending
                }
            }
        })
        .await?;
        let Some(token) = token else { return Ok(false) };
        self.until_committed(token).await.map(|()| true).ok_or_else(RequestError::stopped)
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
    if encoded_len(Packet::Publish(without_payload))? + message.payload.len() > max_packet_size {
        return Err(RequestError::too_large(max_packet_size));
    }
    Ok(())
}

/// An error unless a 5.0 client could send the packet.
pub(crate) fn encoded_len(packet: Packet) -> Result<usize, RequestError> {
    let (mut codec, mut encoded) = (caddis_codec::Codec::new(Version::V5), bytes::BytesMut::new());
    codec.encode(packet, &mut encoded).map_err(RequestError::from_codec)?;
    Ok(encoded.len())
}
