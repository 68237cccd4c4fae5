use std::sync::Arc;

/// Who a client is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Identity {
    #[default]
    Anonymous,
    /// It gave a user name that nothing checked.
    Claimed(Arc<str>),
    Proven(Arc<str>),
    /// The user of a session from another broker, until its client returns. It has that user's
    /// rights, and no claim to the client id.
    Imported(Arc<str>),
    /// The program that holds the broker's handle, or one of the broker's own bridges.
    Program,
}

impl Identity {
    /// Longer names are not kept.
    pub(crate) const MAX_NAME: usize = 1024;

    pub(crate) fn name(&self) -> Option<&str> {
        self.user().map(|name| &**name)
    }

    pub(crate) fn user(&self) -> Option<&Arc<str>> {
        match self {
            Self::Claimed(name) | Self::Proven(name) | Self::Imported(name) => Some(name),
            Self::Anonymous | Self::Program => None,
        }
    }
}
