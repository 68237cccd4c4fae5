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
const MANY: Count = Count(1..=i32::MAX as i64);
pub(super) const TIMEOUT: Span = Span(Duration::from_millis(1)..=Duration::from_secs(365 * 86_400));

table! {
    /// What one client, or all of them, may use. Sizes are in bytes.
    Limits {
        /// The largest packet that a client may send.
        pub max_packet_size: usize = 16 * MIB, PACKET_SIZE;
        /// The largest packet that a client may send before it has been accepted.
        pub max_connect_size: usize = 512 * KIB, PACKET_SIZE;
        /// How long a new connection has to be accepted.
        pub connect_timeout: Duration = Duration::from_secs(10), TIMEOUT;
        /// Unacknowledged QoS 1 and 2 messages from one 5.0 client.
        pub receive_maximum: u16 = 1024, Count(1..=65_535);
        /// Unacknowledged QoS 1 and 2 messages to one client.
        pub max_inflight: u16 = 1024, Count(1..=65_535);
        // The ceiling bounds the depth of recursion in the subscription trie.
        /// Levels in a topic name or filter.
        pub max_topic_levels: usize = 128, Count(1..=1024);
        /// Topic aliases of one connection, in each direction. 0 turns them off.
        pub max_topic_aliases: u16 = 64, Count(0..=65_535);
        /// Subscriptions of one client.
        pub max_subscriptions: usize = 100_000, Count(0..=i32::MAX as i64);
        /// Memory for all queued, retained and partly received messages, and subscriptions.
        pub memory_budget: usize = super::cgroup::memory_budget(), MEMORY;
        /// Clients that are connected.
        pub max_connections: usize = 1_000_000, MANY;
        /// The same, from one IPv4 address or IPv6 /64.
        pub max_connections_per_address: usize = 50_000, MANY;
        /// Connections that have not been accepted or refused yet.
        pub max_handshakes: usize = 50_000, MANY;
        /// The same, from one IPv4 address or IPv6 /64.
        pub max_handshakes_per_address: usize = 20_000, MANY;
        /// Wrong logins in a minute from one IPv4 address or IPv6 /64, past which it must wait.
        pub max_failed_logins: u32 = 600, MANY;
        /// Messages a second from one client. Unset, there is no limit.
        pub max_message_rate: Option<u32> = None, Optional(MANY);
        /// Bytes a second from one client. Unset, there is no limit.
        pub max_byte_rate: Option<usize> = None, Optional(MEMORY);
        /// Sessions, connected or not.
        pub max_sessions: usize = 2_000_000, MANY;
        /// Topics that have a retained message.
        pub max_retained_messages: usize = 5_000_000, MANY;
        /// The payload of one retained message.
        pub max_retained_size: usize = 16 * MIB, MEMORY;
    }
}

table! {
    /// The messages that wait for one session.
    Queue {
        /// Bytes that one session may hold, unsent or unacknowledged.
        pub max_memory: usize = 64 * MIB, MEMORY;
        /// The same, in place of `max_memory`, for a persistent session when there is storage.
        pub max_disk: usize = GIB, MEMORY;
        /// What becomes of a QoS 1 or 2 message that does not fit.
        pub when_full: WhenFull = WhenFull::Wait, Words(&[
            ("wait", WhenFull::Wait),
            ("refuse", WhenFull::Refuse),
            ("drop-oldest", WhenFull::DropOldest),
        ]);
        /// How long a subscriber may take nothing while publishers wait for it.
        pub stall_timeout: Duration = Duration::from_secs(10), TIMEOUT;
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
        pub dir: Option<PathBuf> = None, Optional(FilePath);
        /// When changes are synced.
        pub sync: SyncMode = SyncMode::Always, AlwaysOr(TIMEOUT);
        /// The most that the store's file may grow to. Unset, there is no limit.
        pub max_size: Option<usize> = None, Optional(Size(16 * MIB..=isize::MAX as usize));
        /// What to do at start with a store that is damaged.
        pub on_damage: OnDamage = OnDamage::Stop, Words(&[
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
        pub max_qos: QoS = QoS::ExactlyOnce, Level;
        /// Whether messages may be retained.
        pub retain: bool = true, Flag;
        /// Whether filters may hold `+` and `#`.
        pub wildcard_subscriptions: bool = true, Flag;
        /// Whether subscriptions may have identifiers.
        pub subscription_identifiers: bool = true, Flag;
        /// Whether `$share/` filters are accepted.
        pub shared_subscriptions: bool = true, Flag;
        /// A 5.0 client that asks for a longer keepalive, or for none, is told to use this one.
        pub max_keepalive: Option<Duration> = None,
            Optional(Span(Duration::from_secs(1)..=Duration::from_secs(65_535)));
        /// Response Information is this, a slash and the client id.
        pub response_prefix: String = "response".to_owned(), TopicName;
        /// How often the broker reports on itself under `$SYS/broker/`. 0 turns that off.
        pub sys_interval: Duration = Duration::from_secs(10), Span(Duration::ZERO..=Duration::from_secs(86_400));
        /// Filters that a SUBSCRIBE is refused for (0x80), compared letter for letter.
        pub refused_filters: Vec<String> = Vec::new(), List(Filter);
        /// What becomes of a message with a control character in its topic or properties.
        pub control_characters: ControlCharacters = ControlCharacters::Allow, Words(&[
            ("allow", ControlCharacters::Allow),
            ("refuse", ControlCharacters::Refuse),
        ]);
        /// Whether clients that offer to take topic aliases are sent any.
        pub send_topic_aliases: bool = true, Flag;
    }
}

/// What becomes of a message with a control character or a noncharacter in its text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ControlCharacters {
    /// It is passed on, and the log warns.
    Allow,
    /// It is refused.
    Refuse,
}

table! {
    /// Sends every client to another server.
    Redirect {
        /// The Server Reference, such as `other.example:1883`. While it is set, nobody gets in.
        pub server: Option<String> = None, Optional(Text);
        /// Answers 0x9D (Server moved) in place of 0x9C (Use another server).
        pub permanent: bool = false, Flag;
    }
}

table! {
    /// The HTTP API. In the library it needs the `admin` feature.
    Admin {
        /// Where to serve it, such as `127.0.0.1:8080`. Unset, there is none.
        pub listen: Option<String> = None, Optional(Address);
        /// Holds the token that requests must bear. Off loopback there must be one.
        pub token_file: Option<PathBuf> = None, Optional(FilePath);
        /// Public host names by which the API may be reached without a token.
        pub allowed_hosts: Vec<String> = Vec::new(), List(Text);
    }
}

table! {
    /// The Tokio runtime of the `caddis` binary. The library uses its caller's.
    Runtime {
        /// Threads that serve clients. Unset, there is one for each core.
        pub workers: Option<usize> = None, Optional(Count(1..=1024));
    }
}

table! {
    /// The log of the `caddis` binary. The library uses its caller's `tracing` subscriber.
    Log {
        /// The least severe lines to write.
        pub level: LogLevel = LogLevel::Info, Words(&[
            ("off", LogLevel::Off),
            ("error", LogLevel::Error),
            ("warn", LogLevel::Warn),
            ("info", LogLevel::Info),
            ("debug", LogLevel::Debug),
            ("trace", LogLevel::Trace),
        ]);
        /// How lines are written.
        pub format: LogFormat = LogFormat::Text, Words(&[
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
