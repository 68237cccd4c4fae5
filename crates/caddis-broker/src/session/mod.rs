//! One client's state: its subscriptions, queue and will, and whoever consumes the queue.

mod delivery;
mod encoder;
mod output;
mod replay;
mod saved;
mod small_map;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Waker;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use crate::auth::Rights;
use crate::events::{CloseCause, Event};
use crate::message::{Budget, Charge, GroupId, Identity, OwnedMessage, Publisher, Time};
use crate::queue::{Queue, Verdict};
use crate::store::QueueChange;
use crate::transaction::{Context, Ticket, Transaction, Waiters};
pub(crate) use delivery::{Consumer, ForGroups};
pub(crate) use encoder::{ClientLimits, Encoder};
pub(crate) use output::{Output, SPLICE_FROM};
pub(crate) use replay::{Cursor, Replay, RetainedSource, Scope, Step};
pub(crate) use saved::Saved;
pub(crate) use small_map::SmallMap;

pub(crate) const NEVER_EXPIRES: u32 = u32::MAX;

pub(crate) struct Session {
    /// Unique in the broker, unlike the client id, which a later session may reuse.
    pub(crate) key: u64,
    pub(crate) client_id: Arc<str>,
    /// Once set, what is left of its subscriptions gets nothing.
    pub(crate) has_ended: AtomicBool,
    state: Mutex<State>,
}

/// Who may start, resume or end a session. Only one party at a time, so those steps never race.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ownership {
    /// Offline, and free to claim.
    Free,
    /// By a consumer, or for a moment by a timer.
    Owned,
    Ended,
}

pub(crate) struct Will {
    pub(crate) message: OwnedMessage,
    pub(crate) delay: u32,
    _charge: Charge,
}

impl Will {
    pub(crate) fn new(message: OwnedMessage, delay: u32, budget: &Budget) -> Self {
        Self { _charge: budget.charge(message.at(Time::START).size()), message, delay }
    }
}

pub(crate) struct State {
    pub(crate) ownership: Ownership,
    /// Of its latest connection.
    pub(crate) identity: Identity,
    /// Of the same. It is not saved, since the listeners may have changed by the next start.
    pub(crate) listener: Option<u32>,
    /// There while rules apply to its client.
    pub(crate) rights: Option<Arc<Rights>>,
    /// New connections that wait for the owner to let go.
    pub(crate) contenders: Waiters,
    /// Whether it is an administrator who waits.
    pub(crate) is_dismissed: bool,
    /// Each filter, with its group if it is shared.
    pub(crate) subscriptions: SmallMap<Box<str>, Option<GroupId>>,
    /// For the session itself and its subscriptions.
    pub(crate) charge: Charge,
    /// The ids of QoS 2 publishes that await their PUBREL, and whether each came on this connection.
    pub(crate) unreleased: HashMap<u16, bool>,
    /// As of the last trim. That is enough to count offline sessions.
    unreleased_charge: Charge,
    /// A will that waits for its delay, and when that ends.
    pub(crate) pending_will: Option<(Time, Arc<Will>)>,
    pub(crate) expires_at: Option<Time>,
    /// Until when a session that has lost its connection still counts as connected.
    pub(crate) offline_at: Option<Time>,
    pub(crate) queue: Queue,
    pub(crate) replays: VecDeque<Replay>,
    consumer: Option<Box<Consumer>>,
    /// What a consumer within the broker keeps from one attachment to the next.
    pub(crate) consumer_state: Option<Box<str>>,
    /// There with storage, if the session persists or has a will.
    pub(crate) saved: Option<Box<Saved>>,
}

