//! A fixed address for a broker that comes and goes, with a plug to pull.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{io, thread};

#[derive(Default)]
struct State {
    target: Option<SocketAddr>,
    sockets: Vec<TcpStream>,
}

pub(crate) struct Cable {
    pub(crate) address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Cable {
    /// Until it is plugged in, it closes each connection at once.
    pub(crate) fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cable = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = Arc::downgrade(&cable.state);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(state) = state.upgrade() else { return };
                let mut state = state.lock().unwrap();
                if let Some(Ok(far)) = state.target.map(TcpStream::connect) {
                    carry(&near, &far);
                    carry(&far, &near);
                    state.sockets.extend([near, far]);
                }
            }
        });
        cable
    }

    pub(crate) fn to(target: SocketAddr) -> Self {
        let cable = Self::new();
        cable.plug(target);
        cable
    }

    pub(crate) fn plug(&self, target: SocketAddr) {
        self.state.lock().unwrap().target = Some(target);
    }

    /// Whatever is on its way is lost.
    pub(crate) fn pull(&self) {
        let state = std::mem::take(&mut *self.state.lock().unwrap());
        state.sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }
}

fn carry(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Both);
    });
}
