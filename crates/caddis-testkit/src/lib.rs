//! A real MQTT broker for your tests.
//!
//! It records what clients do, lets a test wait for that in place of sleeping, injects faults that
//! understand MQTT, and has a clock that a test can move on.
//!
//! ```
//! use caddis_testkit::{Message, TestBroker};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let broker = TestBroker::start().await;
//! println!("point the code under test at {}", broker.url());
//!
//! broker.publish(Message::new("greenhouse/air", "21.5")).await?;
//! let seen = broker.wait_for_message("greenhouse/#").await?;
//! assert_eq!(seen.payload, "21.5");
//! # Ok(())
//! # }
//! ```
//!
//! For tests with no runtime there is [`blocking::TestBroker`].
#![forbid(unsafe_code)]

mod absence;
#[cfg(feature = "tls")]
mod authority;
pub mod blocking;
mod broker;
mod builder;
mod fault;
#[cfg(feature = "http")]
mod http;
mod record;
mod rig;
mod stage;
mod tap;
mod wait;

pub use absence::Absence;
#[cfg(feature = "tls")]
pub use authority::ClientCertificate;
pub use broker::TestBroker;
pub use builder::Builder;
pub use caddis_broker::{Config, Message, RequestError, StartError, config};
pub use caddis_codec as codec;
pub use caddis_codec::{Packet, PacketType, Properties, Property, QoS, ReasonCode, Version};
pub use fault::{Fault, FaultError, FaultHandle};
pub use record::{Connection, Direction, Disconnection, PacketRecord, Published, Subscription};
pub use stage::State;
pub use wait::{Wait, WaitError};
