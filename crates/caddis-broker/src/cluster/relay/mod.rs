//! Carrying clients' bytes between a node and the owner, over core NATS.

mod channel;
mod client;
mod link;
mod message;
mod stream;
#[cfg(test)]
mod tests;

pub(crate) use channel::Header;
pub(crate) use client::relay;
pub(crate) use link::Link;
pub(crate) use stream::{RelayStream, Tenure};
