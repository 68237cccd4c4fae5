//! The settings, as `caddis.toml` and the environment give them.

mod environment;
mod error;
mod file;
mod kind;
mod listener;
mod table;
mod tables;
#[cfg(test)]
mod tests;
pub(crate) mod text;
mod user;

use std::fmt::Write;

pub use error::ConfigError;
pub use listener::Listener;
pub(crate) use listener::{ANY_HOST, split_address};
use table::Table;
pub use tables::{
    Admin, Auth, Limits, Log, LogFormat, LogLevel, Mqtt, OnDamage, Queue, Redirect, Runtime,
    Storage, SyncMode, WhenFull,
};
pub use user::User;

macro_rules! config {
    ($($name:ident: $table:ty,)+) => {
        /// Every setting of a broker. Start from the default or from a file, and change fields.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Config {
            /// `[[listeners]]`. The default is `mqtt://localhost:1883`.
            pub listeners: Vec<Listener>,
            /// Who may log in with a user name and password.
            pub users: Vec<User>,
            $(
                #[doc = concat!("`[", stringify!($name), "]`.")]
                pub $name: $table,
            )+
        }

        impl Default for Config {
            fn default() -> Self {
                Self { listeners: vec![Listener::default()], users: Vec::new(), $($name: Default::default(),)+ }
            }
        }

        impl Config {
            fn tables(&self) -> Vec<(&'static str, &dyn Table)> {
                vec![$((stringify!($name), &self.$name),)+]
            }

            fn table_mut(&mut self, name: &str) -> Option<&mut dyn Table> {
                match name {
                    $(stringify!($name) => Some(&mut self.$name),)+
                    _ => None,
                }
            }
        }
    };
}

config! {
    auth: Auth,
    limits: Limits,
    queue: Queue,
    storage: Storage,
    mqtt: Mqtt,
    redirect: Redirect,
    admin: Admin,
    runtime: Runtime,
    log: Log,
}

impl Config {
    /// The settings as a file that would give them. It holds no secrets.
    pub fn to_toml(&self) -> String {
        let mut text = String::new();
        for listener in &self.listeners {
            let _ = writeln!(text, "[[listeners]]\nurl = \"{listener}\"\n");
        }
        for user in &self.users {
            let _ = writeln!(text, "# user {:?}, with a password\n", user.name);
        }
        for (name, table) in self.tables() {
            // That table turns storage on by being there.
            let off = if name == "storage" && self.storage.dir.is_none() { "# " } else { "" };
            let _ = writeln!(text, "{off}[{name}]");
            for key in table.keys() {
                let _ = match table.get(key) {
                    Some(value) => writeln!(text, "{off}{key} = {value}"),
                    None => writeln!(text, "# {key} is not set"),
                };
            }
            text.push('\n');
        }
        text.pop();
        text
    }

    /// Holds values that a program set to the same ranges as those from a file.
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let mut scratch = Self::default();
        for (name, table) in self.tables() {
            for key in table.keys() {
                if let (Some(value), Some(copy)) = (table.get(key), scratch.table_mut(name)) {
                    copy.set(key, &value)
                        .map_err(|problem| ConfigError::new(format!("{name}.{key} {problem}")))?;
                }
            }
        }
        Ok(())
    }

    /// Every key, as `(table, key)`.
    fn keys(&self) -> Vec<(&'static str, &'static str)> {
        let keys_of = |(name, table): (&'static str, &dyn Table)| {
            table.keys().iter().map(move |key| (name, *key))
        };
        self.tables().into_iter().flat_map(keys_of).collect()
    }
}
