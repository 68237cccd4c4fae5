//! How a bridge is doing, for whoever asks.

use std::sync::atomic::AtomicU64;
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::config;
use crate::message::BRIDGE_ID_PREFIX;

#[derive(Clone)]
pub(crate) struct Condition {
    pub(crate) is_up: bool,
    /// The address that it is linked to, or last tried.
    pub(crate) url: String,
    /// How it is linked, or why it is not.
    pub(crate) words: String,
    /// Why messages wait although it is linked.
    pub(crate) refusal: Option<String>,
    pub(crate) since: SystemTime,
}

pub(crate) struct Status {
    pub(crate) name: String,
    /// Of its session at this broker.
    pub(crate) client_id: String,
    pub(crate) condition: Mutex<Condition>,
    /// Messages to the far broker, resends among them.
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
    /// Of those received, how many this broker refused.
    pub(crate) refused: AtomicU64,
    /// Links that were lost, and tries that failed.
    pub(crate) failures: AtomicU64,
}

impl Status {
    pub(super) fn new(settings: &config::Bridge) -> Self {
        let url = settings.destinations().first().map(ToString::to_string).unwrap_or_default();
        let words = "it is connecting".to_owned();
        Self {
            name: settings.name.clone(),
            client_id: format!("{BRIDGE_ID_PREFIX}{}", settings.name),
            condition: Mutex::new(Condition {
                is_up: false,
                url,
                words,
                refusal: None,
                since: SystemTime::now(),
            }),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
            refused: AtomicU64::new(0),
            failures: AtomicU64::new(0),
        }
    }
}
