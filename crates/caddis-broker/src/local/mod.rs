//! Consumers within the broker's own program: bridges, and subscriptions through the handle.
//!
//! Such a consumer owns a session as a connection does, and takes entries straight from its queue.

mod publisher;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use caddis_codec::{PacketType, QoS, ReasonCode, SubscriptionOptions, Version};
use tokio::time::Sleep;

use crate::connection::{Reading, Shared};
use crate::events::{CloseCause, DropCause, Event, Flow, Peer, Refusal, Request};
use crate::message::{Identifiers, Identity, Time};
use crate::protocol::check_filter;
use crate::queue::{Acked, Entry, Taken};
use crate::router::{Claim, Claimant, Departure, Router};
use crate::session::{self, Cursor, NEVER_EXPIRES, Replay, Scope, Session};
use crate::store::SessionChange;
use crate::transaction::{CommitToken, CommitWait, Condition, Ticket, Transaction};
pub(crate) use publisher::Publisher;

/// Entries are taken from the queue until they come to this many bytes, or this many steps.
const BYTES_AT_ONCE: usize = 256 * 1024;
const STEPS_AT_ONCE: usize = 2048;

pub(crate) enum Item {
    Message(Entry),
    /// The PUBREL for a message whose PUBREC has been saved.
    Release(u16),
}

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// Whether its session goes on collecting while it is away.
    pub(crate) persists: bool,
    /// The most unacknowledged messages that it takes.
    pub(crate) window: u16,
}

/// Dropping it lets go of the session.
pub(crate) struct Consumer {
    shared: Arc<Shared>,
    session: Arc<Session>,
    waker: Waker,
    /// Nothing once it has closed.
    departure: Option<Departure>,
    /// Each may be handed out once its commit is done.
    staged: VecDeque<(CommitToken, Item)>,
    commit_wait: CommitWait,
    /// With what it is set to.
    timer: Option<(Pin<Box<Sleep>>, Option<Reading>)>,
    /// How far the clock had been moved on at the last check.
    skipped: Duration,
}

impl Consumer {
    /// `waker` is woken whenever there may be an item, or a reason to close.
    pub(crate) async fn open(
        shared: &Arc<Shared>,
        client_id: &str,
        Options { persists, window }: Options,
        waker: Waker,
    ) -> Result<Self, CloseCause> {
        let (router, client_id) = (&shared.services.router, &Arc::from(client_id));
        let identity = &Identity::Program;
        let claimant = Claimant {
            client_id,
            identity,
            listener: None,
            clean_start: !persists,
            persists,
            respects_owner: false,
        };
        let departure =
            Departure { will: None, session_expiry: if persists { NEVER_EXPIRES } else { 0 } };
        let window = window.min(router.cx.config.limits.max_inflight);

        let mut waiting: Option<Ticket> = None;
        let (session, resumed, released, token) = poll_fn(|cx| {
            if shared.tasks.is_closing() {
                return Poll::Ready(Err(CloseCause::Shutdown));
            } else if waiting.as_ref().is_some_and(|ticket| !ticket.is_called()) {
                return Poll::Pending;
            }
            let mut tx = router.cx.begin(shared.clock.now());
            match router.claim(claimant, cx.waker(), &mut tx)? {
                Claim::Wait(ticket) => waiting = Some(ticket),
                Claim::Granted { session, resumed } => {
                    let consumer = session::Consumer::new(None, window, waker.clone());
                    let released = router.attach(&session, consumer, &departure, &mut tx);
                    return Poll::Ready(Ok((session, resumed, released, tx.commit())));
                }
            }
            Poll::Pending
        })
        .await?;

        session.lock().wait_for(token);
        let (peer, version) = (Peer::InProcess, Version::V5);
        router.cx.report(&Event::Connected {
            client_id,
            peer,
            version,
            resumed,
            user: None,
            keep_alive: 0,
            will: None,
        });
        Ok(Self {
            shared: shared.clone(),
            session,
            waker,
            departure: Some(departure),
            staged: released.into_iter().map(|id| (token, Item::Release(id))).collect(),
            commit_wait: CommitWait::default(),
            timer: None,
            skipped: shared.clock.read().1,
        })
    }

    fn router(&self) -> &Router {
        &self.shared.services.router
    }

