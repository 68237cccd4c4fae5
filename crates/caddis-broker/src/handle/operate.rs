//! What an administrator may ask of a running broker.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::Control;
use crate::connection::Shared;
use crate::router::Dismissal;
use crate::transaction::{CommitToken, Ticket};

/// It is answered with the changes that take a restart, or with why nothing changed.
#[doc(hidden)]
pub type ReloadRequest = oneshot::Sender<Result<Vec<String>, String>>;

impl Control {
    /// What the admin API is asked from now on.
    #[doc(hidden)]
    pub fn reload_requests(&self) -> mpsc::Receiver<ReloadRequest> {
        let (sender, requests) = mpsc::channel(1);
        *self.0.reloads.lock() = Some(sender);
        requests
    }

    /// Nothing if nobody takes such requests.
    pub(crate) async fn request_reload(&self) -> Option<Result<Vec<String>, String>> {
        let (sender, (request, outcome)) = (self.0.reloads.lock().clone()?, oneshot::channel());
        sender.send(request).await.ok()?;
        outcome.await.ok()
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.0.shared
    }

    pub(crate) fn listener_urls(&self) -> &[String] {
        &self.0.listener_urls
    }

    #[cfg(feature = "bridge")]
    pub(crate) fn bridges(&self) -> Vec<std::sync::Arc<crate::bridge::Status>> {
        self.0.bridges.statuses()
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.0.shared.clock.now().since(self.0.started_at)
    }

    /// The size of the store, its syncs so far, and the time that they took.
    pub(crate) fn disk_usage(&self) -> Option<(u64, u64, Duration)> {
        #[cfg(feature = "storage")]
        if let Some(disk) = self.0.disk.upgrade() {
            return Some(disk.usage());
        }
        None
    }

    /// Returns once the client is disconnected and, if `deletes`, its session is gone for good.
    /// False if there was no session.
    pub(crate) async fn dismiss(&self, client_id: &str, deletes: bool) -> bool {
        let Shared { services, clock, .. } = self.shared();
        let (cx, mut waiting) = (&services.router.cx, None::<Ticket>);
        let token = poll_fn(|task| {
            match &waiting {
                Some(ticket) if !ticket.is_called() => return Poll::Pending,
                Some(_) if !deletes => return Poll::Ready(Some(CommitToken::NONE)),
                _ => {}
            }
            let mut tx = cx.begin(clock.now());
            match services.router.dismiss(client_id, deletes, task.waker(), &mut tx) {
                Dismissal::Wait(ticket) => {
                    waiting = Some(ticket);
                    Poll::Pending
                }
                Dismissal::NoSession if waiting.is_none() => Poll::Ready(None),
                _ => Poll::Ready(Some(tx.commit())),
            }
        })
        .await;
        self.until_committed(token.unwrap_or_default()).await;
        token.is_some()
    }
}
