//! What a client does that is allowed, and is unlikely to be what its owner meant.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

/// A client is warned of one thing once in this time, and so many are in all.
const PERIOD: Duration = Duration::from_secs(600);
const MAX_IN_A_PERIOD: usize = 100;

/// Each follows the topic or filter that it is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[doc(hidden)]
pub enum Advice {
    #[error(
        "its {0} holds a control character, on which some subscribers disconnect; mend the publisher, \
         or set mqtt.control_characters = \"refuse\""
    )]
    ControlCharacter(&'static str),
    #[error(
        "this QoS 2 message has the packet id of one that the client never released, so it counts as a \
         resend and is not delivered; a client that forgets its session must connect with a clean one"
    )]
    ReusedId,
    #[error("here this is an ordinary topic; {0}")]
    OrdinaryTopic(&'static str),
}

/// What other brokers give a meaning to.
const PREFIXES: [(&str, &str); 6] = [
    ("$queue/", "for a shared subscription, use $share/GROUP/ in place of $queue/"),
    ("$delayed/", "messages are not delayed"),
    ("$exclusive/", "for one reader at a time, use $share/GROUP/ in place of $exclusive/"),
    ("$SYS/brokers", "the broker reports under $SYS/broker/, and on clients through the admin API"),
    ("$CONTROL/", "the broker is managed through its settings and the admin API"),
    ("$SHARE/", "a shared subscription starts with $share/, in lower case"),
];

impl Advice {
    #[inline]
    pub(crate) fn on_topic(topic: &str) -> Option<Self> {
        let mut prefixes = PREFIXES.iter().take_while(|_| topic.starts_with('$'));
        prefixes.find(|(prefix, _)| topic.starts_with(prefix)).map(|it| Self::OrdinaryTopic(it.1))
    }
}

#[derive(Default)]
pub(super) struct Given {
    since: Mutex<Option<(Instant, HashSet<u64>)>>,
    hasher: RandomState,
}

impl Given {
    pub(super) fn is_new(&self, client_id: Option<&str>, advice: Advice) -> bool {
        let mut since = self.since.lock();
        since.take_if(|(began, _)| began.elapsed() >= PERIOD);
        let (_, given) = since.get_or_insert_with(|| (Instant::now(), HashSet::default()));
        given.len() < MAX_IN_A_PERIOD && given.insert(self.hasher.hash_one((client_id, advice)))
    }
}
