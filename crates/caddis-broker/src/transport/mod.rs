//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use crate::config::Listener;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65_535;

/// The addresses that a listener stands for. All but the first are used only if the machine has them.
pub(crate) async fn resolve(listener: &Listener) -> io::Result<Vec<IpAddr>> {
    if listener.host == "localhost" {
        return Ok(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
    }
    let found = tokio::net::lookup_host((listener.host.as_str(), listener.port)).await?;
    let mut addresses: Vec<IpAddr> = found.map(|address| address.ip()).collect();
    addresses.sort_unstable();
    addresses.dedup();
    Ok(addresses)
}

/// Binds `port` on each address. `[::]` takes IPv4 clients too, unless `only_v6`.
pub(crate) fn bind_all(
    addresses: &[IpAddr],
    port: u16,
    only_v6: bool,
) -> Result<Vec<(SocketAddr, TcpListener)>, (SocketAddr, io::Error)> {
    let mut bound: Vec<(SocketAddr, TcpListener)> = Vec::new();
    for &ip in addresses {
        // With port 0, the later addresses try for the port that the first one got.
        let address = SocketAddr::new(ip, bound.first().map_or(port, |(first, _)| first.port()));
        let socket = bind(address, only_v6).or_else(|error| match port {
            0 => bind(SocketAddr::new(ip, 0), only_v6),
            _ => Err(error),
        });
        match socket {
            Ok(socket) => bound.push(socket),
            Err(error) if bound.is_empty() || error.kind() == ErrorKind::AddrInUse => {
                return Err((address, error));
            }
            Err(error) => tracing::debug!("not listening on {address}: {error}"),
        }
    }
    Ok(bound)
}

fn bind(address: SocketAddr, only_v6: bool) -> io::Result<(SocketAddr, TcpListener)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    // A restart must not wait for old connections. On Windows the option would share the port.
    socket.set_reuse_address(cfg!(unix))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from_std(socket.into())?;
    Ok((listener.local_addr()?, listener))
}
