use std::fmt;
use std::path::Path;

use super::{ConfigError, text};

/// A user name and its password. The `Debug` form leaves out the password.
#[derive(Clone, PartialEq, Eq)]
pub struct User {
    pub(crate) name: String,
    pub(crate) password: String,
}

impl User {
    /// A user with this password.
    pub fn new(name: impl Into<String>, password: impl Into<String>) -> Self {
        Self { name: name.into(), password: password.into() }
    }

    /// A user whose password is the one line of a file, such as a mounted secret.
    pub fn with_password_file(
        name: impl Into<String>,
        path: impl AsRef<Path>,
    ) -> Result<Self, ConfigError> {
        Ok(Self::new(name, text::read_secret(path.as_ref())?))
    }
}

impl fmt::Debug for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("User").field("name", &self.name).finish_non_exhaustive()
    }
}
