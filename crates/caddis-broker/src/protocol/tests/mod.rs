//! Whole conversations with the state machine, on simulated time.

mod authentication;
mod backpressure;
#[cfg(feature = "cluster")]
mod cluster;
mod connecting;
mod costs;
#[cfg(feature = "storage")]
mod crashes;
#[cfg(feature = "storage")]
mod crowds;
mod delivery;
#[cfg(feature = "storage")]
mod disk;
mod ends;
mod flow;
mod guarantees;
#[cfg(feature = "storage")]
mod log;
#[cfg(feature = "storage")]
mod migration;
mod pace;
mod packets;
#[cfg(feature = "cluster")]
mod partitions;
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
