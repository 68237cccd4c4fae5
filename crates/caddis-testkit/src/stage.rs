//! What takes both the broker and the rig: going down, resetting, and moving the clock.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use caddis_broker::internal::Control;

use crate::rig::Rig;

/// The longest interval that MQTT can express, and a little more. The broker's clock has an end,
/// which a single `Duration::MAX` would reach.
pub(crate) const LONGEST_ADVANCE: Duration = Duration::from_secs(5_000_000_000);

/// What becomes of sessions and retained messages when the broker goes down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// They are there when it comes back, and the wills of the clients that were cut off are published.
    Kept,
    /// They are gone, and so are the wills.
    Lost,
}

#[derive(Clone)]
pub(crate) struct Stage {
    pub(crate) control: Control,
    pub(crate) rig: Arc<Rig>,
}

impl Stage {
    pub(crate) fn advance_clock(&self, span: Duration) {
        let span = span.min(LONGEST_ADVANCE);
        self.rig.recorder.note_advance(span);
        self.control.advance_clock(span);
    }

    pub(crate) async fn go_down(&self, state: State) {
        let _alone = self.rig.scene_change.lock().await;
        self.rig
            .recorder
            .note(None, format!("the broker went down, with its state {state:?}").to_lowercase());
        self.control.refuse_clients();
        self.empty(state, "the test took the broker down").await;
    }

    pub(crate) async fn come_back(&self) -> io::Result<()> {
        let _alone = self.rig.scene_change.lock().await;
        if !self.control.is_serving() {
            self.rig.recorder.note(None, "the broker came back".to_owned());
        }
        self.control.reopen()
    }

    pub(crate) async fn reset(&self) -> io::Result<()> {
        let _alone = self.rig.scene_change.lock().await;
        // A client that reconnects at once waits, and so belongs whole to the next test.
        self.control.hold_clients();
        let reopen_if_cancelled = OnDrop(|| drop(self.control.reopen()));
        self.empty(State::Lost, "the test reset the broker").await;
        self.rig.clear_faults(None);
        self.control.welcome_all();
        self.rig.recorder.restart();
        std::mem::forget(reopen_if_cancelled);
        self.control.reopen()
    }

    async fn empty(&self, state: State, why: &str) {
        // The wills that a cut sets off would never have left a broker that lost them.
        self.rig.recorder.ignore_messages(state == State::Lost);
        let _listen_again = OnDrop(|| self.rig.recorder.ignore_messages(false));
        self.rig.cut_all(why);
        self.rig.lines_closed().await;
        if state == State::Lost {
            self.control.wipe().await;
        }
    }
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
