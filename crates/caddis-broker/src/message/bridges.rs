//! The names that belong to bridges.

/// With a bridge's name, the client id of its session. No client may use it.
pub(crate) const BRIDGE_ID_PREFIX: &str = "$bridge/";

const STATE_TOPIC: [&str; 2] = ["$SYS/broker/connection/", "/state"];

pub(crate) fn bridge_state_topic(name: &str) -> String {
    STATE_TOPIC.join(name)
}

/// Whose state a topic tells, if it is a state topic.
pub(crate) fn bridge_of_state_topic(topic: &str) -> Option<&str> {
    topic.strip_prefix(STATE_TOPIC[0])?.strip_suffix(STATE_TOPIC[1])
}
