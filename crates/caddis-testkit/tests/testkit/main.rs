//! The test kit as its users meet it: through its public API, with clients on real sockets.

#![allow(clippy::unwrap_used)]

mod clock;
mod cuts;
mod lifetime;
mod losses;
mod outages;
mod recording;
mod refusals;
mod silence;
mod support;
mod waits;
