//! The loads that can be run, and what is measured under each.

use std::fmt;

use caddis_codec::{QoS, Version};
use serde::Serialize;

pub(crate) const SCENARIOS: [Scenario; 19] = [
    Scenario::new("pairs-q0", Topology::Pairs(50), QoS::AtMostOnce, 128),
    Scenario::new("pairs-q1", Topology::Pairs(50), QoS::AtLeastOnce, 32),
    Scenario::new("pairs-q2", Topology::Pairs(50), QoS::ExactlyOnce, 16),
    Scenario::new("fanout-q0", Topology::FanOut(500), QoS::AtMostOnce, 64),
    Scenario::new("fanout-q1", Topology::FanOut(500), QoS::AtLeastOnce, 32),
    Scenario::new("fanin-q1", Topology::FanIn(500), QoS::AtLeastOnce, 2),
    Scenario::new("fleet-q1", Topology::Pairs(2_000), QoS::AtLeastOnce, 1),
    Scenario {
        payload_len: 64 * 1024,
        ..Scenario::new("large-q0", Topology::Pairs(8), QoS::AtMostOnce, 8)
    },
    Scenario {
        cost: Cost::MedianLatency,
        ..Scenario::new("latency", Topology::Pairs(1), QoS::AtMostOnce, 1)
    },
    IDLE,
    DURABLE,
    CONFIRMED,
    MANY_TOPICS,
    Scenario::pairs_with("properties-q1", Twist::Properties),
    Scenario::pairs_with("tls-q1", Twist::Tls),
    Scenario::pairs_with("websocket-q1", Twist::WebSocket),
    Scenario::pairs_with("rules-q1", Twist::Rules),
    Scenario::new("shared-q1", Topology::Shared(50, 50), QoS::AtLeastOnce, 32),
    Scenario::pairs_with("workers-q1", Twist::TwoWorkers),
];

pub(crate) const IDLE: Scenario = Scenario {
    cost: Cost::MemoryPerClient,
    ..Scenario::new("idle", Topology::Idle(10_000), QoS::AtMostOnce, 0)
};
const DURABLE: Scenario =
    Scenario { cost: Cost::TimePerDelivery, ..Scenario::pairs_with("durable-q1", Twist::Storage) };
pub(crate) const CONFIRMED: Scenario =
    Scenario { name: "confirmed-q1", awaits_acks: true, ..DURABLE };
pub(crate) const MANY_TOPICS: Scenario = Scenario::pairs_with("topics-q1", Twist::Topics);

/// What sets a scenario apart, beyond who sends what to whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Twist {
    None,
    /// The subscribers have persistent sessions, and Caddis has storage.
    Storage,
    /// No message has the topic of the one before, so each must be matched anew.
    Topics,
    Properties,
    Tls,
    WebSocket,
    Rules,
    TwoWorkers,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scenario {
    pub(crate) name: &'static str,
    pub(crate) topology: Topology,
    pub(crate) qos: QoS,
    /// How many messages a publisher may have that not all of its subscribers have received.
    pub(crate) window: usize,
    /// Whether a message also stays in the window until the broker has acknowledged it.
    pub(crate) awaits_acks: bool,
    /// Messages a second, which the publishers send in turn. Without it, they keep their windows full.
    pub(crate) rate: Option<u32>,
    pub(crate) payload_len: usize,
    pub(crate) cost: Cost,
    pub(crate) twist: Twist,
}

impl Scenario {
    pub(crate) const fn new(
        name: &'static str,
        topology: Topology,
        qos: QoS,
        window: usize,
    ) -> Self {
        Self {
            name,
            topology,
            qos,
            window,
            awaits_acks: false,
            rate: None,
            payload_len: 64,
            cost: Cost::CpuPerDelivery,
            twist: Twist::None,
        }
    }

    const fn pairs_with(name: &'static str, twist: Twist) -> Self {
        Self { twist, ..Self::new(name, Topology::Pairs(50), QoS::AtLeastOnce, 32) }
    }

