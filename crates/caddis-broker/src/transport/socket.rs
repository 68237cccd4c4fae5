//! TCP and Unix sockets behind one face.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::task::{Context, Poll};
use std::{fmt, io};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::Stream;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65_535;

#[derive(Clone, Default)]
pub(crate) struct TcpOptions {
    pub(crate) only_v6: bool,
    pub(crate) interface: Option<String>,
}

#[derive(Clone)]
pub(crate) enum Address {
    Tcp { address: SocketAddr, options: TcpOptions },
    Unix(PathBuf),
}

/// A socket that has its address, and refuses clients.
pub(super) enum Bound {
    Tcp(Socket),
    #[cfg(unix)]
    Unix(super::unix::SocketFile, Socket),
}

pub(super) enum Listening {
    Tcp(TcpListener),
    /// The file goes first, so that a new broker cannot take it for stale and then lose its own.
    #[cfg(unix)]
    Unix {
        _file: super::unix::SocketFile,
        listener: tokio::net::UnixListener,
    },
}

pub(crate) enum Accepted {
    Tcp(TcpStream, SocketAddr),
    #[cfg_attr(not(unix), expect(dead_code))]
    Unix(Box<dyn Stream>),
}

impl Address {
    pub(crate) fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp { address, .. } => Some(*address),
            Self::Unix(_) => None,
        }
    }

    pub(super) fn bind(&self) -> io::Result<Bound> {
        match self {
            Self::Tcp { address, options } => bind_tcp(*address, options).map(Bound::Tcp),
            #[cfg(unix)]
            Self::Unix(path) => {
                super::unix::bind(path).map(|(socket, file)| Bound::Unix(file, socket))
            }
            #[cfg(not(unix))]
            Self::Unix(_) => Err(io::Error::other("this system has no Unix sockets")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { address, .. } => address.fmt(f),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

fn bind_tcp(address: SocketAddr, options: &TcpOptions) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(options.only_v6)?;
    }
    if let Some(name) = &options.interface {
        #[cfg(target_os = "linux")]
        let outcome = socket.bind_device(Some(name.as_bytes()));
        #[cfg(not(target_os = "linux"))]
        let outcome = Err::<(), _>("only Linux can bind to one");
        outcome.map_err(|error| io::Error::other(format!("the interface {name}: {error}")))?;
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

impl Bound {
    pub(super) fn listen(self) -> io::Result<Listening> {
        match self {
            Self::Tcp(socket) => {
                socket.listen(BACKLOG)?;
                TcpListener::from_std(socket.into()).map(Listening::Tcp)
            }
            #[cfg(unix)]
            Self::Unix(_file, socket) => {
                socket.listen(BACKLOG)?;
                let listener = tokio::net::UnixListener::from_std(socket.into())?;
                Ok(Listening::Unix { _file, listener })
            }
        }
    }
}

impl Listening {
    pub(super) fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Accepted>> {
        match self {
            Self::Tcp(listener) => listener.poll_accept(cx).map_ok(|(stream, peer)| {
                // Writes are batched already. If this fails the peer has gone, as a read will show.
                let _ = stream.set_nodelay(true);
                Accepted::Tcp(stream, super::canonical(peer))
            }),
            #[cfg(unix)]
            Self::Unix { listener, .. } => {
                listener.poll_accept(cx).map_ok(|(stream, _)| Accepted::Unix(Box::new(stream)))
            }
        }
    }
}
