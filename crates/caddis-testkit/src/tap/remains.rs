//! What is left of a connection when the broker is done with it: a silence, which does not pass on
//! the broker's close either, or packets that have yet to reach the client.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Cut, Inspector, Tap};

/// How long the client has to take its last packets, once they are due.
const FLUSH_TIME: Duration = Duration::from_secs(5);
/// Closing with unread input resets the connection, which can destroy those packets on their way.
const LINGER_TIME: Duration = Duration::from_millis(500);

impl Tap {
    fn has_remains(&self) -> bool {
        let Inspector { rig, line, cut, to_client, .. } = &self.inspector;
        let is_unfinished =
            self.inspector.silence().is_some() || cut.is_some() || to_client.held_until().is_some();
        is_unfinished && self.socket.is_some() && !rig.is_doomed(line)
    }

    async fn see_out(mut self) {
        if let Some(silence) = self.inspector.silence().cloned() {
            tokio::select! {
                () = poll_fn(|cx| self.poll_client_gone(cx)) => return,
                () = silence.cleared() => {}
            }
        }
        self.inspector.cut.get_or_insert(Cut::Orderly);
        let due = self.inspector.to_client.held_until().into_iter().fold(Instant::now(), Ord::max);
        let flushed = poll_fn(|cx| match self.poll_client_gone(cx) {
            Poll::Pending => self.poll_write_due(cx).map(drop),
            gone => gone,
        });
        let _ = timeout_at(due + FLUSH_TIME, flushed).await;
        let _ = timeout(LINGER_TIME, poll_fn(|cx| self.poll_client_gone(cx))).await;
    }

    fn poll_client_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            self.inspector.to_broker.lose_all();
            let _ = self.drive(cx);
            if self.socket.is_none() || self.input_end.is_some() {
                return Poll::Ready(());
            }
            ready!(self.poll_read_socket(cx));
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let (line, rig) = (self.inspector.line.clone(), self.inspector.rig.clone());
        match Handle::try_current() {
            Ok(runtime) if !self.has_own_task && self.has_remains() => {
                let remains = Self {
                    socket: self.socket.take(),
                    inspector: std::mem::replace(&mut self.inspector, Inspector::new(line, rig)),
                    input_end: self.input_end.take(),
                    has_announced_cut: true,
                    has_own_task: true,
                };
                runtime.spawn(remains.see_out());
            }
            _ => rig.forget_line(&line),
        }
    }
}