impl Session {
    /// A new session, owned by the caller.
    pub(crate) fn new(key: u64, client_id: Arc<str>, identity: Identity, cx: &Context) -> Self {
        let names = client_id.len() + identity.name().map_or(0, str::len);
        let state = State {
            ownership: Ownership::Owned,
            identity,
            listener: None,
            rights: None,
            contenders: Waiters::default(),
            is_dismissed: false,
            subscriptions: SmallMap::default(),
            charge: cx.budget.charge(size_of::<Self>() + names),
            unreleased: HashMap::default(),
            unreleased_charge: cx.budget.charge(0),
            pending_will: None,
            expires_at: None,
            offline_at: None,
            queue: Queue::new(client_id.clone(), cx),
            replays: VecDeque::new(),
            consumer: None,
            consumer_state: None,
            saved: None,
        };
        Self { key, client_id, has_ended: AtomicBool::new(false), state: Mutex::new(state) }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// As its messages name it.
    pub(crate) fn publisher(&self) -> Arc<Publisher> {
        let user = self.lock().identity.user().cloned();
        Arc::new(Publisher { client_id: self.client_id.clone(), user })
    }

    /// Whether its consumer must go for holding up publishers, and if not, when to ask again.
    pub(crate) fn check_pace(&self, cx: &Context, now: Time) -> Result<Option<Time>, CloseCause> {
        let mut state = self.lock();
        let ((verdict, next), stats) = (state.queue.judge(cx, now), state.queue.stats());
        drop(state);
        let (timeout, messages) = (cx.config.queue.stall_timeout, stats.queued + stats.inflight);
        match verdict {
            Verdict::Fine => {}
            Verdict::Slow => cx.report(&Event::Slow { client_id: &self.client_id, messages }),
            Verdict::Stalled => return Err(CloseCause::Stalled(timeout)),
            Verdict::Starving(taken) => return Err(CloseCause::Starving { taken, timeout }),
        }
        Ok(next)
    }
}

impl State {
    /// Starts the will's delay and the session's expiry.
    pub(crate) fn leave(&mut self, will: Option<Arc<Will>>, expiry_interval: u32, at: Time) {
        self.pending_will = will.map(|will| (at.plus_seconds(will.delay), will));
        self.expires_at =
            (expiry_interval != NEVER_EXPIRES).then(|| at.plus_seconds(expiry_interval));
    }

    /// When an offline session next needs attention.
    pub(crate) fn next_timer(&self) -> Option<Time> {
        let will_at = self.pending_will.as_ref().map(|(due, _)| *due);
        [self.offline_at, will_at, self.expires_at].into_iter().flatten().min()
    }

    pub(crate) fn has_expired(&self, now: Time) -> bool {
        self.expires_at.is_some_and(|expires_at| expires_at <= now)
    }

    /// The end of the session ends the will's delay too [MQTT-3.1.2-8].
    pub(crate) fn has_will_due(&self, now: Time) -> bool {
        self.pending_will.as_ref().is_some_and(|(due, _)| *due <= now || self.has_expired(now))
    }

    pub(crate) fn groups(&self) -> Vec<GroupId> {
        self.subscriptions.values().flatten().copied().collect()
    }

    /// Notes the id of one of the client's own QoS 2 publishes, until its PUBREL.
    #[inline]
    pub(crate) fn await_release(&mut self, packet_id: u16, tx: &mut Transaction<'_>) {
        self.unreleased.insert(packet_id, true);
        self.queue.record(QueueChange::Unreleased(packet_id, true), tx);
        self.wait_for_queue();
    }

    /// If the id was awaited, says whether its PUBLISH came on this connection.
    #[inline]
    pub(crate) fn release(&mut self, packet_id: u16, tx: &mut Transaction<'_>) -> Option<bool> {
        let awaited = self.unreleased.remove(&packet_id);
        if awaited.is_some() {
            self.queue.record(QueueChange::Unreleased(packet_id, false), tx);
        }
        self.wait_for_queue();
        awaited
    }

    /// Asks the owner to let go. The ticket is called when it has.
    pub(crate) fn contend(&mut self, waker: &Waker) -> Ticket {
        let ticket = Ticket::new(waker);
        self.contenders.push(ticket.hold());
        self.wake();
        ticket
    }

    /// Why its consumer must let go, if somebody has asked.
    pub(crate) fn contention(&mut self) -> Option<CloseCause> {
        let cause = if self.is_dismissed { CloseCause::Dismissed } else { CloseCause::TakenOver };
        self.contenders.any().then_some(cause)
    }

    pub(crate) fn let_go(&mut self, ownership: Ownership) {
        debug_assert_eq!(self.ownership, Ownership::Owned);
        debug_assert!(self.consumer.is_none(), "a session is let go with its consumer");
        (self.ownership, self.is_dismissed) = (ownership, false);
        self.contenders.release();
    }

    /// Gives back the memory of a past burst.
    pub(crate) fn trim(&mut self) {
        shrink(&mut self.unreleased, 0);
        self.queue.trim();
        self.unreleased_charge.set(self.unreleased.capacity() * (1 + size_of::<(u16, bool)>()));
    }
}

/// Keeps the memory of a map, and the time to iterate over it, in proportion to its length.
pub(crate) fn shrink<K: Eq + std::hash::Hash, V>(map: &mut HashMap<K, V>, spare: usize) {
    if map.capacity() > spare + map.len() * 4 {
        map.shrink_to(map.len() * 2);
    }
}
