//! Telling systemd how the broker is doing. Without `NOTIFY_SOCKET` this does nothing.

#[derive(Clone, Copy)]
pub(crate) enum Stage {
    Ready,
    Reloading,
    Stopping,
}

#[cfg(unix)]
pub(crate) fn notify(stage: Stage, status: &str) {
    use sd_notify::NotifyState;

    // One line is one assignment.
    let status = status.replace(char::is_control, " ");
    let mut states = vec![NotifyState::Status(&status)];
    match stage {
        Stage::Ready => states.push(NotifyState::Ready),
        Stage::Reloading => states
            .extend([NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now())),
        Stage::Stopping => states.push(NotifyState::Stopping),
    }
    if let Err(error) = sd_notify::notify(&states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

#[cfg(not(unix))]
pub(crate) fn notify(_stage: Stage, _status: &str) {}
