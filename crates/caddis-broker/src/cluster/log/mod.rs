//! A partition's log, which is also its lease: whoever can append to it is the owner.
//!
//! Nothing here knows of NATS or of real time, so a simulation runs the same code.

mod cache;
pub(crate) mod checkpoint;
mod engine;
mod entry;
mod follower;
mod standby;
mod writer;

pub(crate) use cache::{Cache, Volume};
pub(crate) use engine::{Bounds, Engine, Fault, Ping};
pub(crate) use entry::{Body, FORMAT};
pub(crate) use follower::Follower;
pub(crate) use standby::{Standby, Vacancy};
pub(crate) use writer::{Appends, GIVE_UP_AFTER, Writer};
