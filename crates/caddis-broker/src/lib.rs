//! The Caddis MQTT 3.1, 3.1.1 and 5.0 broker, as a library.
//!
//! It runs on the caller's Tokio runtime and logs through `tracing`. It never starts a runtime,
//! installs a logger, handles a signal or exits.
//!
//! ```
//! use caddis_broker::{Broker, Config, Message};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = Config::default();
//! config.listeners = vec!["mqtt://127.0.0.1:0".parse()?];
//! let broker = Broker::start(config).await?;
//! println!("listening on {}", broker.urls()[0]);
//!
//! let mut readings = broker.subscribe("greenhouse/#").await?;
//! broker.publish(Message::new("greenhouse/air", "21.5")).await?;
//! assert_eq!(readings.recv().await.ok_or("closed")?.payload, "21.5");
//!
//! broker.shutdown().await;
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]
// The sessions' side of storage, bridges, the cluster and the admin API is always compiled, and only those use all of it.
#![cfg_attr(not(feature = "cluster"), allow(dead_code, unused_imports))]

#[cfg(feature = "admin")]
mod admin;
mod auth;
#[cfg(feature = "bridge")]
mod bridge;
mod broker;
#[cfg(feature = "cluster")]
mod cluster;
pub mod config;
mod connection;
mod events;
mod handle;
#[cfg(feature = "callback")]
mod http;
#[cfg(feature = "storage")]
mod import;
mod local;
mod message;
#[cfg(feature = "tls")]
mod pki;
mod protocol;
mod queue;
mod router;
mod session;
#[cfg(feature = "storage")]
mod storage;
mod store;
mod transaction;
mod transport;

pub use auth::{AuthFuture, AuthMethod, AuthRequest, AuthStep};
pub use broker::{Broker, Builder, StartError, Subscription};
pub use caddis_codec::{Properties, Property, QoS, ReasonCode};
pub use config::{Config, ConfigError};
pub use handle::RequestError;
pub use message::Message;

/// What the test kit and the `caddis` command need of the broker.
///
/// This module is no part of the public API, and may change in any release.
#[doc(hidden)]
pub mod internal {
    #[cfg(feature = "admin")]
    pub use crate::admin::{ApiError, ErrorBody, JsonBody, MessageBody, Query, Routes};
    #[cfg(fuzzing)]
    pub use crate::auth::invariants::check_auth_input;
    pub use crate::auth::{
        DeviceKeys, Gate, device_token, edited_password_file, hash_password, network_of,
        parse_device_key, split_device,
    };
    pub use crate::broker::Harness;
    #[cfg(feature = "cluster")]
    pub use crate::cluster::{Progress, cluster_status, export_cluster, import_cluster};
    pub use crate::config::text::{read as read_text, read_secret};
    pub use crate::connection::note_worker_woke;
    pub use crate::events::{
        CloseCause, Denial, DropCause, Event, HEALTH_PROBE, Observer, Peer, Refusal, Request,
    };
    pub use crate::handle::{Control, ReloadRequest};
    #[cfg(all(fuzzing, feature = "storage"))]
    pub use crate::import::invariants::check_mosquitto_db;
    #[cfg(feature = "storage")]
    pub use crate::import::{Imported, import_mosquitto_db};
    #[cfg(fuzzing)]
    pub use crate::transport::invariants::check_transport_input;
    pub use crate::transport::{Files, Stream};
    #[cfg(feature = "bridge")]
    pub use crate::transport::{Remote, RemoteTls};
}
