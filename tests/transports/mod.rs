//! TLS, WebSocket, Unix sockets and proxies.

mod alike;
mod client_certificates;
mod generated;
mod keys;
pub(crate) mod pki;
mod proxy;
mod renewal;
pub(crate) mod site;
mod unix;
mod websocket;
mod wire;
