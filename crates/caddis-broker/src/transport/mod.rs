//! Listening sockets.

mod port;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::config::ANY_HOST;
pub(crate) use port::Port;

/// The addresses that a host stands for. All but the first are used only if the machine has them.
pub(crate) async fn resolve(host: &str) -> io::Result<Vec<IpAddr>> {
    match host {
        "localhost" => Ok(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]),
        ANY_HOST => Ok(vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]),
        _ => {
            let found = tokio::net::lookup_host((host, 0)).await?;
            let mut addresses: Vec<IpAddr> = found.map(|address| address.ip()).collect();
            addresses.sort_unstable();
            addresses.dedup();
            Ok(addresses)
        }
    }
}

/// Binds `port` on each address. `[::]` takes IPv4 clients too, unless an IPv4 address has the port.
pub(crate) fn bind_all(
    addresses: &[IpAddr],
    port: u16,
    has_v4_twin: bool,
) -> Result<Vec<Port>, (SocketAddr, io::Error)> {
    let only_v6 = has_v4_twin || addresses.iter().any(IpAddr::is_ipv4);
    let mut bound: Vec<Port> = Vec::new();
    for &ip in addresses {
        // With port 0, the later addresses try for the port that the first one got.
        let address =
            SocketAddr::new(ip, bound.first().map_or(port, |first| first.address().port()));
        let opened = Port::open(address, only_v6).or_else(|error| match port {
            0 => Port::open(SocketAddr::new(ip, 0), only_v6),
            _ => Err(error),
        });
        match opened {
            Ok(opened) => bound.push(opened),
            Err(error) if bound.is_empty() || error.kind() == ErrorKind::AddrInUse => {
                return Err((address, error));
            }
            Err(error) => tracing::debug!("not listening on {address}: {error}"),
        }
    }
    Ok(bound)
}
