//! Which web pages may connect. A browser lets any page open a WebSocket to any address.

use std::net::IpAddr;

use crate::config::split_address;
use crate::events::HandshakeFault;

pub(in crate::transport) struct Origins(Vec<String>);

impl Origins {
    pub(in crate::transport) fn new(listed: &[String]) -> Self {
        Self(listed.iter().map(|origin| normalize(origin)).collect())
    }

    /// `is_unguarded` says that being on this machine is all that the listener asks of a client.
    pub(super) fn check(&self, origin: &str, is_unguarded: bool) -> Result<(), HandshakeFault> {
        let page = normalize(origin);
        if self.0.iter().any(|listed| listed == "*" || *listed == page) {
            Ok(())
        } else if !self.0.is_empty() {
            Err(HandshakeFault::OriginNotListed(origin.to_owned()))
        } else if is_unguarded && !is_on_this_machine(&page) {
            Err(HandshakeFault::ForeignOrigin(origin.to_owned()))
        } else {
            Ok(())
        }
    }
}

fn normalize(origin: &str) -> String {
    let origin = origin.trim_end_matches('/').to_ascii_lowercase();
    let default_port = if origin.starts_with("https:") { ":443" } else { ":80" };
    origin.strip_suffix(default_port).unwrap_or(&origin).to_owned()
}

/// `null` is not, since any site can get that origin with a sandboxed frame.
fn is_on_this_machine(origin: &str) -> bool {
    let host = origin.split_once("://").and_then(|(_, address)| split_address(address).ok());
    host.is_some_and(|(host, _)| {
        host == "localhost"
            || host.ends_with(".localhost")
            || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    })
}
