//! Every key, with its default and range.

use std::path::PathBuf;
use std::time::Duration;

use caddis_codec::{MAX_PACKET_SIZE, QoS};

use super::kind::{
    Address, AlwaysOr, Count, FilePath, Filter, Flag, Kind, Level, List, Optional, Size, Span,
    Text, TopicName, Words,
};
use super::table::table;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
const GIB: usize = 1024 * MIB;

const PACKET_SIZE: Size = Size(16..=MAX_PACKET_SIZE);
const MEMORY: Size = Size(1..=isize::MAX as usize);
const TIMEOUT: Span = Span(Duration::from_millis(1)..=Duration::from_secs(365 * 86_400));

table! {
    /// Who gets in.
    Auth {
        /// Lets in clients that do not authenticate, on every listener. Without it they are let in
        /// only on loopback, and only while no authentication is configured.
        allow_anonymous: bool = false, Flag;
    }
}

table! {
    /// What one client, or all of them, may use. Sizes are in bytes.
    Limits {
        /// The largest packet that a client may send.
        max_packet_size: usize = 16 * MIB, PACKET_SIZE;
        /// The largest packet that a client may send before it has been accepted.
        max_connect_size: usize = 512 * KIB, PACKET_SIZE;
        /// How long a new connection has to be accepted.
        connect_timeout: Duration = Duration::from_secs(10), TIMEOUT;
        /// Unacknowledged QoS 1 and 2 messages from one 5.0 client.
        receive_maximum: u16 = 1024, Count(1..=65_535);
        /// Unacknowledged QoS 1 and 2 messages to one client.
        max_inflight: u16 = 1024, Count(1..=65_535);
        // The ceiling bounds the depth of recursion in the subscription trie.
        /// Levels in a topic name or filter.
        max_topic_levels: usize = 128, Count(1..=1024);
        /// Topic aliases of one connection, in each direction. 0 turns them off.
        max_topic_aliases: u16 = 64, Count(0..=65_535);
        /// Subscriptions of one client.
        max_subscriptions: usize = 100_000, Count(0..=i32::MAX as i64);
        /// Memory for all queued, retained and partly received messages, and subscriptions.
        memory_budget: usize = GIB, MEMORY;
    }
}

table! {
    /// The messages that wait for one session.
    Queue {
        /// Bytes that one session may hold, unsent or unacknowledged.
        max_memory: usize = 64 * MIB, MEMORY;
        /// The same, in place of `max_memory`, for a persistent session when there is storage.
        max_disk: usize = GIB, MEMORY;
        /// What becomes of a QoS 1 or 2 message that does not fit.
        when_full: WhenFull = WhenFull::Wait, Words(&[
            ("wait", WhenFull::Wait),
            ("refuse", WhenFull::Refuse),
            ("drop-oldest", WhenFull::DropOldest),
        ]);
        /// How long a subscriber may take nothing while publishers wait for it.
        stall_timeout: Duration = Duration::from_secs(10), TIMEOUT;
    }
}

/// What becomes of a QoS 1 or 2 message for a session whose queue is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// Publishers wait for a connected subscriber. An offline one loses its oldest messages.
    Wait,
    /// Publishers wait for a connected subscriber. For an offline one the publish is refused.
    Refuse,
    /// The subscriber loses its oldest unsent messages.
    DropOldest,
}

table! {
    /// Keeping state on disk. In the library it needs the `storage` feature.
    Storage {
        /// The data directory. Unset, state is kept in memory only.
        dir: Option<PathBuf> = None, Optional(FilePath);
        /// When changes are synced.
        sync: SyncMode = SyncMode::Always, AlwaysOr(TIMEOUT);
        /// What to do at start with a store that is damaged.
        on_damage: OnDamage = OnDamage::Stop, Words(&[
            ("stop", OnDamage::Stop),
            ("set-aside", OnDamage::SetAside),
        ]);
    }
}

/// When changes are synced to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncMode {
    /// Before they are acknowledged.
    Always,
    /// This long after the first unsaved change. A crash loses what was acknowledged since.
    Every(Duration),
}

/// What to do at start with a store that is damaged. It is never overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnDamage {
    /// Refuse to start.
    Stop,
    /// Rename the file, and start with an empty store.
    SetAside,
}

table! {
    /// The parts of MQTT that a server may limit or turn off.
    Mqtt {
        /// The highest QoS that clients may publish at or are granted.
        max_qos: QoS = QoS::ExactlyOnce, Level;
        /// Whether messages may be retained.
        retain: bool = true, Flag;
        /// Whether filters may hold `+` and `#`.
        wildcard_subscriptions: bool = true, Flag;
        /// Whether subscriptions may have identifiers.
        subscription_identifiers: bool = true, Flag;
        /// Whether `$share/` filters are accepted.
        shared_subscriptions: bool = true, Flag;
        /// A 5.0 client that asks for a longer keepalive, or for none, is told to use this one.
        max_keepalive: Option<Duration> = None,
            Optional(Span(Duration::from_secs(1)..=Duration::from_secs(65_535)));
        /// Response Information is this, a slash and the client id.
        response_prefix: String = "response".to_owned(), TopicName;
        /// Filters that a SUBSCRIBE is refused for (0x80), compared letter for letter.
        refused_filters: Vec<String> = Vec::new(), List(Filter);
    }
}

table! {
    /// Sends every client to another server.
    Redirect {
        /// The Server Reference, such as `other.example:1883`. While it is set, nobody gets in.
        server: Option<String> = None, Optional(Text);
        /// Answers 0x9D (Server moved) in place of 0x9C (Use another server).
        permanent: bool = false, Flag;
    }
}

table! {
    /// The HTTP API. In the library it needs the `admin` feature.
    Admin {
        /// Where to serve it, such as `127.0.0.1:8080`. Unset, there is none.
        listen: Option<String> = None, Optional(Address);
        /// Holds the token that requests must bear. Off loopback there must be one.
        token_file: Option<PathBuf> = None, Optional(FilePath);
        /// Public host names by which the API may be reached without a token.
        allowed_hosts: Vec<String> = Vec::new(), List(Text);
    }
}

table! {
    /// The Tokio runtime of the `caddis` binary. The library uses its caller's.
    Runtime {
        /// Threads that serve clients. Unset, there is one for each core.
        workers: Option<usize> = None, Optional(Count(1..=1024));
    }
}

table! {
    /// The log of the `caddis` binary. The library uses its caller's `tracing` subscriber.
    Log {
        /// The least severe lines to write.
        level: LogLevel = LogLevel::Info, Words(&[
            ("off", LogLevel::Off),
            ("error", LogLevel::Error),
            ("warn", LogLevel::Warn),
            ("info", LogLevel::Info),
            ("debug", LogLevel::Debug),
            ("trace", LogLevel::Trace),
        ]);
        /// How lines are written.
        format: LogFormat = LogFormat::Text, Words(&[
            ("text", LogFormat::Text),
            ("json", LogFormat::Json),
        ]);
    }
}

/// How much is logged. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    /// Nothing.
    Off,
    /// Faults of the broker or its machine.
    Error,
    /// Refusals, drops, and clients that the broker disconnected.
    Warn,
    /// Start, stop, and each client that comes or goes.
    Info,
    /// Routine detail, such as connections that never sent a byte.
    Debug,
    /// Everything.
    Trace,
}

/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogFormat {
    /// For people.
    Text,
    /// One JSON object a line.
    Json,
}
