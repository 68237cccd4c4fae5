//! What an outbox holds, and what it would do with a message.

use std::ops::AddAssign;
use std::sync::Arc;
use std::task::Waker;

use caddis_codec::QoS;

use super::{Outbox, Room};
use crate::events::DropCause;
use crate::message::{Incoming, Terms, Time};
use crate::session::{Context, Link, Output};

#[derive(Clone, Copy, Default)]
pub(crate) struct Holdings {
    pub(crate) queued: usize,
    pub(crate) queued_bytes: usize,
    pub(crate) inflight: usize,
    pub(crate) dropped: u64,
}

impl AddAssign for Holdings {
    fn add_assign(&mut self, other: Self) {
        self.queued += other.queued;
        self.queued_bytes += other.queued_bytes;
        self.inflight += other.inflight;
        self.dropped += other.dropped;
    }
}

#[derive(Clone)]
pub(crate) enum Prospect {
    Sent,
    Queued {
        is_connected: bool,
        behind: usize,
    },
    /// Queued, at the cost of older messages.
    Evicts(DropCause),
    PublisherWaits,
    PublishRefused,
    Dropped(DropCause),
}

impl Outbox {
    pub(crate) fn name(&self) -> &Arc<str> {
        &self.owner.name
    }

    pub(crate) fn has_link(&self) -> bool {
        self.link.is_some()
    }

    pub(crate) fn holdings(&self) -> Holdings {
        let (queued, queued_bytes) = (self.queue.len(), self.queue.bytes());
        Holdings {
            queued,
            queued_bytes,
            inflight: self.inflight.len(),
            dropped: self.owner.dropped,
        }
    }

    /// Asks all that a publish would, and stops short of taking the message.
    pub(crate) fn foresee(
        &mut self,
        incoming: &mut Incoming<'_>,
        terms: &Terms,
        cx: &Context,
        now: Time,
    ) -> Prospect {
        let (is_acknowledged, size) = (terms.qos != QoS::AtMostOnce, incoming.message.size());
        match is_acknowledged.then(|| self.room_for(size, cx, now)) {
            Some(Room::Wait | Room::WaitForDisk) => return Prospect::PublisherWaits,
            Some(Room::Refuse) => return Prospect::PublishRefused,
            _ => {}
        }
        let mut stand_in = self
            .link
            .as_ref()
            .map(|link| Link::new(link.limits, Output::default(), Waker::noop().clone()));
        if stand_in.as_mut().is_some_and(|link| {
            link.put_publish(incoming, terms, (1, false), &cx.budget, now).is_err()
        }) {
            Prospect::Dropped(DropCause::TooLarge)
        } else if self.can_send_now(terms.qos, cx) {
            Prospect::Sent
        } else if let Some(cause) = self.obstacle(size + terms.size(), terms.qos, cx, now) {
            Prospect::Dropped(cause)
        } else if is_acknowledged && self.evicts(cx) && self.is_full(size + terms.size(), cx, now) {
            Prospect::Evicts(self.full_cause(cx))
        } else {
            Prospect::Queued { is_connected: self.is_connected(), behind: self.queue.len() }
        }
    }
}
