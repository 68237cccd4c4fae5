//! The test broker for tests that have no runtime.

use std::io;
use std::ops::Deref;
use std::thread::{self, JoinHandle};

use caddis_broker::{Message, RequestError, StartError};
use tokio::sync::oneshot;

use crate::{Builder, State};

/// A [`crate::TestBroker`] on a thread of its own, which has ended by the time a drop returns.
///
/// It has every method of that one. Those that are `async` there block here, and a wait is ended
/// with [`block`](crate::Wait::block). None may be called from asynchronous code.
///
/// ```
/// use caddis_testkit::blocking::TestBroker;
///
/// let broker = TestBroker::start();
/// broker.retain("settings/interval", "60")?;
/// assert!(broker.wait_for_message("settings/#").block()?.retain);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct TestBroker {
    // Fields drop in this order: the broker first, and then its runtime.
    broker: crate::TestBroker,
    _thread: RuntimeThread,
}

#[derive(Debug)]
struct RuntimeThread(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Drop for RuntimeThread {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl TestBroker {
    /// Starts a broker on a free port of 127.0.0.1 that lets anyone in and stores nothing.
    ///
    /// # Panics
    ///
    /// If no port or thread can be had. For other settings see [`Builder::start_blocking`].
    pub fn start() -> Self {
        Self::start_from(Builder::new())
            .unwrap_or_else(|error| panic!("the test broker did not start: {error}"))
    }

    pub(crate) fn start_from(builder: Builder) -> Result<Self, StartError> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap_or_else(|error| panic!("the test broker's runtime did not start: {error}"));
        let broker = runtime.block_on(builder.start())?;
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new()
            .name("caddis-testkit".to_owned())
            .spawn(move || drop(runtime.block_on(stopped)))
            .unwrap_or_else(|error| panic!("the test broker's thread did not start: {error}"));
        Ok(Self { broker, _thread: RuntimeThread(Some((stop, thread))) })
    }

    /// See [`crate::TestBroker::publish`].
    pub fn publish(&self, message: Message) -> Result<(), RequestError> {
        self.runtime.block_on(self.broker.publish(message))
    }

    /// See [`crate::TestBroker::retain`].
    pub fn retain(&self, topic: &str, payload: impl Into<Vec<u8>>) -> Result<(), RequestError> {
        self.runtime.block_on(self.broker.retain(topic, payload))
    }

    /// See [`crate::TestBroker::go_down`].
    pub fn go_down(&self, state: State) {
        self.runtime.block_on(self.broker.go_down(state));
    }

    /// See [`crate::TestBroker::come_back`].
    pub fn come_back(&self) -> io::Result<()> {
        self.runtime.block_on(self.broker.come_back())
    }

    /// See [`crate::TestBroker::restart`].
    pub fn restart(&self, state: State) -> io::Result<()> {
        self.runtime.block_on(self.broker.restart(state))
    }

    /// See [`crate::TestBroker::reset`].
    pub fn reset(&self) -> io::Result<()> {
        self.runtime.block_on(self.broker.reset())
    }

    /// See [`crate::TestBroker::shutdown`].
    pub fn shutdown(self) {
        let Self { broker, _thread } = self;
        broker.runtime.clone().block_on(broker.shutdown());
    }
}

impl Deref for TestBroker {
    type Target = crate::TestBroker;

    fn deref(&self) -> &Self::Target {
        &self.broker
    }
}
