//! Waiting for something to have happened.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use crate::record::{Happening, Kind, Pattern};
use crate::rig::Rig;
use crate::{PacketRecord, Published};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const LINES_TOLD: usize = 50;

/// A wait, which ends at once if the thing has already happened. Await it, or [`block`](Self::block) on it.
#[must_use = "a wait does nothing until it is awaited or blocked on"]
pub struct Wait<T> {
    rig: Arc<Rig>,
    runtime: Handle,
    pattern: Pattern,
    count: u64,
    timeout: Duration,
    pick: fn(&Happening) -> Option<&T>,
}

impl<T> Wait<T> {
    pub(crate) fn new(
        rig: Arc<Rig>,
        runtime: Handle,
        pattern: Pattern,
        pick: fn(&Happening) -> Option<&T>,
    ) -> Self {
        Self { rig, runtime, pattern, count: 1, timeout: DEFAULT_TIMEOUT, pick }
    }

    /// Only by this client.
    pub fn client(self, client_id: &str) -> Self {
        Self { pattern: self.pattern.client(client_id), ..self }
    }

    /// Until it has happened this many times since the recording began. The last of them is the result.
    pub fn count(self, count: u64) -> Self {
        Self { count: count.max(1), ..self }
    }

    /// Gives up after this long, in place of 10 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

/// For a type that has a `pattern`.
macro_rules! payload_methods {
    () => {
        /// Only with just this payload.
        pub fn payload(mut self, payload: impl Into<Vec<u8>>) -> Self {
            self.pattern.contents.push($crate::record::Content::Exactly(payload.into().into()));
            self
        }

        /// Only with this text in the payload.
        pub fn payload_contains(mut self, text: &str) -> Self {
            self.pattern.contents.push($crate::record::Content::Contains(text.to_owned()));
            self
        }

        /// Only with a JSON payload that has this value at `path`, such as `state`, `sensors.0.unit` or
        /// the JSON Pointer `/sensors/0/unit`. It may be called for several fields.
        pub fn json(mut self, path: &str, value: impl Into<serde_json::Value>) -> Self {
            self.pattern
                .contents
                .push($crate::record::Content::Field(path.to_owned(), value.into()));
            self
        }
    };
}
pub(crate) use payload_methods;

impl Wait<PacketRecord> {
    payload_methods!();

    /// Only a packet about a topic that matches `filter`, or the acknowledgement of one.
    pub fn topic(self, filter: &str) -> Self {
        Self { pattern: self.pattern.topic(filter), ..self }
    }
}

impl Wait<Published> {
    payload_methods!();
}

impl<T: Clone + Send + 'static> Wait<T> {
    /// Waits on this thread, for a [`blocking::TestBroker`](crate::blocking::TestBroker).
    ///
    /// # Panics
    ///
    /// If it is called from asynchronous code.
    pub fn block(self) -> Result<T, WaitError> {
        self.runtime.clone().block_on(self.into_future())
    }
}

impl<T: Clone + Send + 'static> IntoFuture for Wait<T> {
    type Output = Result<T, WaitError>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let pick = move |happening: &Happening| (self.pick)(happening).cloned();
        Box::pin(
            async move { wait(&self.rig, &self.pattern, self.count, self.timeout, pick).await },
        )
    }
}

pub(crate) async fn wait<T>(
    rig: &Rig,
    pattern: &Pattern,
    count: u64,
    timeout: Duration,
    pick: impl Fn(&Happening) -> Option<T>,
) -> Result<T, WaitError> {
    let mut seen = 0;
    let watching = async {
        pattern.check()?;
        Ok::<_, String>(rig.recorder.watch(pattern, count, &mut seen, pick).await)
    };
    let mut summary = match tokio::time::timeout(timeout, watching).await {
        Ok(Err(error)) => format!("cannot wait for {pattern}: {error}"),
        Ok(Ok(Some(found))) => return Ok(found),
        Ok(Ok(None)) => format!("the broker stopped during the wait for {pattern}"),
        Err(_) => format!("timed out after {timeout:?} waiting for {pattern}"),
    };
    if count > 1 {
        summary += &format!(", having seen {seen} of {count}");
    }
    Err(WaitError::new(summary, rig, pattern))
}

/// A wait that failed. It prints what did happen, through `Debug` too, so `?` and `unwrap` show it.
#[derive(Clone)]
pub struct WaitError {
    pub(crate) summary: String,
    pub(crate) happened: Vec<String>,
}

impl WaitError {
    pub(crate) fn new(summary: String, rig: &Rig, pattern: &Pattern) -> Self {
        Self { summary, happened: rig.recorder.tell(LINES_TOLD, pattern.kind == Kind::Packet) }
    }
}

impl fmt::Display for WaitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.happened.is_empty() {
            return write!(f, "{}; nothing has happened", self.summary);
        }
        write!(f, "{}; this is what happened:", self.summary)?;
        self.happened.iter().try_for_each(|line| write!(f, "\n  {line}"))
    }
}

impl fmt::Debug for WaitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for WaitError {}

impl<T> fmt::Debug for Wait<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Wait for {}", self.pattern)
    }
}
