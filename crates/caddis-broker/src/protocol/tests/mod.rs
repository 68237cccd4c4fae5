//! Whole conversations with the state machine, on simulated time.

mod authentication;
mod connecting;
mod costs;
#[cfg(feature = "storage")]
mod crashes;
mod delivery;
#[cfg(feature = "storage")]
mod disk;
mod ends;
mod flow;
mod guarantees;
mod pace;
mod packets;
mod properties;
mod queues;
mod retained;
mod sessions;
mod shared;
#[cfg(feature = "storage")]
mod storage;
#[cfg(feature = "storage")]
mod storage_limits;
mod world;