    /// The version that it speaks when `wanted` is asked for.
    pub(crate) fn version(self, wanted: Version) -> Version {
        if self.twist == Twist::Properties { Version::V5 } else { wanted }
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.topology {
            Topology::Pairs(1) => write!(f, "1 pair")?,
            Topology::Pairs(count) => write!(f, "{count} pairs")?,
            Topology::FanOut(count) => write!(f, "1 publisher to {count} subscribers")?,
            Topology::FanIn(count) => write!(f, "{count} publishers to 1 wildcard subscriber")?,
            Topology::Shared(publishers, members) => {
                write!(f, "{publishers} publishers to a shared group of {members}")?
            }
            Topology::Idle(count) => return write!(f, "{count} clients with one subscription"),
        }
        write!(f, ", QoS {}, {} bytes, window {}", self.qos, self.payload_len, self.window)?;
        if let Some(rate) = self.rate {
            write!(f, ", {rate} messages a second")?;
        }
        f.write_str(match self.twist {
            Twist::None => "",
            Twist::Storage if self.awaits_acks => ", persistent subscribers, acks awaited",
            Twist::Storage => ", persistent subscribers",
            Twist::Topics => ", on changing topics",
            Twist::Properties => ", with MQTT 5.0 properties",
            Twist::Tls => ", over TLS",
            Twist::WebSocket => ", over WebSocket",
            Twist::Rules => ", under 1,000 rules",
            Twist::TwoWorkers => ", on two threads",
        })
    }
}

/// The figure by which brokers are compared. Lower is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) enum Cost {
    #[serde(rename = "cpu_us_per_delivery")]
    CpuPerDelivery,
    #[serde(rename = "median_latency_us")]
    MedianLatency,
    #[serde(rename = "resident_bytes_per_client")]
    MemoryPerClient,
    #[serde(rename = "wall_us_per_delivery")]
    TimePerDelivery,
}

impl Cost {
    pub(crate) fn unit(self) -> &'static str {
        match self {
            Self::CpuPerDelivery => "µs CPU/delivery",
            Self::MedianLatency => "µs end to end",
            Self::MemoryPerClient => "bytes/client",
            Self::TimePerDelivery => "µs/delivery",
        }
    }
}

/// Who sends to whom. Each publisher has a topic of its own, which ends in its number.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Topology {
    Pairs(usize),
    FanOut(usize),
    FanIn(usize),
    /// This many publishers, and this many members of one group.
    Shared(usize, usize),
    Idle(usize),
}

impl Topology {
    pub(crate) fn publishers(self) -> usize {
        match self {
            Self::Pairs(count) | Self::FanIn(count) | Self::Shared(count, _) => count,
            Self::FanOut(_) => 1,
            Self::Idle(_) => 0,
        }
    }

    pub(crate) fn subscribers(self) -> usize {
        match self {
            Self::Pairs(count)
            | Self::FanOut(count)
            | Self::Shared(_, count)
            | Self::Idle(count) => count,
            Self::FanIn(_) => 1,
        }
    }

    pub(crate) fn clients(self) -> usize {
        self.publishers() + self.subscribers()
    }

    /// How many deliveries each message is owed.
    pub(crate) fn copies(self) -> usize {
        match self {
            Self::Pairs(_) | Self::FanIn(_) | Self::Shared(..) => 1,
            Self::FanOut(count) => count,
            Self::Idle(_) => 0,
        }
    }

    pub(crate) fn routes(self) -> usize {
        self.publishers() * self.copies()
    }

    /// The number of the route between the two, if the subscriber asked for these messages.
    pub(crate) fn route(self, publisher: usize, subscriber: usize) -> Option<usize> {
        match self {
            Self::Pairs(_) => (publisher == subscriber).then_some(subscriber),
            Self::FanOut(_) => (publisher == 0).then_some(subscriber),
            Self::FanIn(count) | Self::Shared(count, _) => (publisher < count).then_some(publisher),
            Self::Idle(_) => None,
        }
    }

    pub(crate) fn topic(self, prefix: &str, publisher: usize) -> String {
        format!("{prefix}/{publisher}")
    }

    pub(crate) fn filter(self, prefix: &str, subscriber: usize) -> String {
        match self {
            Self::Pairs(_) | Self::Idle(_) => self.topic(prefix, subscriber),
            Self::FanOut(_) => self.topic(prefix, 0),
            Self::FanIn(_) => format!("{prefix}/+"),
            Self::Shared(..) => format!("$share/bench/{prefix}/+"),
        }
    }
}
