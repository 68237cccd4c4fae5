//! TLS, WebSocket, Unix sockets and proxies.

mod alike;
mod client_certificates;
mod generated;
mod keys;
mod options;
pub(crate) mod pki;
mod proxy;
mod recipes;
mod records;
mod renewal;
pub(crate) mod site;
mod unix;
mod websocket;
pub(crate) mod wire;
