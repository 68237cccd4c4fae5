//! One client's state: its subscriptions, queue, inflight window and will.

mod id_table;
mod inflight;
mod journal;
mod ledger;
mod link;
mod outbox;
mod output;
mod queue;
mod replay;
mod small_map;
mod strays;
mod ticket;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Waker;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use crate::config::Config;
use crate::events::{DropCause, Event, Observer, Stats};
use crate::message::{
    Budget, Charge, Delivery, GroupId, Identifiers, Identity, OwnedMessage, Terms, Time,
};
pub(crate) use journal::{Call, Journal, Scope};
use ledger::Ledger;

pub(crate) use link::{Link, LinkLimits};
pub(crate) use outbox::{Holdings, Outbox, Prospect, Room};
pub(crate) use output::Output;
pub(crate) use replay::{Cursor, Replay, RetainedSource, Step};
pub(crate) use small_map::SmallMap;
pub(crate) use ticket::{Hold, Ticket, Waiters};

const NEVER_EXPIRES: u32 = u32::MAX;

/// What every session of one broker works within.
pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) strays: strays::Strays,
    pub(crate) budget: Budget,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) stats: Stats,
    /// There with storage.
    pub(crate) journal: Option<Arc<Journal>>,
}

impl Context {
    /// Every change to the router must happen within one of these.
    #[inline]
    pub(crate) fn enter(&self) -> Option<Scope<'_>> {
        self.journal.as_deref().map(Journal::enter)
    }

    pub(crate) fn report_drop(&self, client_id: &str, topic: &str, cause: DropCause) {
        self.report(&Event::Dropped { client_id, topic, cause });
    }

    pub(crate) fn report(&self, event: &Event<'_>) {
        self.stats.count(event);
        self.observer.observe(event);
    }
}

pub(crate) struct Session {
    /// Unique in the broker, unlike the client id, which a later session may reuse.
    pub(crate) key: u64,
    pub(crate) client_id: Arc<str>,
    /// Once set, what is left of its subscriptions gets nothing.
    pub(crate) has_ended: AtomicBool,
    state: Mutex<State>,
}

/// Who may start, resume or end a session. Only one party at a time, so those steps never race.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ownership {
    /// Offline, and free to claim.
    Free,
    /// By a connection, or for a moment by a timer.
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
    /// New connections that wait for the owner to let go.
    pub(crate) contenders: Waiters,
    /// Whether it is an administrator who waits.
    pub(crate) is_dismissed: bool,
    /// Each filter, with its group if it is shared.
    pub(crate) subscriptions: SmallMap<Box<str>, Option<GroupId>>,
    /// For the session itself and its subscriptions.
    pub(crate) charge: Charge,
    /// For the packet ids that it keeps, as of the last trim. That is enough to count offline sessions.
    ids_charge: Charge,
    /// The ids of QoS 2 publishes that await their PUBREL, and whether each came on this connection.
    pub(crate) unreleased: HashMap<u16, bool>,
    /// A will that waits for its delay, and when that ends.
    pub(crate) pending_will: Option<(Time, Arc<Will>)>,
    pub(crate) expires_at: Option<Time>,
    /// Until when a session that has lost its connection still counts as connected.
    pub(crate) offline_at: Option<Time>,
    pub(crate) outbox: Outbox,
    /// There if the session is saved: with storage, when it persists or has a will.
    pub(crate) ledger: Option<Box<Ledger>>,
}

impl Session {
    /// A new session, owned by the caller.
    pub(crate) fn new(key: u64, client_id: Arc<str>, identity: Identity, budget: &Budget) -> Self {
        let names = client_id.len() + identity.name().map_or(0, str::len);
        let state = State {
            ownership: Ownership::Owned,
            contenders: Waiters::default(),
            is_dismissed: false,
            subscriptions: SmallMap::default(),
            charge: budget.charge(size_of::<Self>() + names),
            identity,
            ids_charge: budget.charge(0),
            unreleased: HashMap::default(),
            pending_will: None,
            expires_at: None,
            offline_at: None,
            ledger: None,
            outbox: Outbox::new(client_id.clone(), budget),
        };
        Self { key, client_id, has_ended: AtomicBool::new(false), state: Mutex::new(state) }
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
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

    pub(crate) fn groups(&self) -> Vec<GroupId> {
        self.subscriptions.values().flatten().copied().collect()
    }

    /// Gives the number of replays that were looked at.
    pub(crate) fn end_unsubscribed_replays(&mut self) -> usize {
        let pending = self.outbox.pending_replays();
        self.outbox.retain_replays(|filter| self.subscriptions.contains_key(filter));
        pending
    }

    /// Asks the owner to let go. The ticket is called when it has.
    pub(crate) fn contend(&mut self, waker: &Waker) -> Ticket {
        let ticket = Ticket::new(waker);
        self.contenders.push(ticket.hold());
        self.outbox.wake();
        ticket
    }

    pub(crate) fn let_go(&mut self, ownership: Ownership) {
        (self.ownership, self.is_dismissed) = (ownership, false);
        self.contenders.release();
    }

    /// Gives back the memory of a past burst.
    pub(crate) fn trim(&mut self) {
        shrink(&mut self.unreleased, 0);
        let inflight_slots = self.outbox.trim();
        self.ids_charge
            .set(inflight_slots + self.unreleased.capacity() * (1 + size_of::<(u16, bool)>()));
    }
}

/// Keeps the memory of a map, and the time to iterate over it, in proportion to its length.
pub(crate) fn shrink<K: Eq + std::hash::Hash, V>(map: &mut HashMap<K, V>, spare: usize) {
    if map.capacity() > spare + map.len() * 4 {
        map.shrink_to(map.len() * 2);
    }
}
