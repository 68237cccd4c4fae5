//! Clients that are bridges of other brokers.

use caddis_codec::{Connect, SubscriptionOptions};

use super::Common;
use crate::message::{BRIDGE_ID_PREFIX, bridge_of_state_topic};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bridging {
    No,
    /// Its will is on its own state topic. That is all that shows of a 5.0 bridge.
    TellsState,
    /// It has Mosquitto's protocol level for bridges.
    Private,
}

impl Bridging {
    pub(super) fn of(connect: &Connect) -> Self {
        let will_of = connect.will.as_ref().and_then(|will| bridge_of_state_topic(&will.topic));
        if connect.is_bridge {
            Self::Private
        } else if will_of == Some(&connect.client_id) {
            Self::TellsState
        } else {
            Self::No
        }
    }

    /// What a 3.x bridge would ask for if it could. No Local cannot be had on a shared subscription.
    pub(super) fn amend(
        self,
        filter: &str,
        mut options: SubscriptionOptions,
    ) -> SubscriptionOptions {
        if self == Self::Private {
            options.no_local = caddis_codec::topic::split_shared(filter).is_none();
            options.retain_as_published = true;
        }
        options
    }
}

impl Common {
    /// Whether this is the one topic under `$SYS/` that the client may publish to.
    #[cold]
    pub(super) fn owns_state_topic(&self, topic: &str) -> bool {
        let id = self.client_id();
        self.bridging != Bridging::No
            && bridge_of_state_topic(topic) == Some(id)
            && self.router().sessions.get(&format!("{BRIDGE_ID_PREFIX}{id}")).is_none()
    }
}
