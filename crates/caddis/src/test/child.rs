//! Running the test command as if it had been started directly: same signals, same exit status.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::process::{ExitCode, ExitStatus};

use tokio::process::Command;

use crate::failure::Failure;
pub(super) use platform::Forwarder;

pub(super) async fn run(
    program: &OsStr,
    arguments: &[OsString],
    variables: Vec<(&str, String)>,
    mut forwarder: Forwarder,
) -> Result<ExitCode, Failure> {
    let mut child =
        Command::new(program).args(arguments).envs(variables).spawn().map_err(|error| {
            let status = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
            Failure::Command(status, format!("cannot run {program:?}: {error}"))
        })?;
    // The id stays the child's for as long as the child has not been waited for.
    let id = child.id();
    let status = tokio::select! {
        status = child.wait() => status,
        never = forwarder.forward_to(id) => match never {},
    };
    status
        .map(exit_code)
        .map_err(|error| Failure::Other(format!("cannot wait for {program:?}: {error}")))
}

/// A shell's convention for a command that a signal ended.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or_else(|| Some(128 + platform::signal_of(status)?));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

#[cfg(unix)]
mod platform {
    use std::convert::Infallible;
    use std::os::unix::process::ExitStatusExt;
    use std::process::ExitStatus;

    use rustix::process::{Pid, Signal, kill_process};
    use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
    use signal_hook::iterator::SignalsInfo;
    use signal_hook::iterator::exfiltrator::WithRawSiginfo;
    use tokio::sync::mpsc;

    use crate::failure::Failure;
    use crate::signals::cannot_handle;

    /// Linux's `si_code` for a signal that the terminal sent, and so sent to the child as well.
    const FROM_KERNEL: i32 = 0x80;

    pub(crate) struct Forwarder(mpsc::Receiver<Signal>);

    impl Forwarder {
        pub(crate) fn new() -> Result<Self, Failure> {
            let mut signals = SignalsInfo::<WithRawSiginfo>::new([
                SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2,
            ])
            .map_err(cannot_handle)?;
            let (sender, receiver) = mpsc::channel(16);
            std::thread::spawn(move || {
                signals
                    .forever()
                    .filter(|info| {
                        !(matches!(info.si_signo, SIGINT | SIGQUIT) && info.si_code == FROM_KERNEL)
                    })
                    .filter_map(|info| Signal::from_named_raw(info.si_signo))
                    .try_for_each(|signal| sender.blocking_send(signal))
            });
            Ok(Self(receiver))
        }

        pub(super) async fn forward_to(&mut self, child: Option<u32>) -> Infallible {
            let child = child.and_then(|id| Pid::from_raw(i32::try_from(id).ok()?));
            while let (Some(signal), Some(child)) = (self.0.recv().await, child) {
                let _ = kill_process(child, signal);
            }
            std::future::pending().await
        }
    }

    pub(super) fn signal_of(status: ExitStatus) -> Option<i32> {
        status.signal()
    }
}

#[cfg(windows)]
mod platform {
    use std::convert::Infallible;
    use std::process::ExitStatus;

    use crate::failure::Failure;
    use crate::signals::cannot_handle;

    /// The console sends Ctrl-C to the child too, so this only keeps the broker up meanwhile.
    pub(crate) struct Forwarder(tokio::signal::windows::CtrlC);

    impl Forwarder {
        pub(crate) fn new() -> Result<Self, Failure> {
            tokio::signal::windows::ctrl_c().map(Self).map_err(cannot_handle)
        }

        pub(super) async fn forward_to(&mut self, _child: Option<u32>) -> Infallible {
            while self.0.recv().await.is_some() {}
            std::future::pending().await
        }
    }

    pub(super) fn signal_of(_status: ExitStatus) -> Option<i32> {
        None
    }
}
