//! The settings, as `caddis.toml` and the environment give them.

mod access;
mod bridge;
mod cgroup;
mod cluster;
mod environment;
mod error;
mod file;
mod habits;
mod hash;
mod kind;
mod listener;
mod table;
mod tables;
#[cfg(test)]
mod tests;
pub(crate) mod text;

use std::fmt::Write;

use toml::Value;

pub use access::{Auth, Callback, Jwt, Rule, User};
pub(crate) use bridge::Destination;
pub use bridge::{Bridge, BridgeTopic, Direction};
pub use cluster::Cluster;
pub(crate) use cluster::NatsUrl;
pub use error::ConfigError;
pub(crate) use hash::{Argon2Cost, PasswordHash, ScramKeys, from_base64};
pub(crate) use listener::{ANY_HOST, parse_network, split_address};
pub use listener::{Listener, Scheme, TlsVersion};
use table::{Entry, Table};
pub use tables::{
    Admin, ControlCharacters, Limits, Log, LogFormat, LogLevel, Mqtt, OnDamage, Queue, Redirect,
    Runtime, Storage, SyncMode, WhenFull,
};

macro_rules! config {
    ($($name:ident: $table:ty,)+) => {
        /// Every setting of a broker. Start from the default or from a file, and change fields.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Config {
            /// `[[listeners]]`. The default is `mqtt://localhost:1883`.
            pub listeners: Vec<Listener>,
            /// `[[users]]`, who may log in with a name and password.
            pub users: Vec<User>,
            /// `[[rules]]`. Once there is one, or an `auth.acl_file`, what no rule allows is denied.
            pub rules: Vec<Rule>,
            /// `[[bridges]]`, the links to other brokers.
            pub bridges: Vec<Bridge>,
            $(
                #[doc = concat!("`[", stringify!($name), "]`.")]
                pub $name: $table,
            )+
        }

        impl Default for Config {
            fn default() -> Self {
                Self { listeners: vec![Listener::default()], users: Vec::new(), rules: Vec::new(), bridges: Vec::new(), $($name: Default::default(),)+ }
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
    jwt: Jwt,
    callback: Callback,
    limits: Limits,
    queue: Queue,
    storage: Storage,
    cluster: Cluster,
    mqtt: Mqtt,
    redirect: Redirect,
    admin: Admin,
    runtime: Runtime,
    log: Log,
}

const LISTENERS: &str = "listeners";
const USERS: &str = "users";
const RULES: &str = "rules";
const BRIDGES: &str = "bridges";
const BRIDGE_TOPICS: &str = "bridges.topics";

impl Config {
    /// The settings as a file that would give them. It holds no secrets.
    pub fn to_toml(&self) -> String {
        let mut text = String::new();
        write_list(LISTENERS, &self.listeners, &mut text);
        write_list(USERS, &self.users, &mut text);
        write_list(RULES, &self.rules, &mut text);
        write_list(BRIDGES, &self.bridges, &mut text);
        for (name, table) in self.tables() {
            // That table turns storage on by being there.
            let off = if name == "storage" && self.storage.dir.is_none() { "# " } else { "" };
            let _ = writeln!(text, "{off}[{name}]");
            for key in table.keys() {
                let _ = match table.get(key).map(without_query) {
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
            if let Some(copy) = scratch.table_mut(name) {
                copy_checked(name, table, copy)?;
            }
        }
        self.cluster.check()?;
        validate_list(LISTENERS, &self.listeners)?;
        validate_list(USERS, &self.users)?;
        validate_list(RULES, &self.rules)?;
        validate_list(BRIDGES, &self.bridges)
    }

    /// The keys of the plain tables whose values differ, as `table.key`.
    pub(crate) fn differences(&self, other: &Self) -> Vec<String> {
        let mut changed = Vec::new();
        for ((name, ours), (_, theirs)) in self.tables().into_iter().zip(other.tables()) {
            changed.extend(differing_keys(ours, theirs).map(|key| format!("{name}.{key}")));
        }
        changed
    }

    /// Makes its listeners those that are `running`, in their order, but with what a reload can
    /// change of them. Gives the changes that this leaves out.
    pub(crate) fn keep_listeners(&mut self, running: &[Listener]) -> Vec<String> {
        let mut wanted = std::mem::replace(&mut self.listeners, running.to_vec());
        let mut left_out = Vec::new();
        for bound in &mut self.listeners {
            let Some(index) = wanted.iter().position(|new| new.get("url") == bound.get("url"))
            else {
                left_out.push(format!("the listener {bound}"));
                continue;
            };
            let new = wanted.remove(index);
            bound.take_reloadable(&new);
            left_out.extend(differing_keys(bound, &new).map(|key| format!("{key} of {bound}")));
        }
        left_out.extend(wanted.iter().map(|new| format!("the listener {new}")));
        left_out
    }

    /// Every key of the plain tables, as `(table, key)`.
    fn keys(&self) -> Vec<(&'static str, &'static str)> {
        self.tables().into_iter().flat_map(|(name, table)| keys_of(name, table)).collect()
    }

    /// The same, of the lists of tables.
    fn list_keys() -> Vec<(&'static str, &'static str)> {
        [
            keys_of(LISTENERS, &Listener::default()),
            keys_of(USERS, &User::default()),
            keys_of(RULES, &Rule::default()),
            keys_of(BRIDGES, &Bridge::default()),
            keys_of(BRIDGE_TOPICS, &BridgeTopic::default()),
        ]
        .concat()
    }
}

fn differing_keys(a: &dyn Table, b: &dyn Table) -> impl Iterator<Item = &'static str> + use<> {
    a.keys().iter().copied().filter(|key| a.get(key) != b.get(key)).collect::<Vec<_>>().into_iter()
}

/// The query of a web address may be a key.
fn without_query(value: Value) -> Value {
    if let Value::Array(items) = value {
        return Value::Array(items.into_iter().map(without_query).collect());
    }
    let parts =
        value.as_str().filter(|text| text.contains("://")).and_then(|url| url.split_once('?'));
    parts.map(|(address, _)| format!("{address}?...").into()).unwrap_or(value)
}

fn keys_of(name: &'static str, table: &dyn Table) -> Vec<(&'static str, &'static str)> {
    table.keys().iter().map(|key| (name, *key)).collect()
}

/// Leaves out the keys that have their defaults.
fn write_list<E: Entry>(name: &str, entries: &[E], text: &mut String) {
    let default = E::default();
    for entry in entries {
        let _ = writeln!(text, "[[{name}]]");
        for &key in entry.keys() {
            let is_shown = E::REQUIRED.contains(&key) || entry.get(key) != default.get(key);
            let _ = match entry.get(key).filter(|_| is_shown).map(without_query) {
                Some(_) if entry.is_secret(key) => writeln!(text, "# {key} is set"),
                Some(value) => writeln!(text, "{key} = {value}"),
                None => Ok(()),
            };
        }
        text.push('\n');
    }
}

fn validate_list<E: Entry>(name: &str, entries: &[E]) -> Result<(), ConfigError> {
    entries.iter().try_for_each(|entry| {
        copy_checked(name, entry, &mut E::default())?;
        entry.check().map_err(ConfigError::new)
    })?;
    repeated_name(name, entries).map_or(Ok(()), |(_, problem)| Err(ConfigError::new(problem)))
}

/// The first entry that has the name of an earlier one.
fn repeated_name<E: Entry>(list: &str, entries: &[E]) -> Option<(usize, String)> {
    let mut seen = std::collections::BTreeSet::new();
    entries.iter().enumerate().find_map(|(index, entry)| {
        let name = entry.unique_name().filter(|name| !seen.insert(*name))?;
        Some((index, format!("two [[{list}]] tables have the name {name:?}")))
    })
}

fn copy_checked(name: &str, table: &dyn Table, copy: &mut dyn Table) -> Result<(), ConfigError> {
    for key in table.keys() {
        if let Some(value) = table.get(key) {
            copy.set(key, &value)
                .map_err(|problem| ConfigError::new(format!("{name}.{key} {problem}")))?;
        }
    }
    Ok(())
}
