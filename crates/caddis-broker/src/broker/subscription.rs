//! A subscriber inside the broker's own program.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Wake};

use caddis_codec::{Packet, PacketType, QoS, ReasonCode, Subscribe, SubscriptionOptions};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use crate::connection::{Shared, TaskGuard};
use crate::events::CloseCause;
use crate::handle::{RequestError, encoded_len};
use crate::local::{Consumer, Item, Options};
use crate::message::Message;

/// So many of its messages can still be received after the broker has closed it.
const KEPT_AT_CLOSE: usize = 1024;
/// A message counts as delivered when it is received, so few need be on their way.
const WINDOW: u16 = 32;

/// The messages that match one filter, retained ones first. Dropping it unsubscribes.
///
/// It has a queue like any client's, so one that is never read slows its publishers and is then
/// disconnected.
pub struct Subscription {
    shared: Arc<Shared>,
    state: Arc<Mutex<State>>,
    wakeups: Arc<Wakeups>,
}

// Each of its steps is whole under a lock, so a caller's panic leaves nothing half done.
impl UnwindSafe for Subscription {}
impl RefUnwindSafe for Subscription {}

struct State {
    /// Nothing once it has closed.
    consumer: Option<Consumer>,
    last_messages: VecDeque<Message>,
}

/// The program may never read, so a task watches for a stall, a shutdown and an administrator.
#[derive(Default)]
struct Wakeups {
    reader: Notify,
    watcher: Notify,
}

impl Wake for Wakeups {
    fn wake(self: Arc<Self>) {
        self.reader.notify_one();
        self.watcher.notify_one();
    }
}

impl Subscription {
    pub(super) async fn open(
        shared: &Arc<Shared>,
        runtime: &Handle,
        filter: &str,
    ) -> Result<Self, RequestError> {
        let options = SubscriptionOptions { retain_as_published: true, ..QoS::ExactlyOnce.into() };
        let filters = vec![(filter.to_owned(), options)];
        encoded_len(Packet::Subscribe(Subscribe {
            packet_id: 1,
            filters,
            ..Subscribe::default()
        }))?;

        let (guard, wakeups) = (TaskGuard::new(shared), Arc::<Wakeups>::default());
        let client_id = shared.services.router.assign_client_id();
        let clean = Options { persists: false, window: WINDOW };
        let consumer = Consumer::open(shared, &client_id, clean, wakeups.clone().into()).await;
        let consumer = consumer.map_err(|cause| RequestError::from_close(&cause))?;
        consumer.subscribe(filter, options).map_err(RequestError::from_refusal)?;

        let state = Arc::new(Mutex::new(State {
            consumer: Some(consumer),
            last_messages: VecDeque::new(),
        }));
        let watcher = Watcher {
            guard,
            state: state.clone(),
            wakeups: wakeups.clone(),
            cause: CloseCause::Shutdown,
        };
        runtime.spawn(watcher.run());
        Ok(Self { shared: shared.clone(), state, wakeups })
    }

    /// The next message, or nothing once the broker has stopped or has disconnected this subscriber.
    ///
    /// It is cancel safe: a call that is dropped loses no message.
    pub async fn recv(&mut self) -> Option<Message> {
        tokio::task::coop::consume_budget().await;
        loop {
            {
                let mut state = self.state.lock();
                let Some(consumer) = &mut state.consumer else {
                    return state.last_messages.pop_front();
                };
                if let Some(message) = receive(consumer, &self.shared) {
                    return Some(message);
                }
            }
            self.wakeups.reader.notified().await;
        }
    }
}

fn receive(consumer: &mut Consumer, shared: &Shared) -> Option<Message> {
    loop {
        let entry = match consumer.next()? {
            Item::Message(entry) => entry,
            Item::Release(_) => continue,
        };
        let answers: &[PacketType] = match entry.delivery.options.qos {
            QoS::AtMostOnce => &[],
            QoS::AtLeastOnce => &[PacketType::PubAck],
            QoS::ExactlyOnce => &[PacketType::PubRec, PacketType::PubComp],
        };
        answers.iter().for_each(|kind| _ = consumer.acknowledge(*kind, entry.packet_id));
        return Some(entry.delivery.to_message(shared.clock.now()));
    }
}

struct Watcher {
    guard: TaskGuard,
    state: Arc<Mutex<State>>,
    wakeups: Arc<Wakeups>,
    cause: CloseCause,
}

impl Watcher {
    async fn run(mut self) {
        let watch = async {
            loop {
                let mut woken = pin!(self.wakeups.watcher.notified());
                let checked = poll_fn(|cx| match &mut self.state.lock().consumer {
                    Some(consumer) => consumer.check(cx).map_or_else(
                        |cause| Poll::Ready(Err(cause)),
                        |()| woken.as_mut().poll(cx).map(Ok),
                    ),
                    None => Poll::Ready(Err(CloseCause::ClientLeft(ReasonCode::SUCCESS))),
                });
                if let Err(cause) = checked.await {
                    self.cause = cause;
                    return;
                }
            }
        };
        self.guard.until_shutdown(watch).await;
    }
}

/// Also when its runtime stops.
impl Drop for Watcher {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        if let Some(mut consumer) = state.consumer.take() {
            let last = std::iter::from_fn(|| receive(&mut consumer, self.guard.shared()));
            state.last_messages = last.take(KEPT_AT_CLOSE).collect();
            consumer.close(&self.cause);
        }
        self.wakeups.reader.notify_one();
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let _closes = self.state.lock().consumer.take();
        self.wakeups.watcher.notify_one();
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}
