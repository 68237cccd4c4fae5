//! One Tokio task a connection, with one timer.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::Sleep;

use super::turns::{go_on_later, is_out_of_turn};
use super::{Connection, Reading, Shared, TaskGuard};
use crate::protocol::Arrival;

/// A connection needs its task's waker. What it is made from shares its room in that task.
#[expect(clippy::large_enum_variant)]
enum Task<S> {
    Unstarted(Option<(S, Arrival, Reading, TaskGuard)>),
    /// With what the timer is set to.
    Running(Connection<S>, Option<Reading>),
}

/// Serves one client until it has gone, or the broker stops. Its connect timeout runs from `began`.
pub(crate) fn serve<S>(
    stream: S,
    arrival: Arrival,
    began: Reading,
    shared: &Arc<Shared>,
) -> impl Future<Output = ()> + use<S>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    // The guard is made before the task first runs, so that a shutdown waits for it too.
    let mut task = Task::Unstarted(Some((stream, arrival, began, TaskGuard::new(shared))));
    async move {
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        poll_fn(|cx| task.poll(cx, timer.as_mut())).await;
        if let Task::Running(connection, _) = &mut task {
            // Boxed, since an idle connection would otherwise have room for it.
            Box::pin(connection.guard.shared().tasks.queue_to_leave()).await;
            connection.allow_end();
            poll_fn(|cx| task.poll(cx, timer.as_mut())).await;
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Task<S> {
    fn poll(&mut self, cx: &mut Context<'_>, timer: Pin<&mut Sleep>) -> Poll<()> {
        if let Self::Unstarted(parts) = self
            && let Some((stream, arrival, began, guard)) = parts.take()
        {
            *self = Self::Running(Connection::new(stream, arrival, began, guard, cx.waker()), None);
        }
        let Self::Running(connection, set_to) = self else { return Poll::Ready(()) };
        if is_out_of_turn() {
            go_on_later(cx);
            return Poll::Pending;
        }
        let reading = connection.guard.shared().clock.read();
        let poll = connection.poll(cx, reading);
        if poll.is_pending() {
            connection.guard.shared().clock.wake_at(
                connection.wake_at(),
                (timer, set_to),
                reading,
                cx,
            );
        }
        poll
    }
}
