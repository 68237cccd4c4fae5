//! Making sure that something does not happen.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use crate::WaitError;
use crate::record::Pattern;
use crate::rig::Rig;
use crate::wait::payload_methods;

pub(crate) const DEFAULT_QUIET: Duration = Duration::from_millis(200);

/// A check that something has not happened since the recording began, and does not for a while
/// longer. Await it, or [`block`](Self::block) on it.
#[must_use = "nothing is checked until it is awaited or blocked on"]
pub struct Absence {
    rig: Arc<Rig>,
    runtime: Handle,
    pattern: Pattern,
    count: u64,
    span: Duration,
}

impl Absence {
    pub(crate) fn new(rig: Arc<Rig>, runtime: Handle, pattern: Pattern) -> Self {
        Self { rig, runtime, pattern, count: 1, span: DEFAULT_QUIET }
    }

    payload_methods!();

    /// Only by this client, or for a packet also to it.
    pub fn client(self, client_id: &str) -> Self {
        Self { pattern: self.pattern.client(client_id), ..self }
    }

    /// Only about a topic that matches `filter`.
    pub fn topic(self, filter: &str) -> Self {
        Self { pattern: self.pattern.topic(filter), ..self }
    }

    /// It may happen fewer times than this. So 2 rules out a duplicate.
    pub fn count(self, count: u64) -> Self {
        Self { count: count.max(1), ..self }
    }

    /// Watches for this long, in place of 200 ms.
    pub fn timeout(self, span: Duration) -> Self {
        Self { span, ..self }
    }

    /// Checks on this thread, for a [`blocking::TestBroker`](crate::blocking::TestBroker).
    ///
    /// # Panics
    ///
    /// If it is called from asynchronous code.
    pub fn block(self) -> Result<(), WaitError> {
        self.runtime.clone().block_on(self.into_future())
    }
}

impl IntoFuture for Absence {
    type Output = Result<(), WaitError>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { expect_none(&self.rig, &self.pattern, self.count, self.span).await })
    }
}

/// Fails if the thing has happened `count` times since the recording began, or does so within `span`.
pub(crate) async fn expect_none(
    rig: &Rig,
    pattern: &Pattern,
    count: u64,
    span: Duration,
) -> Result<(), WaitError> {
    let fail = |words: String| Err(WaitError::new(words, rig, pattern));
    if let Err(error) = pattern.check() {
        return fail(format!("cannot wait for {pattern}: {error}"));
    }
    let mut seen = 0;
    let watching = rig.recorder.watch(pattern, count, &mut seen, |_| Some(()));
    let has_ended = tokio::time::timeout(span, watching).await.is_ok();
    match count {
        1 if seen == count => fail(format!("there was {pattern}, and none was expected")),
        _ if seen == count => {
            fail(format!("there was {pattern} {count} times, and fewer were expected"))
        }
        _ if has_ended => fail(format!("the broker stopped, so {pattern} cannot be ruled out")),
        _ if rig.recorder.overflowed() > 0 => {
            fail(format!("the recording has overflowed, so {pattern} cannot be ruled out"))
        }
        _ => Ok(()),
    }
}

impl fmt::Debug for Absence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Absence of {}", self.pattern)
    }
}
