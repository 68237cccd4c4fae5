//! One listening socket, which any thread can close at once, and a test can take down for a while.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65_535;

enum Door {
    Open(TcpListener),
    /// Clients can connect, and wait in the kernel's backlog.
    Held(TcpListener),
    /// Clients are refused. The socket keeps the port from being given to anyone else.
    Down(Option<Socket>),
    Closed,
}

pub(crate) struct Port {
    address: SocketAddr,
    only_v6: bool,
    /// With the waker of the task that accepts.
    door: Mutex<(Door, Waker)>,
}

impl Port {
    pub(super) fn open(address: SocketAddr, only_v6: bool) -> io::Result<Self> {
        let listener = listen(bind(address, only_v6)?)?;
        let address = listener.local_addr()?;
        Ok(Self {
            address,
            only_v6,
            door: Mutex::new((Door::Open(listener), Waker::noop().clone())),
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// `welcome` runs before the port can change, so whoever closes it knows of every connection.
    pub(crate) fn poll_accept(
        &self,
        cx: &mut Context<'_>,
        welcome: impl FnOnce(TcpStream, SocketAddr),
    ) -> Poll<io::Result<()>> {
        let (door, waker) = &mut *self.door.lock();
        waker.clone_from(cx.waker());
        match door {
            Door::Open(listener) => {
                listener.poll_accept(cx).map_ok(|(stream, peer)| welcome(stream, peer))
            }
            _ => Poll::Pending,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        matches!(self.door.lock().0, Door::Open(_) | Door::Held(_))
    }

    pub(crate) fn close(&self) {
        *self.door.lock() = (Door::Closed, Waker::noop().clone());
    }

    pub(crate) fn hold(&self) {
        let (door, _) = &mut *self.door.lock();
        *door = match std::mem::replace(door, Door::Closed) {
            Door::Open(listener) => Door::Held(listener),
            other => other,
        };
    }

    pub(crate) fn go_down(&self) {
        let (door, _) = &mut *self.door.lock();
        if let Door::Open(_) | Door::Held(_) = door {
            *door = Door::Closed;
            *door = Door::Down(bind(self.address, self.only_v6).ok());
        }
    }

    /// Undoes `hold` or `go_down`. It must be called within the runtime.
    pub(crate) fn reopen(&self) -> io::Result<()> {
        let (door, waker) = &mut *self.door.lock();
        *door = match std::mem::replace(door, Door::Down(None)) {
            Door::Open(listener) | Door::Held(listener) => Door::Open(listener),
            Door::Down(Some(reserved)) => Door::Open(listen(reserved)?),
            Door::Down(None) => Door::Open(listen(bind(self.address, self.only_v6)?)?),
            Door::Closed => Door::Closed,
        };
        waker.wake_by_ref();
        Ok(())
    }
}

fn bind(address: SocketAddr, only_v6: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    // A restart must not wait for old connections. On Windows the option would share the port.
    socket.set_reuse_address(cfg!(unix))?;
    // Connections inherit this. Without it the kernel takes megabytes for a slow client, and then
    // nothing for so long that the client looks stalled.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket.set_tcp_notsent_lowat(128 * 1024);
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn listen(socket: Socket) -> io::Result<TcpListener> {
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}
