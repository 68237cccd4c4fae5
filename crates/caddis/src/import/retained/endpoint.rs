//! Where a broker is, and how to log in there.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt};

use caddis_broker::config::{Listener, Scheme};
use caddis_broker::internal::{client_settings, read_secret};
use caddis_codec::{Connect, Version};
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::failure::Failure;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) trait Duplex: Read + Write {}

impl<S: Read + Write> Duplex for S {}

pub(super) struct Flags<'a> {
    /// `from` or `to`, as in the names of the flags.
    pub(super) side: &'static str,
    pub(super) url: &'a str,
    pub(super) user: Option<&'a str>,
    pub(super) password_file: Option<&'a Path>,
    pub(super) client_id: Option<&'a str>,
    pub(super) ca: Option<&'a Path>,
    /// A client certificate and its key.
    pub(super) identity: Option<(&'a Path, &'a Path)>,
}

/// It displays as its URL.
pub(super) struct Endpoint {
    url: Listener,
    tls: Option<Arc<ClientConfig>>,
    user: Option<String>,
    password: Option<String>,
    client_id: Option<String>,
}

impl Endpoint {
    pub(super) fn new(flags: &Flags) -> Result<Self, Failure> {
        let side = flags.side;
        let refuse = |problem: &str| Failure::Usage(format!("--{side}: {problem}"));
        if flags.url.contains('@') {
            return Err(refuse(&format!(
                "give the login with --{side}-user and --{side}-password-file, and not in the URL"
            )));
        }
        let url = flags.url.parse::<Listener>().map_err(|error| refuse(&error.to_string()))?;
        let tls = match url.scheme() {
            Scheme::Mqtt if flags.ca.is_none() && flags.identity.is_none() => None,
            Scheme::Mqtt => {
                return Err(refuse(&format!(
                    "--{side}-ca and --{side}-cert are for an mqtts:// URL"
                )));
            }
            Scheme::Mqtts => Some(Arc::new(client_settings(flags.ca, flags.identity)?)),
            _ => return Err(refuse("the URL must start with mqtt:// or mqtts://")),
        };
        let variable = format!("CADDIS_{}_PASSWORD", side.to_ascii_uppercase());
        let password =
            match (flags.password_file, env::var_os(&variable).filter(|value| !value.is_empty())) {
                (Some(path), _) => Some(read_secret(path)?),
                (None, Some(_)) if flags.user.is_none() => {
                    return Err(refuse(&format!(
                        "{variable} is set, so --{side}-user must be too"
                    )));
                }
                (None, Some(value)) => Some(
                    value.into_string().map_err(|_| refuse(&format!("{variable} is not UTF-8")))?,
                ),
                (None, None) => None,
            };
        Ok(Self {
            url,
            tls,
            user: flags.user.map(str::to_owned),
            password,
            client_id: flags.client_id.map(str::to_owned),
        })
    }

    /// The socket, for its timeouts, and the stream over it.
    pub(super) fn dial(&self) -> io::Result<(TcpStream, Box<dyn Duplex>)> {
        let socket = self.connect()?;
        socket.set_nodelay(true)?;
        let plain = socket.try_clone()?;
        let Some(settings) = &self.tls else { return Ok((socket, Box::new(plain))) };
        let name = ServerName::try_from(self.url.host().to_owned()).map_err(io::Error::other)?;
        let connection = ClientConnection::new(settings.clone(), name).map_err(io::Error::other)?;
        Ok((socket, Box::new(StreamOwned::new(connection, plain))))
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let mut outcome = Err(io::ErrorKind::NotFound.into());
        for address in (self.url.host(), self.url.port()).to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
        outcome
    }

    pub(super) fn login(&self, version: Version) -> Connect {
        // Every broker takes up to 23 letters and digits.
        let random = || format!("caddisimport{:08x}", RandomState::new().hash_one(()) >> 32);
        let mut connect = Connect::new(version, self.client_id.clone().unwrap_or_else(random));
        connect.username.clone_from(&self.user);
        connect.password = self.password.clone().map(Into::into);
        connect
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}
