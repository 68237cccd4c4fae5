//! One declaration gives a table its struct, defaults, parsing and printing.

use std::path::Path;

use toml::Value;

/// A plain table of the file, by key.
pub(super) trait Table {
    fn keys(&self) -> &'static [&'static str];
    /// The value as a file would spell it, or nothing if it is not set.
    fn get(&self, key: &str) -> Option<Value>;
    /// The error is worded to follow the name of the key.
    fn set(&mut self, key: &str, value: &Value) -> Result<(), String>;
    /// If the key holds a path, makes that relative to `directory`.
    fn anchor(&mut self, key: &str, directory: &Path);
    /// Whether the value must not be printed.
    fn is_secret(&self, key: &str) -> bool;
}

/// One of a list of tables, such as `[[listeners]]`.
pub(super) trait Entry: Table + Default {
    /// The keys that each must have.
    const REQUIRED: &[&str] = &[];

    /// Whether its keys make sense together. The error is worded to stand alone.
    fn check(&self) -> Result<(), String>;

    /// A name that no other entry may have.
    fn unique_name(&self) -> Option<&str> {
        None
    }
}

/// Each row is `pub key: Type = default, kind;`, where the kind reads and writes the value.
macro_rules! table {
    (
        $(#[$doc:meta])*
        $name:ident { $($(#[$key_doc:meta])* $visible:vis $key:ident: $type:ty = $default:expr, $kind:expr;)+ }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$key_doc])* $visible $key: $type,)+
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)+ }
            }
        }

        impl $crate::config::table::Table for $name {
            fn keys(&self) -> &'static [&'static str] {
                &[$(stringify!($key),)+]
            }

            fn get(&self, key: &str) -> Option<toml::Value> {
                match key {
                    $(stringify!($key) => $kind.show(&self.$key),)+
                    _ => None,
                }
            }

            fn set(&mut self, key: &str, value: &toml::Value) -> Result<(), String> {
                match key {
                    $(stringify!($key) => self.$key = $kind.parse(value)?,)+
                    _ => return Err("is not a setting".to_owned()),
                }
                Ok(())
            }

            fn anchor(&mut self, key: &str, directory: &std::path::Path) {
                match key {
                    $(stringify!($key) => $kind.anchor(&mut self.$key, directory),)+
                    _ => {}
                }
            }

            fn is_secret(&self, key: &str) -> bool {
                match key {
                    $(stringify!($key) => Kind::<$type>::is_secret(&$kind),)+
                    _ => false,
                }
            }
        }
    };
}

pub(super) use table;
