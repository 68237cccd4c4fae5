//! A broker that the `caddis` command connects to, over any transport.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use tokio_rustls::rustls::ClientConfig;

use super::{Stream, dial, explain_dialing};
use crate::config::{ConfigError, Destination, Listener};
use crate::pki::{ClientOptions, Leniency, client_settings};

/// It displays as its URL, without any query.
#[doc(hidden)]
pub struct Remote {
    address: Address,
    tls: Option<Arc<ClientConfig>>,
}

enum Address {
    Network(Destination),
    Unix(PathBuf),
}

/// As the keys of a bridge.
#[doc(hidden)]
#[derive(Clone, Copy, Default, PartialEq)]
pub struct RemoteTls<'a> {
    pub ca: Option<&'a Path>,
    /// A client certificate and its key.
    pub identity: Option<(&'a Path, &'a Path)>,
    pub legacy_certs: bool,
    pub weak_certs: bool,
    pub any_name: bool,
}

#[doc(hidden)]
impl Remote {
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        let path = url.parse::<Listener>().ok().and_then(|it| it.path().map(Path::to_owned));
        let address = match path {
            Some(path) => Address::Unix(path),
            None => Address::Network(Destination::parse(url)?),
        };
        Ok(Self { address, tls: None })
    }

    pub fn has_tls(&self) -> bool {
        matches!(&self.address, Address::Network(destination) if destination.scheme.has_tls())
    }

    pub fn set_tls(&mut self, tls: RemoteTls<'_>) -> Result<(), ConfigError> {
        let leniency = Leniency {
            legacy: tls.legacy_certs,
            weak: tls.weak_certs,
            any_name: tls.any_name,
            ..Leniency::default()
        };
        let options = ClientOptions { leniency, ..ClientOptions::default() };
        self.tls = Some(Arc::new(client_settings(tls.ca, tls.identity, &options)?));
        Ok(())
    }

    /// The errors are worded for a bridge.
    pub async fn open(&self) -> Result<Box<dyn Stream>, String> {
        match &self.address {
            Address::Network(destination) => dial(destination, self.tls.clone()).await,
            #[cfg(unix)]
            Address::Unix(path) => match tokio::net::UnixStream::connect(path).await {
                Ok(stream) => Ok(Box::new(stream)),
                Err(error) => Err(error.to_string()),
            },
            #[cfg(not(unix))]
            Address::Unix(_) => Err("this system has no Unix sockets".to_owned()),
        }
    }

    /// Words for an error of the stream.
    pub fn explain(error: io::Error) -> String {
        explain_dialing(error)
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Address::Network(destination) => destination.fmt(f),
            Address::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}
