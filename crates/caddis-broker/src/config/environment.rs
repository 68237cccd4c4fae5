//! Settings from `CADDIS_<TABLE>__<KEY>` variables.

use std::ffi::OsString;

use toml::Value;

use super::{Config, ConfigError};

impl Config {
    /// Overrides each key that has a `CADDIS_<TABLE>__<KEY>` variable among `variables`, which are
    /// usually `std::env::vars_os()`. Empty values and all other names are ignored.
    pub fn apply_env(
        &mut self,
        variables: impl IntoIterator<Item = (impl Into<OsString>, impl Into<OsString>)>,
    ) -> Result<(), ConfigError> {
        let keys = self.keys();
        for (name, text) in variables {
            let (name, text): (OsString, OsString) = (name.into(), text.into());
            let Some(name) = name.to_str().filter(|name| name.starts_with("CADDIS_")) else {
                continue;
            };
            let named = |(table, key): &&(&str, &str)| {
                format!("CADDIS_{table}__{key}").to_uppercase() == name
            };
            if let Some((table, key)) = keys.iter().find(named) {
                let text = text.to_str().ok_or_else(|| "is not UTF-8".to_owned());
                text.and_then(|text| self.set_from_text(table, key, text.trim())).map_err(
                    |problem| ConfigError::new(format!("{table}.{key} {problem}")).at(name),
                )?;
            }
        }
        Ok(())
    }

    /// A variable has no types, so its text is tried as TOML and then as a bare string.
    fn set_from_text(&mut self, table: &str, key: &str, text: &str) -> Result<(), String> {
        let Some(table) = self.table_mut(table).filter(|_| !text.is_empty()) else {
            return Ok(());
        };
        let bare = Value::from(text);
        let typed = text.parse().unwrap_or_else(|_| bare.clone());
        table.set(key, &typed).or_else(|problem| table.set(key, &bare).map_err(|_| problem))
    }
}
