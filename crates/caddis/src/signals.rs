//! The signals that stop a broker, and the one that has it read its settings again.

use std::io;

use tracing::info;

use crate::failure::Failure;

pub(crate) struct StopSignals(Signals);

impl StopSignals {
    pub(crate) fn new() -> Result<Self, Failure> {
        Signals::new().map(Self).map_err(cannot_handle)
    }

    /// Waits for a signal, and then for `shutdown`, unless a further signal cuts that short.
    pub(crate) async fn stop(mut self, shutdown: impl Future<Output = ()>) -> Result<(), Failure> {
        self.wait().await;
        self.finish(shutdown).await
    }

    pub(crate) async fn wait(&mut self) {
        // Not inside the macro, whose arguments are not evaluated when the level is off.
        let name = self.0.next().await;
        info!("shutting down on {name}");
    }

    pub(crate) async fn finish(
        mut self,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), Failure> {
        tokio::select! {
            () = shutdown => Ok(()),
            name = self.0.next() => Err(Failure::Other(format!("a further {name} cut the shutdown short"))),
        }
    }
}

pub(crate) struct Hangups(#[cfg(unix)] tokio::signal::unix::Signal);

impl Hangups {
    pub(crate) fn new() -> Result<Self, Failure> {
        Ok(Self(
            #[cfg(unix)]
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())
                .map_err(cannot_handle)?,
        ))
    }

    pub(crate) async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}

pub(crate) fn cannot_handle(error: io::Error) -> Failure {
    Failure::Other(format!("cannot handle signals: {error}"))
}

#[cfg(unix)]
struct Signals {
    terminate: tokio::signal::unix::Signal,
    interrupt: tokio::signal::unix::Signal,
}

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) -> &'static str {
        tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "SIGINT",
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) -> &'static str {
        self.0.recv().await;
        "Ctrl-C"
    }
}
