//! The load generator: every client of a scenario, on one thread.

mod clients;
mod connection;
mod generator;
mod ledger;
mod payload;
mod stream;

pub(crate) use connection::Connection;
pub(crate) use generator::{Generator, MAX_HANDSHAKES};
pub(crate) use ledger::Tally;
pub(crate) use stream::Layer;