    fn begin(&self) -> Transaction<'_> {
        self.router().cx.begin(self.shared.clock.now())
    }

    /// Whatever it is handed from here on waits for what `work` changes.
    fn change<R>(&self, work: impl FnOnce(&mut Transaction<'_>) -> R) -> R {
        let mut tx = self.begin();
        let result = work(&mut tx);
        self.session.lock().wait_for(tx.commit());
        result
    }

    pub(crate) fn subscribe(
        &self,
        filter: &str,
        options: SubscriptionOptions,
    ) -> Result<(), Refusal> {
        let (router, client_id) = (self.router(), &*self.session.client_id);
        let mqtt = &router.cx.config.mqtt;
        let options = SubscriptionOptions { qos: options.qos.min(mqtt.max_qos), ..options };
        let outcome = check_filter(mqtt, filter)
            .and_then(|()| self.shared.services.access.check(client_id, Request::Subscribe, filter))
            .and_then(|()| {
                self.change(|tx| {
                    router.subscribe(&self.session, filter, options, None, tx)?;
                    router.start_sharing(&self.session, [filter].into_iter(), tx);
                    Ok(())
                })
            });
        router.cx.report(&match outcome.clone() {
            Ok(()) => Event::Subscribed { client_id, filter, qos: options.qos },
            Err(cause) => {
                let (peer, request) = (Peer::InProcess, Request::Subscribe);
                Event::Refused { client_id, peer, request, topic: filter, cause }
            }
        });
        outcome
    }

    pub(crate) fn unsubscribe(&self, filter: &str) {
        self.change(|tx| {
            self.router().unsubscribe(&self.session, filter, tx);
            self.session.lock().end_unsubscribed_replays(tx);
        });
    }

    /// Replays the retained messages that these filters get at QoS 0, unless replays are piling up.
    pub(crate) fn replay_unqueued(&self, subscriptions: &[(&str, QoS)]) {
        let (router, mut state) = (self.router(), self.session.lock());
        if state.pending_replays() > subscriptions.len() {
            return;
        }
        for &(filter, qos) in subscriptions {
            let Some(last) = router.retained.serial_for(filter) else { continue };
            let cursor =
                Cursor { no_local: true, ..Cursor::new(filter, std::ops::Bound::Unbounded, last) };
            let scope = Scope::UpTo(QoS::AtMostOnce);
            state.add_replay(Replay::new(
                cursor,
                scope,
                (qos, Identifiers::None),
                &router.cx.budget,
            ));
        }
    }

    /// Keeps `state` with the session, for as long as that lasts.
    pub(crate) fn save_state(&self, state: &str) {
        self.change(|tx| {
            let mut session = self.session.lock();
            if session.consumer_state.as_deref().unwrap_or_default() != state {
                session.consumer_state = Some(state.into());
                session.save_part(SessionChange::ConsumerState(state.into()), tx);
            }
        });
    }

    /// Nothing if it must wait for its waker.
    pub(crate) fn next(&mut self) -> Option<Item> {
        if self.staged.is_empty() {
            self.stage();
        }
        let (journal, now) =
            (self.shared.services.router.cx.journal.as_ref(), self.shared.clock.now());
        let is_committed = self.commit_wait.poll(
            journal,
            &Condition::new(self.staged.front()?.0),
            &self.waker,
            now,
        );
        is_committed.is_ready().then(|| self.staged.pop_front())?.map(|(_, item)| item)
    }

    fn stage(&mut self) {
        let (router, staged) = (&self.shared.services.router, &mut self.staged);
        if self.departure.is_none() {
            return;
        }
        let mut sent = Flow::default();
        router.consume(
            &self.session,
            &mut router.cx.begin(self.shared.clock.now()),
            |state, tx| {
                state.rest();
                for step in 1.. {
                    match state.take(&router.retained, tx) {
                        Taken::Entry(entry) => {
                            sent.messages += 1;
                            sent.payload_bytes += entry.delivery.message.tail(false).len() as u64;
                            staged.push_back((state.waits_for(), Item::Message(entry)));
                        }
                        Taken::Skipped => {}
                        Taken::Nothing => break,
                    }
                    if step == STEPS_AT_ONCE || sent.payload_bytes >= BYTES_AT_ONCE as u64 {
                        state.wake_if_idle();
                        break;
                    }
                }
                state.finish_taking(tx);
            },
        );
        router.cx.stats.sent.add(sent);
    }

    /// Takes a PUBACK, PUBREC or PUBCOMP. False if the message's flow has no place for it.
    pub(crate) fn acknowledge(&mut self, kind: PacketType, packet_id: u16) -> bool {
        if self.departure.is_none() {
            return true;
        }
        let (acked, token) =
            self.router().consume(&self.session, &mut self.begin(), |state, tx| {
                (state.acknowledge(kind, packet_id, ReasonCode::SUCCESS, tx), state.waits_for())
            });
        if let Acked::Received | Acked::ReceivedAgain = acked {
            self.staged.push_back((token, Item::Release(packet_id)));
        }
        !matches!(acked, Acked::OutOfOrder)
    }

    /// Counts a message as lost to its session, and reports it.
    pub(crate) fn report_drop(&self, topic: &str, cause: DropCause) {
        let mut tx = self.begin();
        self.session.lock().queue.report_drop(topic, cause, &mut tx);
    }

    /// Whether publishers wait for its acknowledgements.
    pub(crate) fn is_awaited(&self) -> bool {
        self.session.lock().queue.is_awaited()
    }

    /// Why it must close, if it must. Whoever polls this is woken by its timeouts.
    pub(crate) fn check(&mut self, cx: &mut Context<'_>) -> Result<(), CloseCause> {
        let reading @ (now, skipped) = self.shared.clock.read();
        let mut state = self.session.lock();
        state.queue.skip(skipped - std::mem::replace(&mut self.skipped, skipped), now);
        state.contention().map_or(Ok(()), Err)?;
        drop(state);

        let deadline: Option<Time> = self.session.check_pace(&self.router().cx, now)?;
        let new_timer = || (Box::pin(tokio::time::sleep(Duration::ZERO)), None);
        let (timer, set_to) = self.timer.get_or_insert_with(new_timer);
        self.shared.clock.wake_at(deadline, (timer.as_mut(), set_to), reading, cx);
        Ok(())
    }

    /// What it has already taken from the queue can still be had.
    pub(crate) fn close(&mut self, cause: &CloseCause) {
        let Some(departure) = self.departure.take() else { return };
        let (router, client_id) = (self.router(), Some(&*self.session.client_id));
        router.cx.report(&Event::Closed {
            client_id,
            peer: Peer::InProcess,
            accepted: true,
            cause,
        });
        router.release(&self.session, departure, &mut self.begin());
        router.cx.report(&Event::Released);
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.close(&CloseCause::ClientLeft(ReasonCode::SUCCESS));
    }
}
