//! Sockets, and the layers that turn them into a stream of MQTT.

#[cfg(feature = "bridge")]
mod dial;
mod handshake;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod packet_per_write;
mod port;
mod proxy;
#[cfg(feature = "bridge")]
mod remote;
mod socket;
#[cfg(feature = "tls")]
mod tls;
#[cfg(unix)]
mod unix;
#[cfg(feature = "websocket")]
mod websocket;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::config::ANY_HOST;
#[cfg(feature = "bridge")]
pub(crate) use dial::{dial, explain_dialing};
pub(crate) use handshake::{Failure, Layers, Opened};
pub(crate) use packet_per_write::PacketPerWrite;
pub(crate) use port::{Port, Shift};
#[cfg(feature = "bridge")]
pub use remote::{Remote, RemoteTls};
pub(crate) use socket::{Accepted, Address, TcpOptions};
#[cfg(feature = "tls")]
pub(crate) use tls::{Loaded, Tls, Watch};

/// The bytes of one connection.
#[doc(hidden)]
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// Texts that stand in for the TLS files of these names, so that a test needs no disk.
#[doc(hidden)]
pub type Files = BTreeMap<PathBuf, String>;

/// An IPv4 client of an IPv6 socket is known by its IPv4 address.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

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

/// Binds `port` on each address. `[::]` takes IPv4 clients too, unless it is told not to or an IPv4
/// address has the port.
pub(crate) fn bind_all(
    addresses: &[IpAddr],
    port: u16,
    mut options: TcpOptions,
) -> Result<Vec<Port>, (SocketAddr, io::Error)> {
    options.only_v6 |= addresses.iter().any(IpAddr::is_ipv4);
    let mut bound: Vec<Port> = Vec::new();
    for &ip in addresses {
        // With port 0, the later addresses try for the port that the first one got.
        let first = bound.first().and_then(|first| first.address().tcp());
        let address = SocketAddr::new(ip, first.map_or(port, |first| first.port()));
        let open = |address| Port::open(Address::Tcp { address, options: options.clone() });
        let opened = open(address).or_else(|error| match port {
            0 => open(SocketAddr::new(ip, 0)),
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
