//! What the rest of the test kit knows of one connection, and can ask of it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;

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
    pub(crate) peer: SocketAddr,
    state: Mutex<State>,
}

struct State {
    client_id: Arc<str>,
    waker: Waker,
    ending: Option<Ending>,
    is_doomed: bool,
}

impl Line {
    pub(crate) fn new(number: u64, peer: SocketAddr) -> Self {
        let state = State {
            client_id: "".into(),
            waker: Waker::noop().clone(),
            ending: None,
            is_doomed: false,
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

    pub(super) fn end(&self, ending: Ending) {
        self.state.lock().ending.get_or_insert(ending);
    }

    pub(crate) fn wake(&self) {
        let waker = self.state.lock().waker.clone();
        waker.wake();
    }

    /// Has the connection cut at once, with whatever is on its way.
    pub(crate) fn doom(&self, why: &str) {
        self.end(Ending { reason: None, words: why.to_owned() });
        self.state.lock().is_doomed = true;
        self.wake();
    }

    pub(super) fn poll_doomed(&self, waker: &Waker) -> bool {
        let mut state = self.state.lock();
        state.waker.clone_from(waker);
        state.is_doomed
    }
}
