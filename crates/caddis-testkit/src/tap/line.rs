//! What the rest of the test kit knows of one connection, and can ask of it.

use std::sync::Arc;
use std::task::Waker;

use caddis_broker::internal::Peer;
use caddis_codec::ReasonCode;
use parking_lot::Mutex;

/// Why the test, and not the broker or the client, ended a connection.
#[derive(Clone)]
pub(crate) struct Ending {
    pub(crate) reason: Option<ReasonCode>,
    pub(crate) words: String,
}

pub(crate) struct Line {
    pub(crate) number: u64,
    pub(crate) peer: Peer,
    state: Mutex<State>,
}

struct State {
    client_id: Arc<str>,
    waker: Waker,
    ending: Option<Ending>,
    /// The broker is done with it, though the socket may still be open.
    is_dismissed: bool,
}

impl Line {
    pub(crate) fn new(number: u64, peer: Peer) -> Self {
        let state = State {
            client_id: "".into(),
            waker: Waker::noop().clone(),
            ending: None,
            is_dismissed: false,
        };
        Self { number, peer, state: Mutex::new(state) }
    }

    pub(super) fn client_id(&self) -> Arc<str> {
        self.state.lock().client_id.clone()
    }

    /// True if that is a new name.
    pub(crate) fn rename(&self, client_id: &str) -> bool {
        *std::mem::replace(&mut self.state.lock().client_id, client_id.into()) != *client_id
    }

    pub(crate) fn ending(&self) -> Option<Ending> {
        self.state.lock().ending.clone()
    }

    pub(crate) fn end(&self, ending: Ending) {
        self.state.lock().ending.get_or_insert(ending);
    }

    pub(crate) fn wake(&self) {
        let waker = self.state.lock().waker.clone();
        waker.wake();
    }

    pub(super) fn wake_with(&self, waker: &Waker) {
        self.state.lock().waker.clone_from(waker);
    }

    pub(crate) fn dismiss(&self) {
        self.state.lock().is_dismissed = true;
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.state.lock().is_dismissed
    }
}
