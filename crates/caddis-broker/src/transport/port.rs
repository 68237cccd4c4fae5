//! One listening socket, which any thread can close at once, and a test can take down for a while.

use std::io;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use super::socket::{Accepted, Address, Bound, Listening};

enum Door {
    Open(Listening),
    /// Clients can connect, and wait in the kernel's backlog.
    Held(Listening),
    /// Clients are refused. The socket keeps the port from being given to anyone else.
    Down(Option<Bound>),
    Closed,
}

/// One stretch of time for which a port is open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shift(u64);

struct State {
    door: Door,
    shift: Shift,
    /// Of the task that accepts.
    waker: Waker,
}

pub(crate) struct Port {
    address: Address,
    state: Mutex<State>,
}

impl Port {
    pub(crate) fn open(mut address: Address) -> io::Result<Self> {
        let listening = address.bind()?.listen()?;
        if let (Address::Tcp { address, .. }, Listening::Tcp(listener)) = (&mut address, &listening)
        {
            *address = listener.local_addr()?;
        }
        let state =
            State { door: Door::Open(listening), shift: Shift(0), waker: Waker::noop().clone() };
        Ok(Self { address, state: Mutex::new(state) })
    }

    pub(crate) fn address(&self) -> &Address {
        &self.address
    }

    /// `welcome` runs before the port can change, so whoever closes it knows of every connection.
    pub(crate) fn poll_accept(
        &self,
        cx: &mut Context<'_>,
        welcome: impl FnOnce(Accepted, Shift),
    ) -> Poll<io::Result<()>> {
        let State { door, shift, waker } = &mut *self.state.lock();
        waker.clone_from(cx.waker());
        match door {
            Door::Open(listening) => listening.poll_accept(cx).map_ok(|new| welcome(new, *shift)),
            _ => Poll::Pending,
        }
    }

    /// The same for the end of a handshake, which is cut if the port has been shut since it began.
    pub(crate) fn if_still_open(&self, began: Shift, welcome: impl FnOnce()) {
        let state = self.state.lock();
        if matches!(state.door, Door::Open(_)) && state.shift == began {
            welcome();
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        matches!(self.state.lock().door, Door::Open(_) | Door::Held(_))
    }

    pub(crate) fn close(&self) {
        let State { door, waker, .. } = &mut *self.state.lock();
        (*door, *waker) = (Door::Closed, Waker::noop().clone());
    }

    pub(crate) fn hold(&self) {
        let door = &mut self.state.lock().door;
        *door = match std::mem::replace(door, Door::Closed) {
            Door::Open(listening) => Door::Held(listening),
            other => other,
        };
    }

    pub(crate) fn go_down(&self) {
        let door = &mut self.state.lock().door;
        if let Door::Open(_) | Door::Held(_) = door {
            *door = Door::Closed;
            *door = Door::Down(self.address.bind().ok());
        }
    }

    /// Undoes `hold` or `go_down`. It must be called within the runtime.
    pub(crate) fn reopen(&self) -> io::Result<()> {
        let State { door, shift, waker } = &mut *self.state.lock();
        shift.0 += u64::from(!matches!(door, Door::Open(_)));
        *door = match std::mem::replace(door, Door::Down(None)) {
            Door::Open(listening) | Door::Held(listening) => Door::Open(listening),
            Door::Down(Some(reserved)) => Door::Open(reserved.listen()?),
            Door::Down(None) => Door::Open(self.address.bind()?.listen()?),
            Door::Closed => Door::Closed,
        };
        waker.wake_by_ref();
        Ok(())
    }
}
