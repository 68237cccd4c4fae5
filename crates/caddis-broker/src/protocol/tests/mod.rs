//! Whole conversations with the state machine, on simulated time.

mod authentication;
mod connecting;
mod costs;
mod delivery;
mod flow;
mod guarantees;
mod packets;
mod properties;
mod queues;
mod retained;
mod sessions;
mod shared;
mod world;
