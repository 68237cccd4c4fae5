//! MQTT 3.1, 3.1.1 and 5.0 packets, with a tokio-util `Decoder` and `Encoder`.
//!
//! One [`Packet`] model serves the three versions. Decoding checks every rule that a single packet
//! can break, and an [`Error`] names the field, the reason code and the clause.
//!
//! ```
//! use bytes::BytesMut;
//! use caddis_codec::{Codec, Packet, Publish, Version};
//! use tokio_util::codec::{Decoder, Encoder};
//!
//! let mut codec = Codec::new(Version::V5);
//! let mut buffer = BytesMut::new();
//! let sent = Packet::Publish(Publish::new("greenhouse/air", "21.5"));
//! codec.encode(&sent, &mut buffer)?;
//! assert_eq!(codec.decode(&mut buffer)?, Some(sent));
//! # Ok::<(), caddis_codec::CodecError>(())
//! ```
#![forbid(unsafe_code)]

mod codec;
mod decode;
mod encode;
mod error;
mod explain;
mod kinds;
mod packet;
mod property;
mod reason;
mod rule;
pub mod topic;
#[doc(hidden)]
pub mod wire;

pub use codec::{Codec, CodecError};
pub use error::Error;
pub use explain::{Explanation, Field, explain};
pub use kinds::{PacketType, QoS, Version};
pub use packet::{
    Ack, Auth, ConnAck, Connect, Disconnect, Packet, Publish, RetainHandling, SubAck, Subscribe,
    SubscriptionOptions, Unsubscribe, Will,
};
pub use property::{Properties, Property};
pub use reason::ReasonCode;

/// The largest packet that MQTT can frame, in bytes, fixed header included.
pub const MAX_PACKET_SIZE: usize = 5 + wire::MAX_VARINT;
