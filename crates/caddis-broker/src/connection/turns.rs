//! When a connection's task runs, among the others of its thread.

use std::cell::Cell;
use std::pin::pin;
use std::task::Context;
use std::time::{Duration, Instant};

/// Order matters to a quiet broker, as in a test. A busy one would pay a fifth more for it.
const ORDERED_WAKES_PER_SECOND: u32 = 1000;

thread_local! {
    static HAS_JUST_WOKEN: Cell<bool> = const { Cell::new(false) };
    /// When this second began, and the wakes since.
    static WAKES: Cell<(Instant, u32)> = Cell::new((Instant::now(), 0));
}

/// For `on_thread_unpark` of a runtime with several threads.
///
/// A Tokio worker that wakes starts with the socket that was ready last. A PUBLISH would then
/// overtake the SUBSCRIBE that another client sent just before it.
pub fn note_worker_woke() {
    let (since, wakes) = WAKES.get();
    let (since, wakes) = if since.elapsed() < Duration::from_secs(1) {
        (since, wakes + 1)
    } else {
        (Instant::now(), 1)
    };
    WAKES.set((since, wakes));
    HAS_JUST_WOKEN.set(wakes <= ORDERED_WAKES_PER_SECOND);
}

/// True for the first connection that a worker runs after it has slept.
pub(super) fn is_out_of_turn() -> bool {
    HAS_JUST_WOKEN.replace(false)
}

/// Has the task run again, but only after the runtime has looked for other clients' input.
pub(super) fn go_on_later(cx: &mut Context<'_>) {
    let _ = pin!(tokio::task::yield_now()).poll(cx);
}
