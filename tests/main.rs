//! The `caddis` binary as its users meet it: through sockets, signals, files and its log.
//!
//! Each test starts its own broker on a free loopback port. It waits for events and never sleeps;
//! where time must pass, it waits for a timer of the broker's.

#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod access;
mod admin;
mod bad_input;
mod bridges;
mod cluster;
mod dashboard;
mod decode;
mod floods;
mod habits;
mod health;
mod home_assistant;
mod import;
mod liveness;
mod login;
mod mqtt5;
mod operations;
mod process;
mod pub_sub;
mod queues;
mod real_clients;
mod released;
mod resources;
mod service;
mod sessions;
mod settings;
mod storage;
mod streams;
mod subscriptions;
mod support;
mod test_api;
mod test_command;
mod testing_manual;
mod transports;
mod versions;
