//! Who gets in.

mod method;

use std::sync::Arc;

pub(crate) use method::{Answer, Outcome};
pub use method::{AuthFuture, AuthMethod, AuthRequest, AuthStep};

pub(crate) struct Access {
    methods: Vec<Arc<dyn AuthMethod>>,
    allow_anonymous: bool,
}

impl Access {
    pub(crate) fn new(methods: Vec<Arc<dyn AuthMethod>>, allow_anonymous: bool) -> Self {
        Self { methods, allow_anonymous }
    }

    pub(crate) fn method(&self, name: &str) -> Option<Arc<dyn AuthMethod>> {
        self.methods.iter().find(|method| method.name() == name).cloned()
    }

    pub(crate) fn admits_anonymous(&self) -> bool {
        self.allow_anonymous || self.methods.is_empty()
    }

    /// Whether somebody has decided who gets in, as a listener off loopback requires.
    pub(crate) fn is_decided(&self) -> bool {
        self.allow_anonymous || !self.methods.is_empty()
    }
}
