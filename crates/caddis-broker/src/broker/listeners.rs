//! From the listeners of the settings to bound ports.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::StartError;
use crate::config::{Config, ConfigError, Listener};
use crate::transport::{self, Address, Files, Layers, Port, TcpOptions};

/// One listener, with its files read.
pub(super) struct Entrance {
    /// Its place in `Config::listeners`.
    pub(super) index: usize,
    pub(super) endpoint: Endpoint,
    /// Whether only this machine can reach it.
    pub(super) is_local: bool,
    pub(super) layers: Layers,
}

/// A host and port, with the addresses that the host stands for, or else the path of a socket.
pub(super) struct Endpoint {
    scheme: &'static str,
    addresses: Vec<IpAddr>,
    port: u16,
    path: Option<PathBuf>,
    options: TcpOptions,
}

/// A bound port, and which of the endpoints it is for.
pub(super) struct Binding {
    pub(super) endpoint: usize,
    pub(super) port: Arc<Port>,
    pub(super) url: String,
}

pub(super) async fn plan(config: &Config, files: &Files) -> Result<Vec<Arc<Entrance>>, StartError> {
    let mut entrances = Vec::new();
    for (index, listener) in config.listeners.iter().enumerate() {
        let is_same = |other: &Listener| {
            (other.host(), other.port(), other.path())
                == (listener.host(), listener.port(), listener.path())
                && other.interface == listener.interface
        };
        let is_fixed = listener.port() != 0 || listener.path().is_some();
        if is_fixed && config.listeners[..index].iter().any(is_same) {
            return Err(
                ConfigError::new(format!("the address of {listener} is listed twice")).into()
            );
        }
        let scheme = listener.scheme().name();
        let options =
            TcpOptions { only_v6: listener.ipv6_only, interface: listener.interface.clone() };
        let endpoint = match listener.path().map(PathBuf::from) {
            None => {
                let endpoint = Endpoint::resolve(scheme, listener.host(), listener.port()).await?;
                Endpoint { options, ..endpoint }
            }
            path => Endpoint { scheme, addresses: Vec::new(), port: 0, path, options },
        };
        let (is_local, layers) = (endpoint.is_loopback(), Layers::new(listener, files)?);
        entrances.push(Arc::new(Entrance { index, endpoint, is_local, layers }));
    }
    Ok(entrances)
}

impl Endpoint {
    pub(super) async fn resolve(
        scheme: &'static str,
        host: &str,
        port: u16,
    ) -> Result<Self, StartError> {
        match transport::resolve(host).await {
            Ok(addresses) => {
                Ok(Self { scheme, addresses, port, path: None, options: TcpOptions::default() })
            }
            Err(error) => {
                Err(StartError::Listen { url: format!("{scheme}://{host}:{port}"), error })
            }
        }
    }

    pub(super) fn is_loopback(&self) -> bool {
        self.addresses.iter().all(|address| address.to_canonical().is_loopback())
    }
}

pub(super) fn bind(endpoints: &[&Endpoint]) -> Result<Vec<Binding>, StartError> {
    let mut bindings = Vec::new();
    for (endpoint, Endpoint { scheme, addresses, port, path, options }) in
        endpoints.iter().enumerate()
    {
        let is_v4_twin =
            |other: &&Endpoint| other.port == *port && other.addresses.iter().any(IpAddr::is_ipv4);
        let has_v4_twin = *port != 0 && endpoints.iter().any(is_v4_twin);
        let options = TcpOptions { only_v6: options.only_v6 || has_v4_twin, ..options.clone() };
        let bound = match path {
            Some(path) => Port::open(Address::Unix(path.clone()))
                .map(|port| vec![port])
                .map_err(|error| (path.display().to_string(), error)),
            None => transport::bind_all(addresses, *port, options)
                .map_err(|(address, error)| (address.to_string(), error)),
        };
        let failed =
            |(place, error)| StartError::Listen { url: format!("{scheme}://{place}"), error };
        for port in bound.map_err(failed)? {
            let url = format!("{scheme}://{}", port.address());
            bindings.push(Binding { endpoint, port: Arc::new(port), url });
        }
    }
    Ok(bindings)
}
